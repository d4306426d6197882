"""Small studies for tests, as dicts to vary."""

import copy
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np

import safecert
from safecert.study import problem_of

# x' = u. It brakes toward 0, where its terminal set is.
LINE = {
    "system": {"states": ["x"], "inputs": ["u"], "dynamics": ["u"]},
    "input_bounds": {"min": -1, "max": 1},
    "constraints": {"wall": "4 - x**2"},
    "backups": [
        {
            "name": "home",
            "set": "0.25 - x**2",
            "controller": "saturate(-x)",
            "horizon": 1,
            "steps": 10,
        }
    ],
    "barrier": {"alpha": "5 * h"},
    "grid": {"x": {"min": -3, "max": 3, "points": 61}},
}

# A point that moves freely in the plane, with one explicit disc.
PLANE = {
    "system": {"states": ["x", "y"], "inputs": ["a", "b"], "dynamics": ["a", "b"]},
    "input_bounds": {"min": -1, "max": 1},
    "constraints": {"field": "9 - x**2 - y**2"},
    "backups": [{"name": "disc", "set": "1 - x**2 - y**2"}],
    "grid": {
        "x": {"min": -2.01, "max": 2, "points": 30},
        "y": {"min": -2.02, "max": 2, "points": 30},
    },
}


# Text as people save it.
SAVED = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "code page": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "nbsp": lambda text: text.replace(" ", "\u00a0").encode(),
    "minus": lambda text: text.replace("-", "\u2212").encode(),
}


def tables(base, **changes):
    """`base` is a dict, path or shipped name. `backups__0__set=...` sets a key; None drops it."""
    data = (
        copy.deepcopy(base) if isinstance(base, dict) else tomllib.loads(safecert.load(base).text)
    )
    for path, value in changes.items():
        *parents, last = (int(key) if key.isdigit() else key for key in path.split("__"))
        holder = data
        for key in parents:
            holder = holder[key] if isinstance(key, int) else holder.setdefault(key, {})
        holder[last] = value
    return data


def study(base, **changes):
    return safecert.Study.from_dict(tables(base, **changes))


def case(name):
    """A small study that once fooled the verdict."""
    return Path(__file__).parent / "cases" / f"{name}.toml"


def in_other_units(data, units):
    """The same problem, with each of these states measured in so many times as many units."""
    data, names = copy.deepcopy(data), list(data["system"]["states"])
    for key in ("simulation", "display"):
        data.pop(key, None)
    data.get("requirements", {}).pop("contains", None)
    parameters, definitions = data.setdefault("parameters", {}), data.setdefault("definitions", {})
    parameters["units"] = [float(units.get(name, 1)) for name in names]
    definitions |= {name: f"{name}_new / units[{i}]" for i, name in enumerate(names)}
    definitions["old_rates"] = data["system"]["dynamics"]
    data["system"] |= {"states": [f"{n}_new" for n in names], "dynamics": "units * old_rates"}
    if "chart" in data:
        data["chart"]["state"] = f"units * ({data['chart']['state']})"
        return data
    for name, axis in list(data["grid"].items()):
        unit = f"units[{names.index(name)}]"
        data["grid"].pop(name)
        data["grid"][f"{name}_new"] = (
            axis | {end: f"{unit} * ({axis[end]})" for end in ("min", "max")}
            if isinstance(axis, dict)
            else f"{unit} * ({axis})"
        )
    return data


def expression(text, states=("x", "y"), **changes):
    """The graphs of an expression, and the state variables."""
    problem = problem_of(
        study(
            PLANE,
            system={"states": list(states), "inputs": ["a", "b"], "dynamics": ["a"] * len(states)},
            constraints={},
            backups=[{"set": 1}],
            grid=dict.fromkeys(states, 0),
            definitions={"result": text},
            display={"plane": ["sum(result)", 0]},
            **changes,
        )
    )
    return problem.display.plane[0], problem.plant.x


def discs(places, radius=1, **more):
    return [
        {"name": "disc", "each": {"c": places}, "set": f"{radius}**2 - (x - c)**2 - y**2", **more}
    ]


def small_ball(level, points, steps):
    """A ball about 0 in six states that all decay."""
    names = list("pqrstw")
    rates = ["u - p", *(f"-{name}" for name in names[1:])]
    ball = f"{level} - sum([{', '.join(names)}]**2)"
    return study(
        LINE,
        system={"states": names, "inputs": ["u"], "dynamics": rates},
        constraints={},
        backups=[{"set": ball, "controller": 0, "horizon": 1, "steps": steps}],
        grid={name: {"min": -1, "max": 1, "points": points} for name in names},
    )


def centre_pendulum():
    each = {"centre": [0], "bias": [0], "P": [[[17.85, 3.57], [3.57, 3.57]]]}
    return study("pendulum-flawed", backups__0__each=each)


def without_work(safety, monkeypatch, to_agree=np.inf):
    """Leave a guard no work for proposals, so that it can only fly its committed plan."""
    monkeypatch.setattr(safety._filter, "shares", [0, to_agree])


def all_states(study):
    grid = problem_of(study).grid
    return grid.states(grid.points([slice(None)] * len(grid.axes)))


def random_states(study, count, seed=0):
    grid = problem_of(study).grid
    shares = np.random.default_rng(seed).random((count, len(grid.axes)))
    return grid.states(grid.lower + shares * (grid.upper - grid.lower))


def results(summary, name):
    """The result of one kind of check, by backup."""
    return {
        check["backup"]: check["result"] for check in summary["checks"] if check["name"] == name
    }


def check(summary, name, backup=None):
    return next(c for c in summary["checks"] if c["name"] == name and backup in (None, c["backup"]))


COMMAND = [sys.executable, "-m", "safecert"]


def interruptible(*arguments):
    """Starts a command that heeds SIGINT, which a suite in the background passes on as ignored."""
    code = (
        "import signal, safecert.cli as c; signal.signal(2, signal.default_int_handler); c.main()"
    )
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.Popen(command, stderr=subprocess.PIPE, text=True)


def run_command(*arguments, **options):
    return subprocess.run(
        [*COMMAND, *map(str, arguments)],
        capture_output=True,
        encoding="utf-8",
        timeout=300,
        **options,
    )
