"""Enclosures: graphs that bound other graphs over a set, rounding included."""
