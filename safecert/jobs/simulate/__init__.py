"""The `simulate` job, which flies the filter and tries to break it."""
