"""The hints for the proofs of the premises, drawn from samples of each terminal set."""
