"""Exact plants in continuous time, whose faults are thin, far away or between the time samples."""

import numpy as np
from scipy.linalg import eigh, solve_continuous_are, solve_continuous_lyapunov
from scipy.stats import ortho_group

from generator.known import Known, axis, distance, flows, log_uniform, study_tables


def regulator(rng):
    """A linear plant with an ellipsoid, a thin wall across its flows, and a post."""
    n = int(rng.choice([2, 2, 3, 4]))
    names, false = list("pqrs")[:n], rng.choice([None, None, "invariance", "containment", "inputs"])
    A, B = rng.normal(size=(n, n)) * 0.6, rng.normal(size=(n, 2))
    K = B.T @ solve_continuous_are(A, B, np.eye(n), np.eye(2))
    turn = ortho_group.rvs(n, random_state=rng)
    decay = np.r_[rng.uniform(0.5, 2, n - 1), 1.0]
    P = solve_continuous_lyapunov((A - B @ K).T, -turn * decay @ turn.T)
    if false == "invariance":  # V rises, slightly, in one narrow cone
        decay[-1] = -log_uniform(rng, 1e-4, 1e-2)
        leaky = solve_continuous_lyapunov((A - B @ K).T, -turn * decay @ turn.T)
        P, false = (leaky, false) if eigh(leaky)[0][0] > 0 else (P, None)
    need = np.sqrt(np.diag(K @ np.linalg.solve(P, K.T))).max()  # of the input, on V = 1
    P = P * (need / (1 + log_uniform(rng, 1e-5, 1e-1) if false == "inputs" else 0.8)) ** 2
    extent = np.sqrt(np.diag(np.linalg.inv(P)))
    normal = ortho_group.rvs(n, random_state=rng)[0] / extent
    offset = np.sqrt(normal @ np.linalg.solve(P, normal)) * rng.uniform(1.05, 1.6)
    post = np.linalg.solve(np.linalg.cholesky(P).T, turn[0]) * rng.uniform(0.3, 0.9)
    if false != "containment":
        post[:2] = extent[:2] * rng.uniform(1.2, 2, 2) * rng.choice([-1, 1], 2)
    radius, width = (
        extent[:2].min() * log_uniform(rng, 1e-5, 0.1),
        offset * log_uniform(rng, 1e-6, 0.02),
    )
    e, horizon = f"[{', '.join(names)}]", rng.uniform(2, 5)
    tables = study_tables(
        names,
        ["a", "b"],
        f"A @ {e} + B @ [a, b]",
        {"wall": f"abs(normal @ {e} - offset) - width", "post": "norm([p, q] - post) - radius"},
        {
            "set": f"1 - {e} @ P @ {e}",
            "controller": f"-K @ {e}" if false == "inputs" else f"saturate(-K @ {e})",
            "horizon": horizon,
            "steps": int(rng.integers(8, 40)),
        },
        [axis(rng, -2.5 * size, 2.5 * size, {2: 14, 3: 6, 4: 4}[n]) for size in extent],
        A=A,
        B=B,
        K=K,
        P=P,
        normal=normal,
        offset=offset,
        width=width,
        post=post[:2],
        radius=radius,
    )

    def slack(starts):
        limit = np.inf if false == "inputs" else 1
        paths = flows(lambda x: x @ A.T + np.clip(-x @ K.T, -limit, limit) @ B.T, starts, horizon)
        side = (paths @ normal - offset) * np.sign(starts @ normal - offset)
        rooms = [
            (side.min(axis=0) - width) / offset,
            (distance(paths, post[:2]) - radius) / extent[0],
            1 - np.einsum("ij,jk,ik->i", paths[-1], P, paths[-1]),
        ]
        if false == "inputs":
            rooms.append(1 - np.abs(paths @ K.T).max(axis=(0, 2)))
        return np.min(rooms, axis=0)

    return Known(tables, {"inputs": "input_bounds"}.get(false, false), slack)


def drift(rng):
    """A lane is kept while `s` drifts toward a far rock, past it, or away from it."""
    speed, ahead = log_uniform(rng, 1e-4, 30), log_uniform(rng, 10, 1e7)
    fate, wobble = rng.choice(["hits", "hits", "passes", "recedes"]), rng.choice([0, 0.3])
    radius, speed = log_uniform(rng, 1e-3, 0.1), -speed if fate == "recedes" else speed
    rock = np.array([ahead, 0.3 if fate == "passes" else rng.uniform(-0.1, 0.1)])
    wall = fate == "recedes" or (fate == "hits" and rng.random() < 0.4)
    tables = study_tables(
        ["s", "y", "v"],
        ["u"],
        ["speed * (1 + 0.3 * cos(y))" if wobble else "speed", "v", "u"],
        {"end": "rock[0] - s" if wall else "norm([s, y] - rock) - radius", "kerb": "2.25 - y**2"},
        {
            "set": "0.03 - (1.5 * y**2 + y * v + v**2)",
            "controller": "saturate(-y - v)",
            "horizon": 3,
        },
        [rng.choice([0, axis(rng, -1, 1, 2)]), *(axis(rng, -0.7, 0.7, 9) for _ in "yv")],
        speed=speed,
        rock=rock,
        radius=radius,
    )

    def slack(starts):
        def field(x):
            _, y, v = x.T
            return np.c_[speed * (1 + wobble * np.cos(y)), v, np.clip(-y - v, -1, 1)]

        paths = flows(field, starts, 3)
        clear = ahead - paths[..., 0].max(axis=0) if wall else distance(paths, rock) - radius
        _, y, v = paths[-1].T
        return np.minimum(clear, 0.03 - (1.5 * y**2 + y * v + v**2))

    return Known(tables, "containment" if fate == "hits" else None, slack)


def shaken(rng):
    """A cart brakes through a ripple that its steps alias, or a gust that falls between them."""
    horizon, steps = 6.0, int(rng.integers(10, 40))
    pitch = 2 * np.pi * steps / horizon * rng.choice([2, 4, 8, 16, 8 + rng.random()])
    start, size = rng.choice([0, rng.uniform(0, 100)]), log_uniform(rng, 3e-3, 0.8)
    when, lasts = start + rng.uniform(0.3, 2), log_uniform(rng, 2e-3, 3e-2)
    gust = rng.random() < 0.5
    push = size / lasts / 2 if gust else -size

    def force(t):
        return push * (np.exp(-(((t - when) / lasts) ** 2)) if gust else np.cos(pitch * t))

    wave = "exp(-((t - when) / lasts)**2)" if gust else "cos(pitch * t)"
    tables = study_tables(
        ["x", "v", "t"],
        ["u"],
        ["v", f"u + push * {wave}", 1],
        {"wall": "-x"},
        {"set": "-v", "controller": [-1], "horizon": horizon, "steps": steps},
        [axis(rng, -8, -0.1, 25), axis(rng, 0, 4, 9), start],
        push=push,
        pitch=pitch,
        when=when,
        lasts=lasts,
    )

    def slack(starts):
        def field(x):
            return np.c_[x[:, 1], force(x[:, 2]) - 1, np.ones(len(x))]

        paths = flows(field, starts, horizon, max_step=lasts if gust else 1 / pitch)
        return np.minimum(-paths[..., 0].max(axis=0), -paths[-1, :, 1])

    if gust and abs(push - 1) < 1e-3:
        return shaken(rng)
    return Known(tables, "invariance" if gust and push > 1 else None, slack)


def relay(rng):
    """Relays hold all but the last state on a shifted axis, and that one grows or decays."""
    n, centre = int(rng.choice([2, 2, 3])), rng.uniform(-1, 1, 3)
    growth, horizon = log_uniform(rng, 0.02, 0.5) * rng.choice([1, 1, -1]), rng.uniform(0.7, 1.5)
    names = list("pqr")[:n]
    errors = [f"({name} - c[{i}])" for i, name in enumerate(names)]
    law = "-sign({})" if rng.random() < 0.5 else "where({} > 0, -1, 1)"
    tables = study_tables(
        names,
        ["a", "b"][: n - 1],
        [*["a", "b"][: n - 1], f"growth * {errors[-1]}"],
        {"ceiling": f"3 - abs{errors[-1]}"},
        {
            "set": "1 - " + " - ".join(f"abs{error}" for error in errors),
            "controller": [law.format(error) for error in errors[:-1]],
            "horizon": horizon,
            "steps": 100,
        },
        [axis(rng, middle - 2, middle + 2, 14 if n == 2 else 7) for middle in centre[:n]],
        c=centre[:n],
        growth=growth,
    )

    def slack(starts):  # in closed form, since no integrator of SciPy's follows a sliding mode
        *held, free = np.abs(starts - centre[:n]).T
        return 1 - np.maximum(np.array(held) - horizon, 0).sum(0) - free * np.exp(growth * horizon)

    return Known(tables, "invariance" if growth > 0 else None, slack)


def box(rng):
    """A linear flow in a box, one of whose faces may leak at a corner alone."""
    n, leaks = int(rng.choice([2, 3, 4])), rng.random() < 0.5
    A, names = rng.uniform(-1, 1, (n, n)) * (1 - np.eye(n)), list("pqrs")[:n]
    spare = rng.uniform(0.05, 1, n)
    spare[0] *= -log_uniform(rng, 1e-4, 0.1) if leaks else 1
    A -= np.diag(np.abs(A).sum(axis=1) + spare)
    e = f"[{', '.join(names)}]"
    tables = study_tables(
        names,
        ["u"],
        f"A @ {e} + [{', '.join(['u', *'0' * (n - 1)])}]",
        {"ball": f"9 - {e} @ {e}"},
        {"set": f"concat(1 - {e}, 1 + {e})", "controller": 0, "horizon": 1, "steps": 3},
        [axis(rng, -2, 2, {2: 14, 3: 6, 4: 4}[n]) for _ in names],
        A=A,
    )

    def slack(starts):
        paths = flows(lambda x: x @ A.T, starts, 1, samples=501)
        return np.minimum(9 - (paths**2).sum(-1).max(axis=0), 1 - np.abs(paths[-1]).max(axis=1))

    return Known(tables, "invariance" if leaks else None, slack)
