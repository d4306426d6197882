"""Measure the volumes of the safe sets, and how they are connected."""
