"""Validated integration: proofs of whole cells, and of boxes about given states."""
