"""The `prove` and `verify` jobs, and proofs of boxes about given states."""
