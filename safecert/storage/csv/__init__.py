"""Read states from CSV files, and write tables to them."""

from safecert.storage.csv.reading import StateTable, read_states
from safecert.storage.csv.writing import write_table

__all__ = ["StateTable", "read_states", "write_table"]
