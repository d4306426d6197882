"""Searches for counterexamples. They can refute a claim, and never prove one."""
