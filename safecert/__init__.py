"""Certify and map the safe set that several backup controllers give together."""

from safecert.errors import InputError, SafeCertError
from safecert.version import __version__

# Each name is imported on first use, so that `--help` does not wait for NumPy.
lazy from safecert.jobs.audit.audit import audit
lazy from safecert.jobs.certify.certify import certify
lazy from safecert.jobs.certify.report import report
lazy from safecert.jobs.codegen.codegen import codegen
lazy from safecert.jobs.design.compare import compare
lazy from safecert.jobs.design.select import select
lazy from safecert.jobs.design.sweep import sweep
lazy from safecert.jobs.design.tune import tune
lazy from safecert.jobs.filter.filter import SafetyFilter
lazy from safecert.jobs.plot import plot
lazy from safecert.jobs.prove.prove import prove
lazy from safecert.jobs.prove.verify import verify
lazy from safecert.jobs.query.query import query
lazy from safecert.jobs.simulate.simulate import simulate
lazy from safecert.storage.run import Run, export, open_run
lazy from safecert.study import Study, load
lazy from safecert.study.starter import init

__all__ = [
    "InputError",
    "Run",
    "SafeCertError",
    "SafetyFilter",
    "Study",
    "__version__",
    "audit",
    "certify",
    "codegen",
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


def __dir__() -> list[str]:
    return __all__
