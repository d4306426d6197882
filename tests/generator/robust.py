"""Plants with a period, an uncertainty or both, whose worst flows have a closed form."""

import numpy as np
from scipy.linalg import expm, solve_continuous_are, solve_continuous_lyapunov

from generator.known import Known, axis, held_paths, log_uniform, study_tables


def linear_flights(A, B, K, E, step, count, hold):
    """The exact flow of `x' = A x + B u + E w` in the plane, after each of `count` steps.

    The input `-K x` is renewed every `hold` steps, or at every instant if `hold` is None. Each
    item holds the matrix that takes a start to the state, and one for each step so far that takes
    the `w` of that step to the state.
    """
    field = np.zeros((6, 6))  # Its states are x, the held input and w.
    field[:2] = np.c_[A, B, E] if hold else np.c_[A - B @ K, 0 * B, E]
    advance, maps = expm(field * step)[:4], np.eye(4, 2)[None]
    for index in range(count):
        if hold and index % hold == 0:
            maps[:, 2:] = -K @ maps[:, :2]
        maps = np.r_[advance[:, :4] @ maps, advance[None, :, 4:]]
        yield maps[0, :2].copy(), maps[1:, :2].copy()


def sampled_regulator(rng, period, uncertain):
    """A linear loop before a thin wall, whose period may be too long or whose wind too strong."""
    A, B, E = rng.normal(size=(2, 2)) * 0.6, rng.normal(size=(2, 2)), rng.normal(size=(2, 2))
    K = B.T @ solve_continuous_are(A, B, np.eye(2), np.eye(2))
    P = solve_continuous_lyapunov((A - B @ K).T, -np.eye(2))
    corner = 3 * np.sqrt(np.diag(np.linalg.inv(P)))  # This is the grid's, before P is scaled.
    need = np.diag(K @ np.linalg.solve(P, K.T)).max() * (corner @ np.abs(P) @ corner)
    P *= need / 0.2**2  # The flows from the grid then need about a fifth of the input at most.
    angles = np.linspace(0, 2 * np.pi, 360, endpoint=False)
    circle, root = np.c_[np.cos(angles), np.sin(angles)], np.linalg.cholesky(P)
    rim, faces = circle @ np.linalg.inv(root), circle @ root.T  # In the set, faces @ x <= 1.
    extent = rim.max(axis=0)
    normal = faces[rng.integers(len(faces))] / rng.uniform(1.4, 2)
    width, ball = log_uniform(rng, 1e-6, 0.02), rng.random() < 0.5
    false = rng.choice([None, None, "held" if period else "invariance"])

    def pushed(rows, pushes):
        """The most that any wind of size 1 adds to each row."""
        return np.linalg.norm(rows @ pushes, 2 if ball else 1, axis=-1).sum(axis=0)

    inward = -(faces * (rim @ (A - B @ K).T)).sum(axis=1)
    strongest = (inward / pushed(faces, E[None])).min()  # The set is invariant up to this wind.
    share = 1 + log_uniform(rng, 1e-2, 0.2) if false == "invariance" else rng.uniform(0.05, 0.4)
    wind = strongest * share if uncertain else 0.0

    def reach(rows, starts, flow, pushes):
        return (starts @ (rows @ flow).T + wind * pushed(rows, pushes)).max(axis=1)

    def breach(length):
        """By how much a period from the set ends outside it, and by how much it meets the wall."""
        path = list(linear_flights(A, B, K, E, length / 20, 20, 20))
        wall = max(reach(normal[None], rim, *now).max() for now in path)
        return reach(faces, rim, *path[-1]).max() - 1, wall + width - 1

    horizon, hold, count = rng.uniform(1.5, 3), None, 300
    step = horizon / count
    if period:
        lengths = np.geomspace(0.02, horizon, 40)
        longest = next((length for length in lengths if breach(length)[0] > 1e-3), horizon)
        length = longest if false else longest * rng.uniform(0.03, 0.3)
        out, wall = breach(length)
        if not (out > 1e-3 if false else max(out, wall) < -1e-3):
            return sampled_regulator(rng, period, uncertain)
        periods = int(horizon / length)
        hold = max(10, count // periods)
        step, count = length / hold, periods * hold

    tables = study_tables(
        ["p", "q"],
        ["a", "b"],
        "A @ [p, q] + B @ [a, b]" + " + E @ gust" * uncertain,
        {"wall": "abs(normal @ [p, q] - 1) - width"},
        {
            "set": "1 - [p, q] @ P @ [p, q]",
            "controller": "-K @ [p, q]",
            "horizon": horizon,
            "steps": int(rng.integers(8, 40)),
        },
        [{"min": -3 * size, "max": 3.01 * size, "points": 24} for size in extent.tolist()],
        A=A,
        B=B,
        E=E,
        K=K,
        P=P,
        normal=normal,
        width=width,
        wind=wind,
    )
    if period:
        tables["flight"] = {"period": float(length)}
    if uncertain:
        bounds = {"norm": "wind"} if ball else {"min": "-wind", "max": "wind"}
        tables["uncertainty"] = {"gust": bounds | {"size": 2}}

    def slack(starts):  # A flow may arrive early, so the best time of arrival counts.
        inputs, wall = np.r_[K, -K], normal[None]
        kept = np.minimum(1 - width - starts @ normal, 1 - (starts @ inputs.T).max(axis=1))
        best = np.minimum(kept, 1 - (starts @ faces.T).max(axis=1))
        for index, now in enumerate(linear_flights(A, B, K, E, step, count, hold), 1):
            kept = np.minimum(kept, 1 - width - reach(wall, starts, *now))
            if not hold or index % hold == 0:
                best = np.maximum(best, np.minimum(kept, 1 - reach(faces, starts, *now)))
                kept = np.minimum(kept, 1 - reach(inputs, starts, *now))
        return best

    def one_period(x, u):  # The wind blows at full strength, toward the wall or at random.
        toward = normal @ E if rng.random() < 0.5 else rng.normal(size=2)
        gust = wind * (toward / np.linalg.norm(toward) if ball else np.sign(toward))
        return held_paths(A, np.c_[B, E @ gust], np.linspace(0, length, 50))(
            x, np.c_[u, np.ones(len(x))]
        )

    return Known(tables, false, slack, one_period, lambda x: 1 - width - x @ normal)


def worn_brake(rng, period, uncertain):
    """A cart brakes before a wall, with a brake of unknown strength and a lopsided wind."""
    horizon, length = rng.uniform(2, 4), log_uniform(rng, 0.02, 0.9)
    weakest, tailwind = (rng.uniform(0.6, 1), rng.uniform(0, 0.3)) if uncertain else (1, 0)
    tables = study_tables(
        ["x", "v"],
        ["u"],
        ["v", "grip * u + wind" if uncertain else "u"],
        {"wall": "-x"},
        {"set": "-v", "controller": [-1], "horizon": horizon, "steps": int(rng.integers(4, 30))},
        [axis(rng, -5, -0.1, 30), axis(rng, -0.5, 4, 25)],
        weakest=weakest,
        tailwind=tailwind,
    )
    if period:
        tables["flight"] = {"period": float(length)}
    if uncertain:
        tables["uncertainty"] = {
            "grip": {"min": "weakest", "max": 1.1, "constant": bool(rng.random() < 0.5)},
            "wind": {"min": -0.05, "max": "tailwind"},
        }

    def slack(starts):  # The worst flow has the weakest brake and the full tailwind throughout.
        (x, v), slowing = starts.T, weakest - tailwind
        time = horizon // length * length if period else horizon
        return np.minimum(-x - np.maximum(v, 0) ** 2 / (2 * slowing), slowing * time - v)

    def one_period(starts, u):
        (x, v), t = starts.T, np.linspace(0, length, 200)[:, None]
        push = np.maximum(weakest * u[:, 0], (1.1 if uncertain else 1) * u[:, 0]) + tailwind
        return np.stack([x + v * t + push * t**2 / 2, v + push * t], axis=-1)

    return Known(tables, None, slack, one_period, lambda x: -x[..., 0])
