"""Sweeps, fronts and what is done with them."""
