"""Tables of states as people save them."""

import contextlib
import csv
import random

import numpy as np
import pytest

import safecert
from safecert import InputError
from safecert.storage.csv import read_states, write_table

from examples import SAVED

TABLES = [
    "x,v\n-1.5,2\n0.25,-3e-2\n",
    "v;x\n2;-1,5\n-3e-2;0,25\n",
    "sep=;\nx;v\n-1,5;2\n0,25;-0,03",
    "Plan é for x and v\n\nt\tV\tnote\t X \n0\t2\ta, b\t-1.5\n\n\t\t\t\n1\t-.03\t\t+.25\n",
    'x,v,\n"-1,5",2,\n"0,25","-0,03",\n',
    "# x v\n-1.5 2\n0.25 -0.03\n",
    "-1.5,2\n0.25,-0.03\n",
    ",x,v\n0,-1.5,2\n# halfway\n1,0.25,-0.03\n",
]


@pytest.mark.parametrize("form", ["bom", "utf-16", "code page", "cr", "minus"])
@pytest.mark.parametrize("text", TABLES, ids=range(len(TABLES)))
def test_saved_table(text, form, tmp_path):
    (tmp_path / "plan.csv").write_bytes(SAVED[form](text))
    assert read_states(tmp_path / "plan.csv", ("x", "v")).states.tolist() == [
        [-1.5, 2],
        [0.25, -0.03],
    ]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x,v\n1,5,2,5\n", ":2: has 4 cells.*semicolons"),
        ("x,v\n1\n", ":2: has 1 cells"),
        ("x,v\n1,\n", "column 'v'.*empty"),
        ("x,v\n1,nan\n", "not a plain number"),
        ("x,v\n#N/A,1\n", "not a plain number"),
        ("x,v\nm,m/s\n1,2\n", ":2: column 'x'"),
        ("x;v\n1.23,5;2\n", "not a plain number"),
        ("x;v\n1,5;2.5\n", "decimal point"),
        ("x\tv\n1,234\t2\n", "thousands"),
        ("x,v,x\n1,2,3\n", "more than one"),
        ("x,speed\n1,2\n", "no column is named 'v'"),
        ("x [km],v [km/s]\n1,2\n", "units"),
        ("1,2,3\n", "no column"),
        ("x,v\n", "no states"),
        ("", "empty"),
    ],
)
def test_ambiguous_table(text, cause, tmp_path):
    (tmp_path / "plan.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_states(tmp_path / "plan.csv", ("x", "v"))


def test_case_decides_where_it_must(tmp_path):
    (tmp_path / "plan.csv").write_text("V,v\n1,2\n")
    assert read_states(tmp_path / "plan.csv", ("v", "V")).states.tolist() == [[2, 1]]


def test_fuzzed_tables_raise_only_input_errors(tmp_path):
    rng, read = random.Random(0), 0
    for _ in range(1500):
        text = list(rng.choice(TABLES))
        for _ in range(rng.randint(1, 4)):
            text[rng.randrange(len(text))] = rng.choice(["", *'",;\t\n .e-x9#\0é'])
        (tmp_path / "plan.csv").write_text("".join(text), encoding="utf-8")
        with contextlib.suppress(InputError):
            states, lines, _ = read_states(tmp_path / "plan.csv", ("x", "v"))
            assert states.shape == (len(lines), 2)
            assert np.isfinite(states).all()
            read += 1
    assert read > 30


@pytest.mark.parametrize("piece", ["1", ",000", '"1,', " ", "-", "x (m", "\n", "x,"])
@pytest.mark.parametrize("before", ["", "x;v\n1;1"])
def test_a_table_of_one_piece_repeated_ends(piece, before, tmp_path):
    (tmp_path / "plan.csv").write_text(before + piece * 25_000 + "?")
    with pytest.raises(InputError):
        read_states(tmp_path / "plan.csv", ("x", "v"), {"x": "m"})


def test_written_text_is_never_a_formula(tmp_path):
    write_table(tmp_path / "out.csv", ["=a", "b"], [["@SUM(1)", -1.5], [" -x", float("nan")]])
    with (tmp_path / "out.csv").open() as file:
        assert list(csv.reader(file)) == [["'=a", "b"], ["'@SUM(1)", "-1.5"], ["' -x", ""]]


def test_grouped_digits_and_the_studys_own_units(tmp_path):
    for text in ('x (m),v [m/s]\n"-1,200.50",2\n', "x [m];v\n-1.200,5;2\n"):
        (tmp_path / "plan.csv").write_text(text)
        assert safecert.query("starter", "plan.csv").states.tolist() == [[-1200.5, 2]]
    (tmp_path / "plan.csv").write_text("r [m],theta,r_dot,theta_dot\n1100,0,0,0\n")
    with pytest.raises(InputError, match="own units"):  # It shows metres, but works in radii.
        safecert.query("station-keeping", "plan.csv")
