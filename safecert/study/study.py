"""The public `Study`: a study's text, together with the problem that it states."""

import hashlib
import json
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

from safecert.core.model.problem import Problem
from safecert.errors import InputError
from safecert.study import edit, limits
from safecert.study.document import Entry
from safecert.study.export import fixed_axes_first, to_toml
from safecert.study.parsing import is_toml, parse_toml
from safecert.study.sections.build import build
from safecert.study.shipped import before_periods, find_study
from safecert.support import arguments
from safecert.support.text import misread, read_text
from safecert.support.wording import count_of

_CHANGED = " (as changed)"


def _hash(data: Mapping[str, Any]) -> str:
    content = {key: data[key] for key in sorted(data) if key not in ("name", "description")}
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()


class Study:
    """A plant with its input limits, constraints, backups and grid, checked and immutable.

    Make one with `safecert.load` or `Study.from_dict`.

    Attributes:
        name: what reports call it.
        description: its free text.
        text: the TOML that reproduces it.
        hash: SHA-256 of its content, which comments, layout, name and description do not change.
    """

    def __init__(self, text: str, source: str = "study", default_name: str = "study") -> None:
        data = parse_toml(arguments.text("a study's TOML", text), source)
        document = Entry(data, source, text)
        self._source = source
        self._problem = build(document)
        self.name = document["name"].otherwise(default_name).string()
        self.description = document["description"].otherwise("").string()
        self.text = text if document["name"] else to_toml({"name": self.name}) + text
        self.hash = _hash(data)

    @classmethod
    def from_dict(cls, tables: Mapping[str, Any]) -> Study:
        """Build a study from the tables of a study file.

        NumPy arrays may stand for lists, and `system.dynamics` may be a CasADi function of
        `(x, u)`. Both are written into `text`, so a run's folder still reproduces it.
        """
        return cls(to_toml(tables))

    @property
    def states(self) -> tuple[str, ...]:
        return self._problem.plant.states

    @property
    def inputs(self) -> tuple[str, ...]:
        return self._problem.plant.inputs

    @property
    def backups(self) -> tuple[str, ...]:
        return tuple(self._problem.backup_names)

    @property
    def parameters(self) -> dict[str, Any]:
        """The value of each parameter, as a number or nested lists."""
        return dict(self._problem.parameters)

    def with_parameters(self, values: Mapping[str, Any]) -> Study:
        """Return this study with other values or expressions for some parameters.

        A key may pick one entry of a list, as `"radii[2]"` does. `"horizon"` and `"steps"`,
        unless they are parameters, set that key of every backup that has a flow, and `"period"`,
        `"delay"` and `"state_error"` set those keys of `[flight]`.
        """
        if not values:
            return self
        return self._edited(edit.set_parameters(self.text, arguments.by_name("values", values)))

    def scaled(self, factor: float) -> Study:
        """Return this study with `factor` times the points on every axis that is not fixed."""
        if (factor := arguments.positive("the scale", factor, 1e6)) == 1:
            return self
        return self._edited(edit.scale_grid(self.text, self._problem.grid, factor))

    def _edited(self, text: str) -> Study:
        return Study(text, self._source.removesuffix(_CHANGED) + _CHANGED)

    def __reduce__(self) -> tuple[Any, ...]:
        _sent[self.text, self._source] = self
        return _received, (self.text, self._source)

    def __repr__(self) -> str:
        sizes = len(self.states), len(self.inputs), len(self.backups), self._problem.grid.size
        parts = map(count_of, sizes, ("state", "input", "backup", "node"))
        return f"<Study {self.name!r}: {', '.join(parts)}>"


# These studies have been pickled in this process, and are still in use.
_sent: WeakValueDictionary[tuple[str, str], Study] = WeakValueDictionary()


def _received(text: str, source: str) -> Study:
    """Unpickle a study. One that comes back to the process that sent it is not read again."""
    return _sent.get((text, source)) or Study(text, source)


type StudyLike = Study | str | os.PathLike[str]


def load(study: StudyLike) -> Study:
    """Read a study file, or a shipped study by its name, such as `"station-keeping"`."""
    if isinstance(study, Study):
        return study
    if not isinstance(study, str | os.PathLike):
        raise InputError(
            f"a study is a path, a shipped name or a Study, not a {type(study).__name__}. "
            "Use Study.from_dict for a dict."
        )
    path = find_study(Path(study))
    stem = path.stem.encode(errors="replace").decode()
    return Study(read_text(path, limits.FILE_BYTES, is_toml), str(path), stem)


def problem_of(study: StudyLike) -> Problem:
    """Return the problem that a study states. It is internal to SafeCert, and free to change."""
    return load(study)._problem


class Edition(NamedTuple):
    """A study as an earlier release stored it, with a phrase that says how it differs."""

    study: Study
    difference: str


def _earlier_texts(study: Study) -> Iterator[tuple[str | None, str]]:
    """Yield each text that version 0.1.1 may have stored for this study, with how it differs."""
    source = Path(study._source.removesuffix(_CHANGED))
    yield before_periods(study.text, source), "as it was shipped before it had a period"
    yield misread(study.text), "with its Shift-JIS text misread"
    yield fixed_axes_first(study.text), "with its fixed axes first"


def earlier_edition(study: Study) -> Study:
    """Return a shipped study as runs without a period store it. Any other study is unchanged."""
    return Study(next(_earlier_texts(study))[0] or study.text, study._source)


def edition_with(study: Study, stored_hash: object) -> Edition | None:
    """Return the earlier edition of this study that has the stored hash, or None."""
    for text, difference in _earlier_texts(study) if stored_hash not in (None, study.hash) else ():
        with suppress(InputError):
            if text is not None and _hash(parse_toml(text, study._source)) == stored_hash:
                return Edition(Study(text, study._source), difference)
    return None


def default_folder(study: Study) -> Path:
    """Return `reports/NAME`, with the study's name made into one harmless path component."""
    return Path("reports") / (re.sub(r"[^\w.-]+", "-", study.name)[:60].strip(".-") or "study")
