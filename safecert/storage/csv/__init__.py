"""CSV files."""

from safecert.storage.csv.reading import Plan, read_states
from safecert.storage.csv.writing import write_table

__all__ = ["Plan", "read_states", "write_table"]
