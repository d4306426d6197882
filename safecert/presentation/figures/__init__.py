"""Figures of maps, flights and designs."""
