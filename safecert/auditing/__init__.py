"""Decide what the method assumes about each backup: prove it, refute it, or say it is sampled."""

from safecert.auditing.audit import audit, check_premises, unchecked

__all__ = ["audit", "check_premises", "unchecked"]
