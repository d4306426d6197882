"""The quadratic program that proposes an input, and the guard's other hints."""
