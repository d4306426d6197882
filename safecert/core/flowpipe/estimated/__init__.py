"""Adaptive simulation of an exact plant, with an error that is estimated and not bounded."""
