"""Optimality gaps: by how much another point beats a lane, as a share of the front's extent."""

import math
from typing import NamedTuple

import numpy as np

from jax_smoo._front.metrics import nondominated

# Entries of the table of lanes against points that are held at once.
TABLE_SIZE = 2**20
# Of a larger front, this many lanes stand for the rest as rivals.
MAX_RIVALS = 512
# A range is none if it is below this share of the fall from the start, or so many rounding errors.
NO_RANGE, ROUNDINGS = 1e-7, 10
# The extent of a front that is one point is at least this share of its values.
LEAST_EXTENT = 0.1
# A loss is nearly zero below this number and this share of its start. The share alone would also
# take in a squared error that began far away, and has a floor well above zero.
NEARLY_ZERO = 0.02
# A lane that ends within this share of the extent inside a limit has used it up. Under noise it
# aims a little inside on purpose.
AT_THE_LIMIT = 0.02


class LaneValues(NamedTuple):
    """The losses of a front's finite lanes, and what each lane was meant to minimise."""

    # (lanes, q)
    losses: np.ndarray
    # (lanes, q): on the objectives in their own units.
    weights: np.ndarray
    # Whether a lane is meant to minimise its weighted sum, or just to be non-dominated.
    is_sum: bool
    # The losses' relative rounding error.
    precision: float
    # As `Lane.limits`, (lanes, q). Such a lane minimises the weighted sum of the other losses.
    limits: np.ndarray | None = None

    def take(self, lanes: np.ndarray | slice) -> "LaneValues":
        limits = None if self.limits is None else self.limits[lanes]
        return self._replace(losses=self.losses[lanes], weights=self.weights[lanes], limits=limits)

    def to_beat(self, span: np.ndarray) -> np.ndarray:
        """Returns the `(lanes, q)` losses that a better point has to be below.

        They are the lane's own, but a loss with room below its limit may rise.
        """
        if self.limits is None:
            return self.losses
        # An infinite limit leaves more room than any gap could use.
        allowed = np.minimum(self.limits - AT_THE_LIMIT * span, self.losses + span / NO_RANGE)
        return np.fmax(self.losses, allowed)

    def gaps(self, points: np.ndarray, span: np.ndarray) -> np.ndarray:
        """Returns each lane's gap to its own row of `points`, in units of the `(q,)` extent."""
        return np.maximum(self._table(points[:, None], span)[:, 0], 0)

    def best_of(self, points: np.ndarray, span: np.ndarray) -> np.ndarray:
        """Returns for each lane the row of `points` that beats it by most, or else its own."""
        points = np.concatenate([points[nondominated(points)], self.losses[:1]])
        best = self.losses.copy()
        at_once = max(1, TABLE_SIZE // points.size)
        for first in range(0, len(best), at_once):
            part = slice(first, first + at_once)
            gaps = self.take(part)._table(points[None], span)
            is_beaten = gaps.max(axis=1)[:, None] > 0
            best[part] = np.where(is_beaten, points[gaps.argmax(axis=1)], best[part])
        return best

    @property
    def rivals(self) -> np.ndarray:
        """The losses of at most `MAX_RIVALS` lanes, taken at even intervals."""
        stride = math.ceil(len(self.losses) / MAX_RIVALS)
        return self.losses[::stride]

    def have_vanished(self, start: np.ndarray) -> bool:
        """Returns whether every loss that has weight has fallen to nearly zero."""
        is_small = (self.losses >= 0) & (self.losses < NEARLY_ZERO * np.minimum(1, start))
        is_balanced = (self.weights > 0).all(axis=1)
        return bool(is_balanced.any() and is_small[self.weights > 0].all())

    def extent(self, best: np.ndarray, start: np.ndarray, unsure: np.ndarray) -> np.ndarray:
        """Returns each objective's range over `best`, the best point known for each lane.

        A range within `unsure` is none: the objectives do not conflict there, or there is one
        lane. Gaps are then measured by how far the loss fell from its value at the start.
        """
        # A lane may leave an objective without weight anywhere, which shows no conflict.
        has_weight = (self.weights > 0) | ~self.weights.any(axis=0)
        low = np.where(has_weight, best, np.inf).min(axis=0)
        high = np.where(has_weight, best, -np.inf).max(axis=0)
        whole_range = np.ptp(best, axis=0)
        weighted_range = np.where(has_weight.sum(axis=0) > 1, high - low, whole_range)

        fall = np.nan_to_num(np.abs(start - best), posinf=0).max(axis=0)
        size = np.abs(best).max(axis=0)
        negligible = unsure + NO_RANGE * fall + ROUNDINGS * self.precision * size
        is_point = weighted_range <= negligible
        span = np.where(is_point, np.maximum(fall, LEAST_EXTENT * size), whole_range)
        return np.where(span > 0, span, 1)

    def _table(self, others: np.ndarray, span: np.ndarray) -> np.ndarray:
        """Returns the `(lanes, points)` gaps to `others`, of shape `(lanes or 1, points, q)`."""
        rounded_down = self.to_beat(span) - self.precision * np.abs(self.losses)
        fall = rounded_down[:, None] - others
        if self.limits is not None:
            is_minimised = np.isnan(self.limits)
            weights = np.where(is_minimised, self.weights, 0)
            gain = np.einsum("lpk,lk->lp", fall, weights) / (weights @ span)[:, None]
            room = np.where(is_minimised[:, None], np.inf, fall / span).min(axis=2)
            return np.minimum(gain, room)
        if self.is_sum:
            weighted_fall = np.einsum("lpk,lk->lp", fall, self.weights)
            return weighted_fall / (self.weights @ span)[:, None]
        return np.where(self.weights[:, None] > 0, fall / span, np.inf).min(axis=2)
