"""Validated integration: one flowpipe holds every flow from a state or a cell, rounding included.

It serves nodes, `query`, the guard, boxes and cells, with or without a held input and uncertainty.
The files build on each other in this order:

- `taylor_model`: the set of states at one time is a polynomial plus a remainder.
- `step`: one step carries that set forward, and encloses all that its flows pass through.
- `system`: a closed loop is prepared for those steps. `unknowns` and `equations` serve it.
- `prediction`: the error in the state that a controller sees, with a delay or a state error.
- `spans` and `inputs`: how long each input or phase lasts, and which input is held next.
- `lane`, `conditions` and `flowpipe`: steps are chained, and the conditions are checked over each.
  `control` says what a step-size controller may advise.
- `batch`: the compiled flowpipe runs from many starts at once.
- `recovery`: the flowpipe from a state is refined until it decides, with one of the `outcomes`.
  `switches` serves a start that lies on a switch.
"""
