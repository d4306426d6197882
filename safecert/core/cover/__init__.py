"""Proofs that whole cells and boxes of states are recoverable.

A *cell* is a box on a grid's axes. The files build on each other in this order:

- `terminal`: the verdicts on a backup's premises say whether, and how, the backup may be used.
- `flowpipes`: one backup's flowpipe from a cell proves some slices of that cell.
- `prover`: a slice is proved once `choose` distinct, usable backups have each proved it.
- `cover`: a box is proved once it has been cut into parts, and every part is proved.
- `boxes`, `lookup` and `recheck` apply this to the boxes about given states, to states in a stored
  proof, and to its cells.
"""
