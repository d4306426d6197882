"""The run folder: its files, its stores, their format, and whether they are whole."""
