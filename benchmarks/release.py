"""Whole commands against the last release, in turn on the same cores."""

import tempfile
from pathlib import Path
from typing import Any

from benchmarks.earlier import earlier_command
from benchmarks.timing import command

ROBOT = Path(__file__).with_name("robot.toml")
MAIN = [
    ("certify", "station-keeping"),
    ("certify", "starter"),
    ("certify", "attitude", "--no-report"),
    ("certify", ROBOT, "--no-report"),
    ("query", "starter", "--state", "0,0"),
]
OTHERS = "attitude cart-pole double-integrator pendulum-flawed station-keeping-tuned two-of-three"


def _compare(arguments: tuple[Any, ...], rounds: int, cold: bool = False) -> None:
    """Each side's best time. A warm one has run once before."""
    times: list[list[float]] = [[], []]
    for _ in range(rounds + (not cold)):
        for run, own in zip((earlier_command, command), times):
            with tempfile.TemporaryDirectory() as cache:
                own.append(run(*arguments, **({"SAFECERT_CACHE": cache} if cold else {})).seconds)
    old, new = (min(own[not cold :]) for own in times)
    title = " ".join(getattr(word, "name", word) for word in arguments) + ", cold" * cold
    print(f"  {title}: {new:.2f} s against {old:.2f} s, {old / new:.2f} times")


def commands() -> None:
    for arguments in MAIN:
        _compare(arguments, 4)


def other_commands() -> None:
    for name in OTHERS.split():
        _compare(("certify", name), 2)
    for name in ("starter", "station-keeping"):
        _compare(("certify", name), 2, cold=True)
