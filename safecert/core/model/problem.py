"""The problem that a study states, checked and immutable. Nothing above `study` reads the file."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from safecert.core.graph import Node, substitute, variables, walk
from safecert.core.model.backup import Backup, Constraint
from safecert.core.model.closed_loop import ClosedLoop
from safecert.core.model.exposure import Exposure
from safecert.core.model.grid import Grid
from safecert.core.model.inputs import InputSet
from safecert.core.model.plant import Plant
from safecert.core.model.timing import CONTINUOUS, Timing
from safecert.core.model.uncertainty import Uncertainty
from safecert.errors import InputError, suggestion
from safecert.support.arrays import Array
from safecert.support.locks import once

METHODS = ("single_set", "union_of_sets", "single_backup", "aggregate")
(H,) = variables("h", 1)  # This is the argument of every alpha and rho.
(TIME,) = variables("the time", 1)


@dataclass(frozen=True)
class Row:
    """One barrier condition: a constraint or the terminal set, at a time along a backup's flow."""

    backup: str
    constraint: str
    time: float

    def __str__(self) -> str:
        return f"{self.backup}: {self.constraint} at t = {self.time:.4g}"


@dataclass(frozen=True)
class Barrier:
    """The settings of `[barrier]`, apart from alpha, which each constraint and backup holds."""

    rho: Node
    omega_weight: float
    choose: int
    active: str
    band: float


@dataclass(frozen=True, eq=False)
class Simulation:
    """The flight of `[simulation]`.

    `nominal` and `error` are functions of the state and of `TIME`. A period overrides `step`.
    """

    start: Array
    duration: float
    step: float
    nominal: tuple[Node, ...]
    error: Node | None


@dataclass(frozen=True, eq=False)
class Requirements:
    """What the study requires of its certificate.

    `contains` lists states that must be certified, and `within` the half-widths of a box about each
    of them that must be proved.
    """

    certified_share: float
    contains: Array
    proved_premises: bool
    within: Array | None

    @property
    def reach(self) -> Array:
        """The states that the premises must speak for, with the corners of their boxes."""
        return self.contains if self.within is None else box_ends(self.contains, self.within)


def unfit_widths(within: Array, states: tuple[str, ...]) -> str | None:
    """Return why these numbers cannot be the half-widths of a box, or None if they can."""
    if within.ndim > 1 or within.size not in (1, len(states)):
        return f"must be one half-width, or one for each of {', '.join(states)}"
    if not ((within >= 0) & (within <= 1e100)).all():
        return "a half-width must be a finite number, and not negative, up to 1e100"
    return None


def box_ends(states: Array, within: Array) -> Array:
    """Return these states, followed by the lower and upper corners of the boxes about them."""
    return np.vstack([states, states - within, states + within])


@dataclass(frozen=True)
class Label:
    """How to show a quantity. Its values, multiplied by `scale`, are in `unit`."""

    label: str
    unit: str = ""
    scale: float = 1.0

    @property
    def text(self) -> str:
        return f"{self.label} [{self.unit}]" if self.unit else self.label


@dataclass(frozen=True)
class Display:
    """The label of each name, and two functions of the state on which to draw flights."""

    labels: Mapping[str, Label]
    plane: tuple[Node, ...] | None

    def __getitem__(self, name: str) -> Label:
        return self.labels.get(name, Label(name))


@dataclass(frozen=True, eq=False)
class Problem:
    """All that a study says, with every expression as a graph."""

    plant: Plant
    input_set: InputSet
    constraints: tuple[Constraint, ...]
    backups: tuple[Backup, ...]
    barrier: Barrier
    grid: Grid
    requirements: Requirements
    simulation: Simulation | None
    display: Display
    parameters: Mapping[str, Any]
    timing: Timing

    @property
    def period(self) -> float | None:
        """The time for which the filter holds each input, or None in continuous time."""
        return self.timing.period

    def timed(self, timing: Timing) -> Problem:
        """Return this problem with another timing."""
        return replace(self, timing=timing)

    def with_period(self, period: float) -> Problem:
        """Return this problem with another period, and with the same delay and state error."""
        return self.timed(self.timing.with_period(period))

    def in_continuous_time(self) -> Problem:
        """Return this problem with no period. Its phases keep the lengths that they had."""

        def rounded(backup: Backup) -> Backup:
            lengths = zip(backup.phases, self.loop(backup).schedule.durations)
            return replace(backup, phases=tuple(replace(p, duration=d) for p, d in lengths))

        return replace(self, backups=tuple(map(rounded, self.backups)), timing=CONTINUOUS)

    def has_flow(self, backup: Backup) -> bool:
        """Return whether a state is recovered by a flow, and not just by lying in the set."""
        return bool(backup.steps) or not self.timing.ideal

    def loop(self, backup: Backup, timing: Timing | None = None) -> ClosedLoop:
        """Return the closed loop of a backup, with the problem's timing unless one is given."""
        timing = timing or self.timing
        return ClosedLoop(self.plant, backup, self.input_set, self.constraints, timing)

    @property
    def uncertainty(self) -> Uncertainty | None:
        """The uncertainty, or None if there is none or all of its bounds are zero."""
        return self.plant.effective_uncertainty

    @property
    def real_dynamics(self) -> tuple[Node, ...]:
        """The rate of each state, as a function of the state, the inputs and any uncertainty."""
        return self.plant.real_dynamics

    @once
    def exposure(self) -> Exposure | None:
        uncertainty = self.uncertainty
        return Exposure(uncertainty, self.plant.u, self.input_set) if uncertainty else None

    @once
    def variants(self) -> int:
        """The number of variants of each row: one for each gain that the inputs may have."""
        return self.exposure.variants if self.exposure else 1

    def against(self, uncertainty: Uncertainty | None) -> Problem:
        """Return this problem with another uncertainty. None gives the nominal problem."""
        if uncertainty is self.plant.uncertainty:
            return self
        return replace(self, plant=replace(self.plant, uncertainty=uncertainty))

    @property
    def backup_names(self) -> list[str]:
        return [backup.name for backup in self.backups]

    @property
    def psi(self) -> list[Node]:
        """The function of each state constraint."""
        return [constraint.value for constraint in self.constraints]

    @property
    def row_counts(self) -> list[int]:
        """The number of rows of each backup, with their variants."""
        counts = (b.steps * len(self.constraints) + len(b.components) for b in self.backups)
        return [count * self.variants for count in counts]

    def on_grid(self, nodes: Iterable[Node]) -> list[Node]:
        """Return functions of the state as functions of the grid's coordinates."""
        return substitute(nodes, dict(zip(self.plant.x, self.grid.state)))

    def axes_used(self, nodes: Iterable[Node]) -> list[bool]:
        """Return, for each axis, whether these functions of the state depend on it."""
        used = set(walk(self.on_grid(nodes)))
        return [coordinate in used for coordinate in self.grid.coordinates]

    def row(self, index: int) -> Row:
        """Return the row that has this index.

        Rows are numbered backup by backup: each constraint at each step, then the set's entries.
        """
        index //= self.variants
        for backup in self.backups:
            along = backup.steps * len(self.constraints)
            count = along + len(backup.components)
            if index < along:
                step, constraint = divmod(index, len(self.constraints))
                time = float(self.loop(backup).schedule.times[step])
                return Row(backup.name, self.constraints[constraint].name, time)
            if index < count:
                name = f"set[{index - along}]" if len(backup.components) > 1 else "set"
                name = self.constraints[0].name if backup.horizon_only else name
                return Row(backup.name, name, backup.horizon)
            index -= count
        raise IndexError(index)

    def refined(self, factor: int, clearance: bool) -> Problem:
        """Return this problem with `factor` times the steps, with or without its clearances."""
        bare = tuple(replace(constraint, clearance=0.0) for constraint in self.constraints)
        return replace(
            self,
            constraints=self.constraints if clearance else bare,
            backups=tuple(replace(backup, steps=backup.steps * factor) for backup in self.backups),
        )

    def under(self, method: str) -> Problem:
        """Return the problem that one of the four methods sees. Only `aggregate` keeps `choose`."""
        if method not in METHODS:
            hint = suggestion(str(method), METHODS) or f" The methods are {', '.join(METHODS)}."
            raise InputError(f"unknown method {method!r}.{hint}")
        if method == "aggregate":
            return self
        backups = self.backups if method == "union_of_sets" else self.backups[:1]
        if method != "single_backup":
            backups = tuple(backup.without_flow for backup in backups)
        return replace(self, backups=backups, barrier=replace(self.barrier, choose=1))
