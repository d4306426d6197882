"""Check, by sampling, what the method assumes about each backup."""

from safecert.auditing.audit import audit, check_premises, unchecked

__all__ = ["audit", "check_premises", "unchecked"]
