"""The control-affine plant."""

from collections.abc import Sequence
from dataclasses import dataclass

from safecert.core.graph import ONE, ZERO, Node, derivative, gradient, substitute, total
from safecert.core.model.uncertainty import Uncertainty
from safecert.support.locks import once

STATE, INPUTS = "the state", "the inputs"  # Error messages use these names for the variables.


@dataclass(frozen=True, eq=False)
class Plant:
    """The plant `x' = dynamics(x, u) = f(x) + g(x) u`.

    `states` and `inputs` are the names of the variables `x` and `u`. If the plant is uncertain,
    `dynamics` are the nominal ones, and the `uncertainty` holds the real ones.

    A plant with no inputs has no names in `inputs`, and so no filter. It still has one variable
    in `u`, which nothing reads and which `U` and every controller fix at 0. So its flows and its
    premises need no case of their own.
    """

    states: tuple[str, ...]
    inputs: tuple[str, ...]
    x: tuple[Node, ...]
    u: tuple[Node, ...]
    dynamics: tuple[Node, ...]
    uncertainty: Uncertainty | None = None

    @property
    def effective_uncertainty(self) -> Uncertainty | None:
        """The uncertainty, or None if there is none or all of its bounds are zero."""
        stated = self.uncertainty
        return stated if stated and stated.half.any() else None

    @property
    def real_dynamics(self) -> tuple[Node, ...]:
        """The rate of each state, as a function of the state, the inputs and any uncertainty."""
        uncertainty = self.effective_uncertainty
        return uncertainty.dynamics if uncertainty else self.dynamics

    @once
    def directions(self) -> list[list[Node]]:
        """The vector field `f`, followed by each column of `g`."""
        columns = [derivative(self.dynamics, {u: ONE}) for u in self.u]
        at_rest = dict.fromkeys(self.u, ZERO)
        return [substitute(field, at_rest) for field in (self.dynamics, *columns)]

    def closed_loop(self, controller: Sequence[Node]) -> list[Node]:
        """Return the nominal dynamics with `controller` in place of the inputs."""
        return substitute(self.dynamics, dict(zip(self.u, controller)))

    def lie_derivatives(self, function: Node) -> list[Node]:
        """Return `Lf` of a function of the state, followed by each entry of its `Lg`."""
        slopes = gradient(function, self.x)
        return [
            total(s * d for s, d in zip(slopes, direction) if ZERO not in (s, d))
            for direction in self.directions
        ]
