"""The rows of the barrier functions, `h`, the compatibility margin, and a state's status."""
