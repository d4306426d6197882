"""Proofs of what the method assumes about each terminal set."""
