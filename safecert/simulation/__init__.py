"""Flights of the plant, integrated apart from the core so that they can judge it."""
