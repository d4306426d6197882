"""Seeded searches over many points at once: to find a set, its boundary, and its worst point."""

from safecert.steering.search.chart import nearest_on_chart
from safecert.steering.search.clouds import Field, central_point, differences, find_set
from safecert.steering.search.local import bisect, descend, project

__all__ = [
    "Field",
    "bisect",
    "central_point",
    "descend",
    "differences",
    "find_set",
    "nearest_on_chart",
    "project",
]
