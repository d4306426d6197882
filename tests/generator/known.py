"""A study with its known answer, and the pieces that each kind of study is built from."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm


@dataclass
class Known:
    """A study's tables, and the truth about it in the units that it had before `units` scaled it.

    Attributes:
        false: the name of the premise that was made false.
        slack: takes starting states to the least by which their true flows keep the constraints
            and end in the terminal set. With a period those are the held flows, and with an
            uncertainty the worst ones.
        hold: with a period, takes states and inputs to the true states throughout one period.
        room: with a period, takes states to their least constraint.
    """

    tables: dict
    false: str | None
    slack: Callable
    hold: Callable | None = None
    room: Callable | None = None
    units: np.ndarray = None


def flows(field, starts, horizon, max_step=np.inf, samples=4001, atol=1e-12):
    """Over times, starts and states."""
    return solve_ivp(
        lambda t, y: field(y.reshape(starts.shape)).ravel(),
        (0, horizon),
        starts.ravel(),
        "DOP853",
        np.linspace(0, horizon, samples),
        rtol=1e-11,
        atol=atol,
        max_step=max_step,
    ).y.T.reshape(samples, *starts.shape)


def held_paths(A, B, times):
    """Return a function from states and held inputs to the exact flow of `x' = A x + B u`."""
    n, m = B.shape
    maps = expm(np.r_[np.c_[A, B], np.zeros((m, n + m))] * times[:, None, None])[:, :n]
    return lambda x, u: np.c_[x, u] @ maps.transpose(0, 2, 1)


def distance(paths, centre):
    """The least distance of each path's segments from a point, in as many states as that has."""
    start, along = paths[:-1, :, : len(centre)] - centre, np.diff(paths[..., : len(centre)], axis=0)
    share = np.clip(-(start * along).sum(-1) / ((along**2).sum(-1) + 1e-300), 0, 1)
    return np.linalg.norm(start + share[..., None] * along, axis=-1).min(axis=0)


def log_uniform(rng, least, most):
    return 10 ** rng.uniform(np.log10(least), np.log10(most))


def study_tables(names, inputs, dynamics, constraints, backup, grid, **parameters):
    return {
        "parameters": {name: np.asarray(value).tolist() for name, value in parameters.items()},
        "system": {"states": names, "inputs": inputs, "dynamics": dynamics},
        "input_bounds": {"min": -1, "max": 1},
        "constraints": constraints,
        "backups": [backup],
        "barrier": {"alpha": "1000 * h"},
        "requirements": {"certified_share": 0},
        "grid": dict(zip(names, grid)),
    }


def axis(rng, low, high, points):
    return {"min": low - 0.01 * rng.random(), "max": high + 0.01 * rng.random(), "points": points}


def flown(tables, false, hold, law, room, level):
    """Return the `Known` of an exact plant with a period, whose `law` stays in `U`."""
    periods = int(tables["backups"][0].get("horizon", 0) / tables["flight"]["period"])

    def slack(x):  # A flow may arrive early, so the best time of arrival counts.
        kept = room(x)
        best = np.minimum(kept, level(x))
        for _ in range(periods):
            path = hold(x, law(x))
            x, kept = path[-1], np.minimum(kept, room(path).min(axis=0))
            best = np.maximum(best, np.minimum(kept, level(x)))
        return best

    return Known(tables, false, slack, hold, room)
