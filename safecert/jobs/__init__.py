"""One module or folder for each command. Jobs give the core its hints, and word its answers."""
