"""Whether points meet the KKT conditions, and how much is left to gain where they do not.

The multipliers are fitted by least squares (Nocedal and Wright, *Numerical
Optimization*, 2006, chapters 12 and 18). What remains of the Lagrangian's gradient is the
residual. Its length alone proves nothing, as it stays large at a kink, and is in arbitrary units.
So the measure is how far the Lagrangian really falls along it, as a share of the front's range.

Shapes are given for p points, n parameters, q objectives and c constraints. Throughout, `units`
(p, n) is the scale of each parameter, and `sizes` (q + c,) that of each objective and constraint.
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
POINTS = 5
LARGEST_GAP = 2e-3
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
# weights leave so many times less.
LEFT_OVER = 0.05
FAR_LESS = 10
# With more constraints, finding that out takes too long.
MOST_CONSTRAINTS = 20


def tested(archive: Archive) -> Points:
    """Returns the end of each objective, and then points from all over the front."""
    places = np.linspace(0, len(archive), POINTS + 2)[1:-1].astype(int)
    inner = archive.normalised[:, 0].argsort()[places]
    ends = spreading.ends(archive.normalised)
    return take(archive.points, np.append(ends, inner))


def evidence(
    evaluate: Evaluate,
    units_for: Callable[[np.ndarray], np.ndarray],
    points: Points,
    span: np.ndarray,
    is_equality: np.ndarray,
    context: Context,
) -> Evidence | None:
    """Returns the evidence that the `tested` points are not stationary, if there is any.

    An end is to be stationary for its own objective alone. `span` (q,) is the front's range, and
    `units_for` gives the scale of each parameter under rows of weights.
    """
    q = len(span)
    c = len(is_equality)
    n = points.x.shape[1]
    span = np.maximum(span, LEAST_SPAN * context.scales.first_losses)
    if c * (c + n) > MOST_ENTRIES:
        return None

    is_counted = np.vstack([np.eye(q, dtype=bool), np.ones((POINTS, q), bool)])
    weights = shares(is_counted * points.normal * span) / span
    units = units_for(weights)
    sizes = np.concatenate([span, context.scales.constraints])
    promised, gained = _gaps(
        evaluate, points.x, is_counted, units, sizes, is_equality, context.region
    )

    gap = np.median(gained[q:])
    if gap > LARGEST_GAP:
        return Evidence(Stall.NOT_STATIONARY, gap)
    if gained[:q].max() > LARGEST_AT_AN_END:
        return Evidence(Stall.SHORT_END, int(gained[:q].argmax()))
    if promised[:q].max() > LARGEST_AT_AN_END:
        return Evidence(Stall.KINK, int(promised[:q].argmax()))
    return None


def fitted_normals(
    evaluate: Evaluate,
    points: Points,
    units: np.ndarray,
    sizes: np.ndarray,
    is_equality: np.ndarray,
    region: Region,
) -> np.ndarray:
    """Returns the points' normals (p, q), replacing those that the gradients clearly contradict.

    A start that happens to lie on the front has only a guess for one, and so has a lane that could
    not improve on its first point.
    """
    q = points.normal.shape[1]
    values, _, jacobians = _linearised(evaluate, points.x, units, sizes, region)
    is_counted = np.ones((len(points.x), q), bool)
    fitted = _multipliers(jacobians, values, is_counted, is_equality)
    reported_weights = shares(points.normal * sizes[:q])
    reported = np.hstack([reported_weights, fitted[:, q:]])

    left = np.linalg.norm(_residuals(reported, jacobians), axis=1)
    least = np.linalg.norm(_residuals(fitted, jacobians), axis=1)
    gradient_norms = np.linalg.norm(jacobians, axis=2)
    whole = (np.abs(reported) * gradient_norms).sum(axis=1)
    is_wrong = (left > LEFT_OVER * whole) & (left > FAR_LESS * least)

    normals = np.maximum(fitted[:, :q], LEAST_WEIGHT) / sizes[:q]
    return np.where(is_wrong[:, None], normals, points.normal)


def _linearised(
    evaluate: Evaluate, x: np.ndarray, units: np.ndarray, sizes: np.ndarray, region: Region
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns the scaled values, the units with 0 at a bound, and the Jacobians in those units.

    Their shapes are (p, q + c), (p, n) and (p, q + c, n).
    """
    p, n = x.shape
    outputs = len(sizes)
    each_alone = np.tile(np.diag(1 / sizes), (p, 1))
    found = evaluate(x.repeat(outputs, axis=0), each_alone)
    values = _scaled(found, sizes)[::outputs]

    to_a_bound = np.minimum(x - region.low, region.high - x)
    units = np.where(to_a_bound > AT_A_BOUND * units, units, 0)
    jacobians = found.first_gradient.reshape(p, -1, n) * units[:, None]
    return values, units, np.nan_to_num(jacobians, posinf=0, neginf=0)


def _gaps(
    evaluate: Evaluate,
    x: np.ndarray,
    is_counted: np.ndarray,
    units: np.ndarray,
    sizes: np.ndarray,
    is_equality: np.ndarray,
    region: Region,
) -> tuple[np.ndarray, np.ndarray]:
    """Returns what each point's residual promises for a step of one unit, and what a step gains.

    Both have shape (p,). `is_counted` (p, q) says which objectives a point is to be stationary for.
    """
    p, n = x.shape
    q = is_counted.shape[1]
    values, units, jacobians = _linearised(evaluate, x, units, sizes, region)
    multipliers = _multipliers(jacobians, values, is_counted, is_equality)
    residuals = _residuals(multipliers, jacobians)
    promised = (residuals**2).sum(axis=1)

    steps = np.nan_to_num(units * residuals / promised[:, None])
    trials = region.clip(x[:, None] - PROMISES[:, None] * steps[:, None])
    found = evaluate(trials.reshape(-1, n), None)
    trial_values = _scaled(found, sizes).reshape(p, len(PROMISES), -1)
    gains = _gains(trial_values - values[:, None], multipliers, is_counted)

    is_feasible = _is_feasible(trial_values[..., q:], multipliers[:, q:], is_equality)
    is_within_a_unit = np.sqrt(promised)[:, None] >= PROMISES
    is_allowed = is_feasible & is_within_a_unit & np.isfinite(gains)
    gained = np.where(is_allowed, gains, 0).max(axis=1, initial=0)
    return promised, gained


def _gains(changes: np.ndarray, multipliers: np.ndarray, is_counted: np.ndarray) -> np.ndarray:
    """Returns what each trial gains (p, trials), up to what it promised.

    `changes` (p, trials, q + c) are those of the scaled values.
    """
    q = is_counted.shape[1]
    # Every objective must fall, or the step only moves along the front.
    rises = np.where(is_counted[:, None], changes[..., :q], -np.inf).max(axis=2)
    paid = np.einsum("pk,ptk->pt", multipliers[:, q:], changes[..., q:])
    return np.minimum(-rises - paid, PROMISES)


def _is_feasible(
    values: np.ndarray, multipliers: np.ndarray, is_equality: np.ndarray
) -> np.ndarray:
    """Returns whether each trial's scaled constraint values (p, trials, c) are close enough.

    Only a constraint with one of the `multipliers` (p, c) to pay for it may be broken at all.
    """
    excess = np.where(is_equality, np.abs(values), values)
    tolerance = np.where(multipliers[:, None] != 0, DRIFT, 0)
    return np.all(excess <= tolerance, axis=2)


def _scaled(output: LaneOutput, sizes: np.ndarray) -> np.ndarray:
    return np.hstack([output.losses, output.constraint_values]) / sizes


def _residuals(multipliers: np.ndarray, jacobians: np.ndarray) -> np.ndarray:
    """Returns the Lagrangian's gradient (p, n) at each point."""
    return np.einsum("pk,pkn->pn", multipliers, jacobians)


def _multipliers(
    jacobians: np.ndarray, values: np.ndarray, is_counted: np.ndarray, is_equality: np.ndarray
) -> np.ndarray:
    """Returns the multipliers (p, q + c) that are fitted at each point."""
    points = zip(jacobians, values, is_counted, strict=True)
    return np.array([_multipliers_at(*point, is_equality) for point in points])


def _multipliers_at(
    jacobian: np.ndarray, values: np.ndarray, is_counted: np.ndarray, is_equality: np.ndarray
) -> np.ndarray:
    """Returns the multipliers (q + c,) that leave the least residual at one point.

    Those of the objectives sum to 1, and that of an inequality costs as much as it has room. Those
    that come out with the wrong sign are dropped. That is not always the best fit, but gains are
    tried out in any case, and importing SciPy's would add a third to a small first call.
    """
    q = len(is_counted)
    slack = np.nan_to_num(-values[q:]).clip(0)
    room = np.append(np.zeros(q), np.where(is_equality, 0, slack))
    is_objective = np.arange(len(values)) < q
    system = np.vstack([jacobian.T, np.diag(room), is_objective])
    target = np.zeros(len(system))
    target[-1] = 1

    is_used = np.append(is_counted, room[q:] < 1)
    is_signed = np.append(np.ones(q, bool), ~is_equality)
    found = np.zeros(len(values))
    while is_used.any():
        found = np.zeros(len(values))
        found[is_used] = np.linalg.lstsq(system[:, is_used], target)[0]
        is_wrong = is_signed & (found < 0)
        if not is_wrong.any():
            break
        is_used &= ~is_wrong
    return found / found[:q].sum()
