"""Choosing one lane.

`losses` are the lanes' values with maximised ones negated, `(lanes, columns)`. A lane that does not
count has NaN there.
"""

import numbers
from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import numpy.typing as npt

from jax_smoo._base import checks
from jax_smoo._base.types import ObjectiveId
from jax_smoo._front import ranges
from jax_smoo._front.measures import Measures
from jax_smoo._front.metrics import nondominated
from jax_smoo._front.ranges import Limits, Range
from jax_smoo._problem.names import in_order

if TYPE_CHECKING:
    from jax_smoo._front.front import Front

Weights: TypeAlias = ObjectiveId | Mapping[str, float] | Mapping[int, float] | npt.ArrayLike | None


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


def pick(front: "Front", weights: Weights, limits: Limits, confidence: float | None) -> int:
    """Returns the lane with the least weighted Chebyshev value within the limits."""
    measures = Measures.of(front)
    shares = _check_weights(weights, measures)
    allowed_ranges = ranges.check_limits(limits, measures)

    # An annotation with a weight is judged as one more objective.
    is_judged = (np.arange(len(shares)) < measures.objectives) | (shares > 0)
    judged = np.flatnonzero(is_judged)
    allowed = _with_values(measures, judged[measures.objectives :].tolist(), measures.counts)
    losses = measures.losses(judged)
    scaled = normalised(losses, _candidates(losses))

    allowed = _within_annotations(measures, allowed_ranges, allowed)
    if confidence is None:
        allowed = _within_objectives(measures, allowed_ranges, allowed)
    else:
        from jax_smoo._front import confidence as testing  # SciPy is slow to import.

        confidence = testing.check_confidence(confidence)
        allowed = testing.qualifying(front, measures, allowed_ranges, allowed, confidence)
    lanes = np.flatnonzero(nondominated(np.where(allowed[:, None], losses, np.nan)))

    terms = scaled[lanes] * shares[judged]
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


def _check_weights(weights: Weights, measures: Measures) -> np.ndarray:
    """Returns a share for each measure. Only by its name does an annotation get one."""
    names = measures.names[: measures.objectives]
    given: object = {weights: 1} if isinstance(weights, str | numbers.Integral) else weights
    of_annotations: list[object] = [0] * len(measures.annotations)
    if isinstance(given, Mapping) and measures.annotations:
        entries: dict[ObjectiveId, object] = dict(given.items())
        for name in entries:
            if isinstance(name, str):
                checks.one_of("a name in weights", name, measures.names)
        of_annotations = [entries.pop(name, 0) for name in measures.annotations]
        given = entries

    in_turn = np.ones(len(names)) if given is None else in_order("weights", given, names, missing=0)
    vector = np.asarray(in_turn)
    if vector.shape == (len(names),):
        vector = np.array([*vector.tolist(), *of_annotations])
    if (
        vector.dtype.kind not in "iuf"
        or np.shape(in_turn) != (len(names),)
        or not (np.isfinite(vector) & (vector >= 0)).all()
        or not vector.any()
    ):
        raise ValueError(
            f"weights must be {len(names)} non-negative numbers that are not all zero, a "
            f"dictionary of them by name, or one objective's name; got {weights!r}."
        )
    return vector / vector.sum()


def _with_values(measures: Measures, annotations: list[int], among: np.ndarray) -> np.ndarray:
    """Returns the mask of the lanes `among` that have these annotations, and warns of others."""
    for column in annotations:
        name = measures.names[column]
        is_unknown = among & np.isnan(measures.values[:, column])
        if is_unknown.any():
            checks.warn(
                f"{is_unknown.sum()} lane(s) have no value of {name!r}, which rules them out. "
                f"After refine or concatenate, call annotate again."
            )
        among = among & ~is_unknown
    return among


def _within_annotations(measures: Measures, limits: list[Range], among: np.ndarray) -> np.ndarray:
    """Returns the mask of the lanes `among` that meet the limits on annotations, or raises."""
    for limit in limits:
        if limit.column < measures.objectives:
            continue
        among = _with_values(measures, [limit.column], among)
        known = measures.values[among, limit.column]
        among = among & limit.holds(measures.values[:, limit.column])
        if not among.any():
            found = f"from {known.min():.6g} to {known.max():.6g}" if len(known) else "no value"
            raise ValueError(
                f"no lane meets the limit {limit}; those left to choose from have {found}. "
                f"Loosen the limits."
            )
    return among


def _within_objectives(measures: Measures, limits: list[Range], among: np.ndarray) -> np.ndarray:
    """Returns the mask of the lanes `among` that meet the limits on objectives, or raises."""
    limits = [limit for limit in limits if limit.column < measures.objectives]
    is_inside = among.copy()
    for limit in limits:
        is_inside &= limit.holds(measures.values[:, limit.column])
    if not is_inside.any():
        best = nondominated(np.where(among[:, None], measures.losses_of_objectives, np.nan))
        excess = ranges.excess(limits, measures, best)
        nearest = int(np.argmin(np.where(among, excess, np.inf)))
        raise ValueError(
            f"no lane meets the limits {ranges.in_words(limits)}; the nearest is lane {nearest}, "
            f"with {ranges.reached(limits, measures, nearest)}. Loosen the limits, or run longer."
        )
    return is_inside
