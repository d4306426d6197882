"""A mistake gives one InputError that names its place and its cause."""

import contextlib
import copy
import random

import numpy as np
import pytest

import safecert
from safecert import InputError
from safecert.study.language.functions import FUNCTIONS

from examples import LINE, PLANE, study, tables

MISTAKES = [
    ({"barrier__alpah": "h"}, "barrier.alpah", "Did you mean 'alpha'"),
    ({"constraint": {}}, "constraint", "Did you mean 'constraints'"),
    (
        {"parameters__speed": 1, "constraints__wall": "sped - x"},
        "constraints.wall",
        "Did you mean 'speed'",
    ),
    ({"constraints__wall": "sine(x)"}, "constraints.wall", "Did you mean 'sin'"),
    ({"constraints__wall": "np.sin(x)"}, "constraints.wall", "bare names"),
    ({"constraints__wall": "x(1)"}, "constraints.wall", "x[0]"),
    ({"constraints__wall": "x .* x"}, "constraints.wall", "Write *"),
    ({"constraints__wall": "2.^x"}, "constraints.wall", "Write **"),
    ({"constraints__wall": "[x x]"}, "constraints.wall", "commas"),
    ({"constraints__wall": "[x; x]"}, "constraints.wall", "list of rows"),
    ({"constraints__wall": "[x]' @ [x]"}, "constraints.wall", "transpose"),
    ({"constraints__wall": "arctan(x)"}, "constraints.wall", "atan(x)"),
    ({"constraints__wall": "1 if x else 0"}, "constraints.wall", "where("),
    ({"constraints__wall": "x²"}, "constraints.wall", "x**2"),
    ({"constraints__wall": "(x"}, "constraints.wall", "ends where ')'"),
    ({"constraints__wall": "x <= 2"}, "constraints.wall", "is a comparison"),
    ({"backups__0__set": "x < 1 and x > -1"}, "backups[0].set", "is a comparison"),
    ({"backups__0__set": "x < -1 or x > 1"}, "backups[0].set", "is a comparison"),
    ({"constraints__wall": "1 - u"}, "constraints.wall", "depends on the inputs"),
    ({"constraints__wall": "atan2(x)"}, "constraints.wall", "atan2(y, x)"),
    (
        {"constraints__wall": "[x, 1] + [1, 2, 3]"},
        "constraints.wall",
        "a vector of 2 with a vector of 3",
    ),
    ({"constraints__wall": "[x, 1][2]"}, "constraints.wall", "Indices start at 0"),
    ({"constraints__wall": "eye(2) @ [x, 1, 2]"}, "constraints.wall", "cannot multiply"),
    ({"constraints__wall": "x / 0"}, "constraints.wall", "zero"),
    ({"constraints__wall": "__import__('os').system('echo')"}, "constraints.wall", "unexpected"),
    ({"constraints__wall": {"value": "x", "clearance": -1}}, "wall.clearance", "negative"),
    ({"system__dynamics": ["u", "u"]}, "system.dynamics", "one entry for each of x"),
    ({"system__dynamics": ["u**2"]}, "system.dynamics", "not affine"),
    ({"system__dynamics": ["where(u > 0, u, 2 * u)"]}, "system.dynamics", "not affine"),
    ({"system__dynamics": ["u + sin(t)"]}, "system.dynamics[0]", "add 't' to system.states"),
    ({"system__dynamics": ["sontag(x**2)"]}, "system.dynamics", "circular"),
    ({"system__states": ["x", "x"]}, "system.states[1]", "already in use"),
    ({"parameters": {"a": "b", "b": "c + 1", "c": "a"}}, "parameters.a", "a -> b -> c -> a"),
    ({"parameters__a": "x"}, "parameters.a", "must be constant"),
    ({"parameters__a": float("nan")}, "parameters.a", "finite"),
    ({"parameters__a": "sqrt(-1)"}, "parameters.a", "comes to nan"),
    ({"parameters__a": "9**9**9"}, "parameters.a", "overflow"),
    ({"parameters__a": "eye(10**6)"}, "parameters.a", "at most 10,000"),
    ({"parameters__a": "linspace(0, 1, 1e12)"}, "parameters.a", "at most 10,000"),
    ({"parameters__a": "eye(100) @ eye(100)"}, "parameters.a", "operations"),
    ({"parameters__a": "(" * 500 + "1" + ")" * 500}, "parameters.a", "nested deeper"),
    ({"parameters__a": "-" * 5000 + "1"}, "parameters.a", "nested deeper"),
    ({"parameters__a": "1+" * 60_000 + "1"}, "parameters.a", "longer than"),
    ({"parameters__a": "inv([[1, 2], [2, 4]])"}, "parameters.a", "singular"),
    ({"parameters__a": "care([[1]], [[0]], 1, 1)"}, "parameters.a", "no stabilising solution"),
    ({"input_bounds": {"min": 1, "max": -1}}, "input_bounds", "no input is admissible"),
    ({"input_bounds": {"min": -1}}, "input_bounds", "bounded on every side"),
    ({"input_bounds": {"A": [[1], [-1]], "b": [-1, -1]}}, "input_bounds", "no input is admissible"),
    ({"input_bounds": {"A": [[1]], "b": [1]}}, "input_bounds", "unbounded"),
    ({"input_bounds": {"norm": 0}}, "input_bounds.norm", "at least"),
    ({"barrier__alpha": "h + 1"}, "barrier.alpha", "increase through 0"),
    ({"barrier__alpha": "h**2"}, "barrier.alpha", "increase through 0"),
    ({"barrier__alpha": "h - h**3"}, "barrier.alpha", "increase through 0"),
    ({"barrier__alpha": 10}, "barrier.alpha", "increase through 0"),
    ({"barrier__rho": "h"}, "barrier.rho", "positive definite"),
    ({"barrier__choose": 2}, "barrier.choose", "from 1 to 1"),
    ({"barrier__active": "set"}, "barrier.active", "Did you mean 'sets'"),
    ({"grid__x": {"min": 1, "max": -1, "points": 5}}, "grid.x", "Swap"),
    ({"grid__x": {"min": 0, "max": 1, "points": 1}}, "grid.x.points", "x = 0"),
    ({"grid__x": {"min": 0, "max": 1, "points": 10**9}}, "grid.x.points", "10,000,000"),
    ({"grid": {"X": 0}}, "grid.X", "Did you mean 'x'"),
    ({"backups__0__steps": 10**9}, "backups[0].steps", "100,000"),
    ({"backups__0__steps": 2.5}, "backups[0].steps", "whole number"),
    ({"backups__0__controller": None}, "backups[0].controller", "missing"),
    ({"backups__0__each": {"a": [1, 2], "b": [1]}}, "each.b", "a list of 2"),
    ({"backups__0__each": {"a": "linspace(0, 1, 5000)"}}, "each", "1,000 backups"),
    ({"backups": {"set": 1}}, "backups", "double brackets"),
    ({"requirements__contains": [[1, 2]]}, "requirements.contains", "1 entries"),
    ({"chart": {"state": ["x"], "weight": "x"}}, "chart.weight", "not negative"),
]


@pytest.mark.parametrize(("changes", "place", "cause"), MISTAKES, ids=range(len(MISTAKES)))
def test_mistake(changes, place, cause):
    with pytest.raises(InputError) as error:
        study(LINE, **changes)
    assert place in str(error.value)
    assert cause in str(error.value)


def test_error_gives_file_line_key_and_caret(tmp_path, cli):
    text = safecert.load("double-integrator").text.replace('"10 * h"', '"10 * hh"')
    (tmp_path / "mine.toml").write_text(text)
    line = text.split("\n").index('alpha = "10 * hh"') + 1
    result = cli("certify", "mine.toml")
    assert (result.status, result.out) == (2, "")
    assert result.err == (
        f"safecert: error: mine.toml:{line}: backups[0].alpha: unknown name 'hh'. "
        "Did you mean 'h'?\n"
        "    10 * hh\n         ^\n"
    )
    assert not (tmp_path / "reports").exists()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"a = 2 * pi", "goes in quotes"),
        ("a = “1”".encode(), "straight quotes"),
        (b"a = " + b"[" * 5000, "nested deeper"),
        (b"a = " + b"9" * 5000, "not valid TOML"),
        (b"\x89PNG\0\0\0\1\2\3\4\5\6\7\10\11", "not a text file"),
        (b"#" * 5_000_000, "larger than"),
        (b"", "system: is required"),
    ],
    ids=range(7),
)
def test_files_that_are_not_studies(tmp_path, content, cause):
    (tmp_path / "bad.toml").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        safecert.load("bad.toml")


def _places(data):
    for key, item in data.items() if isinstance(data, dict) else enumerate(data):
        yield data, key
        if isinstance(item, dict | list):
            yield from _places(item)


ODD_VALUES = [0, -1, 1e308, 1e-320, 10**30, float("inf"), True, [], [[]], [[1], [1, 2]], [[[[1]]]]]
ODD_VALUES += [{}, {"min": 1}, [{}], "", "x", "[]", "[1, 2, 3]", "eye(2)", "0/0", "inf", "t", "\0"]
WORDS = [*"xya10()[],+-*/@<:=p", "2.5", "1e308", "pi", "inf", "**", "==", "and", "sin", "norm"]


def _loads(make):
    with contextlib.suppress(InputError):
        return bool(make())
    return False


def test_fuzzed_tables_raise_only_input_errors():
    rng = random.Random(0)
    bases = [tables(name) for name in ("two-of-three", "starter", "attitude")]
    loaded = []
    for _ in range(500):
        data = copy.deepcopy(rng.choice(bases))
        holder, key = rng.choice(list(_places(data)))
        holder[key] = rng.choice(ODD_VALUES)
        loaded.append(_loads(lambda data=data: safecert.Study.from_dict(data)))
    assert 0.02 < np.mean(loaded) < 0.6


def test_fuzzed_expressions_raise_only_input_errors():
    rng = random.Random(1)
    functions = [*FUNCTIONS, "clip", "saturate", "sontag"]

    def grown(depth):
        kind = rng.random() * bool(depth)
        if kind < 0.25:
            return rng.choice(
                [
                    "x",
                    "y",
                    "0",
                    "1",
                    "2",
                    "-1",
                    "1e308",
                    "0.5",
                    "inf",
                    "[x, y]",
                    "eye(2)",
                    "[1, 2, 3]",
                ]
            )
        parts = [grown(depth - 1) for _ in range(rng.choice([1, 1, 2, 2, 3, 4]))]
        if kind < 0.6:
            return f"{rng.choice(functions)}({', '.join(parts)})"
        if kind < 0.75:
            return rng.choice(["[{}]", "[x, y][{}]"]).format(", ".join(parts))
        return f"({rng.choice(['+', '*', '/', '**', '@', '<']).join(parts)})"

    texts = [grown(3) for _ in range(1200)] + [
        " ".join(rng.choices(WORDS, k=6)) for _ in range(300)
    ]
    loaded = [_loads(lambda text=text: study(PLANE, constraints__field=text)) for text in texts]
    assert 0.05 < np.mean(loaded) < 0.8


@pytest.mark.parametrize(
    "piece", ["1", "1_", "(", "-", "x**", "x<", "[x,", "x[0]", "é", "1e9", "#"]
)
def test_an_expression_of_one_piece_repeated_ends(piece):
    assert not _loads(lambda: study(PLANE, constraints__field=piece * (90_000 // len(piece)) + "]"))


def test_fuzzed_bytes_raise_only_input_errors(tmp_path):
    rng, clean = random.Random(2), safecert.load("starter").text.encode()
    loaded = []
    for _ in range(300):
        data = bytearray(clean)
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(data))
            data[at : at + rng.randint(0, 4)] = rng.randbytes(rng.randint(0, 3))
        (tmp_path / "s.toml").write_bytes(data)
        loaded.append(_loads(lambda: safecert.load("s.toml")))
    assert 0.02 < np.mean(loaded) < 0.8
