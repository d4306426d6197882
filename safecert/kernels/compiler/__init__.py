"""Graphs to machine code that runs on many points at once. It knows nothing of studies."""
