"""Prove that whole cells of states are recoverable, in continuous time."""

from safecert.proof.prove import prove

__all__ = ["prove"]
