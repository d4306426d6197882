"""Three shipped studies written again by hand in JAX, as the baseline.

They share nothing with SafeCert but parameter values. Each state is a tuple of scalars, so that
under `vmap` every array is contiguous over nodes; gradients are written out; the running minimum
is carried through the scan instead of stacked.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

jax.config.update("jax_enable_x64", True)

State = tuple[Any, ...]


@dataclass(frozen=True)
class Model:
    dynamics: Callable[[State, State], State]
    controller: Callable[[State, Any], State]
    terminal: Callable[[State, Any], Any]
    constraints: Callable[[State], State]
    members: Any  # one row of constants for each backup
    horizon: float
    steps: int
    inputs: int
    clearance: float = 0.0

    def step(self, x: State, member: Any) -> State:
        dt = self.horizon / self.steps

        def slope(h: float, k: State) -> State:
            y = tuple(a + h * b for a, b in zip(x, k)) if h else x
            return self.dynamics(y, self.controller(y, member))

        k1 = slope(0, x)
        k2 = slope(dt / 2, k1)
        k3 = slope(dt / 2, k2)
        k4 = slope(dt, k3)
        return tuple(
            v + dt / 6 * (a + 2 * b + 2 * c + d) for v, a, b, c, d in zip(x, k1, k2, k3, k4)
        )

    def h_backup(self, x: State, member: Any, unroll: int) -> Any:
        def advance(carry: Any, _: None) -> Any:
            y = self.step(carry[0], member)
            return (y, jnp.minimum(carry[1], _least(self.constraints(y)) - self.clearance)), None

        start = (x, _least(self.constraints(x)))
        (end, least), _ = jax.lax.scan(advance, start, length=self.steps, unroll=unroll)
        h = jnp.minimum(least, self.terminal(end, member))
        return jnp.where(jnp.isnan(h), -jnp.inf, h)

    def h_function(self, unroll: int, together: bool) -> Callable[[Any], Any]:
        """`(states, nodes)` to `(backups, nodes)`, with the backups in one scan or one each."""

        def one(member: Any, x: Any) -> Any:
            return jax.vmap(lambda y: self.h_backup(y, member, unroll))(tuple(x))

        if together:
            return jax.jit(lambda x: jax.vmap(one, (0, None))(self.members, x))
        return jax.jit(lambda x: jnp.stack([one(member, x) for member in self.members]))

    def rows(self, x: Any, member: Any) -> tuple[Any, Any]:
        """One backup's row values, and their rates along f and each column of g."""

        def values(start: Any) -> Any:
            def advance(y: State, _: None) -> Any:
                y = self.step(y, member)
                return y, jnp.stack(self.constraints(y)) - self.clearance

            end, along = jax.lax.scan(advance, tuple(start), length=self.steps)
            return jnp.append(along.ravel(), self.terminal(end, member))

        def field(u: Any) -> Any:
            return jnp.stack(self.dynamics(tuple(x), tuple(u)))

        rest = jnp.zeros(self.inputs)
        directions = jnp.vstack([field(rest), jax.jacfwd(field)(rest).T])
        return jax.vmap(lambda d: jax.jvp(values, (x,), (d,)), out_axes=(None, 1))(directions)


def _least(values: State) -> Any:
    return reduce(jnp.minimum, values)


def station_keeping(p: dict[str, Any]) -> Model:
    P = np.array(p["P"])

    def dynamics(x: State, u: State) -> State:
        r, _, v, w = x
        inverse = 1 / r
        return v, w, r * w * w - inverse * inverse + u[0], (u[1] - 2 * v * w) * inverse

    def error(x: State, member: Any) -> tuple[State, State]:
        e = (x[0] - member[0], x[2], x[3] - member[1])
        return e, (P[0, 0] * e[0] + P[0, 1] * e[1], P[0, 1] * e[0] + P[1, 1] * e[1], P[2, 2] * e[2])

    def controller(x: State, member: Any) -> State:
        _, Pe = error(x, member)
        f = dynamics(x, (0.0, 0.0))
        a = 2 * (Pe[0] * f[0] + Pe[1] * f[2] + Pe[2] * f[3])
        b = (2 * Pe[1], 2 * Pe[2] * (1 / x[0]))
        bb = b[0] * b[0] + b[1] * b[1]
        root = jnp.sqrt(a * a + bb * bb)
        gain = jnp.where(a < 0, bb, a + root) / jnp.where(a < 0, root - a, bb)
        gain = jnp.where(bb > 0, gain, 0)
        return tuple(jnp.clip(-gain * entry, -p["u_max"], p["u_max"]) for entry in b)

    def terminal(x: State, member: Any) -> Any:
        return p["gamma"] - sum(a * b for a, b in zip(*error(x, member)))

    def constraints(x: State) -> State:
        return x[0] - p["p_debris"] / (1 + p["e_debris"] * jnp.cos(x[1])), p["r_max"] - x[0]

    radii = np.array([4.75, 4.45, 4.15, 3.85])
    return Model(
        dynamics, controller, terminal, constraints, np.c_[radii, radii**-1.5], p["T"], 50, 2
    )


def shared_station_keeping(p: dict[str, Any], angles: Any, added: bool, unroll: int) -> Any:
    """From `(r, r_dot, theta_dot)` over flows, to `h` over backups, angles and flows.

    `added` also spares each node its cosines, by the formula for the cosine of a sum.
    """
    model, angles = station_keeping(p), jnp.asarray(angles)[:, None]
    cosines, sines = jnp.cos(angles), jnp.sin(angles)

    def room(x: State) -> Any:
        cos = cosines * jnp.cos(x[1]) - sines * jnp.sin(x[1]) if added else jnp.cos(angles + x[1])
        return jnp.minimum(x[0] - p["p_debris"] / (1 + p["e_debris"] * cos), p["r_max"] - x[0])

    def one(member: Any, x: State) -> Any:
        def advance(carry: Any, _: None) -> Any:
            y = model.step(carry[0], member)
            return (y, jnp.minimum(carry[1], room(y))), None

        (end, least), _ = jax.lax.scan(advance, (x, room(x)), length=model.steps, unroll=unroll)
        h = jnp.minimum(least, model.terminal(end, member))
        return jnp.where(jnp.isnan(h), -jnp.inf, h)

    return jax.jit(lambda x: jnp.stack([one(m, (x[0], 0 * x[0], *x[1:])) for m in model.members]))


def attitude(p: dict[str, Any]) -> Model:
    def dot(a: Any, b: Any) -> Any:
        return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]

    def frame(x: State) -> tuple[State, State]:
        k = 1 / (1 + x[2])
        mixed = -x[0] * x[1] * k
        return (1 - x[0] * x[0] * k, mixed, -x[0]), (mixed, 1 - x[1] * x[1] * k, -x[1])

    def dynamics(x: State, u: State) -> State:
        speed = dot(x[3:], x[3:])
        turn = zip(*frame(x), x[:3])
        return *x[3:], *((u[0] * a + u[1] * b) / p["inertia"] - speed * q for a, b, q in turn)

    def controller(x: State, target: Any) -> State:
        pull = [p["kp"] * target[i] - p["kd"] * x[3 + i] for i in range(3)]
        a, b = (dot(pull, tangent) for tangent in frame(x))
        scale = p["u_max"] * jax.lax.rsqrt(jnp.maximum(a * a + b * b, p["u_max"] ** 2))
        return a * scale, b * scale

    def terminal(x: State, target: Any) -> Any:
        energy = p["kp"] * (1 - dot(target, x)) + p["inertia"] / 2 * dot(x[3:], x[3:])
        return p["gamma"] - energy + p["cross_term"] * dot(target, x[3:])

    def constraints(x: State) -> State:
        return (x[2] - np.cos(p["theta_safe"]),)

    s, c = p["s"], p["c"]
    targets = np.array([[0, 0, 1], [0, -s, c], [0, s, c], [s, 0, c], [-s, 0, c]])
    return Model(dynamics, controller, terminal, constraints, targets, 4, 40, 2, clearance=0.005)


def pendulum(p: dict[str, Any]) -> Model:
    def controller(x: State, member: Any) -> State:
        push = member[1] - 3 * (x[0] - member[0]) - 3 * x[1]
        return (p["u_max"] * jnp.tanh(push / p["u_max"]),)

    def terminal(x: State, member: Any) -> Any:
        e = x[0] - member[0]
        return 1 - member[2] * e * e - 2 * member[3] * e * x[1] - member[4] * x[1] * x[1]

    def constraints(x: State) -> State:
        return (1 - jnp.exp(0.01 * jnp.log((x[0] / np.pi) ** 100 + x[1] ** 100)),)

    def dynamics(x: State, u: State) -> State:
        return x[1], jnp.sin(x[0]) + u[0]

    members = np.array(
        [
            [0, 0, 17.85, 3.57, 3.57],
            [np.pi / 2, -0.716634, 24, 4, 5.6],
            [-np.pi / 2, 0.716634, 24, 4, 5.6],
        ]
    )
    return Model(dynamics, controller, terminal, constraints, members, 5, 50, 1)


MODELS = {"station-keeping": station_keeping, "attitude": attitude, "pendulum-flawed": pendulum}
