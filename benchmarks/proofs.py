"""What `prove` reaches, beside version 0.1.1 on the same cores; and boxes of states."""

import json
from collections.abc import Callable
from pathlib import Path

from benchmarks.earlier import earlier_command
from benchmarks.timing import Usage, command

CASES = Path(__file__).parents[1] / "tests" / "cases"
_STEREOGRAPHIC, _LAUB_LOOMIS = CASES / "attitude_stereographic.toml", CASES / "laub_loomis.toml"
_PEAKS = {0.01: 4.2526, 0.05: 4.3695, 0.1: 4.5193}


def _share(study: object, seconds: float, run: Callable[..., Usage] = command) -> str:
    summary = json.loads(run("prove", study, "--budget", seconds, "--json").output)
    name = Path(str(study)).stem
    return f"{name} in {seconds:g} s: {summary['proved_share']:.1%}, in {summary['cells']:,} cells"


def reach() -> None:
    for ours, theirs in (
        (("station-keeping", 30), ("station-keeping", 150)),
        (("attitude", 45), (_STEREOGRAPHIC, 45)),
    ):
        print(f"  {_share(*ours)}; 0.1.1 has {_share(*theirs, earlier_command)}")
    small = ("servo", "sliding_mode", "double_integrator_gusty", "pendulum_gusty")
    for study in ("double-integrator", "cart-pole", *(CASES / f"{name}.toml" for name in small)):
        print(f"  {_share(study, 10)}")


def ten_minutes() -> None:
    for study in ("station-keeping", "attitude"):
        print(f"  {_share(study, 600)}")


def boxes() -> None:
    ask = "query", _LAUB_LOOMIS, "--state", "1.2,1.05,1.5,2.4,1,0.1,0.45", "--json"
    command(*ask, "--within", 0.01)  # fills the cache
    for within, peak in _PEAKS.items():
        for cap in (peak + 0.02, peak - 0.005):
            usage = command(*ask, "--within", within, "--set", f"cap={cap}")
            box = json.loads(usage.output)["states"][0]["within"]
            print(
                f"  within {within}, cap {cap:.4f}: {box['result']} in {usage.seconds:.1f} s, "
                f"with {box['cells']:,} cells"
            )
