"""The choice of which cells to try to prove, with which backup, and where to split them."""
