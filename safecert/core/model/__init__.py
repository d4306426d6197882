"""The values that describe a problem, and the verdict on a claim about it."""
