"""Procedures, compiled and printed as C, against the same algorithms in Python."""

import ctypes
import math
from pathlib import Path

import numpy as np
import pytest

from safecert.core.compiler.instructions import ELEMENTARY
from safecert.core.compiler.procedure import (
    Assign,
    Buffer,
    Call,
    Calls,
    Function,
    If,
    NamedScan,
    Procedure,
    Switch,
    While,
    assign,
    for_each,
    most_operations,
    scalars,
    vector,
)
from safecert.core.compiler.procedure.c import CProcedure
from safecert.core.compiler.scan import Scan, Stage
from safecert.core.graph import ONE, apply, evaluate, literal, parameter, variables
from safecert.core.graph.tables import Interpolant

from c_builds import library

SPECIAL = [0.0, -0.0, 1, -1, 0.5, 2, 3, 5e-324, 1e-300, 1e6 + 1, 1e300, np.inf, -np.inf, np.nan]


def in_c(arguments, body, results):
    code = CProcedure("p", Function("main", "", body), [*arguments, *results])
    lines = [
        "#include <math.h>\n#include <stdint.h>\n#define MUL(a, b) ((a) * (b))",
        f"typedef struct {{ {' '.join(code.members)} }} p_work;",
        *code.definitions,
        "void run(double *passed) { static p_work work; p_work *w = &work; p_clear(w);",
        *(f"{code.place(v)} = passed[{i}];" for i, v in enumerate(arguments)),
        f"{code.entry}(w);",
        *(f"passed[{i}] = {code.place(v)};" for i, v in enumerate(results, len(arguments))),
        "}\n",
    ]
    source = Path(f"procedure{len(list(Path().iterdir()))}.c").absolute()
    source.write_text("\n".join(lines))
    run = library(source, "-O2").run

    def call(values):
        passed = np.r_[values, np.zeros(len(results))]
        run(ctypes.c_void_p(passed.ctypes.data))
        return passed[len(arguments) :]

    return call


both = pytest.mark.parametrize("make", [Procedure, in_c])


def same_bits(first, second):
    return np.where(np.isnan(first), np.isnan(second), first.view(int) == second.view(int)).all()


@both
def test_euclids_algorithm_with_a_bound_on_its_loop(make):
    a, b, turns = scalars("a", "b", "turns")
    loop = [Assign({a: b, b: apply("mod", a, b), turns: turns + 1})]
    whole, cut = (make([a, b], [While(b, most, loop)], [a, turns]) for most in (99, 3))
    for pair in np.random.default_rng(0).integers(1, 10**6, (50, 2)):
        divisor, count = whole(pair)
        assert divisor == math.gcd(*pair)
        assert cut(pair)[1] == min(count, 3)


@both
def test_a_loop_that_is_entered_often_keeps_to_its_total(make):
    (turns,) = scalars("turns")
    inner = Function("inner", "", [While(ONE, 5, [Assign({turns: turns + 1})], in_all=12)])
    for entries, wanted in ((2, 10), (4, 12)):
        assert make([turns], for_each(entries, lambda _: [inner]), [turns])([0]) == wanted


@both
def test_a_switch_runs_one_case_or_none(make):
    (which, value), (x,) = scalars("which", "value"), variables("a test", 1)
    twice = NamedScan("s", "", a=Stage([x], [x + x], repeats=2), b=Stage([x], outputs=[x]))
    double = Function("double", "", [Assign({value: value + value})])
    cases = [[double], [Call(twice, [value], [value]), double], []]
    chosen = make([which], [Assign({value: ONE}), Switch(which, cases)], [value])
    assert [chosen([i])[0] for i in (0, 1, 2, 3, -1, 0.5, np.nan)] == [2, 8, 1, 1, 1, 1, 1]


@both
def test_only_a_positive_test_holds_and_nothing_lasts_between_calls(make):
    x, y, flag = scalars("x", "y", "flag")
    swap = make([x, y], [If(x, [Assign({x: y, y: x, flag: literal(7)})])], [x, y, flag])
    assert swap([1, 2]).tolist() == [2, 1, 7]
    for failing in (0, -1, np.nan):
        np.testing.assert_array_equal(swap([failing, 2]), [failing, 2, 0])


@both
def test_loops_over_buffers_multiply_matrices(make):
    left, right = np.arange(6.0).reshape(2, 3), np.random.default_rng(0).integers(-9, 9, (3, 4))
    a, b, c = Buffer.constant("a", left), Buffer("b", 3, 4), Buffer("c", 2, 4, cleared=True)

    def add(i, k):
        return [assign(c.row(i), (old + a[3 * i + k] * v for old, v in zip(c.row(i), b.row(k))))]

    body = for_each(2, lambda i: for_each(3, lambda k: add(i, k)))
    assert (make(b.part(0, 12), body, c.part(0, 8))(right.ravel()) == (left @ right).ravel()).all()


def test_an_index_that_could_leave_its_buffer_is_refused_at_once():
    table = Buffer("table", 3, 2)
    for stray in (lambda i: table.row(i + 1), lambda i: [table[1 + i * -1]]):
        with pytest.raises(IndexError, match="table has 6 entries"):
            for_each(3, stray)


@both
@pytest.mark.parametrize("count", [1, 3, 70])
def test_scans_side_by_side_with_a_tape_give_what_each_gives_alone(make, count):
    x, kept = variables("a test", 2)

    def stages(gain):
        wave = apply("sin", x) * parameter(gain) + x
        back = Stage([x], [x * kept], [apply("exp", -abs(x)), kept], repeats=4, backward=True)
        return [Stage([x], [wave], repeats=4, stores={kept: x}), back]

    starts, found = vector("starts", count), Buffer("found", 8 * count)
    scans = [NamedScan("s", "", [kept], stage=stages(gain)) for gain in range(count)]
    together = make(starts, [Calls(scans, [[v] for v in starts], found)], found.part(0, found.size))
    points = np.random.default_rng(0).normal(size=count)
    alone = [Scan(*stages(gain), tape=[kept])([[v]]) for gain, v in enumerate(points)]
    assert together(points).tolist() == np.ravel(alone).tolist()


def test_every_operation_gives_the_same_bits_in_c():
    (x, y), rng = scalars("x", "y"), np.random.default_rng(0)
    table = Interpolant.of(np.array([-1.0, 0, 2]), np.array([0.0, 1]), rng.normal(size=(3, 2)))
    binary = "add sub mul div min max or_else pow atan2 mod".split()  # noqa: SIM905
    unary = [
        "neg",
        "abs",
        "sqrt",
        "floor",
        *(op for op in ELEMENTARY if op not in [*binary, "pick"]),
    ]
    graphs = [*(apply(op, x, y) for op in binary), *(apply(op, x) for op in unary), table(x, y)]
    results = vector("results", len(graphs))
    ours, theirs = (make([x, y], [assign(results, graphs)], results) for make in (Procedure, in_c))
    points = rng.normal(size=(20_000, 2)) * 10 ** rng.uniform(-3, 3, (20_000, 2))
    for point in [*points, *([a, b] for a in SPECIAL for b in SPECIAL)]:
        assert same_bits(ours(point), theirs(point)), point


def test_random_graphs_keep_their_order_of_operations_and_their_nan():
    x, rng = vector("x", 3), np.random.default_rng(1)
    arity = {"neg": 1, "abs": 1, "if_less": 4, "sqrt": 1}
    ops = ["add", "sub", "mul", "div", "min", "max", "or_else", *arity]

    def tree(depth):
        if not depth or rng.random() < 0.15:
            return [*x, literal(-2), parameter(0.1)][rng.integers(5)]
        op = rng.choice(ops).item()
        return apply(op, *(tree(depth - 1) for _ in range(arity.get(op, 2))))

    graphs = [tree(4) for _ in range(150)]
    results, holds = vector("results", 150), vector("holds", 150)
    body = [assign(results, graphs), *(If(g, [Assign({h: ONE})]) for g, h in zip(graphs, holds))]
    ours, theirs = (make(x, body, [*results, *holds]) for make in (Procedure, in_c))
    for point in [*rng.normal(size=(100, 3)), *rng.choice(SPECIAL, (200, 3))]:
        assert same_bits(ours(point), theirs(point))
        if np.isfinite(point).all() and (np.abs(point) > 1e-9).all():
            np.testing.assert_array_equal(ours(point)[:150], evaluate(graphs, x, point))


def test_the_count_of_operations_takes_the_longest_path():
    x, y = scalars("x", "y")
    three = Assign({x: x * y + 1})  # A product, a sum and a store. Clearing `x` takes one more.
    assert most_operations([three]) == 3 + 1
    assert most_operations([If(x, [three]), Switch(y, [[three], [three, three]])]) == 4 + 8 + 1
    assert most_operations(for_each(10, lambda _: [While(x, 5, [three])])) == 10 * (2 + 18 + 15) + 1
    often, rarely = (for_each(100, lambda _, n=n: [While(x, 5, [three], n)]) for n in (9, 8))
    assert 3 < most_operations(often) - most_operations(rarely) < 20
    assert most_operations([Assign({x: apply("min", x, y)})]) == 4 + 1 + 1  # It tests for NaN too.
    assert most_operations([Assign({x: apply("exp", x)})]) > 30
