"""The filter's QP, and all else that advises the guard. Each part is statements of one procedure.

Read `adviser.py` first. It has `rows.py` compute the rows, and `proposal.py` turn them into an
input.
"""
