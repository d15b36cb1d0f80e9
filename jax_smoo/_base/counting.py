"""Arithmetic on counts, which may be Python integers, NumPy arrays or traced."""

from typing import TypeVar

import numpy as np

from jax_smoo._base.types import Count

Whole = TypeVar("Whole", int, np.ndarray, Count)


def ceil_div(dividend: Whole, divisor: Whole | int) -> Whole:
    """Divides and rounds up, without passing through floats."""
    return -(-dividend // divisor)
