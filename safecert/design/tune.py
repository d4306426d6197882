"""Maximise the certified volume over named parameters."""

import os
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from safecert.arrays import Array
from safecert.certification import certify
from safecert.design.output import Design, check_target, deliver
from safecert.design.scoring import assess, findings
from safecert.errors import InputError
from safecert.kernels.classify import Classifier
from safecert.measure.volumes import flow_mixture, terminal_clouds
from safecert.premises.screen import fault_share
from safecert.progress import Progress
from safecert.results import jsonable
from safecert.study import Study, StudyLike, edit, load, problem_of
from safecert.threads import job_count

_LOGARITHMIC = 20  # a positive range wider than this ratio is searched on a logarithmic scale
_DIGITS = 4
_WORTHWHILE = 0.003  # a smaller gain is within the sample's noise, and not worth the full checks
_CONFIRMATIONS = 5
_BARRED = ("saturation", "empty_set")


@dataclass(frozen=True)
class _Knob:
    name: str
    low: float
    high: float
    start: float | None

    def _warp(self, value: float) -> float:
        return float(np.log(value)) if 0 < self.low * _LOGARITHMIC <= self.high else value

    def position(self, value: float) -> float:
        low, high = self._warp(self.low), self._warp(self.high)
        return (self._warp(min(max(value, self.low), self.high)) - low) / (high - low)

    def value(self, position: float) -> float:
        """Rounded, so that the file which is written is the very design that was judged."""
        if 0 < self.low * _LOGARITHMIC <= self.high:
            exact = self.low * (self.high / self.low) ** position
            rounded = float(f"{exact:.{_DIGITS}g}")
        else:
            exact = self.low + position * (self.high - self.low)
            rounded = round(
                float(exact), _DIGITS - 1 - int(np.floor(np.log10(self.high - self.low)))
            )
        return min(max(rounded, self.low), self.high)


def _knobs(study: Study, vary: Mapping[str, tuple[float, float]]) -> list[_Knob]:
    knobs = []
    for target, bounds in vary.items():
        try:
            low, high = map(float, bounds)
        except (TypeError, ValueError):
            low = high = np.nan
        if not -np.inf < low < high < np.inf:
            raise InputError(f"{target}: give a range as two finite numbers, the lower first")
        name, indices = edit.split_target(target)
        if name not in study.parameters:
            edit.set_parameters(
                study.text, {target: low}
            )  # names what is wrong, unless it is `horizon`
            knobs.append(_Knob(target, low, high, None))
            continue
        current = np.array(study.parameters[name])
        entries = [at for at in np.ndindex(current.shape) if list(at[: len(indices)]) == indices]
        for at in entries or [tuple(indices)]:
            entry = name + "".join(f"[{i}]" for i in at)
            edit.set_parameters(study.text, {entry: low})
            knobs.append(_Knob(entry, low, high, float(current[at])))
    if not knobs:
        raise InputError("name at least one parameter to vary")
    return knobs


class _Search:
    """Scores designs. Only one that would be a new best pays for the full checks."""

    def __init__(
        self, study: Study, knobs: list[_Knob], jobs: int, advance: Callable[[float], None]
    ) -> None:
        self.study, self.knobs, self.jobs, self.advance = study, knobs, jobs, advance
        self.problem = problem_of(study)
        barriers = Classifier(self.problem).barriers
        clouds = terminal_clouds(barriers)
        self.rough, self.fine = (
            flow_mixture(self.problem.grid, clouds, n, terminal=64) for n in (512, 2048)
        )
        self.whole = self.rough.weights.sum()
        self.records: list[tuple[float, dict[str, float]]] = []  # rough volumes of sound designs
        self.evaluations = 0

    def __call__(self, position: Array) -> float:
        setting = {knob.name: knob.value(at) for knob, at in zip(self.knobs, position)}
        self.evaluations += 1
        self.advance(1)
        return self.cost(setting)

    def cost(self, setting: dict[str, float]) -> float:
        """Minus the volume, as a share of the box; above 0 for a design that fails the audit."""
        try:
            problem = problem_of(self.study.with_parameters(setting))
        except InputError:  # such as a Riccati equation with no solution
            return 2.0
        if problem.grid.axes != self.problem.grid.axes:
            raise InputError("these parameters change the grid, so volumes could not be compared")
        classify = Classifier(problem)
        barriers = classify.barriers
        if faults := fault_share(barriers):
            return faults

        held = barriers.values(barriers.chart(self.rough.points)).h_agg >= 0
        volume = float(self.rough.weights[held].sum() / self.whole)
        if self.records and volume <= self.records[-1][0] * (1 + _WORTHWHILE):
            return -min(volume, self.records[-1][0])
        # The grid has the last word, so leave it some of what the requirement allows.
        wanted = 1 - 0.8 * (1 - problem.requirements.certified_share)
        for mixture, luck in ((self.rough, 1e-3), (self.fine, 0)):
            figures = assess(classify, mixture, self.jobs)
            share = figures["certified_share"] or 0.0
            if (short := wanted - share) > luck:
                return -min(volume, self.records[-1][0] if self.records else 1) * max(
                    0, 0.98 - 5 * short
                )
        if any(c.result == "fail" or c.name in _BARRED for c in findings(classify, figures)):
            return 0.0
        if not self.records or volume * share > self.records[-1][0]:
            self.records.append((volume * share, setting))
        return -volume * share


def tune(
    study: StudyLike,
    vary: Mapping[str, tuple[float, float]],
    out: str | os.PathLike[str] | None = None,
    *,
    evaluations: int = 1000,
    seed: int = 0,
    jobs: int | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Design:
    """Search parameters for the largest certified volume, by SciPy's differential evolution.

    A design must pass the audit, with no saturation inside its terminal sets. The search runs on
    a seeded sample, and `certify` then confirms the best on the full grid. If none passes there,
    the verdict is `fail` and no file is written.

    Args:
        study: a `Study`, a path, or the name of a shipped study.
        vary: `(low, high)` by name. A list is varied entry by entry; `"radii[0]"` picks one.
        out: a file to write the tuned study to, with the comments of the original.
        evaluations: about how many designs to try.
        seed: seeds the search.
        jobs: threads to use; all cores by default. The result does not depend on it.
        overwrite: whether `out` may replace a file.
        progress: whether to show progress on stderr.
    """
    from scipy.optimize import differential_evolution

    study, jobs, shown = load(study), job_count(jobs), Progress(progress)
    knobs = _knobs(study, vary)
    if not 10 <= evaluations <= 1_000_000 or seed < 0:
        raise InputError(
            "evaluations must be from 10 to a million, and the seed must not be negative"
        )
    check_target(out, overwrite)
    rng = np.random.default_rng(seed)
    size = int(np.clip(2 * len(knobs) + 4, 5, max(5, evaluations // 4)))
    population = np.array([(rng.permutation(size) + rng.random(size)) / size for _ in knobs]).T
    # Few random designs pass the audit, so half begin near the study as it is.
    start = np.array([0.5 if knob.start is None else knob.position(knob.start) for knob in knobs])
    population[: size // 2] = (
        start + (population[: size // 2] - start) * np.linspace(0, 0.5, size // 2)[:, None]
    )
    with shown.bar("Tuning", evaluations // size * size, "designs") as advance:
        search = _Search(study, knobs, jobs, advance)
        search.cost({})
        differential_evolution(
            search,
            [(0, 1)] * len(knobs),
            strategy="currenttobest1bin",
            init=population,
            maxiter=evaluations // size - 1,
            recombination=0.9,
            mutation=(0.4, 0.9),
            tol=0,
            polish=False,
            rng=rng,
        )
    summary: dict[str, Any] = {
        "verdict": "fail",
        "evaluations": search.evaluations,
        "parameters": None,
    }
    summary["before"] = _confirm(study, jobs, progress)
    # Further and further back, since neighbouring records tend to share a fault.
    for back in sorted({min(2**k, len(search.records)) for k in range(_CONFIRMATIONS)} - {0}):
        setting = search.records[-back][1]
        design = study.with_parameters(setting)
        after = _confirm(design, jobs, progress) if setting else summary["before"]
        if after["sound"]:
            summary |= {"verdict": "pass", "parameters": setting, "after": after}
            return Design(jsonable(summary), deliver(design.text, f"{study.name}-tuned", out))
    return Design(jsonable(summary), study)


def _confirm(study: Study, jobs: int, progress: bool) -> dict[str, Any]:
    with tempfile.TemporaryDirectory(prefix="safecert-") as folder:
        summary = certify(study, Path(folder), jobs=jobs, report=False, progress=progress).summary
    faults = [c for c in summary["checks"] if c["result"] == "fail" or c["name"] in _BARRED]
    return {
        "sound": not faults,
        "faults": [{"name": check["name"], "backup": check["backup"]} for check in faults],
        "inside": summary["nodes"]["inside"],
        "certified": summary["counts"]["certified"],
        "volume": summary["volumes"]["aggregate"],
    }
