"""Fill the map, which gives each node its status, a chunk of the grid at a time."""
