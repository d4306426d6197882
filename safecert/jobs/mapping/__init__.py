"""Give each node its status: cut the grid into chunks, and run them."""
