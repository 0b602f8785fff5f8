"""Trajectories of the exact equations, and searches over them. None of it is a proof."""
