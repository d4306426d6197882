"""The `certify` job, which maps the safe set and gives the study's verdict."""
