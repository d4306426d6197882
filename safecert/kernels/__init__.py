"""The method, compiled: flows, their rows, and the status of states. Arrays in, arrays out."""
