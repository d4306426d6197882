"""The true flow, from mpmath, lies in each step's enclosure and in each reach set."""

import mpmath as mp
import numpy as np
import pytest

from safecert.core.compiler.scan import Scan, Stage
from safecert.core.flowpipe import system as systems
from safecert.core.flowpipe.flowpipe import Flowpipe
from safecert.core.flowpipe.system import System
from safecert.core.model.grid import Grid
from safecert.steering.flowpipe.cells import CellStepSizes
from safecert.steering.flowpipe.steps import StepSizes
from safecert.study import problem_of

from examples import study

PENDULUM = {
    "system": {
        "states": ["x", "v", "z"],
        "inputs": ["u"],
        "dynamics": ["v", "a * sin(x) - b * v * z + gain * u + wind", "c * x * v - z / (2 + x**2)"],
    },
    "input_bounds": {"min": -2, "max": 2},
    "backups": [{"controller": "-2 * tanh(k * x + v)", "horizon": 0.6, "horizon_only": True}],
    "constraints": {"far": "1e3 - x"},
    "grid": {name: {"min": -1, "max": 1, "points": 3} for name in "xvz"},
}
UNKNOWN = {
    "gain": {"min": 0.97, "max": 1.03, "constant": True},
    "wind": {"min": -0.01, "max": 0.01},
}


class Truth:
    """The flow from one state, to 20 digits. The wind turns about at every step."""

    def __init__(self, numbers, state, gain, held):
        self._numbers, self._gain, self._held = numbers, gain, held
        self.state = list(map(mp.mpf, state))
        self.sample()

    def _law(self, state):
        return -2 * mp.tanh(self._numbers["k"] * state[0] + state[1])

    def sample(self):
        self._u = self._law(self.state)

    def fly(self, h, wind):
        """Return the states at five times of the step."""
        a, b, c = (self._numbers[name] for name in "abc")

        def field(t, state):
            (x, v, z), u = state, self._u if self._held else self._law(state)
            return [
                v,
                a * mp.sin(x) - b * v * z + self._gain * u + wind,
                c * x * v - z / (2 + x**2),
            ]

        flow = mp.odefun(field, 0, self.state, tol=1e-20, degree=12)
        passed = [flow(mp.mpf(h) * k / 4) for k in range(5)]
        self.state = passed[-1]
        return passed


def compiled_steps(system):
    """Return the flowpipe, its start, a step that also gives its enclosure, and a model reader."""
    steps = []

    class Control(CellStepSizes if system.free else StepSizes):
        def review(self, lane, step, *others):
            steps.append(step)
            return super().review(lane, step, *others)

    flowpipe = Flowpipe(system, Control(system, True) if system.free else Control(system))
    start, stage, model = flowpipe.start(), flowpipe.step(), flowpipe._model(flowpipe.now)
    ends = [end for form in steps[0].enclose(system.loop.plant.x) for end in (form.low, form.high)]
    parts = [
        *(c[:3] for c in model.columns.values()),
        model.box[:3],
        *(r[:3] for r in model.shape[:3]),
    ]
    return (
        flowpipe,
        Scan(Stage(start.variables, outputs=start.carry)),
        Scan(Stage(stage.variables, outputs=[*ends, steps[0].h, *stage.carry], fused=True)),
        Scan(Stage(stage.variables, outputs=[entry for part in parts for entry in part])),
    )


def assert_within(state, terms, parts, symbols):
    """Assert that the state is the polynomial at these symbols, plus a point of the remainder."""
    offset = mp.matrix(state)
    for term, column in zip(terms, parts):
        weight = mp.fprod(symbols[k] for k in term)
        offset -= mp.matrix(column) * (2 * weight - 1 if len(term) > len(set(term)) else weight)
    box, *shape = parts[len(terms) :]
    if shape:
        assert (offset.T * mp.lu_solve(mp.matrix(shape), offset))[0] <= 1
    else:
        assert all(abs(entry) <= side for entry, side in zip(offset, box))


@pytest.mark.parametrize("period", [None, 0.15])
@pytest.mark.parametrize("kind", ["state", "uncertain state", "cell", "boxed state"])
@mp.workdps(25)
def test_the_true_flow_is_within_every_step(kind, period, monkeypatch):
    if kind == "boxed state":
        monkeypatch.setattr(systems, "_MOST_COORDINATES", 0)
    rng, uncertain, counted = np.random.default_rng(0), kind == "uncertain state", 0
    for accuracy in (1, 1e-2, 1e-3):
        numbers = dict(zip("abck", rng.uniform(0.3, 3, 4).tolist()))
        pendulum = study(
            PENDULUM,
            parameters=numbers | ({} if uncertain else {"gain": 1, "wind": 0}),
            uncertainty=UNKNOWN if uncertain else None,
            flight=period and {"period": period},
        )
        problem, centre = problem_of(pendulum), rng.uniform(-1, 1, 3)
        half = np.array([0.03, 0.02, 0]) * (kind == "cell")
        system = System(problem.loop(problem.backups[0]), [2, 2, 2], Grid.of_states("xvz", half))
        flowpipe, start, step, parts = compiled_steps(system)
        at, terms = flowpipe.now.places(), list(flowpipe._first.columns)

        symbols = rng.choice([-1, 1], 2) * (1 - 1e-9)
        state, gain = centre + half * np.r_[symbols, 0], 1 + 0.03 * symbols[0] * uncertain
        truth = Truth(numbers, state, gain, bool(period))
        corners = [*(centre - half), *(centre + half)[system.free]]
        settings = [*[0] * system.held, 1, 0, accuracy, np.inf, *system.unknowns.whole_range[0]]
        (lane,) = start([corners + settings])
        while not lane[at["end"]]:
            if lane[at["left"]] == 0:
                truth.sample()
            (found,) = step([lane])
            lows, highs, h, after = found[0:6:2], found[1:6:2], found[6], found[7:]
            left = lane[at["left"]] or period
            lane = after
            if lane[at["left"]] not in (left, 0) or (lane[at["left"]] == 0 < h == left):
                for passed in truth.fly(h, 0.01 * (-1) ** counted * uncertain):
                    assert all(low <= x <= high for low, x, high in zip(lows, passed, highs))
                columns = parts([lane]).reshape(-1, 3).tolist()
                assert_within(truth.state, terms, columns, symbols)
                counted += 1
        assert lane[at["slices"]] == 2
    assert counted >= 12
