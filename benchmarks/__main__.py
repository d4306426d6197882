"""Run each section in a process of its own, on one core or on all."""

import argparse
import os
import subprocess
import sys
from importlib import import_module
from importlib.metadata import version

from benchmarks.timing import CORES, pinned

ONE, ALL = 1, len(CORES)
# Name: module, function, and the numbers of cores to run it on.
SECTIONS = {
    "release": ("release", "commands", (ALL,)),
    "others": ("release", "other_commands", (ALL,)),
    "h": ("kernels", "values", (ONE, ALL)),
    "lp": ("kernels", "margins", (ONE,)),
    "limit": ("kernels", "arithmetic_limit", (ONE,)),
    "filter": ("filtering", "latency", (ONE,)),
    "c": ("flight_code", "calls", (ONE,)),
    "verdict": ("verdict", "costs", (ONE,)),
    "cores": ("whole", "mapping", (ALL,)),
    "scaling": ("whole", "scaling", (ALL,)),
    "cold": ("whole", "cold_start", (ALL,)),
    "large": ("whole", "large_model", (ALL,)),
    "robust": ("whole", "robust_map", (ALL,)),
    "reachability": ("reachability", "nominal", (ALL,)),
    "pushed": ("reachability", "pushed", (ALL,)),
    "proof": ("proofs", "reach", (ALL,)),
    "boxes": ("proofs", "boxes", (ALL,)),
    "long": ("proofs", "ten_minutes", (ALL,)),
    "huge": ("whole", "thousand_million", (ALL,)),
}


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="scripts/benchmark", description="By default, all but long and huge."
    )
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    names = parser.parse_args().sections or list(SECTIONS)[:-2]
    if unknown := set(names) - set(SECTIONS):
        parser.error(f"no section is called {min(unknown)}")
    if os.environ.get("BENCHMARK_CHILD"):
        module, function, _ = SECTIONS[names[0]]
        getattr(import_module(f"benchmarks.{module}"), function)()
        return
    from safecert.core.compiler.native import processor

    name, features = processor()
    wide = "+avx512f" in features
    libraries = ", ".join(f"{lib} {version(lib)}" for lib in ("safecert", "numba", "jax", "scipy"))
    print(f"{name}, {ALL} cores, {'with' if wide else 'no'} AVX-512; {libraries}")
    for section in names:
        for cores in dict.fromkeys(SECTIONS[section][2]):
            _run(section, cores, f"on {cores} core(s)", {})
        if section == "h" and wide:
            narrow = {"NUMBA_CPU_FEATURES": features.replace("+avx512", "-avx512")}
            _run(section, ONE, "without AVX-512", narrow | {"XLA_FLAGS": "--xla_cpu_max_isa=AVX2"})


def _run(section: str, cores: int, title: str, settings: dict[str, str]) -> None:
    print(f"\n{section}, {title}", flush=True)
    environment = os.environ | settings | {"BENCHMARK_CHILD": "1", "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-u", "-m", "benchmarks", section]
    subprocess.run(command, env=environment, preexec_fn=pinned(cores), check=True)


main()
