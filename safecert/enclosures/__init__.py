"""Rewrite graphs into graphs that bound their values over a whole set of states."""
