"""Choosing one lane. `losses` are the lanes' values with maximised objectives negated."""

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
    """0 at the best and 1 at the worst value of the lanes `among`."""
    low, span = losses[among].min(axis=0), np.ptp(losses[among], axis=0)
    return (losses - low) / np.where(span > 0, span, 1)


def _candidates(losses: np.ndarray) -> np.ndarray:
    best = nondominated(losses)
    if not best.any():
        raise ValueError(
            "the front has no feasible lane with finite values, so there is none to choose."
        )
    return best


def pick(
    losses: np.ndarray, names: Sequence[str], signs: np.ndarray, weights: Weights, limits: Limits,
    annotations: Mapping[str, np.ndarray],
) -> int:  # fmt: skip
    best = _candidates(losses)
    z = normalised(losses, best)
    if annotations and limits is not None and has_labels(limits):
        given = dict[ObjectiveId, Limit](limits.items())
        for name in (name for name in given if isinstance(name, str)):
            checks.one_of("a name in limits", name, [*names, *annotations])
        intervals = {n: _interval(n, given.pop(n)) for n in annotations if n in given}
        best, limits = nondominated(_allowed(losses, intervals, annotations)), given
    lanes = np.flatnonzero(_within(losses, best, names, signs, limits))
    terms = z[lanes] * _check_weights(weights, names)
    # The largest term, since a sum would never choose a lane on a concave part.
    return int(lanes[np.lexsort((z[lanes].sum(axis=1), terms.sum(axis=1), terms.max(axis=1)))[0]])


def knee(losses: np.ndarray) -> int:
    best = _candidates(losses)
    lanes = np.flatnonzero(best)
    z = normalised(losses, best)[lanes]
    totals = z.sum(axis=1)
    ends = np.concatenate([z.argmin(axis=0), z.argmax(axis=0)])
    bulges = totals.min() < totals[ends].min() - 1e-6
    return int(lanes[np.argmin(totals if bulges else z.max(axis=1))])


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
    """With NaN for the lanes whose annotations lie outside the intervals."""
    allowed = np.isfinite(losses).all(axis=1)
    for name, (least, largest) in intervals.items():
        column = annotations[name]
        known = column[allowed & ~np.isnan(column)]
        if unknown := allowed.sum() - len(known):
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
    is_pair = isinstance(limit, tuple | list) and len(limit) == 2
    least, largest = np.array(limit, object) if is_pair else (None, limit)
    what, example = f"the limit on {name}", "0.9, or a pair (least, largest) such as (0.5, None)"
    return (
        -np.inf if least is None else checks.real_number(what, least, example),
        np.inf if is_pair and largest is None else checks.real_number(what, largest, example),
    )


def _within(
    losses: np.ndarray, best: np.ndarray, names: Sequence[str], signs: np.ndarray, limits: Limits
) -> np.ndarray:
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
    if (inside := best & (losses <= bounds).all(axis=1)).any():
        return inside
    span = np.ptp(losses[best], axis=0)
    excess = ((losses[best] - bounds) / np.where(span > 0, span, 1)).max(axis=1)
    nearest = np.flatnonzero(best)[np.argmin(excess)]
    limited = np.flatnonzero(bounds < np.inf).tolist()
    asked = " and ".join(
        f"{names[k]} {'<=' if signs[k] > 0 else '>='} {signs[k] * bounds[k]:.6g}" for k in limited
    )
    reached = " and ".join(f"{names[k]} = {signs[k] * losses[nearest, k]:.6g}" for k in limited)
    raise ValueError(
        f"no lane meets the limits {asked}; the nearest is lane {nearest}, with {reached}. "
        f"Loosen the limits, or run longer."
    )
