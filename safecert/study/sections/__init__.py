"""One reader for each table of a study file."""
