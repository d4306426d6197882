"""Step-size control for the flowpipes, and the choice of where to split them."""
