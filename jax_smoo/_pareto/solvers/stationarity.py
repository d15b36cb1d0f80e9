"""Whether points meet the KKT conditions, and how much is left to gain where they do not.

The multipliers are fitted by least squares (Nocedal and Wright, *Numerical
Optimization*, 2006, chapters 12 and 18). What remains of the Lagrangian's gradient is the
residual. Its length alone proves nothing, as it stays large at a kink, and is in arbitrary units.
So the measure is how far the Lagrangian really falls along it, as a share of the front's range.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from jax_smoo._base.trees import take
from jax_smoo._pareto import spreading
from jax_smoo._pareto.archive import Archive, Points
from jax_smoo._pareto.region import Region
from jax_smoo._pareto.solvers.interface import Context, Evidence, Stall
from jax_smoo._pareto.solvers.rounds import LaneOutput
from jax_smoo._pareto.subproblems import LEAST_WEIGHT
from jax_smoo._problem.weights import shares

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
# With more entries in that system of least squares, the test is left out.
MOST_ENTRIES = 10**6
# A point's normal is wrong if this share of the weighted gradients is left of their sum, and other
# weights leave so many times less. With more constraints, finding that out takes too long.
LEFT_OVER, FAR_LESS, MOST_CONSTRAINTS = 0.05, 10, 20


def tested(archive: Archive) -> Points:
    """The end of each objective, and then points from all over the front."""
    places = np.linspace(0, len(archive), POINTS + 2)[1:-1].astype(int)
    inner = archive.normalised[:, 0].argsort()[places]
    return take(archive.points, np.append(spreading.ends(archive.normalised), inner))


def evidence(
    evaluate: Evaluate,
    units_for: Callable[[np.ndarray], np.ndarray],
    points: Points,
    span: np.ndarray,
    is_equality: np.ndarray,
    context: Context,
) -> Evidence | None:
    """Of the `tested` points. An end is to be stationary for its own objective alone.

    `units_for` gives the scale of each parameter under rows of weights.
    """
    q, span = len(span), np.maximum(span, LEAST_SPAN * context.scales.first_losses)
    if len(is_equality) * (len(is_equality) + points.x.shape[1]) > MOST_ENTRIES:
        return None
    counts = np.vstack([np.eye(q), np.ones((POINTS, q))]) > 0
    units = units_for(shares(counts * points.normal * span) / span)
    sizes = np.concatenate([span, context.scales.constraints])
    promised, gained = _gaps(evaluate, points.x, counts, units, sizes, is_equality, context.region)
    if (gap := np.median(gained[q:])) > LARGEST_GAP:
        return Evidence(Stall.NOT_STATIONARY, gap)
    for stall, at_ends in ((Stall.SHORT_END, gained[:q]), (Stall.KINK, promised[:q])):
        if at_ends.max() > LARGEST_AT_AN_END:
            return Evidence(stall, int(at_ends.argmax()))
    return None


def fitted_normals(
    evaluate: Evaluate,
    points: Points,
    units: np.ndarray,
    sizes: np.ndarray,
    is_equality: np.ndarray,
    region: Region,
) -> np.ndarray:
    """The points' normals, with those replaced that the gradients clearly contradict.

    A start that happens to lie on the front has only a guess for one, and so has a lane that could
    not improve on its first point.
    """
    q = points.normal.shape[1]
    values, _, jacobians = _linearised(evaluate, points.x, units, sizes, region)
    counts = np.ones(q, bool)
    fitted = np.array(
        [_multipliers(*at, counts, is_equality) for at in zip(jacobians, values, strict=True)]
    )
    reported = np.hstack([shares(points.normal * sizes[:q]), fitted[:, q:]])
    left, least = (
        np.linalg.norm(np.einsum("pk,pkn->pn", multipliers, jacobians), axis=1)
        for multipliers in (reported, fitted)
    )
    whole = (np.abs(reported) * np.linalg.norm(jacobians, axis=2)).sum(axis=1)
    is_wrong = (left > LEFT_OVER * whole) & (left > FAR_LESS * least)
    normals = np.maximum(fitted[:, :q], LEAST_WEIGHT) / sizes[:q]
    return np.where(is_wrong[:, None], normals, points.normal)


def _linearised(
    evaluate: Evaluate, x: np.ndarray, units: np.ndarray, sizes: np.ndarray, region: Region
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """At each point: the scaled values, the units with 0 at a bound, and the Jacobian in those."""
    count, n = x.shape
    at = evaluate(x.repeat(len(sizes), axis=0), np.tile(np.diag(1 / sizes), (count, 1)))
    values = _scaled(at, sizes)[:: len(sizes)]
    units = np.where(np.minimum(x - region.low, region.high - x) > AT_A_BOUND * units, units, 0)
    jacobians = at.first_gradient.reshape(count, -1, n) * units[:, None]
    return values, units, np.nan_to_num(jacobians, posinf=0, neginf=0)


def _gaps(
    evaluate: Evaluate, x: np.ndarray, counts: np.ndarray, units: np.ndarray, sizes: np.ndarray,
    is_equality: np.ndarray, region: Region,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """For each point: what its residual promises for a step of one unit, and what a step gains."""
    (count, n), q = x.shape, counts.shape[1]
    values, units, jacobians = _linearised(evaluate, x, units, sizes, region)
    multipliers = np.array(
        [_multipliers(*point, is_equality) for point in zip(jacobians, values, counts, strict=True)]
    )
    residuals = np.einsum("pk,pkn->pn", multipliers, jacobians)
    promised = (residuals**2).sum(axis=1)
    steps = np.nan_to_num(units * residuals / promised[:, None])
    trials = region.clip(x[:, None] - PROMISES[:, None] * steps[:, None])
    there = _scaled(evaluate(trials.reshape(-1, n), None), sizes).reshape(count, len(PROMISES), -1)
    changes = there - values[:, None]
    # Every objective must fall, or the step only moves along the front.
    rises = np.where(counts[:, None], changes[..., :q], -np.inf).max(axis=2)
    gains = np.minimum(
        -rises - np.einsum("pk,ptk->pt", multipliers[:, q:], changes[..., q:]), PROMISES
    )
    excess = np.where(is_equality, np.abs(there[..., q:]), there[..., q:])
    is_allowed = (excess <= np.where(multipliers[:, None, q:] != 0, DRIFT, 0)).all(axis=2)
    is_allowed &= (np.sqrt(promised)[:, None] >= PROMISES) & np.isfinite(gains)
    return promised, np.where(is_allowed, gains, 0).max(axis=1, initial=0)


def _scaled(output: LaneOutput, sizes: np.ndarray) -> np.ndarray:
    return np.hstack([output.losses, output.constraint_values]) / sizes


def _multipliers(
    jacobian: np.ndarray, values: np.ndarray, counts: np.ndarray, is_equality: np.ndarray
) -> np.ndarray:
    """The objectives' sum to 1, and an inequality's costs as much as it has room.

    Those that come out with the wrong sign are dropped. That is not always the best fit, but gains
    are tried out in any case, and importing SciPy's would add a third to a small first call.
    """
    q, found = len(counts), np.zeros(len(values))
    room = np.append(np.zeros(q), np.where(is_equality, 0, np.nan_to_num(-values[q:]).clip(0)))
    system = np.vstack([jacobian.T, np.diag(room), np.arange(len(values)) < q])
    is_used, is_signed = np.append(counts, room[q:] < 1), np.append(np.ones(q, bool), ~is_equality)
    while is_used.any():
        found = np.zeros(len(values))
        found[is_used] = np.linalg.lstsq(
            system[:, is_used], np.arange(len(system)) == len(system) - 1
        )[0]
        if not (is_wrong := is_signed & (found < 0)).any():
            break
        is_used &= ~is_wrong
    return found / found[:q].sum()
