"""Validated flowpipes from one state of an uncertain plant, for nodes and the guard."""
