"""Seeded searches over many points at once: to find a set, its boundary, and its worst point."""

from safecert.search.box import Box, lattice
from safecert.search.chart import ON_SURFACE, chart_sizes, nearest_on_chart, surface_dimension
from safecert.search.clouds import Field, central_point, differences, find_set
from safecert.search.local import bisect, descend, project

__all__ = [
    "ON_SURFACE",
    "Box",
    "Field",
    "bisect",
    "central_point",
    "chart_sizes",
    "descend",
    "differences",
    "find_set",
    "lattice",
    "nearest_on_chart",
    "project",
    "surface_dimension",
]
