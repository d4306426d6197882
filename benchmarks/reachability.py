"""The whole of `certify` against Hamilton-Jacobi reachability on the same grid and horizon.

That answers a harder question: which states any controller at all could keep safe.
"""

import time

import hj_reachability as hj
import jax.numpy as jnp
import numpy as np

import safecert
from benchmarks.timing import command
from benchmarks.whole import best_of
from safecert.steering.hints import barriers_of
from safecert.study import problem_of


class Orbit(hj.ControlAndDisturbanceAffineDynamics):
    def __init__(self, limit: float, push: float) -> None:
        thrust = hj.sets.Box(jnp.full(2, -limit), jnp.full(2, limit))
        calm = hj.sets.Box(jnp.zeros(1), jnp.zeros(1))
        self.pushed = push > 0
        super().__init__("max", "min", thrust, hj.sets.Ball(jnp.zeros(2), push) if push else calm)

    def open_loop_dynamics(self, state, time):
        r, _, v, w = state
        return jnp.array([v, w, r * w * w - 1 / r**2, -2 * v * w / r])

    def control_jacobian(self, state, time):
        return jnp.array([[0, 0], [0, 0], [1, 0], [0, 1 / state[0]]])

    def disturbance_jacobian(self, state, time):
        return self.control_jacobian(state, time) if self.pushed else jnp.zeros((4, 1))


def nominal() -> None:
    _against_certify("station-keeping")


def pushed() -> None:
    """With the additive disturbance alone, which both can state."""
    _against_certify("station-keeping-robust", thrust_error=0, mu_error=0)


def _against_certify(name: str, **changes: float) -> None:
    study = safecert.load(name).with_parameters(changes)
    problem, p = problem_of(study), study.parameters
    box = hj.sets.Box(problem.grid.lower, problem.grid.upper)
    grid = hj.Grid.from_lattice_parameters_and_boundary_conditions(
        box, problem.grid.shape, periodic_dims=1
    )
    r, theta = grid.states[..., 0], grid.states[..., 1]
    room = jnp.minimum(r - p["p_debris"] / (1 + p["e_debris"] * jnp.cos(theta)), p["r_max"] - r)
    settings = hj.SolverSettings.with_accuracy(
        "medium", hamiltonian_postprocessor=hj.solver.backwards_reachable_tube
    )
    orbit = Orbit(p["u_max"], float(problem.uncertainty.half[0]) if problem.uncertainty else 0)

    def solve(horizon: float) -> np.ndarray:
        return np.asarray(hj.step(settings, orbit, grid, 0.0, room, -horizon, progress_bar=False))

    solve(1e-3)  # compiles; it runs in JAX's default float32
    began = time.perf_counter()
    viable = solve(p["T"]).ravel() >= 0
    seconds = time.perf_counter() - began
    settings = [word for key, value in changes.items() for word in ("--set", f"{key}={value}")]
    certify = ("certify", name, "--json", "--no-report", *settings)
    command(*certify, "--scale", 0.3)
    ours = best_of(3, *certify).seconds
    inside = barriers_of(problem).values(problem.grid.points([slice(None)] * 4)).h_agg >= 0
    print(f"  certify {ours:.1f} s; hj_reachability {seconds:.0f} s; {seconds / ours:.0f} times")
    print(
        f"  it finds {viable.sum():,} nodes viable, "
        f"and among them {viable[inside].mean():.1%} of the {inside.sum():,} inside"
    )
