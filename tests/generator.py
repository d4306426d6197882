"""Seeded small studies whose answers are known, and a judge of them that uses nothing of SafeCert.

Each is written in random units, with its constraints scaled and shuffled. Numbers are parameters,
so that studies of one kind share their kernels.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import eigh, expm, solve_continuous_are, solve_continuous_lyapunov
from scipy.stats import ortho_group

from examples import in_other_units


@dataclass
class Known:
    """`false` names the premise that was made false. `slack` takes starting states to the least
    by which their true flows keep the constraints and end in the terminal set. With a period
    those are the held flows, and with an uncertainty the worst ones.
    """

    tables: dict
    false: str | None
    slack: Callable
    units: np.ndarray = None


def flows(field, starts, horizon, max_step=np.inf, samples=4001):
    """Over times, starts and states."""
    return solve_ivp(
        lambda t, y: field(y.reshape(starts.shape)).ravel(),
        (0, horizon),
        starts.ravel(),
        "DOP853",
        np.linspace(0, horizon, samples),
        rtol=1e-11,
        atol=1e-12,
        max_step=max_step,
    ).y.T.reshape(samples, *starts.shape)


def distance(paths, centre):
    """The least distance of each path's segments from a point, in as many states as that has."""
    start, along = paths[:-1, :, : len(centre)] - centre, np.diff(paths[..., : len(centre)], axis=0)
    share = np.clip(-(start * along).sum(-1) / ((along**2).sum(-1) + 1e-300), 0, 1)
    return np.linalg.norm(start + share[..., None] * along, axis=-1).min(axis=0)


def _small(rng, least, most):
    return 10 ** rng.uniform(np.log10(least), np.log10(most))


def _tables(names, inputs, dynamics, constraints, backup, grid, **parameters):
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


def _axis(rng, low, high, points):
    return {"min": low - 0.01 * rng.random(), "max": high + 0.01 * rng.random(), "points": points}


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
        decay[-1] = -_small(rng, 1e-4, 1e-2)
        leaky = solve_continuous_lyapunov((A - B @ K).T, -turn * decay @ turn.T)
        P, false = (leaky, false) if eigh(leaky)[0][0] > 0 else (P, None)
    need = np.sqrt(np.diag(K @ np.linalg.solve(P, K.T))).max()  # of the input, on V = 1
    P = P * (need / (1 + _small(rng, 1e-5, 1e-1) if false == "inputs" else 0.8)) ** 2
    extent = np.sqrt(np.diag(np.linalg.inv(P)))
    normal = ortho_group.rvs(n, random_state=rng)[0] / extent
    offset = np.sqrt(normal @ np.linalg.solve(P, normal)) * rng.uniform(1.05, 1.6)
    post = np.linalg.solve(np.linalg.cholesky(P).T, turn[0]) * rng.uniform(0.3, 0.9)
    if false != "containment":
        post[:2] = extent[:2] * rng.uniform(1.2, 2, 2) * rng.choice([-1, 1], 2)
    radius, width = extent[:2].min() * _small(rng, 1e-5, 0.1), offset * _small(rng, 1e-6, 0.02)
    e, horizon = f"[{', '.join(names)}]", rng.uniform(2, 5)
    tables = _tables(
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
        [_axis(rng, -2.5 * size, 2.5 * size, {2: 14, 3: 6, 4: 4}[n]) for size in extent],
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
    speed, ahead = _small(rng, 1e-4, 30), _small(rng, 10, 1e7)
    fate, wobble = rng.choice(["hits", "hits", "passes", "recedes"]), rng.choice([0, 0.3])
    radius, speed = _small(rng, 1e-3, 0.1), -speed if fate == "recedes" else speed
    rock = np.array([ahead, 0.3 if fate == "passes" else rng.uniform(-0.1, 0.1)])
    wall = fate == "recedes" or (fate == "hits" and rng.random() < 0.4)
    tables = _tables(
        ["s", "y", "v"],
        ["u"],
        ["speed * (1 + 0.3 * cos(y))" if wobble else "speed", "v", "u"],
        {"end": "rock[0] - s" if wall else "norm([s, y] - rock) - radius", "kerb": "2.25 - y**2"},
        {
            "set": "0.03 - (1.5 * y**2 + y * v + v**2)",
            "controller": "saturate(-y - v)",
            "horizon": 3,
        },
        [rng.choice([0, _axis(rng, -1, 1, 2)]), *(_axis(rng, -0.7, 0.7, 9) for _ in "yv")],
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
    start, size = rng.choice([0, rng.uniform(0, 100)]), _small(rng, 3e-3, 0.8)
    when, lasts = start + rng.uniform(0.3, 2), _small(rng, 2e-3, 3e-2)
    gust = rng.random() < 0.5
    push = size / lasts / 2 if gust else -size

    def force(t):
        return push * (np.exp(-(((t - when) / lasts) ** 2)) if gust else np.cos(pitch * t))

    wave = "exp(-((t - when) / lasts)**2)" if gust else "cos(pitch * t)"
    tables = _tables(
        ["x", "v", "t"],
        ["u"],
        ["v", f"u + push * {wave}", 1],
        {"wall": "-x"},
        {"set": "-v", "controller": [-1], "horizon": horizon, "steps": steps},
        [_axis(rng, -8, -0.1, 25), _axis(rng, 0, 4, 9), start],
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
    growth, horizon = _small(rng, 0.02, 0.5) * rng.choice([1, 1, -1]), rng.uniform(0.7, 1.5)
    names = list("pqr")[:n]
    errors = [f"({name} - c[{i}])" for i, name in enumerate(names)]
    law = "-sign({})" if rng.random() < 0.5 else "where({} > 0, -1, 1)"
    tables = _tables(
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
        [_axis(rng, middle - 2, middle + 2, 14 if n == 2 else 7) for middle in centre[:n]],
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
    spare[0] *= -_small(rng, 1e-4, 0.1) if leaks else 1
    A -= np.diag(np.abs(A).sum(axis=1) + spare)
    e = f"[{', '.join(names)}]"
    tables = _tables(
        names,
        ["u"],
        f"A @ {e} + [{', '.join(['u', *'0' * (n - 1)])}]",
        {"ball": f"9 - {e} @ {e}"},
        {"set": f"concat(1 - {e}, 1 + {e})", "controller": 0, "horizon": 1, "steps": 3},
        [_axis(rng, -2, 2, {2: 14, 3: 6, 4: 4}[n]) for _ in names],
        A=A,
    )

    def slack(starts):
        paths = flows(lambda x: x @ A.T, starts, 1, samples=501)
        return np.minimum(9 - (paths**2).sum(-1).max(axis=0), 1 - np.abs(paths[-1]).max(axis=1))

    return Known(tables, "invariance" if leaks else None, slack)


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
    width, ball = _small(rng, 1e-6, 0.02), rng.random() < 0.5
    false = rng.choice([None, None, "held" if period else "invariance"])

    def pushed(rows, pushes):
        """The most that any wind of size 1 adds to each row."""
        return np.linalg.norm(rows @ pushes, 2 if ball else 1, axis=-1).sum(axis=0)

    inward = -(faces * (rim @ (A - B @ K).T)).sum(axis=1)
    strongest = (inward / pushed(faces, E[None])).min()  # The set is invariant up to this wind.
    share = 1 + _small(rng, 1e-2, 0.2) if false == "invariance" else rng.uniform(0.05, 0.4)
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

    tables = _tables(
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

    return Known(tables, false, slack)


def worn_brake(rng, period, uncertain):
    """A cart brakes before a wall, with a brake of unknown strength and a lopsided wind."""
    horizon, length = rng.uniform(2, 4), _small(rng, 0.02, 0.9)
    weakest, tailwind = (rng.uniform(0.6, 1), rng.uniform(0, 0.3)) if uncertain else (1, 0)
    tables = _tables(
        ["x", "v"],
        ["u"],
        ["v", "grip * u + wind" if uncertain else "u"],
        {"wall": "-x"},
        {"set": "-v", "controller": [-1], "horizon": horizon, "steps": int(rng.integers(4, 30))},
        [_axis(rng, -5, -0.1, 30), _axis(rng, -0.5, 4, 25)],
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

    return Known(tables, None, slack)


KINDS = (regulator, drift, shaken, regulator, relay, box)
FLOWN_KINDS = (sampled_regulator, sampled_regulator, worn_brake)


def generate(seed, period=False, uncertain=False):
    """`period` gives the study a `[flight] period`, and `uncertain` an `[uncertainty]`."""
    rng = np.random.default_rng(seed)
    if period or uncertain:
        known = FLOWN_KINDS[seed % len(FLOWN_KINDS)](rng, period, uncertain)
    else:
        known = KINDS[seed % len(KINDS)](rng)
    tables, names = known.tables, known.tables["system"]["states"]
    if rng.random() < 0.5:
        tables["constraints"] = dict(reversed(tables["constraints"].items()))
    for name, value in tables["constraints"].items():
        tables["parameters"][f"{name}_unit"] = _small(rng, 1e-6, 1e6)
        tables["constraints"][name] = f"{name}_unit * ({value})"
    tables["parameters"]["set_unit"] = _small(rng, 1e-6, 1e6)
    tables["backups"][0]["set"] = f"set_unit * ({tables['backups'][0]['set']})"
    known.units = np.array([_small(rng, 1e-6, 1e6) if rng.random() < 0.4 else 1.0 for _ in names])
    known.tables = in_other_units(tables, dict(zip(names, known.units)))
    return known
