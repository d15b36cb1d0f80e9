"""Whether points meet the KKT conditions, and how much is left to gain where they do not.

The multipliers are fitted by non-negative least squares (Nocedal and Wright, *Numerical
Optimization*, 2006, chapters 12 and 18). What remains of the Lagrangian's gradient is the
residual. Its length alone proves nothing, as it stays large at a kink, and is in arbitrary units.
So the measure is how far the Lagrangian really falls along it, as a share of the front's range.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from jax_smoo._pareto.region import Region
from jax_smoo._pareto.solvers.rounds import LaneOutput

# (points, weights of the objectives and constraints at each) -> their values and that gradient
Evaluate: TypeAlias = Callable[[np.ndarray, np.ndarray | None], LaneOutput]
# So many points are tested, and a front has stalled if the median one can gain more than this.
POINTS, LARGEST_GAP = 5, 2e-3
# Less volume lies at an end, so that is left short only if its objective can gain this much.
LARGEST_AT_AN_END = 0.01
# The steps along the residual, by the gain that they promise. None is longer than one unit.
PROMISES = np.geomspace(LARGEST_GAP / 2, 0.5, 6)
# A range counts as at least this share of the objective's first size, as it may be all rounding.
LEAST_SPAN = 1e-6
# How far such a step may break a scaled constraint, which its multiplier then pays for.
DRIFT = 1e-2
# A parameter this many of its units from a bound is held by it.
AT_A_BOUND = 1e-4
# With more entries in the Jacobian of all constraints, the test is left out.
MOST_ENTRIES = 10**6


class Gaps(NamedTuple):
    """For each point: what its residual promises for a step of one unit, and what a step gave."""

    promised: np.ndarray
    gained: np.ndarray


def gaps(
    evaluate: Evaluate,
    x: np.ndarray,
    counts: np.ndarray,
    units: np.ndarray,
    sizes: np.ndarray,
    is_equality: np.ndarray,
    region: Region,
) -> Gaps:
    """`counts` marks for each point the objectives that it is to be stationary for.

    `units` scale each point's parameters, and `sizes` the objectives and the constraints.
    """
    (count, n), q = x.shape, len(sizes) - len(is_equality)
    if len(is_equality) * n > MOST_ENTRIES:
        return Gaps(*np.zeros((2, count)))
    at = evaluate(x.repeat(len(sizes), axis=0), np.tile(np.diag(1 / sizes), (count, 1)))
    values = _scaled(at, sizes)[:: len(sizes)]
    units = np.where(np.minimum(x - region.low, region.high - x) > AT_A_BOUND * units, units, 0)
    jacobians = at.first_gradient.reshape(count, -1, n) * units[:, None]
    jacobians = np.nan_to_num(jacobians, posinf=0, neginf=0)
    multipliers = np.array(
        [_multipliers(*point, is_equality) for point in zip(jacobians, values, counts, strict=True)]
    )
    residuals = np.einsum("pk,pkn->pn", multipliers, jacobians)
    promised = (residuals**2).sum(axis=1)
    steps = np.nan_to_num(units * residuals / promised[:, None])
    trials = region.clip(x[:, None] - PROMISES[:, None] * steps[:, None])
    there = _scaled(evaluate(trials.reshape(-1, n), None), sizes).reshape(count, len(PROMISES), -1)
    changes = there - values[:, None]
    gains = np.minimum(-np.einsum("pk,ptk->pt", multipliers, changes), PROMISES)
    excess = np.where(is_equality, np.abs(there[..., q:]), there[..., q:])
    is_allowed = (excess <= np.where(multipliers[:, None, q:] != 0, DRIFT, 0)).all(axis=2)
    is_allowed &= PROMISES <= np.sqrt(promised)[:, None]
    # A step that only moves along a concave front lowers the Lagrangian too.
    is_allowed &= ((changes[..., :q] < gains[..., None]) | ~counts[:, None]).all(axis=2)
    return Gaps(promised, np.where(is_allowed, gains, 0).max(axis=1, initial=0))


def _scaled(output: LaneOutput, sizes: np.ndarray) -> np.ndarray:
    return np.hstack([output.losses, output.constraint_values]) / sizes


def _multipliers(
    jacobian: np.ndarray, values: np.ndarray, counts: np.ndarray, is_equality: np.ndarray
) -> np.ndarray:
    """The objectives' sum to 1, and an inequality's costs as much as it has room."""
    from scipy.optimize import nnls

    # An equality's multiplier is the difference of two that are not negative.
    q, each = len(counts), np.eye(len(values))
    signs = np.hstack([each[:, :q][:, counts], each[:, q:], -each[:, q:][:, is_equality]])
    room = np.concatenate([np.zeros(q), np.where(is_equality, 0, np.maximum(-values[q:], 0))])
    system = np.vstack([jacobian.T, np.nan_to_num(room), np.arange(len(values)) < q]) @ signs
    try:
        found = signs @ nnls(system, np.arange(len(system)) == len(system) - 1)[0]
    except RuntimeError:
        # It did not end, and multipliers of zero make no claim.
        return 0 * values
    return found / found[:q].sum()
