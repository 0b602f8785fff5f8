"""Results, and their renderings."""
