"""The dual simplex method, which looks for the input with the best compatibility margin."""
