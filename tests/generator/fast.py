"""Linear plants with a mode far faster than their period, judged by the matrix exponential."""

import numpy as np

from generator.known import axis, flown, held_paths, log_uniform, study_tables


def _known(rng, A, B, K, root, limit, times):
    """Return the `Known` of a loop that keeps `|root @ x| <= 1` in continuous time.

    The constraint is `|x[0]| <= limit`, and `times` resolve one period. The result is None if the
    `held` premise is too near its edge to call.
    """
    period, hold = float(times[-1]), held_paths(A, B, times)
    axes = np.linalg.inv(root).T  # The set is the image of the unit disc under these.
    path = hold(axes, -axes @ K.T)
    ends, peak = np.linalg.norm(path[-1] @ root.T, 2), np.linalg.norm(path[..., 0], axis=1).max()
    if abs(worst := max(ends, peak / limit) - 1) < 2e-3:
        return None
    backup = {"set": "1 - sum((root @ [p, q])**2)", "controller": "saturate(-K @ [p, q])"}
    # The set gets a flow if RK4 can follow it in a few thousand steps.
    horizon = period * rng.uniform(1, 4)
    fastest = max(np.abs(np.linalg.eigvals(field)).max() for field in (A, A - B @ K))
    if (steps := int(2 * horizon * fastest) + 1) < 3000 and rng.random() < 0.6:
        backup |= {"horizon": horizon, "steps": steps}
    tables = study_tables(
        ["p", "q"],
        ["u"],
        "A @ [p, q] + B @ [u]",
        {"band": "limit**2 - p**2"},
        backup,
        [axis(rng, -1.5, 1.5, 9) for _ in "pq"],
        A=A,
        B=B,
        K=K,
        root=root,
        limit=limit,
    )
    return flown(
        tables | {"flight": {"period": period}, "barrier": {"alpha": "1e7 * h"}},
        "held" if worst > 0 else None,
        hold,
        lambda x: np.clip(-x @ K.T, -1, 1),
        lambda x: limit**2 - x[..., 0] ** 2,
        lambda x: 1 - ((x @ root.T) ** 2).sum(axis=1),
    )


def stiff_lag(rng):
    """An integrator lies behind a very short lag, and a long period makes its loop overshoot."""
    gain = rng.uniform(0.3, 0.9)
    share = 1 + log_uniform(rng, 3e-3, 1.5) if rng.random() < 0.5 else rng.uniform(0.1, 0.95)
    period = share * 2 / (gain + gain**3)  # With no lag, a share of 1 just keeps the set.
    lag = period / log_uniform(rng, 50, 1e5)
    A, B = np.array([[0, 1], [0, -1 / lag]]), np.array([[0], [1 / lag]])
    times = np.union1d(np.linspace(0, 10 * lag, 100), np.linspace(0, period, 100))
    root = np.array([[1, 0], [gain, 1]])
    return _known(rng, A, B, np.array([[gain, 0]]), root, 2.0, times) or stiff_lag(rng)


def ringing(rng):
    """A lightly damped mode turns many times in a period, and often a whole number of times.

    It may then be back in its set at each sample, although it breaks the constraint in between.
    """
    # A period's cost grows with its turns, so only one study in five has many.
    turns = int(rng.integers(60, 130) if rng.random() < 0.2 else rng.integers(2, 9))
    period = log_uniform(rng, 0.01, 1)
    pitch = (
        2 * np.pi * (turns + rng.choice([0, 0, rng.uniform(-0.02, 0.02), rng.random()])) / period
    )
    damping, gain = log_uniform(rng, 0.01, 0.5) / period, rng.uniform(0.1, 0.7)
    A, B = np.array([[-damping, pitch], [-pitch, -damping]]), np.array([[0], [pitch]])
    times, limit = np.linspace(0, period, 64 * turns), rng.uniform(1.1, 2)
    return _known(rng, A, B, np.array([[0, gain]]), np.eye(2), limit, times) or ringing(rng)
