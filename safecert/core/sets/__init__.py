"""Enclosures: graphs that bound other graphs over a whole set, rounding included.

Given the graph of a function and a set of arguments, this package builds new graphs for a lower
bound, an upper bound, and a linear approximation with a bound on its error. Together those are a
*form*. The set is described by nodes too, so the bounds are compiled once and then evaluated for
many sets.

Read `affine.py` first, which defines forms and how they allow for rounding. Then read
`enclosure.py`, which applies a rule to each node of a graph. The rules are in `products.py`,
`curves.py` (functions of one argument) and `jumps.py` (steps and tables). `terms.py`,
`quadratic.py` and `parabolas.py` extend forms to second order. `ellipsoids.py` maps and adds the
ellipsoids in which flowpipes gather their errors.

A bound that is NaN means that nothing is known, as when the function may be undefined somewhere in
the set. NaN passes through every operation until a caller's `or_else` turns it into a refusal. The
bounds assume IEEE 754 doubles, and elementary functions that are within `curves.ACCURACY`.
"""
