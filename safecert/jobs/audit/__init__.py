"""The `audit` job, which proves or refutes each backup's premises, or says that they are sampled."""
