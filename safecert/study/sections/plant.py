"""Read `[system]`, and define the functions of the language that need the plant or `U`."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from safecert.core.graph import (
    ZERO,
    Node,
    apply,
    derivative,
    evaluate,
    if_less,
    is_affine,
    maximum,
    rounding,
    total,
    variables,
    walk,
)
from safecert.core.model.inputs import InputSet
from safecert.core.model.plant import INPUTS, STATE, Plant
from safecert.core.model.uncertainty import Uncertainty, Unknown
from safecert.study import limits
from safecert.study.document import Entry
from safecert.study.language.functions import FUNCTIONS, clip
from safecert.study.language.syntax import ExpressionError
from safecert.study.language.values import Value, describe, entrywise, scalar, value, vector
from safecert.study.scope import Language, Scope
from safecert.study.sections.inputs import read_input_set
from safecert.study.sections.refusals import NOT_AFFINE, refuse_other_kinds, refuse_without_inputs
from safecert.study.sections.uncertainty import read_unknowns
from safecert.support.locks import once

_OF_THE_PLANT = "sontag or rate"


class PlantReader:
    """Reads the tables that every expression may refer to, in whatever order they need.

    Attributes:
        scope: the states, inputs, parameters, definitions and uncertain names.
        saturated: each vector that `saturate` has returned, and that is therefore in `U`.
    """

    def __init__(self, document: Entry) -> None:
        self._document = document
        self._reading: set[str] = set()
        self._limited: dict[Node, Node] = {}
        self.saturated: set[tuple[Node, ...]] = set()
        of_the_plant: dict[str, Callable[..., Value]] = {
            "saturate": self._saturate,
            "sontag": self._sontag,
            "clip": self._clip,
            "rate": self._rate,
        }
        self.scope = Scope(Language(FUNCTIONS | of_the_plant))
        refuse_other_kinds(document)
        system = document["system"].required().only("states", "inputs", "dynamics")
        self._states, self._x = self._declare(system["states"], STATE, limits.STATES)
        self._inputs, self._u = (
            ((), variables(INPUTS, 1))
            if system["inputs"].raw in (None, [])
            else self._declare(system["inputs"], INPUTS, limits.INPUTS)
        )
        if not self._inputs:
            refuse_without_inputs(
                *(document[key] for key in ("input_bounds", "flight", "simulation"))
            )
        self.scope.define(document["parameters"], parameters=True)
        self.scope.define(document["definitions"])
        # The bounds of the uncertainty may call `rate`, which reads this before it refuses.
        self._unknowns: tuple[Unknown, ...] = ()
        self._unknowns = self._needed_by(
            _OF_THE_PLANT, lambda: read_unknowns(document["uncertainty"], self.scope)
        )
        self._reading.remove(_OF_THE_PLANT)

    def _declare(
        self, entry: Entry, group: str, most: int
    ) -> tuple[tuple[str, ...], tuple[Node, ...]]:
        """Bind a list of names to new variables of `group`, and return the names and variables."""
        elements = entry.required().elements()
        if not 1 <= len(elements) <= most:
            raise entry.error(f"needs from 1 to {most} names")
        nodes = variables(group, len(elements))
        for element, node in zip(elements, nodes):
            self.scope.bind(element.string(), node, element)
        return tuple(element.string() for element in elements), nodes

    def _needed_by[T](self, function: str, read: Callable[[], T]) -> T:
        """Return `read()`, which `function` depends on and which therefore must not call it."""
        if function in self._reading:
            raise ExpressionError(f"circular definition: {function} needs this to be known first")
        self._reading.add(function)
        return read()

    @once
    def input_set(self) -> InputSet:
        table = self._document["input_bounds"]
        if not self._inputs:
            return read_input_set(replace(table, raw={"min": 0, "max": 0}), self.scope, ["u"])
        return self._needed_by("saturate", lambda: read_input_set(table, self.scope, self._inputs))

    @once
    def plant(self) -> Plant:
        entry = self._document["system"]["dynamics"]
        groups = (
            STATE,
            INPUTS,
            *(name for unknown in self._unknowns for name in unknown.w[0].groups),
        )
        dynamics = self._needed_by(
            _OF_THE_PLANT, lambda: self.scope.vector(entry, *groups, per=self._states)
        )
        for name, rate in zip(self._states, dynamics):
            if not is_affine([rate], self._u):
                culprits = (
                    key for key, u in zip(self._inputs, self._u) if not is_affine([rate], [u])
                )
                raise entry.error(NOT_AFFINE.format(state=name, input=next(culprits, "an input")))
        if not self._unknowns:
            return Plant(self._states, self._inputs, self._x, self._u, dynamics)
        used, real = set(walk(dynamics)), Uncertainty(self._unknowns, dynamics)
        for unknown in self._unknowns:
            if used.isdisjoint(unknown.w):
                raise self._document["uncertainty"][unknown.name].error(
                    "is never used in system.dynamics, so nothing would be certified against it. "
                    "Use it there, or remove it."
                )
        return Plant(self._states, self._inputs, self._x, self._u, real.nominal, real)

    def overshoot(self, controller: Sequence[Node]) -> Node | None:
        """Return a function that is positive where a `saturate` or `clip` in the controller acts.

        Return None if the controller has neither.
        """
        acting = [self._limited[node] for node in walk(controller) if node in self._limited]
        return maximum(dict.fromkeys(acting)) if acting else None

    def _saturate(self, u: Value) -> Value:
        nodes = vector(u, "the argument of saturate")
        if len(nodes) != len(self._inputs):
            raise ExpressionError(
                f"saturate needs one entry for each input ({len(self._inputs)}), "
                f"not {describe(u.shape)}. Use clip for other values."
            )
        self.scope.spend(self.input_set.A.size)
        limited = self.input_set.saturate(nodes)
        self._limited.update(dict.fromkeys(limited, self.input_set.excess(nodes)))
        self.saturated.add(tuple(limited))
        return value(limited).reshape(u.shape)

    def _clip(self, x: Value, low: Value, high: Value) -> Value:
        def recorded(x: Node, low: Node, high: Node) -> Node:
            if (limited := clip(x, low, high)) is not x:
                self._limited[limited] = abs(x - limited)
            return limited

        return entrywise(recorded, x, low, high)

    def _rate(self, e: Value) -> Value:
        """Return the time derivative of `e` along the nominal plant. No input may move `e`."""
        if any(node.groups - {STATE} for node in e.flat):
            raise ExpressionError("the argument of rate must be a function of the state alone")
        self.scope.spend(4 * len(walk(e.flat)))
        drift, *gains = (
            derivative(e.flat, dict(zip(self._x, field))) for field in self.plant.directions
        )
        for name, gain in zip(self._inputs, gains):
            if not _vanishes(gain, self._x):
                raise ExpressionError(
                    f"the input {name} moves this, so its rate is no function of the state. It can "
                    "be a constraint or a set as it stands."
                )
        return value(drift).reshape(e.shape)

    def _sontag(self, V: Value) -> Value:
        """Return Sontag's universal controller (1989) for `V`, as docs/method.md gives it."""
        function = scalar(V, "the argument of sontag")
        if function.groups != {STATE}:
            raise ExpressionError("the argument of sontag must be a function of the state alone")
        self.scope.spend(len(walk([function])) * len(self._x))
        a, *b = self.plant.lie_derivatives(function)
        bb = total(entry * entry for entry in b)
        root = apply("sqrt", a * a + bb * bb)
        # Of the two equal forms, take the one that adds numbers of like sign. It needs no epsilon.
        gain = if_less(a, 0, bb, a + root) / if_less(a, 0, root - a, bb)
        gain = -apply("sontag", if_less(0, bb, gain, 0), a, bb)
        return value([gain * entry for entry in b])


def _vanishes(nodes: Sequence[Node], x: Sequence[Node]) -> bool:
    """Return whether these functions are 0, by their form or else to within rounding.

    The second test is for terms that cancel. It is made at seeded states of many sizes.
    """
    if not (nodes := [node for node in nodes if node is not ZERO]):
        return True
    rng = np.random.default_rng(0)
    states = rng.normal(size=(512, len(x))) * 10 ** rng.uniform(-3, 4, (512, 1))
    states[::2] = np.abs(states[::2])
    values, errors = np.split(evaluate([*nodes, *rounding(nodes)], x, states), 2, axis=1)
    return bool(np.isfinite(values).any() and not (np.abs(values) > 64 * errors).any())
