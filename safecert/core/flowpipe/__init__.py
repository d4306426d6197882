"""Integration that checks a closed loop's conditions at every instant.

- `estimated` follows one state of an exact plant, for nodes, `query` and the guard. Its error is
  controlled and estimated, but not bounded.
- `first_order` encloses every flow from one state of an uncertain plant, for the same three.
- `second_order` encloses every flow from a cell of states, for proofs of cells and boxes.
"""
