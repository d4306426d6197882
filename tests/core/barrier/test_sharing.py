"""Sharing flows and skipping rows must change no status, and no value beyond rounding."""

import os

import numpy as np
import pytest

import safecert
from safecert.core.barrier.compatibility import active_rows
from safecert.core.barrier.recovery import recovery_of
from safecert.core.barrier.sharing import shared_axes
from safecert.core.model.status import Status
from safecert.core.model.timing import Timing
from safecert.jobs.mapping.evaluator import ChunkEvaluator
from safecert.steering.hints import barriers_of
from safecert.study import problem_of

from examples import in_other_units
from generator import flows

S, ANGLE = 0, 1
# A cart keeps a lane, along which `s` runs, while `angle` turns. Each entry changes that plant, and
# gives the axes that may then be shared: in continuous time, and with any input held.
PLANTS = {
    "plain": ({}, [S, ANGLE], [S, ANGLE]),
    "at rest": ({"s": "0", "angle": "0"}, [S, ANGLE], [S, ANGLE]),
    "steered": ({"s": "speed * cos(angle)"}, [S], [S]),
    "pushed": ({"s": "speed + u"}, [S, ANGLE], [S, ANGLE]),
    "faint": ({"v": "u + 1e-7 * s"}, [ANGLE], [ANGLE]),
    "one branch": ({"v": "u + where(s > 0.9, 0.4, 0)"}, [ANGLE], [ANGLE]),
    "zero today": ({"v": "u + nothing * sin(angle)"}, [S], [S]),
    "cancelled": ({"v": "u + sqrt(s + 0.5) - sqrt(s + 0.5)"}, [ANGLE], [ANGLE]),
    "flat table": ({"v": "u + interp(s, [0, 1, 2], [0, 0, 0.5])"}, [ANGLE], [ANGLE]),
    "own rate": ({"angle": "spin - 0.01 * angle"}, [S], [S]),
    "controller": ({"u": "clip(0.3 * max(s - 1, 0) - y - v, -1, 1)"}, [ANGLE], [ANGLE]),
    "idle input": ({"v": "u + w * cos(angle)"}, [S, ANGLE], [S]),
    "sheared chart": ({"chart": "[p, a, q + 0.1 * p, r]"}, [ANGLE], [ANGLE]),
    "mixed chart": ({"chart": "[p + a, a - p, q, r]"}, [S, ANGLE], [S, ANGLE]),
}
OBSTACLES = [
    "norm([s, y] - rock) - 0.25",
    "2.6 + rock[1] - s - 0.3 * sin(2 * angle + y)",
    "0.9 + 0.5 * cos(angle - 3 * s) - y",  # its phase is affine in two carried states
    "0.9 + 0.5 * cos(angle * s) - y",  # and this one is not
    "sqrt(s + 0.9) + 0.4 - y",  # NaN for some members of a bundle
    "abs(s - rock[0]) - 0.01",  # thin enough to lie between two steps
]


def lane(seed, kind):
    rng = np.random.default_rng(seed)
    plant = {
        "s": "speed * (1 + 0.3 * cos(y))",
        "angle": "spin + v",
        "v": "u",
        "u": "clip(-y - v, -1, 1)",
        "chart": "[p, a, q, r]",
    } | PLANTS[kind][0]
    settled = "0.1 - (1.5 * y**2 + y * v + v**2)"
    ends = [settled, f"[{settled}, 2.4 - s + 0.2 * sin(angle)]"]
    backups = [
        {"set": ends[rng.integers(2)], "controller": [plant["u"], 0], "horizon": horizon}
        | {"name": f"after-{horizon}", "steps": int(rng.integers(8, 30))}
        for horizon in (2, 3)[: rng.integers(1, 3)]
    ]
    first, second = rng.choice(OBSTACLES, 2, replace=False)
    data = {
        "parameters": {
            "speed": rng.uniform(0.1, 0.5),
            "spin": rng.uniform(-2, 2),
            "rock": [rng.uniform(0.5, 2), rng.uniform(-0.3, 0.3)],
            "nothing": 0.0,
        },
        "system": {
            "states": ["s", "angle", "y", "v"],
            "inputs": ["u", "w"],
            "dynamics": [plant["s"], plant["angle"], "v", plant["v"]],
        },
        "input_bounds": {"min": -1, "max": 1} if rng.random() < 0.7 else {"norm": 1},
        "constraints": {"first": str(first), "second": str(second), "kerb": "0.8 - y**2"},
        "backups": backups,
        "barrier": {
            "alpha": f"{rng.choice([0.3, 3, 30])} * h",
            "active": str(rng.choice(["sets", "sets", "tight", "rows"])),
        },
        "flight": {"period": float(rng.choice([0.05, 0.25]))},
        "chart": {"state": plant["chart"]},
        "grid": {
            "p": {"min": -1.03, "max": 2.01, "points": int(rng.integers(5, 12))},
            "a": {"min": 0.1, "max": 6, "points": int(rng.integers(2, 6))},
            "q": {"min": -0.91, "max": 0.93, "points": 9},
            "r": {"min": -1.02, "max": 1.01, "points": 9},
        },
    }
    if rng.random() < 0.3:
        data = in_other_units(data, {"s": 10 ** rng.uniform(-5, 5), "y": 10 ** rng.uniform(-3, 3)})
    return problem_of(safecert.Study.from_dict(data))


def both_ways(problem):
    evaluator = ChunkEvaluator(problem)
    points = np.vstack([evaluator.nodes(block)[1] for block in evaluator.chunking])
    states = evaluator.classify.barriers.chart(points)
    plain = ChunkEvaluator(problem, shortcuts=False).classify
    return states, evaluator.classify(states), plain(states), plain.barriers


@pytest.mark.parametrize("kind", PLANTS)
def test_only_what_the_loop_cannot_read_is_shared(kind):
    problem = lane(0, kind)
    continuous, held = PLANTS[kind][1:]
    assert shared_axes(problem, problem.backups[0]) == continuous
    # A held flow may get any input, so the dynamics must ignore the state under all of them.
    system = recovery_of(barriers_of(problem.timed(Timing(0.1))), 0).system
    assert len(system.cyclic_states) == len(held)


@pytest.mark.parametrize("seed", range(int(os.environ.get("SAFECERT_STUDIES", len(PLANTS)))))
def test_shared_and_unshared_agree(seed):
    _, shared, plain, _ = both_ways(lane(seed, list(PLANTS)[seed % len(PLANTS)]))
    assert (plain.values.h_agg >= 0).any() and (plain.values.h_agg < 0).any()
    for name in ("status", "outcome", "conflict"):
        np.testing.assert_array_equal(getattr(shared, name), getattr(plain, name), name)
    pairs = [(getattr(shared, name), getattr(plain, name)) for name in ("margin", "alpha_factor")]
    for ours, theirs in [*pairs, *zip(vars(shared.values).values(), vars(plain.values).values())]:
        np.testing.assert_allclose(1.0 * ours, 1.0 * theirs, rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize("distance", ["acos(cos(a))", "sqrt(1 - cos(a))"])
@pytest.mark.parametrize("rate", [1, 0.5])
def test_a_carried_angle_meets_the_edge_of_a_domain_as_it_would_alone(distance, rate):
    """The steps land on a = 0, where a cosine that is off by one rounding changes the status."""
    data = {
        "system": {"states": ["a", "y", "v"], "inputs": ["u"], "dynamics": [rate, "v", "u"]},
        "input_bounds": {"min": -1, "max": 1},
        "constraints": {"near": f"{distance} + 0.5 - y"},
        "backups": [
            {"set": "0.1 - (1.5 * y**2 + y * v + v**2)", "controller": "clip(-y - v, -1, 1)"}
            | {"horizon": 2, "steps": 20}
        ],
        "barrier": {"alpha": "5 * h"},
        "grid": {
            "a": {"min": -1, "max": 0, "points": 21},
            "y": {"min": -0.9, "max": 0.9, "points": 9},
            "v": {"min": -1, "max": 1, "points": 9},
        },
    }
    _, shared, plain, _ = both_ways(problem_of(safecert.Study.from_dict(data)))
    assert (plain.values.h_agg >= 0).any()
    np.testing.assert_array_equal(shared.status, plain.status)


def test_a_sieved_witness_meets_the_rows_that_were_skipped():
    states, shared, plain, barriers = both_ways(lane(0, "plain"))
    good = np.flatnonzero(shared.margin > 0)
    rows = active_rows(barriers, states[good], plain.values.at(good))
    assert len(good) > 100
    for k, node in enumerate(good):
        for j in np.flatnonzero(rows.first[k] >= 0):
            own = rows.table[rows.first[k, j] :][: barriers.row_counts[j]]
            own = own[(own[:, 0] >= rows.low[k, j]) & (own[:, 0] <= rows.high[k])]
            slack = own[:, 1] + own[:, 2] + own[:, 3:] @ shared.witness[node]
            assert (slack >= shared.margin[node] - 1e-8).all()


def test_a_state_gets_the_same_bits_in_any_company():
    problem = lane(2, "plain")
    states, shared, _, _ = both_ways(problem)
    some = np.random.default_rng(0).permutation(len(states))[:300]
    alone = ChunkEvaluator(problem).classify(states[some])
    np.testing.assert_array_equal(alone.values.h_backup, shared.values.h_backup[:, some])
    np.testing.assert_array_equal(alone.status, shared.status[some])


def test_a_follower_is_not_certified_through_a_thin_wall():
    data = {
        "system": {"states": ["s", "v"], "inputs": ["u"], "dynamics": ["v", "u"]},
        "input_bounds": {"min": -1, "max": 1},
        "constraints": {"wall": "abs(s - 1) - 0.002"},
        "backups": [
            {"set": "0.01 - v**2", "controller": "saturate(-3 * v)", "horizon": 3, "steps": 12}
        ],
        "barrier": {"alpha": "1e5 * h"},
        "grid": {
            "s": {"min": -1.013, "max": 2, "points": 90},
            "v": {"min": -1.51, "max": 1.5, "points": 12},
        },
    }
    states, shared, _, _ = both_ways(problem_of(safecert.Study.from_dict(data)))
    paths = flows(lambda x: np.c_[x[:, 1], np.clip(-3 * x[:, 1], -1, 1)], states, 3)[..., 0]
    hits = (paths.min(axis=0) < 1.002) & (paths.max(axis=0) > 0.998)
    compatible = shared.margin > 0
    assert (hits & compatible).sum() > 30
    np.testing.assert_array_equal(shared.status == Status.CERTIFIED, compatible & ~hits)
