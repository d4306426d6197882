"""Certify and map the safe set that several backup controllers give together."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from safecert.errors import InputError, SafeCertError
from safecert.version import __version__

if TYPE_CHECKING:
    from safecert.jobs.audit.audit import audit
    from safecert.jobs.certify.certify import certify
    from safecert.jobs.certify.report import report
    from safecert.jobs.design.compare import compare
    from safecert.jobs.design.select import select
    from safecert.jobs.design.sweep import sweep
    from safecert.jobs.design.tune import tune
    from safecert.jobs.filter.filter import SafetyFilter
    from safecert.jobs.plot import plot
    from safecert.jobs.prove.prove import prove
    from safecert.jobs.prove.verify import verify
    from safecert.jobs.query.query import query
    from safecert.jobs.simulate.simulate import simulate
    from safecert.storage.run import Run, export, open_run
    from safecert.study import Study, load
    from safecert.study.starter import init

# Each name is imported from its module on first use, so that `--help` does not wait for NumPy.
_MODULES = {
    "Run": "storage.run",
    "SafetyFilter": "jobs.filter.filter",
    "Study": "study",
    "audit": "jobs.audit.audit",
    "certify": "jobs.certify.certify",
    "compare": "jobs.design.compare",
    "export": "storage.run",
    "init": "study.starter",
    "load": "study",
    "open_run": "storage.run",
    "plot": "jobs.plot",
    "prove": "jobs.prove.prove",
    "query": "jobs.query.query",
    "report": "jobs.certify.report",
    "select": "jobs.design.select",
    "simulate": "jobs.simulate.simulate",
    "sweep": "jobs.design.sweep",
    "tune": "jobs.design.tune",
    "verify": "jobs.prove.verify",
}

__all__ = [
    "InputError",
    "Run",
    "SafeCertError",
    "SafetyFilter",
    "Study",
    "__version__",
    "audit",
    "certify",
    "compare",
    "export",
    "init",
    "load",
    "open_run",
    "plot",
    "prove",
    "query",
    "report",
    "select",
    "simulate",
    "sweep",
    "tune",
    "verify",
]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'safecert' has no attribute {name!r}")
    return getattr(import_module(f"safecert.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
