"""Read and write run folders and CSV files, and check that a stored run is whole."""
