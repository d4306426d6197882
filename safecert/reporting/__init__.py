"""Stored results to figures and HTML. Nothing here runs a kernel."""

from safecert.reporting.plot import plot

__all__ = ["plot"]
