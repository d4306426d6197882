"""Uncertain plants, each as a study and again in NumPy, and an independent search on them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Plant:
    """The functions take the states along the first axis. `w` holds `low` to `high`."""

    tables: dict
    field: Callable
    law: Callable
    slack: Callable
    level: Callable
    low: list
    high: list
    constant: list


def _tables(dynamics, uncertainty, constraints, level, law, horizon, box):
    return {
        "system": {"states": ["x", "v"], "inputs": ["u"], "dynamics": dynamics},
        "uncertainty": uncertainty,
        "input_bounds": {"min": -2, "max": 2},
        "constraints": constraints,
        "backups": [{"set": level, "controller": law, "horizon": horizon, "steps": 40}],
        "barrier": {"alpha": "20 * h"},
        "grid": {n: {"min": -r, "max": r * 1.003, "points": 25} for n, r in zip("xv", box)},
    }


_SET, _LAW = "0.6 - (3 * x**2 + 2 * x * v + v**2)", "saturate(-4 * x - 3 * v)"


def _level(x):
    return 0.6 - (3 * x[0] ** 2 + 2 * x[0] * x[1] + x[1] ** 2)


def _law(x):
    return np.clip(-4 * x[0] - 3 * x[1], -2, 2)


PLANTS = {
    # The spring pushes outward, the wind is lopsided, and the motor's gain wanders.
    "soft spring": Plant(
        _tables(
            ["v", "0.5 * x**3 + gain * u + wind"],
            {"wind": {"min": -0.05, "max": 0.25}, "gain": {"min": 0.8, "max": 1.1}},
            {"wall": "1.4 - x", "floor": "x + 1.6"},
            *(_SET, _LAW, 4, (1.7, 3)),
        ),
        lambda x, u, w: [x[1], 0.5 * x[0] ** 3 + w[1] * u + w[0]],
        *(_law, lambda x: np.minimum(1.4 - x[0], x[0] + 1.6), _level),
        *([-0.05, 0.8], [0.25, 1.1], [False, False]),
    ),
    # Neither the mass nor the wind's direction enters affinely, and the worst is no end of a range.
    "veering wind": Plant(
        _tables(
            ["v + 0.05 * sin(veer)", "(u + 0.2 * cos(veer) - 0.3 * v * abs(v)) / mass"],
            {"veer": {"min": -2, "max": 3}, "mass": {"min": 0.8, "max": 1.4, "constant": True}},
            {"lane": "1.5**2 - x**2"},
            *(_SET, _LAW, 4, (1.6, 3.5)),
        ),
        lambda x, u, w: [
            x[1] + 0.05 * np.sin(w[0]),
            (u + 0.2 * np.cos(w[0]) - 0.3 * x[1] * abs(x[1])) / w[1],
        ],
        *(_law, lambda x: 1.5**2 - x[0] ** 2, _level),
        *([-2, 0.8], [3, 1.4], [False, True]),
    ),
    # It rings, so the worst signal switches often. Extreme ones pass either side of the post.
    "ringing": Plant(
        _tables(
            ["v", "-16 * sin(x) + u + shake"],
            {"shake": {"min": -0.3, "max": 0.2}},
            {"post": "(x - 0.45)**2 + v**2 / 16 - 0.02**2", "speed": "9 - v**2"},
            *("0.5 - (16.5 * x**2 + x * v + v**2)", "saturate(-1.2 * v)", 5, (0.9, 3.1)),
        ),
        lambda x, u, w: [x[1], -16 * np.sin(x[0]) + u + w[0]],
        lambda x: np.clip(-1.2 * x[1], -2, 2),
        lambda x: np.minimum((x[0] - 0.45) ** 2 + x[1] ** 2 / 16 - 0.02**2, 9 - x[1] ** 2),
        lambda x: 0.5 - (16.5 * x[0] ** 2 + x[0] * x[1] + x[1] ** 2),
        *([-0.3], [0.2], [False]),
    ),
}


def worst(plant, states, period=None, tries=48, rounds=4, slots=20):
    """The least slack that evolution over switching disturbances finds from each state."""
    rng, count = np.random.default_rng(0), len(states)
    low, high, constant = (np.array(part) for part in (plant.low, plant.high, plant.constant))
    horizon, each = plant.tables["backups"][0]["horizon"], 10
    h = horizon / slots / each

    def flown(shares):
        shares = np.where(constant[:, None, None], shares[:1], shares)
        values = low[:, None, None] + (high - low)[:, None, None] * shares
        x = np.repeat(states.T[..., None], tries, axis=2)
        least = plant.slack(x)
        for k in range(slots * each):
            if period and k % round(period / h) == 0:
                held = plant.law(x)

            def rate(x, w=values[k // each], u=held if period else None):
                return np.array(plant.field(x, u if period else plant.law(x), w))

            a = rate(x)
            b = rate(x + h / 2 * a)
            c = rate(x + h / 2 * b)
            x = np.clip(x + h / 6 * (a + 2 * b + 2 * c + rate(x + h * c)), -9, 9)
            least = np.minimum(least, plant.slack(x))
        return np.minimum(least, 1e3 * plant.level(x))

    def drawn():
        """Runs of one value, most of them at an end of the range."""
        shares = rng.uniform(-1, 2, (slots, len(low), count, tries)).clip(0, 1)
        for k in range(1, slots):
            kept = rng.random(shares[k].shape) < np.linspace(0.3, 1, tries)
            shares[k] = np.where(kept, shares[k - 1], shares[k])
        return shares

    shares = drawn()
    for _ in range(rounds):
        rooms = flown(shares)
        best = np.take_along_axis(shares, rooms.argmin(axis=1)[None, None, :, None], axis=3)
        shares = np.where(rng.random(shares.shape) < np.linspace(0, 0.4, tries), drawn(), best)
    return rooms.min(axis=1)
