"""Typical sizes of the variables and the constraints, which the solvers need to be near 1."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from jax_smoo._pareto.constrained.functions import Functions
from jax_smoo._pareto.region import Region

# A variable's size is at least this share of that of the larger ones in its array, as it may be
# zero by chance. Its unit is at most so many times its size, however wide its bounds.
LEAST_SHARE = 0.1
LARGEST_UNIT = 100
# A constraint's size is its change when all variables move by this share of their units.
MOVE = 0.1
# The most iterations for a Gauss-Newton step, of which only the size matters.
ITERATIONS = 200


def of_variables(points: np.ndarray, region: Region, lengths: Sequence[int]) -> np.ndarray:
    """Returns each variable's unit: the width between its bounds, or its size at the points.

    `points` has the shape (points, variables), and `lengths` are those of the parameters' arrays.
    """
    sizes = np.abs(points).max(axis=0).astype(float)
    leaves = np.split(np.arange(len(sizes)), np.cumsum(lengths)[:-1])
    for leaf in leaves:
        known = sizes[leaf][sizes[leaf] > 0]
        least = LEAST_SHARE * np.quantile(known, 0.75) if len(known) else 1
        sizes[leaf] = np.maximum(sizes[leaf], least)

    bounded = np.minimum(region.widths(points), LARGEST_UNIT * sizes)
    units = np.where(region.is_bounded, bounded, sizes)
    return np.where(region.is_integer, 1, units)


def of_constraints(functions: Functions, points: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Returns each constraint's size, from its median change at the points."""
    at_points = [abs(functions.matrix(x)) @ units for x in points]
    changes = np.median(at_points, axis=0)[functions.q :]
    return np.where(changes > 0, MOVE * changes, 1)


def towards_constraints(functions: Functions, x: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Returns `x` after a Gauss-Newton step on the equalities and the inequalities that fail.

    A start of zeros tells no scale, but this does.
    """
    values = np.nan_to_num(functions.values(x)[functions.q :], posinf=0, neginf=0)
    is_due = functions.given.problem.is_equality | (values > 0)
    factors = is_due / of_constraints(functions, x[None], units)
    matrix = functions.matrix(x)[functions.q :] * units[None] * factors[:, None]
    step = sparse.linalg.lsqr(matrix, factors * values, iter_lim=ITERATIONS)[0]
    return x - units * step
