"""Choose backup sets: compare runs, sweep parameters, select from a family, and tune."""

from safecert.design.compare import compare
from safecert.design.select import select
from safecert.design.sweep import sweep
from safecert.design.tune import tune

__all__ = ["compare", "select", "sweep", "tune"]
