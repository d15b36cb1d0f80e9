"""How strongly the rows at hand say that each lane meets its limits on new rows.

A *score* is in units of the standard normal distribution: a lane that truly lies at its limit
scores over 1.645 one time in twenty.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from jax_smoo._front.bootstrap import Bootstrap
from jax_smoo._front.measures import Measures
from jax_smoo._front.ranges import Range

# Beyond this a score is as good as certain.
SURE = 30.0
# The size of an event that a lane never showed is judged by so many of the nearest lanes that did.
WITNESSES = 5
# If the lanes' events differ in size by more than this factor, which noise does not explain, each
# lane is measured on rows of its own, as a precision is. Then none can speak for another.
MOST_DISAGREEMENT = 2.5


class _Side(NamedTuple):
    """One end of a range. Its arrays are by lane, with signs so that less is safer."""

    # How far within the limit a lane's value lies.
    room: np.ndarray
    # The variance that a lane's value would have if it lay at the limit. Its own will not do: a
    # lucky count of rare events has a small error too. 0 if all resamples gave it one value.
    variance: np.ndarray
    # For such a lane, how far one event would move its value; 0 if no row can, NaN if unknown.
    event_size: np.ndarray
    deviations: np.ndarray
    rows: np.ndarray

    @property
    def is_testable(self) -> np.ndarray:
        return ~np.isnan(self.variance + self.event_size)

    def scores(self, factor: float) -> np.ndarray:
        """Returns the scores, were the same values found on `factor` times as many rows."""
        resamples = self.deviations.shape[1]
        with np.errstate(all="ignore"):
            errors_within = self.room / np.sqrt(self.variance / factor)
            # The error is itself an estimate, from so many resamples.
            seen = -special.ndtri(special.stdtr(resamples - 1, -errors_within))
            # By Poisson's law, a lane at the limit shows no event with probability exp(-expected).
            expected = factor * np.maximum(self.room, 0) / self.event_size
            unseen = -special.ndtri_exp(-expected)

        exact = np.where(self.room >= 0, SURE, -SURE)
        kinds = [self.variance > 0, self.event_size > 0, self.event_size + self.variance == 0]
        scores = np.select(kinds, [seen, unseen, exact], default=-SURE)
        return np.clip(np.nan_to_num(scores, nan=-SURE), -SURE, SURE)


class LimitEvidence:
    """The evidence of the lanes with these numbers. A lane is as sure as its least sure limit."""

    def __init__(
        self, measures: Measures, bootstrap: Bootstrap, limits: list[Range], lanes: np.ndarray
    ) -> None:
        self._sides = [
            _side(measures, bootstrap, lanes, limit.column, sign, bound)
            for limit in limits
            for sign, bound in ((-1, limit.least), (1, limit.largest))
            if np.isfinite(bound)
        ]
        by_side = np.stack([side.scores(1) for side in self._sides])
        self.scores: np.ndarray = by_side.min(axis=0)
        self._weakest = by_side.argmin(axis=0), np.arange(len(lanes))

    @property
    def is_untestable(self) -> np.ndarray:
        """A mask of the lanes that seem within a limit, but have no error to be tested by."""
        return np.any([~side.is_testable & (side.room >= 0) for side in self._sides], axis=0)

    def scores_with(self, factor: float) -> np.ndarray:
        """Returns the scores, were the same values found on `factor` times as many rows."""
        return np.min([side.scores(factor) for side in self._sides], axis=0)

    @property
    def rows(self) -> np.ndarray:
        """The rows behind each lane's least sure limit."""
        return np.stack([side.rows for side in self._sides])[self._weakest]

    @property
    def directions(self) -> np.ndarray:
        """Rows of length 1 or 0 whose products are the correlations of the lanes' scores."""
        deviations = np.stack([side.deviations for side in self._sides])[self._weakest]
        lengths = np.linalg.norm(deviations, axis=1, keepdims=True)
        return deviations / np.where(lengths > 0, lengths, 1)


def _side(
    measures: Measures,
    bootstrap: Bootstrap,
    lanes: np.ndarray,
    column: int,
    sign: int,
    bound: float,
) -> _Side:
    values = measures.values[lanes, column]
    variance = measures.errors[lanes, column] ** 2
    varies = variance > 0
    rows = bootstrap.rows[lanes, column]
    deviations = sign * bootstrap.deviations[lanes, :, column].astype(float)
    deviations[~varies] = 0

    room = sign * (bound - values)
    event_size = np.where(variance == 0, _event_sizes(values, variance, rows), 0)
    return _Side(room, _at_limit(room, variance, deviations), event_size, deviations, rows)


def _at_limit(room: np.ndarray, variance: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """Returns the variance that each lane would have at the limit, which is at least its own."""
    # The slope of a variance in its mean is the third cumulant over the second. For a count of
    # events that is the size of one.
    slope = (deviations**3).mean(axis=1) / np.where(variance > 0, variance, 1)
    extrapolated = variance + np.maximum(slope, 0) * np.maximum(room, 0)

    # That overshoots for a size such as |gap| near 0. Lanes that do lie at the limit know better.
    is_at_limit = room**2 < variance
    if not is_at_limit.any():
        return extrapolated
    at_limit = np.median(variance[is_at_limit])
    # They tell nothing about a lane that varies more than they do, as it rests on fewer rows.
    return np.where(variance <= at_limit, np.minimum(at_limit, extrapolated), extrapolated)


def _event_sizes(values: np.ndarray, variance: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Returns how far one event would move the value of a lane that is alike on all resamples.

    That is 0 for a measure that does not depend on the rows, such as the size of a model.
    """
    varies = variance > 0
    is_still = variance == 0
    if not varies.any():
        is_of_the_lane = len(np.unique(values[is_still])) > 1 and not _are_ends(values[is_still])
        # With nothing to go by, the value is taken for a share of all rows, or for a percentage.
        return np.zeros(len(values)) if is_of_the_lane else np.maximum(np.abs(values), 1) / rows

    sizes = np.zeros(len(values))
    for value in np.unique(values[is_still]):
        distances = np.abs(values[varies] - value)
        sizes[values == value] = _agreed_size(distances, variance[varies])
    return sizes


def _agreed_size(distances: np.ndarray, variance: np.ndarray) -> float:
    """Returns the size of an event, from lanes whose events add up to `distances`; or NaN."""
    # A share p of n rows has the variance p (1 - p) / n, and so has a percentage in its own units.
    whole = next((end for end in (1, 100) if distances.max() < end), np.inf)
    with np.errstate(divide="ignore"):
        sizes = variance / (distances * (1 - distances / whole))
    if sizes.max() > MOST_DISAGREEMENT * sizes.min():
        return np.nan
    return float(np.median(sizes[np.argsort(distances)[:WITNESSES]]))


def _are_ends(values: np.ndarray) -> bool:
    """Returns whether they could be shares that are all or nothing."""
    return bool(np.isin(values, (0, 1)).all())
