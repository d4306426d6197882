"""The safety filter, and closed-loop runs under it."""

from safecert.control.filter import SafetyFilter
from safecert.control.simulate import simulate

__all__ = ["SafetyFilter", "simulate"]
