"""A finished run, read back from its folder."""

import os
from html import escape
from itertools import zip_longest
from pathlib import Path

lazy import xarray

from safecert.core.model.problem import METHODS
from safecert.errors import InputError
from safecert.storage import names
from safecert.storage.checks import Check, pass_or_fail, worst_of
from safecert.storage.groups import check_format, open_dataset, read_attributes, read_json
from safecert.storage.map.chunks import Chunking
from safecert.storage.map.integrity import seal
from safecert.storage.map.ledger import Ledger
from safecert.storage.map.netcdf import write_netcdf
from safecert.storage.map.store import MapStore
from safecert.storage.outcomes import limit_of, outcomes, run_basis, timing_of
from safecert.storage.refutations import stored_refutations
from safecert.study import Study, problem_of
from safecert.support import arguments
from safecert.support.copying import Recomputing
from safecert.support.files import write_whole
from safecert.support.locks import once
from safecert.support.results import Json, jsonable, to_json
from safecert.support.wording import count_of, with_error


class Run(Recomputing):
    """What `certify` found. Get one from `certify` or `open_run`.

    Attributes:
        path: the run folder.
        study: the study as it was run.
        summary: the content of `summary.json`.
    """

    def __init__(self, store: MapStore, summary: Json) -> None:
        self._store = store
        self.path = store.path.parent
        self.study = store.study
        self.summary = summary

    def __setstate__(self, state: Json) -> None:
        vars(self).update(state)
        self.path = self._store.path.parent

    @property
    def verdict(self) -> str:
        """`"pass"` or `"fail"`."""
        return str(self.summary["verdict"])

    @once
    def maps(self) -> xarray.Dataset:
        """The content of `map.zarr`. Its chunks are read only when they are used."""
        return open_dataset(self._store.path)

    def to_netcdf(self, path: str | os.PathLike[str]) -> Path:
        """Write the maps to a netCDF-4 file, a chunk at a time, and return its path."""
        write_netcdf(self._store, self.verdict, file := arguments.path("the netCDF file", path))
        return file

    def __fspath__(self) -> str:
        return str(self.path)

    def __repr__(self) -> str:
        certified, nodes = self.summary["counts"]["certified"], self.summary["nodes"]["total"]
        return (
            f"<Run {self.study.name!r}: {self.verdict}, {certified:,} of {nodes:,} nodes "
            f"certified, in {self.path}>"
        )

    def _repr_html_(self) -> str:
        """Return the summary that a notebook shows."""
        volumes = self.summary["volumes"]
        rows = [(f"{name} nodes", f"{n:,}") for name, n in self.summary["counts"].items() if n]
        rows += [(f"{name} volume", with_error(volumes[name])) for name in METHODS]
        table = "".join(f"<tr><th>{name}</th><td>{value}</td></tr>" for name, value in rows)
        findings = "".join(
            f"<li><b>{escape(check['result'])}</b> {escape(check['name'])} "
            f"{escape(check['backup'] or '')}: {escape(check['message'])}</li>"
            for check in self.summary["checks"]
            if check["result"] != "pass"
        )
        problem = problem_of(self.study)
        timing = timing_of(problem) if self.verdict == "pass" or not problem.period else ""
        timing = escape(str(limit_of(problem) + " " + timing))
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><b>{escape(self.study.name)}: '
            f"{escape(self.verdict)}</b> in {escape(str(self.path))}. "
            f"{escape(run_basis(self.summary, problem))} The map is sampled at its nodes. "
            f"{timing}"
            f"<table>{table}</table><ul>{findings}</ul></div>"
        )


type RunLike = Run | str | os.PathLike[str]


def store_of(run: Run) -> MapStore:
    """Return a run's map store, which is no part of the public interface."""
    return run._store


def open_run(path: RunLike) -> Run:
    """Open a run folder, after checking every chunk of its map against its checksum."""
    if isinstance(path, Run):
        return path
    folder = arguments.path("a run", path)
    if not os.path.isdir(folder / names.MAP):  # noqa: PTH112 (`Path.is_dir` may raise.)
        raise InputError(f"{folder}: no run is there. Make one with `safecert certify STUDY`.")
    if (folder / names.MARKER).exists():
        check_format(read_json(folder / names.MARKER), folder)
    attributes = read_attributes(folder / names.MAP)
    again = f"Run `safecert certify {folder / names.STUDY} --out {folder}` to"
    if not (folder / names.SUMMARY).exists():
        raise InputError(f"{folder}: this run is unfinished and has no verdict. {again} resume it.")
    summary = read_json(folder / names.SUMMARY)
    check_format(summary, folder / names.SUMMARY)
    try:
        study = Study(attributes["study"], str(folder / names.MAP))
        chunking = Chunking(problem_of(study).grid.shape, tuple(attributes["chunk_shape"]))
        store = MapStore(folder / names.MAP, study, chunking)
        stated = summary["study"]["hash"], summary["seal"]
    except KeyError, TypeError:
        stated = None
    if stated is None or stated != (study.hash, seal(store, summary)):
        raise InputError(f"{folder}: its summary or its map's layout has changed. {again} mend it.")
    ledger = Ledger(folder / names.LEDGER, store)
    ledger.verify()
    if missing := ledger.missing():
        raise InputError(
            f"{folder}: the map is damaged or missing in {count_of(len(missing), 'chunk')} "
            f"of {len(chunking):,}. {again} mend it."
        )
    return Run(store, summary)


def export(run: RunLike, out: str | os.PathLike[str] = "map.nc") -> Path:
    """Write a run's maps to a netCDF-4 file, and return its path."""
    return open_run(run).to_netcdf(out)


def concluded(store: MapStore, summary: Json) -> Json:
    """Return the summary sealed, and failed if the folder's proof has refuted a premise."""
    stored = [Check.from_stored(check) for check in summary["checks"]]
    checks = worst_of(stored, stored_refutations(store.path.parent))
    if any(new is not old for new, old in zip_longest(checks, stored)):
        decided = {"verdict": pass_or_fail(checks), "premises": outcomes(checks)}
        summary = summary | decided | {"checks": jsonable(checks)}
    return summary | {"seal": seal(store, summary)}


def reconciled(run: Run) -> Run:
    """Bring `summary.json` into line with a later proof, and return the run as it then is.

    The caller must have claimed the folder.
    """
    summary = concluded(store_of(run), run.summary)
    if summary == run.summary:
        return run
    write_whole(run.path / names.SUMMARY, to_json(summary))
    return Run(store_of(run), summary)
