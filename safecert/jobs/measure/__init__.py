"""The size and shape of the safe sets."""
