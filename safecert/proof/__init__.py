"""Validated integration: proofs of whole cells, and of boxes about given states."""

from safecert.proof.prove import prove
from safecert.proof.verify import verify

__all__ = ["prove", "verify"]
