"""Seeded small studies whose answers are known without anything of SafeCert.

Each is written in random units, with its constraints scaled and shuffled. Numbers are parameters,
so that studies of one kind share their kernels.
"""

from functools import partial

import numpy as np

from examples import in_other_units
from generator.continuous import box, drift, regulator, relay, shaken
from generator.fast import ringing, stiff_lag
from generator.known import distance, flows, log_uniform
from generator.robust import sampled_regulator, worn_brake
from generator.sensitive import flutter, separatrix

__all__ = ["KINDS", "distance", "flows", "generate", "kind_of"]

KINDS = {
    **{kind.__name__: kind for kind in (regulator, drift, shaken, relay, box, stiff_lag, ringing)},
    **{
        kind.__name__ + "_held" * period: partial(kind, period=period)
        for kind in (flutter, separatrix)
        for period in (False, True)
    },
    **{
        kind.__name__ + "_held" * period + "_uncertain" * uncertain: partial(
            kind, period=period, uncertain=uncertain
        )
        for kind in (sampled_regulator, worn_brake)
        for period, uncertain in ((True, False), (False, True), (True, True))
    },
}


def kind_of(seed):
    return list(KINDS)[seed % len(KINDS)]


def generate(seed):
    """Return the `Known` of a study. Successive seeds go through the kinds in turn."""
    rng = np.random.default_rng(seed)
    known = KINDS[kind_of(seed)](rng)
    tables, names = known.tables, known.tables["system"]["states"]
    if rng.random() < 0.5:
        tables["constraints"] = dict(reversed(tables["constraints"].items()))
    for name, value in tables["constraints"].items():
        tables["parameters"][f"{name}_unit"] = log_uniform(rng, 1e-6, 1e6)
        tables["constraints"][name] = f"{name}_unit * ({value})"
    tables["parameters"]["set_unit"] = log_uniform(rng, 1e-6, 1e6)
    tables["backups"][0]["set"] = f"set_unit * ({tables['backups'][0]['set']})"
    known.units = np.array(
        [log_uniform(rng, 1e-6, 1e6) if rng.random() < 0.4 else 1.0 for _ in names]
    )
    known.tables = in_other_units(tables, dict(zip(names, known.units)))
    return known
