"""Certify and map the safe set that several backup controllers give together."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from safecert.errors import InputError, SafeCertError
from safecert.version import __version__

if TYPE_CHECKING:
    from safecert.auditing.audit import audit
    from safecert.certification.certify import certify
    from safecert.certification.query import query
    from safecert.certification.report import report
    from safecert.control.filter import SafetyFilter
    from safecert.control.simulate import simulate
    from safecert.design.compare import compare
    from safecert.design.select import select
    from safecert.design.sweep import sweep
    from safecert.design.tune import tune
    from safecert.proof.prove import prove
    from safecert.proof.verify import verify
    from safecert.reporting.plot import plot
    from safecert.runs.run import Run, export, open_run
    from safecert.study import Study, load
    from safecert.study.starter import init

# Imported on first use, so that `safecert --help` does not wait for NumPy.
_HOMES = {
    "Run": "runs.run",
    "SafetyFilter": "control.filter",
    "Study": "study",
    "audit": "auditing",
    "certify": "certification.certify",
    "compare": "design",
    "export": "runs.run",
    "init": "study.starter",
    "load": "study",
    "open_run": "runs.run",
    "plot": "reporting.plot",
    "prove": "proof.prove",
    "query": "certification.query",
    "report": "certification.report",
    "select": "design",
    "simulate": "control.simulate",
    "sweep": "design",
    "tune": "design",
    "verify": "proof.verify",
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
    if name not in _HOMES:
        raise AttributeError(f"module 'safecert' has no attribute {name!r}")
    return getattr(import_module(f"safecert.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
