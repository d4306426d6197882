"""Every flow from one state of an uncertain plant, in a tube that must end in the terminal set.

Signals widen the tube at every step. A constant only moves it, along a generator of its own, so it
costs less; and its range may be flown piece by piece. All errors are bounded, rounding included.
"""

from dataclasses import dataclass, fields, replace

from safecert.enclosures.affine import SLACK, TINY, Form, dot
from safecert.enclosures.ellipsoids import symmetric, upper
from safecert.enclosures.enclosure import Enclosure
from safecert.enclosures.tubes import Input, Section, Stretch, Vector
from safecert.graph import (
    ONE,
    ZERO,
    Node,
    apply,
    if_less,
    maximum,
    minimum,
    or_else,
    parameter,
    substitute,
    variables,
    walk,
)
from safecert.kernels.compiler.scan import Stage
from safecert.kernels.outcomes import Outcome
from safecert.kernels.unknowns import Unknowns
from safecert.study import Backup, Problem
from safecert.study.inputs import TOLERANCE
from safecert.study.periods import periods_of
from safecert.support.arrays import Array

_SHORTEST, _FLOOR = 1e-6, 0.25  # of the longest step
# A step's length may cause this share of all that it adds to the tube; or else what would come,
# over the whole horizon, to this share of the tube's size and this share of the states' ranges.
_SHARE, _HARMLESS, _NEGLIGIBLE = 0.25, 0.1, 1e-3
_EVEN = 1.0  # of the tube's usual width, by which each state's is made more like the others'


@dataclass
class _Lane:
    clock: Vector  # the outcome, periods still to come, time left, next step, coarseness
    middle: Vector  # of this piece of the constants' range
    half: Vector
    centre: Vector  # of the states, then of a held input
    generators: Vector
    shape: Vector
    rough: Vector  # how far each held input may be from its line
    spread: Vector

    def flat(self) -> list[Node]:
        return [node for field in fields(self) for node in getattr(self, field.name)]

    def unless(self, test: Node, other: "_Lane") -> "_Lane":
        """This lane, or the other where `test` is negative or NaN."""
        test = or_else(test, -1)
        return _Lane(
            *(
                [a if a is b else if_less(test, 0, b, a) for a, b in zip(own, others)]
                for own, others in zip(vars(self).values(), vars(other).values())
            )
        )


class Funnel:
    """The stages of one backup's flight: in continuous time, or `held` over the study's period.

    `scale` holds a typical range for each state. A job is a state, an input, a flag, a coarseness,
    and the middle and half-width of each constant. Unless the flag is 1, a held flight has that
    input for one period before the backup takes over.
    """

    def __init__(self, problem: Problem, backup: Backup, scale: Array, held: bool) -> None:
        assert problem.uncertainty
        plant, self._backup, self._held, self._psi = problem.plant, backup, held, problem.psi
        self._x, self._u, self._field = plant.x, plant.u, problem.uncertainty.dynamics
        self._unknowns = Unknowns(problem.uncertainty)
        period = problem.period if held else None
        self._span = parameter(period or backup.horizon)
        self._periods = parameter(periods_of(backup, period) if period else 0)
        self._horizon = parameter(backup.horizon + (period or 0))
        self._longest = parameter(period or backup.horizon / 16)
        self._law = backup.controller or ()
        excess = [problem.input_set.excess(self._law)] if self._law and not backup.saturated else []
        self._input_room = [TOLERANCE - own for own in excess]
        used = set(walk([*self._field, *self._psi, backup.level, *self._law]))
        self._scale = list(map(parameter, scale))
        self._metric = [1 / s if v in used else ZERO for v, s in zip(plant.x, self._scale)]

        n, m, p = len(plant.x), len(plant.u) * held, len(self._unknowns.constants)
        self._inputs = variables("the held input", m)
        self._coordinates = [*plant.x, *self._inputs, *self._unknowns.constants]
        counts = 5, p, p, n + m, (n + m) * p, (n + m) * (n + m + 1) // 2, m, n
        self._now = _Lane(*(variables("the tube", count) for count in counts))

    def start(self) -> Stage:
        now, (flag,) = self._now, variables("the tube", 1)
        coarseness, given = now.clock[4], self._u[: len(self._inputs)]
        left = if_less(flag, 1, self._span, 0) if self._held and self._law else self._span
        lane = _Lane(
            [ZERO, self._periods, left, self._longest * (1 if self._held else 0.125), coarseness],
            now.middle,
            now.half,
            [*self._x, *given],
            *([ZERO] * len(part) for part in (now.generators, now.shape, now.rough, now.spread)),
        )
        job = [*self._x, *self._u, flag, coarseness, *now.middle, *now.half]
        return Stage(job, lane.flat())

    def step(self) -> Stage:
        return Stage(self._now.flat(), self._step().flat(), fused=True)

    def finish(self) -> Stage:
        """The outcome, the time, each state's middle and radius, and each constant's share."""
        now, section = self._now, self._section(self._now)
        outcome, periods, left = now.clock[:3]
        time = (self._periods - periods + 1) * self._span - left
        columns = self._unknowns.columns(section)
        blame = [dot([abs(entry) for entry in column], self._metric) for column in columns]
        n, radii = len(self._x), section.enclosure(self._coordinates).domain.radii
        return Stage(now.flat(), outputs=[outcome, time, *now.centre[:n], *radii[:n], *blame])

    def _section(self, lane: _Lane) -> Section:
        k = len(lane.centre)
        moves = [lane.generators[i : i + k] for i in range(0, len(lane.generators), k)]
        return self._unknowns.section(
            Section(lane.centre, [], symmetric(lane.shape, k)), moves, lane.middle, lane.half
        )

    def _with(self, lane: _Lane, section: Section) -> _Lane:
        k = len(lane.centre)
        generators = [entry for column in self._unknowns.columns(section) for entry in column[:k]]
        return replace(
            lane, centre=section.centre[:k], generators=generators, shape=upper(section.shape)
        )

    def _step(self) -> _Lane:
        now = self._now
        outcome, periods, left, step, coarseness = now.clock
        enclose = self._section(now).enclosure(self._coordinates)
        due = if_less(0, left, -1, 1)
        arrived = minimum([_least(enclose, [self._backup.level]), due if self._held else ONE])
        if self._backup.horizon_only:
            arrived = if_less(0, periods, -1, due)
        onward = if_less(0, periods, self._may_sample(enclose), -1)
        ended = if_less(0, due, if_less(onward, 0, Outcome.UNCERTAIN, 0), 0)
        ended = if_less(arrived, 0, ended, Outcome.RECOVERS)
        ended = if_less(_least(enclose, self._psi), 0, Outcome.UNCERTAIN, ended)
        ended = if_less(0, outcome, outcome, ended)
        if self._held and self._law:
            sampled = self._sampled(enclose)
            clock = [outcome, periods - 1, self._span, step, coarseness]
            now = replace(sampled, clock=clock).unless(due, now)
        return self._stretched(now).unless(
            -ended, replace(self._now, clock=[ended, *self._now.clock[1:]])
        )

    def _may_sample(self, enclose: Enclosure) -> Node:
        return _least(enclose, self._input_room) if self._held and self._law else -ONE

    def _sampled(self, enclose: Enclosure) -> _Lane:
        now, n, forms = self._now, len(self._x), enclose(self._law)
        same = [[ONE if i == j else ZERO for j in range(n)] for i in range(n)]
        centre = [*now.centre[:n], *(form.centre for form in forms)]
        section = self._section(now).through([*same, *(list(f.slopes) for f in forms)], centre)
        return replace(self._with(now, section), rough=[f.error + SLACK * f.size for f in forms])

    def _controls(self, lane: _Lane) -> dict[Node, Input]:
        if not self._held:
            at_centre = substitute(self._law, dict(zip(self._x, lane.centre)))
            return {
                u: Input(centre, lambda enclose, k=k: enclose([k])[0])  # type: ignore[misc]
                for u, k, centre in zip(self._u, self._law, at_centre)
            }

        def held(variable: Node, centre: Node, error: Node) -> Input:
            def form(enclose: Enclosure) -> Form:
                line = enclose.forms[variable]
                wide = error * (1 + SLACK) + SLACK * line.size
                return replace(line, error=error, low=line.low - wide, high=line.high + wide)

            return Input(centre, form)

        return dict(zip(self._u, map(held, self._inputs, lane.centre[len(self._x) :], lane.rough)))

    def _stretched(self, now: _Lane) -> _Lane:
        _, periods, left, step, coarseness = now.clock
        section, signals = self._section(now), self._unknowns.signals
        h = left - (left - minimum([step, left]))  # exact, so that the steps sum to the whole
        stretch = Stretch(
            section, self._coordinates, self._field, h, now.spread, signals, self._controls(now)
        )
        widths = section.enclosure(self._coordinates).domain.radii[: len(self._x)]
        size, sweep = dot(widths, self._metric), dot(list(map(abs, stretch.sweep)), self._metric)
        drift = [h * stray for stray in stretch.strays]
        usual = _EVEN / len(widths) * (size + dot(drift, self._metric)) + 1e-12
        after, _, cut = stretch.advanced(
            [w + d + usual * s for w, d, s in zip(widths, drift, self._scale)]
        )
        # A longer step sweeps a larger set, over which the field is less nearly linear.
        rough = h * dot(stretch.roughness, self._metric)
        # Much of that may be the signals' doing, so it counts only for steps above a floor.
        share = 1 - (size / (size + sweep + TINY)) ** 2
        share *= maximum([1 - coarseness * self._longest * _FLOOR / h, ZERO])
        caused = dot(cut, self._metric) + rough * share
        added = rough + h * dot(stretch.forcing, self._metric)
        allowed = _SHARE * added + (_HARMLESS * size + _NEGLIGIBLE) * h / self._horizon
        factor = apply("sqrt", coarseness * allowed / (caused + TINY))

        room = _least(stretch.enclose, [*self._psi, *([] if self._held else self._input_room)])
        fit = or_else(minimum([room, factor - 0.5]), -1)
        counts = if_less(or_else(stretch.excess, 1), 0, fit, -1)
        # A step that the period cut short says little about the next one.
        longer = if_less(factor, 1, h * factor, maximum([h * minimum([factor, ONE * 1.5]), step]))
        shorter = if_less(fit, 0, h * 0.4, step * 0.8)
        step = minimum([if_less(counts, 0, shorter, longer), self._longest * 1.3])
        outcome = if_less(step, self._longest * _SHORTEST, Outcome.UNCERTAIN, 0)
        new = self._with(now, after).unless(counts, now)
        spread = [or_else(if_less(stray, 1e100, 1.5 * stray, 0), 0) for stray in stretch.strays]
        left = if_less(counts, 0, left, left - h)
        return replace(new, clock=[outcome, periods, left, step, coarseness], spread=spread)


def _least(enclose: Enclosure, functions: Vector) -> Node:
    """Not negative only if none of these is, anywhere."""
    return or_else(minimum([ONE, *(form.low for form in enclose(functions))]), -1)
