"""Carry a steady drift forward, which may take any time to reach trouble.

A leg is some horizons of a backup's flow. A state drifts if its mean moves alike from leg to leg,
or by a geometric series. Its course is trusted only if flows from points all along it drift as
was foreseen, which a slow turn or swing does not.
"""

from dataclasses import dataclass, replace

import numpy as np

from safecert.graph import minimum
from safecert.kernels.compiler.scan import compiled
from safecert.kernels.flows import end_scan
from safecert.search import bisect
from safecert.study import Backup, Problem
from safecert.study.inputs import TOLERANCE
from safecert.support.arrays import Array

_HORIZONS = 32  # in a leg
_LEGS = 5  # the first is for settling
FLOWN = _HORIZONS * _LEGS  # horizons, before a course begins
_SAMPLES = 128  # in a leg
# Hann's window, under which circling averages out.
_WINDOW = np.sin(np.pi * np.arange(1, _SAMPLES + 1) / _SAMPLES) ** 2
_AHEAD = np.geomspace(1, 1e9, 1200)  # in legs
_WAYPOINTS = np.array([0.01, 0.04, 0.13, 0.29, 0.47, 0.71, 0.9])  # shares of a course
_LEEWAY = 0.1


@dataclass(frozen=True)
class _Drift:
    """Over flows and states. `move` is the rate at the `end`, per leg, or 0 if it is not steady."""

    end: Array
    move: Array
    decay: Array

    def __getitem__(self, flows: Array) -> "_Drift":
        return _Drift(self.end[flows], self.move[flows], self.decay[flows])

    def after(self, legs: Array) -> Array:
        return np.asarray(self.end - self.move * np.expm1(-self.decay * legs) / self.decay)


def short_of_trouble(problem: Problem, backup: Backup, states: Array) -> tuple[Array, Array]:
    """Which flows drift toward a constraint, the set's edge or an input bound; and for each of
    those, its state half a leg before.
    """
    excess = problem.input_set.excess(backup.controller or ())
    room = compiled([minimum([backup.level, *problem.psi, TOLERANCE - excess])], problem.plant.x)

    def fine(drift: _Drift, legs: Array) -> Array:
        return np.asarray(room(drift.after(legs))[:, 0] >= 0)

    drift = _measure(problem, backup, states)
    flows = np.flatnonzero(drift.move.any(axis=1))
    course = fine(drift[flows.repeat(len(_AHEAD))], np.tile(_AHEAD, len(flows))[:, None])
    course = course.reshape(len(flows), len(_AHEAD))
    troubled = ~course.all(axis=1)
    flows, first = flows[troubled], course[troubled].argmin(axis=1)
    drift, before, past = drift[flows], np.r_[0, _AHEAD][first, None], _AHEAD[first, None]
    legs = np.maximum(bisect(lambda legs: fine(drift, legs), before, past)[0] - 0.5, 0)
    ahead = drift.after(legs)
    trusted = (room(ahead)[:, 0] >= 0) & _as_foreseen(problem, backup, drift, legs, states)
    return flows[trusted], ahead[trusted]


def _measure(problem: Problem, backup: Backup, states: Array) -> _Drift:
    steps = -(-backup.steps * _HORIZONS // _SAMPLES)
    part = replace(backup, horizon=backup.horizon * _HORIZONS / _SAMPLES, steps=steps)
    advance, means = end_scan(problem, part), np.zeros((_LEGS, *states.shape))
    for mean in means if len(states) else ():
        for weight in _WINDOW / _WINDOW.sum():
            states = advance(states)
            mean += weight * states
    first, second, last = np.diff(means[-4:], axis=0)
    decay, noise = -np.log(last / second), np.abs(np.log(last * first / second**2))
    steady = (noise < _LEEWAY) & (last / second > 0) & (np.abs(last) > 1e-9 * np.abs(states))
    decay = np.where(steady & (decay > 3 * noise), np.maximum(decay, 1e-30), 1e-30)
    return _Drift(states, np.where(steady, last * np.exp(-decay), 0.0), decay)


def _as_foreseen(
    problem: Problem, backup: Backup, drift: _Drift, legs: Array, starts: Array
) -> Array:
    # Each flight must end short of the trouble, which may well change the drift.
    reach = np.maximum(legs - _LEGS, 0)
    along = (reach * _WAYPOINTS).reshape(-1, 1)
    drift = drift[np.arange(len(legs)).repeat(len(_WAYPOINTS))]
    seen = _measure(problem, backup, drift.after(along)).move
    foreseen = drift.move * np.exp(-drift.decay * (along + _LEGS))
    # A surprise does no harm if, over the whole course, it would hardly move that state.
    slight = 1e-3 * np.ptp(starts, axis=0) / (reach.repeat(len(_WAYPOINTS), axis=0) + 1e-9)
    agrees = np.abs(seen - foreseen) <= _LEEWAY * np.abs(foreseen) + slight
    return np.asarray(agrees.all(axis=1).reshape(len(legs), len(_WAYPOINTS)).all(axis=1))
