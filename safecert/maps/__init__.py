"""Cut the grid into chunks, run them, store them, and read them back."""
