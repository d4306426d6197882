"""The readers of a study's tables. They check each table, and return values of `core.model`."""
