"""The `codegen` job, which writes the filter as C with the evidence that goes with it."""
