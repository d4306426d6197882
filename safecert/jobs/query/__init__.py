"""The `query` job, which gives the status of single states and explains it."""
