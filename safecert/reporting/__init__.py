"""Stored results to figures and HTML. Nothing here runs a kernel."""
