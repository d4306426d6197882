"""The run folder and CSV files: their formats, and whether a stored run is whole."""
