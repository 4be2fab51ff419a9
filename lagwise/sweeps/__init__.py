"""Grids of experiments: their points, where those run, and what is kept of them."""
