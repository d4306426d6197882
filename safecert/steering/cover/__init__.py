"""The choice of which cells to try to prove, with which backups, and where to split them.

`samples` guesses at a part from plain flows, and `attempts` tries one batch of parts. `rounds`
shares the batches out. `search` picks the parts that promise the most volume, and `covering` those
that finish whole boxes. All of it goes through `core.cover.cover.Cover`, which alone proves.
"""
