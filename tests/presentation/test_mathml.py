"""What a reader sees must mean what the study says. Python reads the formulas back and judges."""

import math
from xml.etree import ElementTree

import numpy as np
import pytest

from safecert.presentation.report.mathml import Typesetter

NAMES = {"a": 1.3, "b": -0.7, "θ": 0.4, "drag": 2.1, "sin": math.sin, "abs": abs}
SPOKEN = {"−": "-", "\u2062": "*", "×": "*", "≤": "<=", "≥": ">=", "^": "**", "≠": "!="}


def read(element):
    """Return the formula as Python.

    Only what the eye groups gets brackets: a row of symbols gets none.
    """
    parts, text = [read(child) for child in element], element.text or ""
    match element.tag:
        case "mfrac":
            return "(({}) / ({}))".format(*parts)
        case "msup":
            return "{}**({})".format(*parts)
        case "msqrt":
            return f"(({parts[0]})**0.5)"
        case "mtable" | "mtr":
            return ", ".join(
                parts if element.tag == "mtable" or len(parts) < 2 else [f"[{', '.join(parts)}]"]
            )
    return SPOKEN.get(text, text.replace("−", "-")) + " ".join(parts)


def shown(raw, names=()):
    markup = Typesetter(names)(raw).__html__().replace("<wbr>", "")
    return read(ElementTree.fromstring(f"<p>{markup}</p>"))


def random_expression(rng, depth):
    if not depth or rng.random() < 0.15:
        return str(rng.choice(["a", "b", "θ", "drag", "2", "0.5", "3e-7", "1.5e20"]))
    first, second = (random_expression(rng, depth - 1) for _ in range(2))
    forms = ["{} + {}", "{} - {}", "{} * {}", "{} / {}", "{} / {}", "-{}", "({})**2", "2**sin({})"]
    forms += ["sin({})", "sin({})**2", "sqrt(1 + ({})**2)", "sqrt(2)**3 * {}", "({} < {})"]
    text = str(rng.choice(forms)).format(first, second)
    return f"({text})" if rng.random() < 0.5 else text


@pytest.mark.parametrize("seed", range(4))
def test_random_expressions_read_back_with_their_value(seed):
    rng, compared = np.random.default_rng(seed), 0
    for _ in range(150):
        text = random_expression(rng, int(rng.integers(1, 7)))
        try:
            expected = eval(text, NAMES | {"sqrt": lambda x: x**0.5})
        except ArithmeticError:
            continue
        compared += 1
        # The numbers are exact but for those in powers of ten, which the sine of 1e20 would expose.
        if "e" not in text or "sin" not in text:
            assert eval(shown(text), dict(NAMES)) == pytest.approx(expected, rel=1e-6), text
    assert compared > 100


@pytest.mark.parametrize(
    "raw", [[[1, -2], [3e-9, 4]], "[[1, -2], [3e-9, 4]]", list(range(40)), [[1, 2]] * 20, [[7]]]
)
def test_vectors_and_matrices_keep_their_entries(raw):
    np.testing.assert_allclose(eval(shown(raw)), eval(str(raw)))


@pytest.mark.parametrize(
    "raw, words",
    [
        ("p @ q * r", "(p·q)*r"),
        ("r * p @ q @ s", "r*p·q·s"),
        (f"({'+'.join('a' * 40)}) / m * cos(x)", f"(({'+'.join('a' * 40)})/m)*cos(x)"),
        (f"p @ ({'+'.join('a' * 40)}) / r", f"(p·({'+'.join('a' * 40)}))/r"),
    ],
    ids=["dot", "dots", "slash", "both"],
)
def test_a_slash_or_a_dot_does_not_swallow_what_follows(raw, words):
    assert shown(raw).replace(" ", "") == words


def test_two_words_do_not_join():
    assert "×" in Typesetter()("power * thrust").xml and "×" not in Typesetter()("a * thrust").xml


def test_two_names_never_look_alike():
    names = ["q1", "q_1", "theta", "θ", "theta_dot", "x_star", "u_max", "pi", "π", "length_unit"]
    math = Typesetter(names)
    assert len({math.name(name).xml for name in names}) == len(names)
    assert "<mover>" in math.name("theta_dot").xml and "<msub>" in math.name("u_max").xml
