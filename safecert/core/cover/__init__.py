"""Proofs that flowpipes from cells cover a whole box of states."""
