"""Proofs of what the method assumes about each terminal set. Read the modules in this order:

premises      lists the premises, and the claims that each one needs
claims        says what each claim means, and how it is decided
terminal_set  defines `K`, the states that the claims are about, from `domains` and `lifting`
deciding      finds the constraints that may cut the set, and shares out the work
branching     halves boxes, in the coordinates of a `frame`, until each passes a test
box_tests     builds those tests from the inequalities in `boundary` and `held`
offsets       says when a state may lie a little off the chart's surface
hints         lists what the search is told from outside, and why none of it is trusted
"""
