"""The compatibility problem, solved at many nodes."""
