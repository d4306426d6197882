"""The safety filter, and closed-loop runs under it."""
