"""Judge proved cells by integrating their flows with SciPy."""

import numpy as np
from scipy.integrate import solve_ivp

from safecert.core.graph import lower, minimum


def points_of(low, high, count, rng):
    """Return random points of random cells, of which half are corners."""
    cells, shares = rng.integers(len(low), size=count), rng.random((count, low.shape[1]))
    shares[::2] = shares[::2].round()
    return np.clip(low[cells] + shares * (high[cells] - low[cells]), low[cells], high[cells])


def _flown(field, starts, span, samples, **options):
    flows = solve_ivp(
        lambda t, y: field(y.reshape(starts.shape)).ravel(),
        (0, span),
        starts.ravel(),
        t_eval=np.linspace(0, span, samples),
        rtol=1e-10,
        atol=1e-11,
        **options,
    )
    return flows.y.T.reshape(samples, *starts.shape)


def assert_recoverable(problem, backup, starts):
    """Assert that the backup's flow from each start keeps the constraints and `U`, and arrives."""
    plant, period = problem.plant, problem.period
    checks = [minimum(problem.psi), -problem.input_set.excess(backup.controller), backup.final]
    values = lower(checks, plant.x)
    if not period:
        field = lower(plant.closed_loop(backup.controller), plant.x)
        found = values(_flown(field, starts, backup.horizon, 400))
        assert found[..., :2].min() >= -1e-9
        assert found[-1, :, 2].min() >= -1e-9
        return
    field, law = lower(plant.dynamics, [*plant.x, *plant.u]), lower(backup.controller, plant.x)
    for _ in range(int(backup.horizon / period + 1e-9)):
        if not len(starts := starts[values(starts)[:, 2] < 0]):
            return
        u = law(starts)
        flows = _flown(lambda x, u=u: field(np.c_[x, u]), starts, period, 6, first_step=period / 2)
        found, starts = values(flows), flows[-1]
        assert min(found[..., 0].min(), found[0, :, 1].min()) >= -1e-9
    assert values(starts)[:, 2].min(initial=0) >= -1e-9
