"""Cells that hug the safe set's boundary, where a flowpipe that leaked would prove too much."""

import numpy as np
import pytest

import safecert
from safecert.core.cover.cells import Cells
from safecert.core.cover.cover import Cover
from safecert.core.cover.terminal import UsableBackup
from safecert.core.flowpipe.equations import Equations
from safecert.core.model.box import Box
from safecert.core.model.domain import Domain
from safecert.steering.cover.attempts import Attempts
from safecert.steering.cover.hints import prover_of
from safecert.steering.cover.queue import Queue
from safecert.steering.flowpipe.relations import SampledRelations
from safecert.steering.hints import barriers_of
from safecert.steering.search import bisect
from safecert.study import problem_of

from examples import PLANE, case, study
from flown import assert_recoverable, points_of


def _proved(problem, backup, low, high):
    """Return the runs of slices that the backup's flowpipes prove at its horizon."""
    prover = prover_of(problem, [UsableBackup(backup, may_stop_early=False)])
    proved = prover.flowpipes(backup)(low, high).proved
    return Cells.of(low, high).runs(prover.cyclic_axis or 0, proved)[0]


def _hugging(problem, backup, parts, count):
    """Return the corners of cells that lie from just outside the boundary to a little inside."""
    problem, rng = problem.refined(4, clearance=False), np.random.default_rng(0)
    box, barriers = Box.of(problem.grid), barriers_of(problem)

    def holds(points):
        return barriers.values(barriers.chart(points)).h_backup[backup] >= 0

    points = box.sample(2**13, seed=0)
    inner, outer = (rng.choice(points[holds(points) == side], count) for side in (True, False))
    edge = bisect(holds, inner, outer, 30)[0]
    half = box.width / np.array(parts) / 2 * rng.uniform(0.2, 1, (count, len(box.width)))
    way = (inner - edge) / np.abs((inner - edge) / half).max(axis=1, keepdims=True)
    centres = edge + way * rng.uniform(-1, 8, (count, 1))
    return centres - half, centres + half


@pytest.mark.parametrize(
    ("name", "parts"),
    [("station-keeping", [300, 1, 300, 300]), ("attitude", 80), ("cart-pole", 300)],
)
def test_cells_of_shipped_studies(name, parts):
    problem = problem_of(name)
    low, high = _hugging(problem, 1, parts, 800)
    cells = _proved(problem, 1, low, high)
    assert 0.1 < len(set(cells.box)) / len(low) < 0.95
    points = points_of(cells.lower, cells.upper, 600, np.random.default_rng(0))
    assert_recoverable(problem, problem.backups[1], problem.grid.states(points))


@pytest.mark.parametrize(("name", "parts"), [("servo", 100), ("quaternion", 40)])
def test_cells_of_a_stiff_plant_and_of_another_chart(name, parts):
    problem = problem_of(case(name))
    low, high = _hugging(problem, 0, parts, 300)
    cells = _proved(problem, 0, low, high)
    assert 0.2 < len(cells) / len(low) < 0.95
    points = points_of(cells.lower, cells.upper, 150, np.random.default_rng(0))
    assert_recoverable(problem, problem.backups[0], problem.grid.states(points))


def test_cells_of_a_sliding_mode():
    """Here the flow is known in closed form: parabolas up to `x + v = 0`, and then a decay."""
    problem = problem_of(
        study(case("sliding_mode"), backups__0__horizon=2.5, backups__0__steps=900)
    )
    cells = _proved(problem, 0, *_hugging(problem, 0, 100, 400))
    assert len(cells) > 100
    for x, v in points_of(cells.lower, cells.upper, 500, np.random.default_rng(0)):
        left, side = 2.5, np.sign(x + v)
        while left > 0 and (abs(x + v) > 1e-12 or abs(v) > 1):
            x, v = side * x, side * v
            t = min(left, v - 1 + np.sqrt((v - 1) ** 2 + 2 * max(x + v, 0)))
            times = np.linspace(0, t, 200)
            assert np.abs(x + v * times - times**2 / 2).max() <= 2
            assert max(abs(v), abs(v - t)) <= 1.5
            x, v, left, side = side * (x + v * t - t**2 / 2), side * (v - t), left - t, -side
        x, v = x * np.exp(-left), v * np.exp(-left)
        assert 2 * x**2 + 2 * x * v + v**2 <= 0.1


@pytest.mark.parametrize("seed", range(6))
def test_flowpipes_hold_the_flows_of_random_plants(seed):
    """With a half-plane as the goal, the least margin of the proved cells shows any leak."""
    rng = np.random.default_rng(seed)
    a, b, c, d, turn = rng.uniform(-2, 2, 5)
    goal = f"{np.cos(turn)} * x + {np.sin(turn)} * y"
    law = ["where(y > 0.3, 0.3, -y)" if seed % 2 else "clip(-y, -0.3, 0.3)", "tanh(2 * x)"]
    plant = study(
        PLANE,
        system__dynamics=[
            f"{a} * y + sin({b} * x * y) + a",
            f"{c} * x - {abs(d)} * y * abs(y) + b",
        ],
        backups=[{"set": goal, "controller": law, "horizon": 0.7}],
        input_bounds={"min": -50, "max": 50},
    )
    problem = problem_of(plant)
    centres, radii = rng.uniform(-1, 1, (20_000, 2)), 10 ** rng.uniform(-3, -0.7, (20_000, 2))
    h = barriers_of(problem).values(centres).h_agg
    near = np.argsort(np.abs(h / radii.sum(axis=1) - 1))[:600]
    cells = _proved(problem, 0, (centres - radii)[near], (centres + radii)[near])
    assert 0.05 < len(cells) / 600 < 0.98
    assert_recoverable(problem, problem.backups[0], points_of(cells.lower, cells.upper, 150, rng))


def _on_a_ring(length, leak=0):
    """Return the problem of a bead on a ring, whose states are Cartesian."""
    return problem_of(
        study(
            PLANE,
            parameters={"L": length},
            system={
                "states": ["x", "y", "p", "q"],
                "inputs": ["u"],
                "dynamics": [f"p + {leak} * x", "q", "-y * u - pull * x", "x * u - pull * y"],
            },
            definitions={"pull": "(p**2 + q**2) / L**2"},
            constraints={"stop": "x + 0.5 * L"},
            backups=[
                {
                    "set": "x / L - 0.99 - (p**2 + q**2) / L**2",
                    "controller": "saturate(-2 * y / L - 2 * (x * q - y * p) / L**2)",
                    "horizon": 4,
                }
            ],
            grid={"a": {"min": -2, "max": 2, "points": 5}, "w": {"min": -2, "max": 2, "points": 5}},
            chart={"state": "L * [cos(a), sin(a), -w * sin(a), w * cos(a)]"},
        )
    )


@pytest.mark.parametrize(
    ("length", "leak", "count", "exact"),
    [(2, 0, 2, True), (0.3, 0, 2, False), (1, 1e-13, 2, False), (1, 1e-3, 0, False)],
)
def test_a_surface_is_used_only_as_far_as_flows_keep_to_it(length, leak, count, exact):
    problem = _on_a_ring(length, leak)
    equations = Equations(problem, SampledRelations)
    assert (len(equations.functions), equations.exact) == (count, exact)
    cells = _proved(problem, 0, *_hugging(problem, 0, 200, 300))
    assert len(cells) > (100 if count else 20)
    points = points_of(cells.lower, cells.upper, 200, np.random.default_rng(0))
    assert_recoverable(problem, problem.backups[0], problem.grid.states(points))


def test_a_surface_may_be_written_with_the_plants_own_functions():
    wire = study(
        PLANE,
        system={"states": ["x", "y"], "inputs": ["u"], "dynamics": ["u", "cos(x) * u"]},
        backups=[{"set": "0.01 - y**2 - x**2", "controller": "saturate(-x)", "horizon": 3}],
        grid={"s": {"min": -2, "max": 2, "points": 5}},
        chart={"state": "[s, sin(s)]"},
    )
    assert Equations(problem_of(wire), SampledRelations).exact


@pytest.mark.parametrize("name", ["station-keeping", "starter"])
def test_attempts_lose_no_part_of_a_cell(name):
    """A box is proved when none of it is left, so this is a matter of safety."""
    problem = problem_of(name)
    boxes = Cells.of(*_hugging(problem, 1, 30 if name == "starter" else [50, 1, 50, 50], 40))
    grid, queue = problem.grid, Queue.of(Cover.of(boxes))
    domain = Domain(grid, boxes.lower.min(axis=0), boxes.upper.max(axis=0))
    attempts = Attempts(prover_of(problem, [UsableBackup(1, may_stop_early=True)], domain))
    for _ in range(9):
        queue = attempts(queue).batch
        proved = sum(np.bincount(c.box, c.volumes(grid), 40) for c in queue.cover.cells)
        left = np.bincount(queue.parts.box, queue.parts.volumes(grid), 40)
        np.testing.assert_allclose(proved + left, boxes.volumes(grid), rtol=1e-9)
    assert proved.sum() > 0


@pytest.mark.parametrize("name", ["servo", "sliding_mode"])
def test_stiff_and_switching_plants_are_mostly_proved(name):
    assert safecert.prove(case(name), "run", work=25).summary["proved_share"] > 0.5
