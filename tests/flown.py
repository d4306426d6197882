"""Judge proved cells by integrating their flows with SciPy."""

import numpy as np
from scipy.integrate import solve_ivp

from safecert.core.graph import lower, minimum


def points_of(low, high, count, rng):
    """Return random points of random cells, of which half are corners."""
    cells, shares = rng.integers(len(low), size=count), rng.random((count, low.shape[1]))
    shares[::2] = shares[::2].round()
    return np.clip(low[cells] + shares * (high[cells] - low[cells]), low[cells], high[cells])


def assert_recoverable(problem, backup, starts):
    """Assert that the backup's flow from each start keeps the constraints and `U`, and arrives."""
    plant = problem.plant
    field = lower(plant.closed_loop(backup.controller), plant.x)
    flows = solve_ivp(
        lambda t, y: field(y.reshape(starts.shape)).ravel(),
        (0, backup.horizon),
        starts.ravel(),
        t_eval=np.linspace(0, backup.horizon, 400),
        rtol=1e-10,
        atol=1e-11,
    ).y.T.reshape(400, *starts.shape)
    checks = [minimum(problem.psi), -problem.input_set.excess(backup.controller), backup.final]
    values = lower(checks, plant.x)(flows)
    assert values[..., :2].min() >= -1e-9
    assert values[-1, :, 2].min() >= -1e-9
