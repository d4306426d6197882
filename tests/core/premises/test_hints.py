"""No hint can make the core prove a false premise.

Each study has a parameter `k`, and a premise that is false for one value of it and true for
another. No refuter is given, so only the proof speaks.
"""

import functools
import itertools
from dataclasses import replace

import numpy as np
import pytest

from safecert.core.model.status import HELD, PREMISE_NAMES
from safecert.core.model.verdict import PROVED, Reason, Verdict
from safecert.core.premises.branching import halves, no_refuter
from safecert.core.premises.frame import Frame
from safecert.core.premises.premises import PREMISES, Premises
from safecert.core.premises.terminal_set import TerminalSet
from safecert.steering.falsification.inspection import Inspection
from safecert.steering.falsification.space import SearchSpace
from safecert.steering.hints import barriers_of
from safecert.steering.premises.hints import premise_hints
from safecert.steering.premises.refuters import Refuters
from safecert.steering.premises.splitting import Warp, WidestAxis
from safecert.study import problem_of

from examples import LINE, PLANE, study

STRIP = {"set": "0.25 - x**2", "controller": ["-x", 0]}
DISC = {"set": "1 - x**2 - y**2", "controller": "-[x, y] / 2"}
# Each entry has the premise, the false and the true value of `k`, a study, and changes to it.
STUDIES = {
    # At x = 0.5 and y = 1 the rate of x is k - 0.5. All of it is periodic in y.
    "invariance": (
        "invariance",
        (0.55, 0.45),
        PLANE,
        {
            "system__dynamics": ["a + k * exp(20 * (cos(y - 1) - 1))", "b + x"],
            "constraints": {},
            "backups": [STRIP],
        },
    ),
    # States flow straight to the origin, so some run into the post if k**2 - 0.01 < 1.
    "containment": (
        "containment",
        (0.98, 1.05),
        PLANE,
        {"constraints": {"post": "(x - k)**2 + y**2 - 0.01", "cut": "0.9 - y"}, "backups": [DISC]},
    ),
    # The input reaches k at the disc's edge, and U ends at 1.
    "input_bounds": (
        "input_bounds",
        (1.02, 0.98),
        PLANE,
        {"backups": [DISC | {"controller": "-k * [x, y]"}]},
    ),
    # A period of 0.5 takes x to (e**0.5 - k (e**0.5 - 1)) x, which is beyond -x if k > 4.083.
    "held": (
        HELD,
        (4.2, 1.5),
        LINE,
        {
            "system__dynamics": ["x + u"],
            "input_bounds": {"min": -9, "max": 9},
            "backups__0__controller": "-k * x",
            "flight__period": 0.5,
        },
    ),
    # At x = 1 the rate of x is at least k - 1.
    "no controller": ("invariance", (1.1, 0.9), PLANE, {"system__dynamics": ["a + k * x", "b"]}),
}


@functools.cache
def _setting(name, true):
    _, values, base, changes = STUDIES[name]
    problem = problem_of(study(base, parameters={"k": values[true]}, **changes))
    inspection = Inspection(SearchSpace.of(barriers_of(problem)), 0)
    hints = premise_hints(inspection, Refuters(inspection))
    hints = replace(hints, violation=lambda constraint: no_refuter)
    return problem.loop(problem.backups[0]), inspection.space.domain, hints


def _verdict(name, true, change=lambda hints: hints):
    loop, domain, hints = _setting(name, true)
    with np.errstate(all="ignore"):
        return Premises(loop, domain, change(hints), effort=0.002).verdict(STUDIES[name][0])


def _spoilers(rng):
    """Return functions that spoil an array. Those of indices stay whole numbers where they can."""

    def noise(values):
        if values.dtype.kind == "i":
            return rng.integers(values.max(initial=0) + 1, size=values.shape)
        return values + rng.normal(size=values.shape) * 10 ** rng.uniform(-1, 1)

    return [
        noise,
        lambda values: -values,
        lambda values: np.full(values.shape, np.nan),
        lambda values: -1 - abs(values),
        lambda values: np.where(rng.random(values.shape) < 0.3, np.nan, values),
        lambda values: 3 * values,
        lambda values: values + 1e25,
    ]


def _with_split(change):
    """Return a change of the hints, given a change of a splitter's call."""

    def changed(hints, spoil):
        return replace(
            hints, splitter=lambda test: functools.partial(change, hints.splitter(test), spoil)
        )

    return changed


def _field_of_split(field):
    def change(splitter, spoil, *arguments):
        split = splitter(*arguments)
        return split._replace(**{field: spoil(getattr(split, field))})

    return _with_split(change)


def _dropping_faults(hints):
    """Return hints whose splitter soon keeps only the box that seems least at fault."""

    def splitter(test):
        true, depths = hints.splitter(test), itertools.count()

        def split(left, scores, spent):
            kept = np.argsort(scores)[: 1 if next(depths) >= 6 else None]
            inner = true(left[kept], scores[kept], spent)
            return inner._replace(boxes=kept[inner.boxes])

        return split

    return replace(hints, splitter=splitter)


def _warp(hints, spoil):
    def splitter(test):
        warp = Warp(spoil(np.zeros(len(test.lower))), spoil(np.ones(len(test.lower))))
        return WidestAxis(test, warp)

    return replace(hints, splitter=splitter)


def _inputs(hints, spoil):
    def inputs(*arguments):
        best = hints.inputs(*arguments)
        return lambda boxes: spoil(best(boxes))

    return replace(hints, inputs=inputs)


SPOILED = {
    "centre": lambda hints, spoil: replace(hints, centre=lambda frame: spoil(hints.centre(frame))),
    "centre and scale of the warp": _warp,
    "scores": _with_split(
        lambda split, spoil, left, scores, spent: split(left, spoil(scores), spent)
    ),
    **{field: _field_of_split(field) for field in ("boxes", "axes", "cuts", "suspects")},
    "speeds": lambda hints, spoil: replace(hints, speeds=lambda: spoil(hints.speeds())),
    "inputs": _inputs,
    "constraints to try": lambda hints, spoil: replace(
        hints, may_hold=lambda constraint: spoil(np.ones(1))[0]
    ),
}
# Each of these hints matters in one study only.
ONLY_FOR = {
    "centre": "invariance",
    "speeds": "held",
    "inputs": "no controller",
    "constraints to try": "containment",
}


@pytest.mark.parametrize("name", STUDIES)
def test_true_hints_prove_the_true_premise_and_not_the_false_one(name):
    assert (_verdict(name, true=True).proved, _verdict(name, true=False).proved) == (True, False)


@pytest.mark.parametrize("name", STUDIES)
def test_no_spoiled_hint_proves_a_false_premise(name):
    spoilers = _spoilers(np.random.default_rng(0))
    for hint, change in SPOILED.items():
        if ONLY_FOR.get(hint, name) != name:
            continue
        # The splitter's hints are tried in every study, so the first three spoilers are enough.
        for spoil in spoilers if hint in ONLY_FOR else spoilers[:3]:
            assert not _verdict(name, False, functools.partial(change, spoil=spoil)).proved, hint


@pytest.mark.parametrize("name", STUDIES)
def test_dropping_the_boxes_at_fault_proves_nothing(name):
    assert not _verdict(name, False, _dropping_faults).proved


@pytest.mark.parametrize("cut", [0.25, -7, 7, np.inf, -np.inf])
def test_the_halves_of_a_box_make_up_that_box_wherever_it_is_cut(cut):
    lower, upper = halves(np.zeros((1, 1)), np.ones((1, 1)), np.array([0]), np.array([cut]))
    assert 0 == lower[0] <= upper[0] == lower[1] <= upper[1] == 1


@pytest.mark.parametrize("centre", [0, -40, 1e16, 1e25, np.inf, np.nan])
def test_a_periodic_axis_is_searched_for_a_whole_turn_wherever_its_centre_is(centre):
    terminal = TerminalSet(*_setting("invariance", False)[:2])
    with np.errstate(all="ignore"):
        lower, upper = Frame(terminal).first_box(terminal.field, np.full(2, centre))
    assert upper[1] - lower[1] > 2 * np.pi


def test_a_refuter_cannot_prove_a_claim():
    loop, domain, hints = _setting("invariance", False)
    for witness in (np.nan, -1.0, True, PROVED):
        premises = Premises(loop, domain, hints, effort=0.002)
        for claim in premises.claims("invariance"):
            premises.attempt(claim, lambda *boxes, witness=witness: witness)
        assert premises.verdict("invariance").refuted


def test_a_search_can_reject_a_premise_but_cannot_prove_one():
    premises = Premises(*_setting("held", True), effort=0.002)
    for verdict in (PROVED, Verdict.unknown(Reason.SAMPLED)):
        with pytest.raises(ValueError, match="cannot prove"):
            premises.reject("invariance", verdict)
    assert premises.verdict(HELD).proved
    premises.reject("input_bounds", Verdict.unknown(Reason.UNCHECKABLE))
    assert premises.verdict(HELD).cause is Reason.PREMISE_FAILS


def test_a_domain_whose_limit_flows_can_cross_is_refused():
    """The fault is at y = 1, which flows reach from y <= 0."""
    loop, domain, hints = _setting("invariance", False)
    with pytest.raises(ValueError, match="cross a limit"):
        Premises(loop, replace(domain, upper=np.array([domain.far, 0])), hints)


def test_the_guard_and_the_proofs_require_every_premise_that_is_listed():
    assert list(PREMISES) == [*PREMISE_NAMES, HELD]
