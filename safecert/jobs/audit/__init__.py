"""The `audit` job, which proves or refutes each backup's premises, or calls them sampled."""
