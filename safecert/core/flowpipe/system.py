"""One backup's closed loop, prepared for Taylor models: its field, terms and conditions."""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np

from safecert.core.flowpipe.equations import Equations
from safecert.core.flowpipe.taylor_model import TaylorField, TaylorModel, Term
from safecert.core.flowpipe.unknowns import Unknowns
from safecert.core.graph import ZERO, Node, outline, parameter, substitute, variables, walk
from safecert.core.graph.operations import MARKS
from safecert.core.graph.structure import guards_a_root, without_sontag_branches
from safecert.core.model.closed_loop import ClosedLoop
from safecert.core.model.grid import Grid
from safecert.core.model.schedule import CLOCK
from safecert.core.sets.quadratic import FirstOrder, Quadratic, QuadraticProducts
from safecert.core.sets.terms import Terms
from safecert.core.sets.wide import WideFirstOrder
from safecert.support.arrays import Array

SLICES = 32  # A cell is judged in this many slices along a cyclic axis.

_MOST_SIZE = 40_000  # Terms are left out if the field's operations times the slopes exceed this.
_MOST_SYMBOLS = 10
_MOST_RELAYS = 4  # Any further switches in the dynamics are enclosed as they stand.
_MOST_COORDINATES = 40  # With more, an ellipsoid would take minutes to compile.


class System:
    """A closed loop, for flowpipes from the cells on the axes of `grid`, or else from states.

    The symbols are the grid's free axes, the unknown constants, and the time. `scale` holds a
    typical range for each state. A cell is judged slice by slice along a `cyclic_axis`. States that
    differ only in the `cyclic_states` may share a flowpipe. Any that the loop or the surface
    reads is left out.

    Attributes:
        held: whether the inputs are held over a period. They are then coordinates of the model.
        wide: whether the flows from one state spread out by more than the integrator's error.
        may_touch: whether a flow from one state may touch any boundary. A held or uncertain one may
            touch only those that it starts on, or else a pilot could creep across.
        free: the indices of the axes that are not fixed.
        conditions: the loop's conditions that a flowpipe must check.
        surface: the functions that vanish on the chart's surface, if there are `equations`.
        piece: the variables for the unknown constants' middles, followed by their half-widths.
    """

    def __init__(
        self,
        loop: ClosedLoop,
        scale: Sequence[float] | Array,
        grid: Grid | None = None,
        equations: Equations | None = None,
        cyclic_axis: int | None = None,
        cyclic_states: Sequence[int] = (),
    ) -> None:
        plant, self.held = loop.plant, loop.timing.held
        self.wide = bool(loop.uncertainty) or not loop.timing.ideal
        self.may_touch = not (self.held or loop.uncertainty)
        self.loop, self.scale = loop, list(map(parameter, scale))
        self.grid = grid or Grid.of_states(plant.states, np.zeros(len(plant.x)))
        self.free = [i for i, axis in enumerate(self.grid.axes) if not axis.fixed]
        self.equations, self.surface = equations, equations.functions if equations else []
        field = plant.real_dynamics if self.held else loop.real_field
        read = set(walk([*field, *loop.controller, *self.surface]))
        self.cyclic_states = [i for i in cyclic_states if plant.x[i] not in read]
        self.cyclic_axis = cyclic_axis
        self.slices = 1 + bool(self.cyclic_states) if cyclic_axis is None else SLICES
        self.unknowns = unknowns = Unknowns(loop.uncertainty)
        # An explicit set has no flow in continuous time, and its input is left to its premises.
        flows = self.held or bool(loop.backup.steps)
        self.conditions = [c for c in loop.conditions if flows or c not in loop.input_conditions]

        rates, relays = self._rates_and_relays() if flows else ([ZERO] * len(plant.x), {})
        plain = flows and not relays and CLOCK not in walk(rates)
        simpler = equations.simplified(rates) if equations and plain else None
        rates, residuals = simpler or (rates, {})
        d, p = len(self.free), len(unknowns.constants)
        self.piece = variables("the flowpipe", 2 * p)
        halves = zip(unknowns.constants, range(d, d + p), self.piece, self.piece[p:])
        lower, upper = loop.input_set.lower, loop.input_set.upper
        pad = 1e-3 * (upper - lower + 1e-100)
        ends = (map(parameter, side) for side in (lower - pad, upper + pad))
        x = [*plant.x, *plant.u] if self.held else plant.x
        thin, boxed = not (d or self.wide or relays), len(x) > _MOST_COORDINATES
        # A period is short, so secants are enough to enclose its curves.
        from_state: type[FirstOrder] = QuadraticProducts if self.held else Quadratic
        if self.wide:
            from_state = FirstOrder if loop.timing.ideal else WideFirstOrder
        self.field = TaylorField(
            self._terms(len(x), rates, len(relays)),
            x,
            rates,
            Quadratic if d else from_state,
            relays,
            unknowns.signals,
            {w: (symbol, middle, half) for w, symbol, middle, half in halves},
            residuals,
            dict(zip(plant.u, zip(*ends))),
            clock=loop.schedule.clock,
            inputs_err=not loop.timing.ideal,
            inputs_vary=bool(loop.timing.delay),
            thin=thin or boxed,
            boxed=boxed,
        )

    def _rates_and_relays(self) -> tuple[list[Node], dict[Node, Node]]:
        """Return the rates of the states, and the relays that they are written in.

        A relay is a control law that jumps, or a switch in the dynamics such as dry friction.
        """
        plant = self.loop.plant
        laws = {} if self.held else dict(zip(plant.u, self.loop.controller))
        switches = _outermost_jumps(plant.real_dynamics)[:_MOST_RELAYS]
        named = dict(zip(switches, variables("the relays", len(switches))))
        relays = dict(zip(named.values(), substitute(switches, laws)))
        relays |= {u: law for u, law in laws.items() if _outermost_jumps([law])}
        smooth = {u: law for u, law in laws.items() if u not in relays}
        return substitute(plant.real_dynamics, named | smooth), relays

    def _terms(self, offsets: int, rates: Sequence[Node], relays: int) -> Terms:
        """Return as many terms as a kernel of fair size can hold.

        From a state, only the products with the time are worth their cost.
        """
        symbols = [*[1] * len(self.free), *self.unknowns.groups, 1]
        signals = [*(len(signal.variables) for signal in self.unknowns.signals), *[1] * relays]
        every = range(sum(symbols))
        pairs = list(combinations_with_replacement(every, 2))
        size = len(walk([*rates, *(c.slack for c in self.conditions)])) + offsets * offsets
        for mixed in (every, ()) if self.free and len(every) <= _MOST_SYMBOLS else ():
            if (terms := Terms(offsets, signals, symbols, pairs, mixed)).count * size <= _MOST_SIZE:
                return terms
        return Terms(offsets, signals, symbols, [(k, every[-1]) for k in every])

    def live(self, first: TaylorModel) -> dict[Term, Array]:
        """Return, for each term, which coordinates can ever have a coefficient other than 0."""
        field, n = self.field, len(self.field.x)
        sources = substitute(field.rates, field.relays)
        if self.held:
            sources += self.loop.controller or [ZERO] * len(self.loop.plant.u)
        used = [set(walk([source])) for source in sources]
        depends = np.array([[v in nodes for v in (*field.x, *field.constants)] for nodes in used])
        reach = depends[:, :n] | np.eye(n, dtype=bool)
        for _ in range(n.bit_length()):
            reach = reach @ reach
        live = {
            t: np.array([e is not ZERO or not t for e in column])
            for t, column in first.columns.items()
        }
        fed: list[Array] = []  # This holds the rates that each symbol moves.
        for k in range(field.time):
            direct = (
                depends[:, n + k - len(self.free)] if k >= len(self.free) else np.zeros(n, bool)
            )
            live[(k,)] = reach @ (live[(k,)] | direct)
            fed.append(depends[:, :n] @ live[(k,)] | direct)
        for i, j in (term for term in live if len(term) == 2):
            live[i, j] = reach @ (live[i, j] | (fed[i] & fed[j]))
        return live


def _outermost_jumps(roots: Sequence[Node]) -> list[Node]:
    """Return each `where` of these graphs that can jump, and that is not within another one."""
    real = outline(without_sontag_branches(roots), MARKS - {"hold"})
    branches = (n for n in real if n.groups and n.op == "if_less" and n.args[0] is not CLOCK)
    found = [node for node in branches if not guards_a_root(node)]
    inner = set(walk(arg for node in found for arg in node.args))
    return [node for node in found if node not in inner]
