"""The main job, and the same questions asked of single states."""
