"""Validated integration of all the flows from a cell, to second order in the cell and in time.

A step needs no bound on a derivative of the field:

1. Guess a polynomial `P` that follows the flows through the step, in a time `t` from -1 to 1.
2. Enclose the field about it, so that `z = x - P` obeys `dz/dt = rho + B z / 2 + C w ± e`, with a
   polynomial `rho` and signals `w`. That holds while `z` is within a box of the model's offsets,
   and so throughout if this rate cannot carry it further.
3. Advance `z` by that linear equation, expanded three times in integral form.
"""

from dataclasses import replace
from typing import NamedTuple

from safecert.core.flowpipe.reach_set import Vector
from safecert.core.flowpipe.second_order.taylor_model import TaylorField, TaylorModel, Term
from safecert.core.graph import ONE, ZERO, Node, derivative, maximum, or_else, substitute, total
from safecert.core.sets.affine import ROUNDOFF, TINY, combine, dot, length
from safecert.core.sets.ellipsoids import Matrix, magnitudes, mapped, outer_sum, times
from safecert.core.sets.enclosure import nonlinear_operations
from safecert.core.sets.quadratic import ANY


class Advance(NamedTuple):
    """The Taylor model after a step, with two sizes for each state that only steer.

    `errors` is all the error that the step adds, and `cut` is the part due to truncating its
    series.
    """

    model: TaylorModel
    errors: list[Node]
    cut: list[Node]


class TaylorStep:
    """A step of length `h`. `spread` guesses how fast each state strays from the polynomial.

    `enclose` is over the guessed set, which holds the whole step if `excess` is negative.
    `rates` are the forms of `dz/dt`, and each is at most its entry of `speeds`. `coarse` is as for
    `Quadratic`.
    """

    def __init__(
        self, field: TaylorField, model: TaylorModel, h: Node, spread: Vector, coarse: Vector
    ) -> None:
        self._field, self.model, self.h, time = field, model, h, field.time
        self.path = path = self._guess()
        box = [h * guess + TINY for guess in spread]
        # Rounding may start the polynomial a little off the Taylor model.
        self._slip = [
            ROUNDOFF * total(row) for row in magnitudes([*map(list, zip(*path.values()))])
        ]
        wide = [side + slip for side, slip in zip(box, self._slip)]
        self.enclose = enclose = field.enclosure(replace(model, columns=path), wide)
        domain, enclose.coarse = enclose.domain, coarse
        for (u, law), (place,) in zip(field.relays.items(), field.terms.signal_groups[::-1]):
            (form,) = enclose([law])
            slopes = (*form.slopes[:place], form.error, *form.slopes[place + 1 :])
            enclose.forms[u] = replace(form, slopes=slopes, error=ZERO)
        self.rates = []
        for i, rate in enumerate(enclose(field.rates)):
            turns = {field.place((k,)): path[k, time][i] for k in range(time)}
            turns[field.place((time,))] = 4 * path[time, time][i]
            followed = domain.form(path[(time,)][i], turns)
            self.rates.append(domain.unmixed(combine([(h * 0.5, rate), (-ONE, followed)], *ANY)))
        self.speeds = [
            abs(f.centre) + domain.reach(f.slopes) + f.error + ROUNDOFF * f.size for f in self.rates
        ]
        # `t` runs over a length of 2, so `|z|` grows by at most `2 * speed`. If that is below the
        # box's side, no flow gets to the box's edge. Any NaN in the field shows here too.
        self.excess = maximum(2 * speed - side for speed, side in zip(self.speeds, box))
        self.B = [[2 * slope for slope in form.slopes[: len(box)]] for form in self.rates]

    def _plain(self, state: Vector, nodes: Vector) -> list[Node]:
        """Return the `nodes` at `state`, times half the step. Nothing rests on their accuracy."""
        field = self._field
        known = [pair for s in field.signals for pair in zip(s.variables, s.centres)]
        known += [(w, middle) for w, (_, middle, _) in field.constants.items()]
        found = substitute(
            nodes, dict([*known, *zip(field.x, state)]) | dict.fromkeys(field.residuals, ZERO)
        )
        return [node if node is ZERO else or_else(node, 0) * (self.h * 0.5) for node in found]

    def _guess(self) -> dict[Term, Vector]:
        """Return the polynomial `P`, from the field at the middle of the step.

        At `t = -1` it is the Taylor model's polynomial.
        """
        field, columns, time = self._field, dict(self.model.columns), self._field.time
        rates = substitute(field.rates, field.relays)
        middle = [c + s for c, s in zip(columns[()], self._plain(columns[()], rates))]
        travel = self._plain(middle, rates)
        bend = [
            a * 0.25 for a in self._plain(middle, derivative(rates, dict(zip(field.x, travel))))
        ]
        for k in range(time):
            moving = {w: half for w, (symbol, _, half) in field.constants.items() if symbol == k}
            turn = self._plain(
                middle, derivative(rates, moving | dict(zip(field.x, columns[(k,)])))
            )
            columns[(k,)], columns[k, time] = [a + b for a, b in zip(columns[(k,)], turn)], turn
        columns[()] = [c + s - b for c, s, b in zip(columns[()], travel, bend)]
        return columns | {(time,): travel, (time, time): bend}

    def advanced(self, radii: Vector) -> Advance:
        """Return the end of the step. The remainder is kept small in units of the `radii`.

        With `g = rho + C w ± e`:

            z(1) = (1 + B + B^2 / 2) z(-1) + integral of (1 + (1 - t) B / 2) g ± |B^2| speeds / 3
        """
        B, n = self.B, len(self.B)
        squared = [[dot(row, column) for column in zip(*B)] for row in B]
        flow = [
            [(ONE if i == j else ZERO) + B[i][j] + squared[i][j] * 0.5 for j in range(n)]
            for i in range(n)
        ]
        groups, e = self._signals()
        # A signal acts by its mean over the step, and by how much of it comes early or late.
        turned = [[times(B, column) for column in group] for group in groups]
        means = [
            [[2 * a + b for a, b in zip(*pair)] for pair in zip(*both)]
            for both in zip(groups, turned)
        ]
        later = [[[entry * 0.5 for entry in column] for column in group] for group in turned]
        later += [
            [[dot([row[j]], [speed / 3]) for row in squared]] for j, speed in enumerate(self.speeds)
        ]
        added, cut = (
            [total(abs(c[i]) for group in part for c in group) for i in range(n)]
            for part in (means, later)
        )
        # All that went into the new Taylor model, and the slip at both ends.
        offsets = self.enclose.domain.radii
        gross = [
            n * ROUNDOFF * (r + f.size) + s for r, f, s in zip(offsets, self.rates, self._slip)
        ]
        once = times(magnitudes(B), gross)
        rounding = [3 * a + 2 * b + c for a, b, c in zip(gross, once, times(magnitudes(B), once))]
        box = [
            2 * direct + passed + r + TINY
            for direct, passed, r in zip(e, times(magnitudes(B), e), rounding)
        ]
        errors = [a + b + c for a, b, c in zip(added, cut, box)]
        old = [[times(flow, generator)] for generator in self.model.generators]
        generators, pushes = self._relay_generators([*means, *later, *old], radii)
        box = [side + ROUNDOFF * total(abs(g[i]) for g in generators) for i, side in enumerate(box)]
        shape = outer_sum(mapped(flow, self.model.shape), box, radii, pushes)
        columns = {term: self._column(term) for term in self.model.columns}
        return Advance(TaylorModel(columns, shape, generators), errors, cut)

    def _signals(self) -> tuple[list[Matrix], list[Node]]:
        """The columns of `C` in groups, and `e`. A curved rate's error is taken as a signal."""
        rates, n = self.rates, len(self.rates)
        groups = [
            [[form.slopes[place] for form in rates] for place in group]
            for group in self._field.terms.signal_groups
        ]
        e = [form.error for form in rates]
        for i in (i for i, rate in enumerate(self._field.rates) if nonlinear_operations([rate])):
            groups.insert(0, [[e[i] if j == i else ZERO for j in range(n)]])
            e[i] = ZERO
        return groups, e

    def _column(self, term: Term) -> list[Node]:
        """The polynomial at `t = 1`, plus the integral of this term's part of `rho`."""
        field, path, time, nothing = self._field, self.path, self._field.time, [ZERO] * len(self.B)
        timed, bent = (*term, time), (time, time)
        odd, later = (
            (field.read(self.rates, timed), path[timed]) if len(term) < 2 else [nothing] * 2
        )
        even, last = (nothing, nothing) if term else (field.read(self.rates, bent), path[bent])
        mean = [a - c / 3 for a, c in zip(field.read(self.rates, term), even)]
        passed = times(self.B, [a - b / 3 for a, b in zip(mean, odd)])
        parts = zip(path[term], later, last, mean, passed)
        return [(p + q + r) + (2 * direct + more) for p, q, r, direct, more in parts]

    def _relay_generators(self, pushes: list[Matrix], radii: Vector) -> tuple[Matrix, list[Matrix]]:
        """Return a generator for each relay, and what is left of the `pushes`.

        The generator gathers what they have along the relay's direction. A sliding mode damps it at
        once, whereas in the ellipsoid it would swell the slow directions.
        """
        field, generators = self._field, []
        for u in field.relays:
            gain = substitute(derivative(field.rates, {u: ONE}), field.relays)
            way = self._plain(self.path[()], gain)
            way = [a + b * 0.5 for a, b in zip(way, times(self.B, way))]
            weighted = [dot([entry], [1 / (r * r)]) for entry, r in zip(way, radii)]
            weighted = [dot([entry], [1 / dot(weighted, way)]) for entry in weighted]
            shares = [[or_else(dot(weighted, column), 0) for column in group] for group in pushes]
            pushes = [
                [
                    [v - dot([share], [entry]) for v, entry in zip(column, way)]
                    for column, share in zip(*pair)
                ]
                for pair in zip(pushes, shares)
            ]
            generators.append([dot([total(map(length, shares))], [entry]) for entry in way])
        return generators, pushes
