"""Searches and heuristics that give the core its hints, or look for counterexamples.

A fault here can cost time or certified states. It cannot make an unsafe state pass.
"""
