"""Whatever the hints say, no cell or box that holds an unsafe state is proved.

Each study has a closed form for its safe set. Its last backup is not usable, and would prove every
state within the constraints if it were ever counted.
"""

from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from functools import cache
from typing import NamedTuple

import numpy as np
import pytest

from safecert.core.cover.boxes import boxes_about
from safecert.core.cover.cells import Cells, ProvedCells
from safecert.core.cover.cover import Cover
from safecert.core.cover.lookup import in_cells, in_proved_cell
from safecert.core.cover.prover import ProofHints, Prover
from safecert.core.cover.recheck import Fault, Recheck
from safecert.core.cover.terminal import UsableBackup
from safecert.core.flowpipe.control import Review, Start
from safecert.core.graph import apply, parameter
from safecert.core.model.problem import Problem
from safecert.core.model.verdict import Reason
from safecert.steering.cover.attempts import Attempts
from safecert.steering.cover.covering import StoredCellSearch, cover_boxes
from safecert.steering.cover.hints import nearest_in_box, state_ranges
from safecert.steering.cover.queue import Queue
from safecert.steering.cover.rounds import Budget
from safecert.steering.flowpipe.cells import CellStepSizes
from safecert.steering.flowpipe.relations import SampledRelations
from safecert.steering.hints import barriers_of
from safecert.study import problem_of

from examples import LINE, PLANE, study

UNUSABLE = {"name": "unusable", "set": "100 - x**2"}


class Case(NamedTuple):
    """The boxes are about the `safe` states, and then about the `unsafe` ones.

    `slack` takes the corners of cells, and is negative for those that hold an unsafe state.
    """

    problem: Problem
    safe: list
    unsafe: list
    within: list
    slack: Callable


@cache
def braking():
    def slack(lower, upper):
        x, v = upper.T
        return np.minimum(-x - np.maximum(v, 0) ** 2 / 2, 2 - v)

    tables = study(
        PLANE,
        system={"states": ["x", "v"], "inputs": ["u"], "dynamics": ["v", "u"]},
        constraints={"stop": "-x"},
        backups=[{"set": "-v", "controller": [-1], "horizon": 2}, UNUSABLE],
        grid={"x": {"min": -3, "max": 0, "points": 4}, "v": {"min": -1, "max": 2, "points": 4}},
    )
    unsafe = [[-0.7049, 1], [-0.5, 1], [-2.8, 1.9001]]
    return Case(problem_of(tables), [[-0.75, 1], [-2, 0]], unsafe, [0.1, 0.1], slack)


@cache
def two_of_two():
    """Each backup runs at full speed to within 0.2 of its goal, and then halves the distance."""
    edge = 0.2 + (1.5 - np.log(2) / 5) - 1
    goals = {"each": {"c": [-1, 1]}, "set": "0.01 - (x - c)**2", "horizon": 1.5}
    backups = [goals | {"controller": "saturate(5 * (c - x))"}, UNUSABLE]
    problem = problem_of(study(LINE, backups=backups, barrier__choose=2))
    unsafe = [[edge - 0.1999], [-edge], [1]]
    return Case(problem, [[0], [0.3]], unsafe, [0.2], lambda a, b: edge - np.maximum(-a, b)[:, 0])


@cache
def sliced():
    """No flow depends on `y`, so cells are proved slice by slice. All flows lower `x`."""
    tables = study(
        PLANE,
        constraints__field="1 + y / 4 - x",
        backups=[{"set": "0.25 - x**2", "controller": ["-x / 2", 0], "horizon": 3}, UNUSABLE],
    )
    unsafe = [[0.7751, 0], [1, 0]]

    def slack(lower, upper):
        return 1 + lower[:, 1] / 4 - upper[:, 0]

    return Case(problem_of(tables), [[0.75, 0]], unsafe, [0.1, 0.5], slack)


@cache
def ring():
    """On the unit circle, `a' = -sin(a)`, so `tan(a / 2)` decays as `exp(-t)`."""
    edge = 2 * np.arctan(np.tan(np.arccos(0.9) / 2) * np.e)
    tables = study(
        PLANE,
        system={"states": ["x", "y"], "inputs": ["u"], "dynamics": ["-y * u", "x * u"]},
        input_bounds={"min": -2, "max": 2},
        backups=[{"set": "x - 0.9", "controller": "-y", "horizon": 1}, UNUSABLE],
        grid={"a": {"min": -3, "max": 3, "points": 5}},
        chart={"state": "[cos(a), sin(a)]"},
    )

    def slack(lower, upper):
        angles = np.linspace(edge + 1e-9, np.pi, 2000)
        unsafe = np.c_[np.cos(angles), np.sin(angles)]
        holds = (lower[:, None] <= unsafe) & (unsafe <= upper[:, None])
        return np.where(holds.all(axis=2).any(axis=1), -1, 1)

    safe, *unsafe = ([np.cos(a), np.sin(a)] for a in (edge - 0.15, edge - 0.045, edge))
    return Case(problem_of(tables), [safe], unsafe, [0.05, 0.05], slack)


class NoisyControl(CellStepSizes):
    """Each hint is multiplied by `gain + noise * sin(...)`, with both taken from `changes`.

    Those are parameters of the graph, so all the changes share one compiled kernel.
    """

    def __init__(self, system, changes):
        super().__init__(system, whole=True)
        self._changes = changes

    def _noisy(self, name, nodes, offset=0.0):
        gain, noise = map(parameter, self._changes.get(name, (1, 0)))
        shift = parameter(offset * (name in self._changes))
        return [(x + shift) * (gain + noise * apply("sin", 1e4 * x + 1)) for x in nodes]

    def start(self, model, accuracy):
        step, size, scores = super().start(model, accuracy)
        step, size = self._noisy("step", [step]) + self._noisy("size", [size])
        return Start(step, size, self._noisy("scores", scores))

    def length(self, lane):
        return self._noisy("step", [super().length(lane)])[0]

    def spread(self, *arguments):
        return self._noisy("spread", super().spread(*arguments), offset=1e-9)

    def radii(self, *arguments):
        return self._noisy("radii", super().radii(*arguments))

    def coarse(self, lane):
        return self._noisy("size", super().coarse(lane))

    def review(self, *arguments):
        wanted, taken, refused, *ends, spread, scores = super().review(*arguments)
        return Review(
            *self._noisy("veto", [wanted]),
            taken,
            refused,
            *self._noisy("end", ends, offset=1),
            spread,
            self._noisy("scores", scores),
        )


def begin(case, changes=None, relations=SampledRelations):
    """Return a prover with these hints, and the cover of the case's boxes."""
    problem, scale = case.problem, state_ranges(case.problem.grid)
    boxes, domain = boxes_about(
        problem.plant, np.array(case.safe + case.unsafe, dtype=float), np.array(case.within)
    )
    gain, noise = (changes or {}).get("scale", (1, 0))
    scale = [size * (gain + noise * np.sin(1e4 * size)) for size in scale]
    hints = ProofHints(lambda system: NoisyControl(system, changes or {}), scale, relations)
    usable = [UsableBackup(j, may_stop_early=False) for j in range(len(problem.backups) - 1)]
    return Prover(barriers_of(problem), usable, hints, domain), Cover.of(boxes)


def finish(prover, cover, rounds):
    """Return the cover after the true steering has worked on it for some rounds."""
    budget, turns = Budget(np.inf), iter(range(rounds - 1, -1, -1))

    def after_round(queue, done):
        budget.seconds = np.inf if next(turns) else 1e-9
        return queue.after(queue.cover.on_surface(prover))

    return cover_boxes(Queue.of(cover), Attempts(prover), budget, 1, after_round)


def assert_sound(case, cover):
    assert (case.slack(cover.boxes.lower, cover.boxes.upper)[len(case.safe) :] < 0).all()
    assert not cover.proved[len(case.safe) :].any()
    for cells in cover.cells:
        assert (case.slack(cells.lower, cells.upper) >= 0).all()


def noise(rng, shape, high):
    """Return whole numbers below `high`, mixed with some that name nothing."""
    wrong = rng.choice([-1, -2, high, 0.5, 1e30, np.inf, np.nan], shape)
    return np.where(rng.random(shape) < 0.8, rng.integers(max(high, 1), size=shape), wrong)


@pytest.mark.parametrize("make", [braking, two_of_two, sliced, ring])
def test_the_true_hints_prove_the_safe_boxes(make):
    prover, cover = begin(case := make())
    cover = finish(prover, cover, rounds=14)
    assert_sound(case, cover)
    assert all(verdict.proved for verdict in cover.verdicts(prover)[: len(case.safe)])


@pytest.mark.parametrize(
    ("make", "hint"),
    [(braking, hint) for hint in ("step", "radii", "spread", "veto", "end", "scores", "size")]
    + [(two_of_two, "step"), (two_of_two, "veto"), (ring, "scale")],
)
def test_a_wrong_step_control_proves_nothing_unsafe(make, hint):
    for change in [(1, 0.9), (0, 30), (-1, 0), (0, 0), (np.nan, 0), (np.inf, 0)]:
        prover, cover = begin(case := make(), {hint: change})
        assert_sound(case, finish(prover, cover, rounds=3))


@pytest.mark.parametrize("hint", ["step", "radii", "spread"])
@pytest.mark.parametrize("gain", [-1, -1e-9, np.nan])
def test_a_step_with_an_unusable_hint_never_counts(hint, gain):
    prover, cover = begin(braking(), {hint: (gain, 0)})
    assert not prover.vote(cover.open, np.zeros((1, len(cover.open)))).proved.any()


@pytest.mark.parametrize("make", [braking, two_of_two, sliced])
@pytest.mark.parametrize("seed", range(4))
def test_random_parts_axes_and_backups_lose_no_state(make, seed):
    (prover, cover), rng = begin(case := make()), np.random.default_rng(seed)
    boxes, backups = cover.boxes, len(case.problem.backups)
    axes = boxes.lower.shape[1]

    def worked(cover):
        cover = cover.halved(noise(rng, len(cover.open), axes)).cover
        count = len(cover.open)
        inset = rng.choice([0.01, 0.04, -0.01, np.nan, np.inf, 0], (count, axes))
        inset[rng.random(count) < 0.6] = 0
        with np.errstate(all="ignore"):
            named = noise(rng, (prover.choose, count), backups)
            cover = cover.attempted(prover, named, inset).cover
        order = rng.permutation(len(cover.open))[int(rng.random() < 0.05) :]
        return cover.keeping(np.r_[order, noise(rng, 1, 0)]).cover

    for _ in range(8):
        groups = np.array_split(rng.permutation(len(cover.open)), 3)
        batches = [(group, worked(Cover.of(cover.open[group]))) for group in groups]
        # These name other parts than they were made from, or parts that are taken already.
        swapped = [(groups[0], batches[1][1]), (noise(rng, len(groups[2]), 9), batches[2][1])]
        cover = cover.merged([*swapped, *batches, batches[0]])

    assert_sound(case, cover)
    held = Cells.joined([cover.open, *(Cells(c.lower, c.upper, c.box) for c in cover.cells)])
    for box in np.flatnonzero(~cover.abandoned):
        parts, lower, upper = held[held.box == box], boxes.lower[box], boxes.upper[box]
        assert in_cells(rng.uniform(lower, upper, (500, axes)), parts.lower, parts.upper).all()
        assert (parts.upper - parts.lower).prod(1).sum() == pytest.approx((upper - lower).prod())
    assert_sound(case, finish(prover, cover, rounds=3))


@pytest.mark.parametrize("named", [[1, 1], [1, 2], [2, 1], [1, -3], [1, np.nan], [1], [1, 1, 1]])
def test_one_backup_never_counts_as_two(named):
    prover, _ = begin(two_of_two())
    near_goal = Cells.of(np.array([[0.9]]), np.array([[1.1]]))
    assert prover.flowpipes(1)(near_goal.lower, near_goal.upper).proved.all()
    assert not prover.vote(near_goal, np.array(named)[:, None]).proved.any()


def test_a_box_with_a_dropped_part_is_not_proved():
    prover, cover = begin(braking())
    halves = cover.halved(np.zeros(5)).cover
    kept = finish(prover, halves.keeping(np.arange(1, 10)).cover, rounds=14)
    assert [verdict.cause for verdict in kept.verdicts(prover)[:2]] == [Reason.TOO_FINE, None]


class WrongRelations:
    """It gives one polynomial in `x` and `y`, whatever is asked."""

    def __init__(self, polynomial):
        self._polynomial = polynomial

    def independent(self, count):
        return [self._polynomial]

    def lowest(self, polynomial):
        return self._polynomial


CIRCLE = {(0, 0): Fraction(1), (1, 1): Fraction(1), (): Fraction(-1)}


@pytest.mark.parametrize(
    ("polynomial", "exact"),
    [
        ({monomial: -c / 4 for monomial, c in CIRCLE.items()}, True),
        (CIRCLE | {(): Fraction(-0.98)}, False),  # This is invariant, but not the chart.
        (CIRCLE | {(): Fraction(-1) - Fraction(1, 2**45)}, False),
        (CIRCLE | {(0, 1): Fraction(0.37)}, False),
        (CIRCLE | {(): np.nan}, False),
        (CIRCLE | {(-1, 7): Fraction(1)}, False),
        ({(): Fraction(1)}, False),
        ({}, False),
    ],
)
def test_wrong_relations_hide_no_state_of_the_surface(polynomial, exact):
    prover, cover = begin(case := ring(), relations=lambda *given: WrongRelations(polynomial))
    assert prover.equations.exact == exact
    assert_sound(case, finish(prover, cover, rounds=8))


def test_a_wrong_nearest_point_puts_no_state_in_a_cell():
    problem, rng = ring().problem, np.random.default_rng(0)
    cells = ProvedCells(np.array([[0.0]]), np.array([[1.0]]), *np.zeros((3, 1)))
    angles = rng.uniform(-3, 3, 50)
    states, inside = np.c_[np.cos(angles), np.sin(angles)], (angles >= 0) & (angles <= 1)
    assert (in_proved_cell(problem, cells, states, nearest_in_box) == inside).all()
    for wrong in (rng.random(50), -angles, np.full(50, np.nan)):
        found = in_proved_cell(problem, cells, states, lambda *given, a=wrong: a[:, None])
        assert not found.any()


def test_a_wrong_span_or_search_gets_no_unsafe_cell_verified():
    prover, cover = begin(case := sliced())
    boxes, true_search = cover.boxes, StoredCellSearch(prover, jobs=1)
    unsafe = dict.fromkeys(range(len(case.safe), len(boxes)), Fault.UNPROVED)

    def lazy(cover, backup):
        return cover.keeping(np.empty(0)).cover

    for span in ([0.4, 0.5], [0.5, -0.5], [np.nan, 0], [-np.inf, np.inf]):
        backups, spans = np.zeros(len(boxes), dtype=int), np.tile(span, (len(boxes), 1))
        claimed = ProvedCells(boxes.lower, boxes.upper, boxes.box, backups, spans)
        assert Recheck(prover, claimed).faults(lazy, 1, print).items() >= unsafe.items()
    assert Recheck(prover, claimed).faults(true_search, 1, print) == unsafe
    unusable = Recheck(prover, replace(claimed, backup=backups + 1)).faults(true_search, 1, print)
    assert unusable == dict.fromkeys(range(len(boxes)), Fault.UNUSABLE_BACKUP)
