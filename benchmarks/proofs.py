"""The share of the safe set that `prove` reaches in a given time, and the time to decide a box."""

import json
from pathlib import Path

from benchmarks.timing import command

CASES = Path(__file__).parents[1] / "tests" / "cases"
_STEREOGRAPHIC = CASES / "attitude_stereographic.toml"
_LAUB_LOOMIS = CASES / "laub_loomis.toml"
# For each half-width of the box, this is the true peak of the capped state.
_PEAKS = {0.01: 4.2526, 0.05: 4.3695, 0.1: 4.5193}


def _share(study: object, seconds: float) -> str:
    summary = json.loads(command("prove", study, "--budget", seconds, "--json").output)
    name = Path(str(study)).stem
    return f"{name} in {seconds:g} s: {summary['proved_share']:.1%}, in {summary['cells']:,} cells"


def reach() -> None:
    for name, seconds in (("station-keeping", 30), ("attitude", 45), (_STEREOGRAPHIC, 45)):
        print(f"  {_share(name, seconds)}")
    small = ("servo", "sliding_mode", "double_integrator_gusty", "pendulum_gusty")
    for study in ("double-integrator", "cart-pole", *(CASES / f"{name}.toml" for name in small)):
        print(f"  {_share(study, 10)}")


def ten_minutes() -> None:
    for study in ("station-keeping", "attitude"):
        print(f"  {_share(study, 600)}")


def boxes() -> None:
    ask = "query", _LAUB_LOOMIS, "--state", "1.2,1.05,1.5,2.4,1,0.1,0.45", "--json"
    command(*ask, "--within", 0.01)  # This fills the cache of kernels.
    for within, peak in _PEAKS.items():
        for cap in (peak + 0.02, peak - 0.005):
            usage = command(*ask, "--within", within, "--set", f"cap={cap}")
            box = json.loads(usage.output)["states"][0]["within"]
            print(
                f"  within {within}, cap {cap:.4f}: {box['result']} in {usage.seconds:.1f} s, "
                f"with {box['cells']:,} cells"
            )
