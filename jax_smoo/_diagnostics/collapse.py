"""Finding that lanes, though each is right, have missed all of the front between its ends."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jax_smoo._diagnostics.gaps import LaneValues
from jax_smoo._diagnostics.lbfgs import Trajectory
from jax_smoo._front.metrics import nondominated

# A front lacks its middle if no lane is as balanced as the middle of a flat front, and a point is
# found whose worst objective is lower than theirs by this share of its range.
HOLE = 0.2
# That is asked only of a sweep that gives each objective this share of the weight in some lane.
NEAR_AN_END = 0.6
# Lanes are distinct if they differ by this share of their fall from the start.
DISTINCT = 0.02
# An end has been found once the last third of its descent gains less than this share of the range.
END_FOUND = 0.01
# Objectives conflict if their range exceeds this share of their fall, and so many rounding errors.
CONFLICT, CONFLICT_ROUNDINGS = 1e-3, 100


class Hole(NamedTuple):
    # (q,): the losses of a balanced point that no lane comes near.
    middle: np.ndarray
    # (q,): the objectives' ranges, in their own units.
    span: np.ndarray


def last_third(losses: np.ndarray) -> np.ndarray:
    """Returns by how much the last third of its steps changed a descent's `(steps, ...)` losses."""
    return np.abs(losses[-1] - losses[len(losses) * 2 // 3])


@dataclasses.dataclass(frozen=True)
class HoleSearch:
    """Looks for a balanced point, in a sweep whose lanes minimise weighted sums."""

    lanes: LaneValues
    # (lanes, q): the weights as the user gave them, with a sum of 1 in each lane.
    shares: np.ndarray
    # (q,): the losses at the start.
    start: np.ndarray
    # (lanes' numbers, weights, reference, whether of a sum) -> their descents.
    descend: Callable[[np.ndarray, np.ndarray, np.ndarray, bool], Trajectory]

    def find(self, chosen: np.ndarray, rough: np.ndarray) -> Hole | None:
        """Returns the hole, if descents from the `chosen` lanes reach one.

        `rough` is a first estimate of the objectives' ranges, of shape `(q,)`.
        """
        if not self._is_spread():
            return None
        ends = self._ends(len(chosen), rough)
        if ends is None:
            return None

        # Among three objectives or more, the worst values need not lie at the ends.
        losses = self.lanes.losses
        ends = np.concatenate([ends, losses[nondominated(losses)]])
        ideal = ends.min(axis=0)
        span = np.ptp(ends, axis=0)
        reached, nearest = self._most_balanced(ends)
        if self._is_one_point(ideal, span) or not reached > self._flat_middle:
            return None

        starts = np.resize(np.append(nearest, chosen), len(chosen))
        weights = np.tile(1 / span, (len(starts), 1))
        reference = np.tile(ideal, (len(starts), 1))
        middles = self.descend(starts, weights, reference, False).losses[-1]
        levels = np.nan_to_num(((middles - ideal) / span).max(axis=1), nan=np.inf)
        if levels.min() > reached - HOLE:
            return None
        return Hole(middles[levels.argmin()], span)

    @property
    def _flat_middle(self) -> float:
        """The worst objective in the middle of a flat front, from 0 to 1 between its ends."""
        return 1 - 1 / self.shares.shape[1]

    def _is_spread(self) -> bool:
        """Returns whether the weights are many and wide enough to be meant for the whole front."""
        has_many = len(np.unique(self.shares, axis=0)) > self.shares.shape[1] + 2
        return has_many and bool((self.shares.max(axis=0) > NEAR_AN_END).all())

    def _ends(self, width: int, rough: np.ndarray) -> np.ndarray | None:
        """Returns the `(q, q)` losses at the front's ends, or None if there is no hole to seek.

        Where no lane has all of its weight on an objective, `width` descents look for the ends.
        """
        losses = self.lanes.losses
        count = losses.shape[1]
        outermost = self.shares.argmax(axis=0)
        ends = losses[outermost]
        if not (self.shares.max(axis=0) < 1).any():
            return ends

        # Distinct lanes have a middle of their own.
        spread = np.ptp(losses, axis=0) / np.abs(self.start - ends).max(axis=0)
        if (spread > DISTINCT).all() and self._most_balanced(ends)[0] < self._flat_middle:
            return None

        objectives = np.arange(width) % count
        starts = outermost[objectives]
        weights = np.eye(count)[objectives] / rough
        passed = self.descend(starts, weights, losses[starts], True).losses[:, :count]
        ends = passed[-1]
        # An objective without a least value has no end.
        have_rested = last_third(passed).max(axis=0) < END_FOUND * np.ptp(ends, axis=0)
        return ends if have_rested.all() else None

    def _is_one_point(self, ideal: np.ndarray, span: np.ndarray) -> bool:
        fall = np.abs(self.start - ideal)
        rounding = CONFLICT_ROUNDINGS * self.lanes.precision * abs(ideal)
        return bool((span <= CONFLICT * fall + rounding).any())

    def _most_balanced(self, ends: np.ndarray) -> tuple[float, int]:
        """Returns that lane's worst objective, from 0 to 1 between the ends, and its number."""
        positions = (self.lanes.losses - ends.min(axis=0)) / np.ptp(ends, axis=0)
        levels = positions.max(axis=1)
        return float(levels.min()), int(levels.argmin())
