"""Validated flowpipes of Taylor models from a cell of states, for proofs."""
