"""The hints for flowpipes: their step sizes, and how the flowpipe from a state is refined."""
