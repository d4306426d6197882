"""Procedures, against the same algorithms in Python."""

import math

import numpy as np
import pytest

from safecert.core.compiler.procedure import (
    Assign,
    Call,
    Function,
    If,
    Procedure,
    Switch,
    While,
    for_one_point,
)
from safecert.core.compiler.scan import Stage
from safecert.core.graph import ONE, apply, literal, variables


def test_euclids_algorithm_with_a_bound_on_its_loop():
    a, b, turns = variables("a test", 3)
    loop = [Assign({a: b, b: apply("mod", a, b), turns: turns + 1})]
    whole, cut = (Procedure([a, b], [While(b, most, loop)], [a, turns]) for most in (99, 3))
    for pair in np.random.default_rng(0).integers(1, 10**6, (50, 2)):
        divisor, count = whole(pair)
        assert divisor == math.gcd(*pair)
        assert cut(pair)[1] == min(count, 3)


@pytest.mark.parametrize(
    ("index", "wanted"), [(0, 2), (1, 8), (2, 1), (3, 1), (-1, 1), (0.5, 1), (np.nan, 1)]
)
def test_a_switch_runs_one_case_or_none(index, wanted):
    which, value, x = variables("a test", 3)
    twice = for_one_point(Stage([x], [x + x], repeats=2), Stage([x], outputs=[x]))
    double = Function("double", [Assign({value: value + value})])
    cases = [[double], [Call(twice, [value], [value]), double], []]
    assert (
        Procedure([which], [Assign({value: ONE}), Switch(which, cases)], [value])([index]) == wanted
    )


def test_only_a_positive_test_holds_and_nothing_lasts_between_calls():
    x, y, flag = variables("a test", 3)
    swap = Procedure([x, y], [If(x, [Assign({x: y, y: x, flag: literal(7)})])], [x, y, flag])
    assert swap([1, 2]).tolist() == [2, 1, 7]
    for failing in (0, -1, np.nan):
        np.testing.assert_array_equal(swap([failing, 2]), [failing, 2, 0])
