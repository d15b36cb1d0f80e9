"""Matplotlib plots of fronts. Each takes axes, or makes a figure, and returns the axes."""

from jax_smoo._front.drawing import convergence, fronts, simplex

__all__ = ["convergence", "fronts", "simplex"]
