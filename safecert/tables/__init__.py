"""CSV files."""

from safecert.tables.reading import Plan, read_states
from safecert.tables.writing import write_table

__all__ = ["Plan", "read_states", "write_table"]
