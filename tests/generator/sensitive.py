"""Plants that turn an error below any integrator's tolerance into another outcome."""

import numpy as np

from generator.known import Known, flown, flows, log_uniform, study_tables


def _known(tables, field, law, room, level, period, **accuracy):
    """Return the `Known` of a sound study of `x' = field(x, u)`, with a period or with None."""
    if period:
        tables["flight"] = {"period": period}

        def hold(starts, u):
            return flows(lambda x: field(x, u), starts, period, samples=201, **accuracy)

        return flown(tables, None, hold, law, room, level)

    def slack(starts):
        horizon = tables["backups"][0]["horizon"]
        paths = flows(lambda x: field(x, law(x)), starts, horizon, **accuracy)
        return np.minimum(room(paths).min(axis=0), level(paths[-1]))

    return Known(tables, None, slack)


def flutter(rng, period):
    """A wing brakes, while a mode that starts from next to nothing grows above a speed of 8.

    The mode is set off by a slight force, or by a slight start. The study's steps damp it out.
    """
    seed, forced = log_uniform(rng, 1e-13, 1e-4), rng.random() < 0.5
    # From a speed of about 14.5 the mode grows by `1 / seed`, and so reaches the limit.
    gain = 2 * np.log(1 / seed) / 6.5**2
    pitch = 6.5 * gain * rng.uniform(5, 12)
    force, top, horizon = seed * pitch * forced, rng.uniform(15, 16), 12.1
    tables = study_tables(
        ["v", "a", "b"],
        ["u"],
        ["u", "gain * (v - 8) * a + pitch * b", "gain * (v - 8) * b - pitch * a + force"],
        {"bend": "1 - a**2"},
        {
            "set": "[9 - (v - 3)**2, 0.25 - a**2 - b**2]",
            "controller": "saturate(3 - v)",
            "horizon": horizon,
            "steps": int(horizon * pitch / 1.6),
        },
        [
            {"min": 0.5, "max": top, "points": 24},
            {"min": 0 if forced else seed, "max": 0.9, "points": 2},
            {"min": -0.9, "max": 0, "points": 2},
        ],
        gain=gain,
        pitch=pitch,
        force=force,
    )

    def field(x, u):
        (_, a, b), growth = x.T, gain * (x[:, 0] - 8)
        return np.array([u[:, 0], growth * a + pitch * b, growth * b - pitch * a + force]).T

    def level(x):
        return np.minimum(9 - (x[:, 0] - 3) ** 2, 0.25 - (x[:, 1:] ** 2).sum(axis=1))

    return _known(
        tables,
        field,
        lambda x: np.clip(3 - x[:, :1], -1, 1),
        lambda x: 1 - x[..., 1] ** 2,
        level,
        rng.uniform(0.1, 0.5) if period else None,
        atol=seed * 1e-9,
    )


def separatrix(rng, period):
    """A ball coasts in a double well, and one node lies just beside the edge of the wanted basin.

    If it can, that node is one that ends in the wrong well, though not by the study's steps.
    """
    damping, horizon, steps = rng.uniform(0.45, 0.7), 30.0, int(rng.integers(50, 90))

    def field(x, u=((0,),)):
        p, v = x.T
        return np.array([v, p - p**3 - damping * v + 0.2 * np.asarray(u)[:, 0]]).T

    def level(x):
        e, v = x[:, 0] - 1, x[:, 1]
        return 0.02 - (2 * e**2 + 0.5 * e * v + v**2)

    # The separatrix is the saddle's stable manifold, which flows away from it in reversed time.
    stable = 1e-7 * np.array([1, -(damping + np.hypot(damping, 2)) / 2])
    edge = flows(lambda x: -field(x), np.array([stable, -stable]), 17, samples=200, atol=1e-20)
    edge = edge[(np.abs(edge).max(axis=-1) > 0.3) & (np.abs(edge).max(axis=-1) < 1.6)]
    beside = edge + np.outer(rng.choice([-1, 1], len(edge)), [0, log_uniform(rng, 1e-7, 1e-3)])
    x, h = beside, horizon / steps
    for _ in range(steps):
        k = [field(x)]
        for share in (0.5, 0.5, 1):
            k.append(field(x + share * h * k[-1]))
        x = x + h / 6 * (k[0] + 2 * k[1] + 2 * k[2] + k[3])
    fooled = (level(x) > 0) & (flows(field, beside, horizon, samples=2)[-1, :, 0] < 0)
    node = rng.choice(beside[fooled] if fooled.any() else beside)
    lowest = node - 0.5 * np.round((node + 2) / 0.5)
    tables = study_tables(
        ["x", "v"],
        ["u"],
        ["v", "x - x**3 - damping * v + 0.2 * u"],
        {"travel": "400 - x**2"},
        {
            "set": "0.02 - (2 * (x - 1)**2 + 0.5 * (x - 1) * v + v**2)",
            "controller": [0],
            "horizon": horizon,
            "steps": steps,
        },
        [{"min": low, "max": low + 4, "points": 9} for low in lowest.tolist()],
        damping=damping,
    )
    return _known(
        tables,
        field,
        lambda x: 0 * x[:, :1],
        lambda x: 400 - x[..., 0] ** 2,
        level,
        rng.uniform(0.5, 1.5) if period else None,
    )
