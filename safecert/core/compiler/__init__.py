"""Compile graphs to machine code. The compiler knows nothing of studies."""
