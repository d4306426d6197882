"""Graphs to compiled code: flows, their tangents, and the small LP. Arrays in, arrays out."""
