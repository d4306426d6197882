"""Figures of maps, flights and designs.

A map may not fit in memory, so it is drawn in three steps. A `View` says which slice or projection
to show. A `Picture` of that view lists the `Reduction`s that it needs, and `gather` fills them in
one pass over the map's chunks. The picture then draws itself.
"""
