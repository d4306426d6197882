"""The jobs that help to choose backups: `compare`, `sweep`, `select` and `tune`."""
