"""The guard, which accepts or refuses each input that the filter proposes."""
