"""The shipped plants, written again in NumPy, and flights on them with a delay and a state error.

These plants and their integrator share no code with SafeCert, and so can judge its guard. Each
array of states has a row for each entry, and a column for each flight.
"""

import math

import numpy as np


def _cart_pole(x, u, w):
    sin, cos = np.sin(x[1]), np.cos(x[1])
    a = (u[0] + 0.2 * sin * (0.6 * x[3] ** 2 - 9.81 * cos)) / (1 + 0.2 * sin**2)
    return [x[2], x[3], a, (9.81 * sin - a * cos) / 0.6]


def _orbit(x, u, w):
    (r, _, r_dot, rate), (push_r, push_t, thrust_r, thrust_t, mu) = (
        x,
        w if len(w) else (0, 0, 1, 1, 1),
    )
    radial, along = thrust_r * u[0] + push_r, thrust_t * u[1] + push_t
    return [r_dot, rate, r * rate**2 - mu / r**2 + radial, (along - 2 * r_dot * rate) / r]


def _orbit_limits(x):
    return [x[0] - 428.8 / 245.03 / (1 + 0.5 * np.cos(x[1])), 1225 / 245.03 - x[0]]


def _attitude(x, u, w):
    q, v = x[:3], x[3:]
    along = (u[0] * q[0] + u[1] * q[1]) / (1 + q[2])
    torque = np.array([u[0] - along * q[0], u[1] - along * q[1], -along * (1 + q[2])])
    return [*v, *(torque / 0.5 - (v * v).sum(axis=0) * q)]


def _hill(x, u, w):
    n = 1.13e-3
    return [
        *x[3:],
        3 * n * n * x[0] + 2 * n * x[4] + u[0],
        u[1] - 2 * n * x[3],
        u[2] - n * n * x[2],
    ]


def _hill_limits(x):
    distance, speed = np.linalg.norm(x[:3], axis=0), np.linalg.norm(x[3:], axis=0)
    return [distance - 10, 0.2 + 2.26e-3 * distance - speed]


_ORBIT = _orbit, _orbit_limits, [4e-4, 6e-4, 1e-3, 4e-4]
# Each study that passes has its field, its constraints, and a state error that its backups bear.
SHIPPED = {
    "starter": (lambda x, u, w: [x[1], u[0] - 0.1 * x[1]], lambda x: [2 - abs(x[0])], [0.01, 0.01]),
    "double-integrator": (lambda x, u, w: [x[1], u[0]], lambda x: [-x[0]], [0.01, 0.02]),
    "cart-pole": (_cart_pole, lambda x: [1 - abs(x[0]), 0.5 - abs(x[1])], [1e-3, 5e-4, 2e-3, 2e-3]),
    "station-keeping": _ORBIT,
    "station-keeping-tuned": _ORBIT,
    "station-keeping-robust": _ORBIT,
    "attitude": (_attitude, lambda x: [x[2] - math.cos(math.radians(80))], [2e-4] * 3 + [5e-4] * 3),
    "rendezvous": (_hill, _hill_limits, [0.05] * 3 + [0.002] * 3),
}


def held(field, x, u, w, span, steps=16):
    """Return the states after each RK4 step of a span, over which `u` and `w` are held."""
    path, h = [], span / steps
    for _ in range(steps):
        a = np.array(field(x, u, w))
        b = np.array(field(x + h / 2 * a, u, w))
        c = np.array(field(x + h / 2 * b, u, w))
        d = np.array(field(x + h * c, u, w))
        path.append(x := x + h / 6 * (a + 2 * b + 2 * c + d))
    return path


def fly(field, x, period, delay, first_inputs, control, steps):
    """Yield the states of each period, at 16 instants or more. The last is the period's end.

    `control(k, x)` returns the input and the disturbance for the call at the time `k * period`.
    That input acts from `delay` later, and the `first_inputs` act in turn until the first one does.
    """
    inputs = list(first_inputs)
    assert len(inputs) == math.ceil(delay / period - 1e-9)
    change = delay - (len(inputs) - 1) * period if inputs else period
    for k in range(steps):
        u, w = control(k, x)
        inputs.append(u)
        path = held(field, x, inputs[k], w, change)
        if change < period * (1 - 1e-9):
            path += held(field, path[-1], inputs[k + 1], w, period - change)
        x = path[-1]
        yield path
