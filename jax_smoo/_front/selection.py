"""Choosing one lane.

`losses` are the lanes' values with maximised objectives negated, `(lanes, q)`. A lane that does not
count has NaN there.
"""

import numbers
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import numpy.typing as npt

from jax_smoo._base import checks
from jax_smoo._base.types import ObjectiveId
from jax_smoo._front.metrics import nondominated
from jax_smoo._problem.names import by_number, has_labels, in_order

Weights: TypeAlias = ObjectiveId | Mapping[str, float] | Mapping[int, float] | npt.ArrayLike | None
Limit: TypeAlias = float | tuple[float | None, float | None]
Limits: TypeAlias = Mapping[str, Limit] | Mapping[int, float] | Mapping[ObjectiveId, Limit] | None


def normalised(losses: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Returns the losses scaled to 0 at the best and 1 at the worst value of the lanes `among`."""
    low = losses[among].min(axis=0)
    span = np.ptp(losses[among], axis=0)
    return (losses - low) / np.where(span > 0, span, 1)


def _candidates(losses: np.ndarray) -> np.ndarray:
    best = nondominated(losses)
    if not best.any():
        raise ValueError(
            "the front has no feasible lane with finite values, so there is none to choose."
        )
    return best


def pick(
    losses: np.ndarray,
    names: Sequence[str],
    signs: np.ndarray,
    weights: Weights,
    limits: Limits,
    annotations: Mapping[str, np.ndarray],
) -> int:
    """Returns the lane with the least weighted Chebyshev value within the limits."""
    best = _candidates(losses)
    scaled = normalised(losses, best)

    if annotations and limits is not None and has_labels(limits):
        intervals, limits = _split_limits(dict(limits.items()), names, annotations)
        best = nondominated(_allowed(losses, intervals, annotations))
    lanes = np.flatnonzero(_within(losses, best, names, signs, limits))

    terms = scaled[lanes] * _check_weights(weights, names)
    # The largest term, since a sum would never choose a lane on a concave part.
    largest = terms.max(axis=1)
    ranking = np.lexsort((scaled[lanes].sum(axis=1), terms.sum(axis=1), largest))
    return int(lanes[ranking[0]])


def knee(losses: np.ndarray) -> int:
    """Returns the lane where the front bulges most, or without a bulge its most balanced one."""
    best = _candidates(losses)
    lanes = np.flatnonzero(best)
    scaled = normalised(losses, best)[lanes]
    totals = scaled.sum(axis=1)
    ends = np.concatenate([scaled.argmin(axis=0), scaled.argmax(axis=0)])
    bulges = totals.min() < totals[ends].min() - 1e-6
    scores = totals if bulges else scaled.max(axis=1)
    return int(lanes[np.argmin(scores)])


def _split_limits(
    limits: dict[ObjectiveId, Limit], names: Sequence[str], annotations: Mapping[str, np.ndarray]
) -> tuple[dict[str, tuple[float, float]], dict[ObjectiveId, Limit]]:
    """Returns the interval of each annotation that has a limit, and the objectives' limits."""
    for name in limits:
        if isinstance(name, str):
            checks.one_of("a name in limits", name, [*names, *annotations])
    intervals = {name: _interval(name, limits[name]) for name in annotations if name in limits}
    of_objectives = {name: limit for name, limit in limits.items() if name not in intervals}
    return intervals, of_objectives


def _check_weights(weights: Weights, names: Sequence[str]) -> np.ndarray:
    if weights is None:
        return np.ones(len(names))
    given = {weights: 1} if isinstance(weights, str | numbers.Integral) else weights
    vector = np.asarray(in_order("weights", given, names, missing=0))
    if (
        vector.dtype.kind not in "iuf"
        or vector.shape != (len(names),)
        or not (np.isfinite(vector) & (vector >= 0)).all()
        or not vector.any()
    ):
        raise ValueError(
            f"weights must be {len(names)} non-negative numbers that are not all zero, a "
            f"dictionary of them by name, or one objective's name; got {weights!r}."
        )
    return vector / vector.sum()


def _allowed(
    losses: np.ndarray,
    intervals: Mapping[str, tuple[float, float]],
    annotations: Mapping[str, np.ndarray],
) -> np.ndarray:
    """Returns the losses, with NaN for the lanes whose annotations lie outside the intervals."""
    allowed = np.isfinite(losses).all(axis=1)
    for name, (least, largest) in intervals.items():
        column = annotations[name]
        known = column[allowed & ~np.isnan(column)]
        unknown = allowed.sum() - len(known)
        if unknown:
            checks.warn(
                f"{unknown} lane(s) have no value of {name!r}, so its limit rules them out. After "
                f"refine or concatenate, call annotate again."
            )
        allowed &= (least <= column) & (column <= largest)
        if not allowed.any():
            found = f"from {known.min():.6g} to {known.max():.6g}" if len(known) else "no value"
            raise ValueError(
                f"no lane meets the limit {least:.6g} <= {name} <= {largest:.6g}; those left to "
                f"choose from have {found}. Loosen the limits."
            )
    return np.where(allowed[:, None], losses, np.nan)


def _interval(name: str, limit: Limit) -> tuple[float, float]:
    """Returns the least and the largest value that a limit on an annotation allows."""
    is_pair = isinstance(limit, tuple | list) and len(limit) == 2
    least, largest = np.array(limit, object) if is_pair else (None, limit)
    what = f"the limit on {name}"
    example = "0.9, or a pair (least, largest) such as (0.5, None)"
    low = -np.inf if least is None else checks.real_number(what, least, example)
    high = np.inf if is_pair and largest is None else checks.real_number(what, largest, example)
    return low, high


def _within(
    losses: np.ndarray, best: np.ndarray, names: Sequence[str], signs: np.ndarray, limits: Limits
) -> np.ndarray:
    """Returns the mask of the `best` lanes that meet the objectives' limits, if there are any."""
    if limits is None:
        return best
    if not has_labels(limits):
        raise TypeError(
            f"limits must be a dictionary such as {{{names[0]!r}: 0.9}}, got {limits!r}."
        )
    bounds = np.full(len(names), np.inf)
    for k, limit in by_number("limits", limits, names).items():
        if np.ndim(limit) != 0 or np.asarray(limit).dtype.kind not in "iuf" or np.isnan(limit):
            raise ValueError(f"the limit on {names[k]} must be a number, got {limit!r}.")
        bounds[k] = signs[k] * float(limit)

    inside = best & (losses <= bounds).all(axis=1)
    if not inside.any():
        raise ValueError(_unmet_limits(losses, best, names, signs, bounds))
    return inside


def _unmet_limits(
    losses: np.ndarray,
    best: np.ndarray,
    names: Sequence[str],
    signs: np.ndarray,
    bounds: np.ndarray,
) -> str:
    """Returns the message that no lane's losses are within `bounds`, and which comes nearest."""
    span = np.ptp(losses[best], axis=0)
    excess = ((losses[best] - bounds) / np.where(span > 0, span, 1)).max(axis=1)
    nearest = np.flatnonzero(best)[np.argmin(excess)]
    limited = np.flatnonzero(bounds < np.inf).tolist()
    asked = " and ".join(
        f"{names[k]} {'<=' if signs[k] > 0 else '>='} {signs[k] * bounds[k]:.6g}" for k in limited
    )
    reached = " and ".join(f"{names[k]} = {signs[k] * losses[nearest, k]:.6g}" for k in limited)
    return (
        f"no lane meets the limits {asked}; the nearest is lane {nearest}, with {reached}. "
        f"Loosen the limits, or run longer."
    )
