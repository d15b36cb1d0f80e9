"""The archive: the feasible, non-dominated points so far, or else the least infeasible ones."""

import dataclasses
import functools
from typing import NamedTuple

import moocore
import numpy as np

from jax_smoo._base.trees import take
from jax_smoo._pareto import spreading
from jax_smoo._pareto.normalisation import Normalisation
from jax_smoo._problem.layout import Carried

# A point is dropped if another is clearly better and, in return, worse by less than this share.
# Minimising one objective alone leaves such weakly efficient points, which distort every range.
WORST_TRADE = 1e-3
# Being worse by this share of an objective's typical size never counts; it may be rounding.
NEGLIGIBLE = 1e-5
# A point far from the front has rounding errors of up to this share of the sizes at the start. If
# one of those made it the best in an objective, it would stay for good and distort the ranges.
FAR_ROUNDING = 1e-6
# While nothing is feasible, this many of the least infeasible points stand in for the front.
STAND_INS = 8
# The rounding error of a loss, in units of its last digit.
ROUNDING_ULPS = 4
# A front that is one point is measured by its own size, down to this share of the first one.
LEAST_SPAN = 1e-12


class Points(NamedTuple):
    """A row per point, in the problem's own units."""

    x: np.ndarray
    carried: Carried
    losses: np.ndarray
    # Of each constraint, and whether that is small enough to count as meeting it.
    violations: np.ndarray
    is_met: np.ndarray
    # The KKT multipliers of the objectives, which are the front's normal, and of the constraints.
    normal: np.ndarray
    multipliers: np.ndarray


@dataclasses.dataclass
class Scales:
    """Typical sizes, which make a search independent of units. The local solvers measure them."""

    # Of the objectives, as last measured and at the start.
    losses: np.ndarray
    first_losses: np.ndarray
    constraints: np.ndarray


@dataclasses.dataclass(frozen=True)
class Archive:
    """The best points so far. An archive never changes, so an interrupt finds it whole."""

    points: Points
    normalisation: Normalisation
    _choices: dict[int, np.ndarray] = dataclasses.field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.points.x)

    @property
    def is_feasible(self) -> bool:
        return bool(self.points.is_met.all())

    @functools.cached_property
    def normalised(self) -> np.ndarray:
        return self.normalisation(self.points.losses)

    @classmethod
    def of(
        cls, points: Points, capacity: int | None, scales: Scales, is_integer: np.ndarray
    ) -> "Archive":
        """Returns the archive of the best of `points`, thinned to `capacity` if that is given.

        `is_integer` (parameters,) marks the parameters that are whole numbers.
        """
        feasible = np.flatnonzero(points.is_met.all(axis=1))
        if not len(feasible):
            return cls._of_least_infeasible(points, scales)
        kept, rounding = _worth_keeping(points, feasible, scales.first_losses, is_integer)
        losses = points.losses[kept]

        spans = scales.losses
        is_one_point = (np.ptp(losses, axis=0) <= rounding).all()
        if is_one_point:
            # One point that falls from a bad start must not seem to rest, measured by that start.
            own_sizes = np.minimum(np.abs(losses[0]), spans)
            spans = np.maximum(own_sizes, LEAST_SPAN * scales.first_losses)
        normalisation = Normalisation.of(losses, rounding, fallback=spans)

        if capacity is not None:
            kept = kept[spreading.thinned(normalisation(losses), capacity)]
        return cls(take(points, kept), normalisation)

    @classmethod
    def _of_least_infeasible(cls, points: Points, scales: Scales) -> "Archive":
        infeasibility = (points.violations / scales.constraints).sum(axis=1)
        kept = np.argsort(infeasibility)[:STAND_INS]
        normalisation = Normalisation(
            ideal=points.losses[kept[0]],
            span=scales.losses,
            linear_part=np.ones(len(scales.losses)),
        )
        return cls(take(points, kept), normalisation)

    def chosen(self, count: int) -> np.ndarray:
        """Returns the numbers of up to `count` well-spread points.

        For a surface that is slow, so the choice is kept.
        """
        if count not in self._choices:
            self._choices[count] = spreading.spread(self.normalised, count)
        return self._choices[count]

    def spread(self, count: int) -> Points:
        return take(self.points, self.chosen(count))


def _worth_keeping(
    points: Points, feasible: np.ndarray, first_sizes: np.ndarray, is_integer: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the numbers of the `feasible` points that are neither dominated nor a poor trade.

    The second result is the rounding error of each loss among them, of shape (q,).
    """
    losses = points.losses
    efficient = feasible[moocore.is_nondominated(losses[feasible])]
    kept = efficient[_without_outliers(losses[efficient], FAR_ROUNDING * first_sizes)]

    least_sizes = np.abs(losses[kept]).min(axis=0)
    rounding = ROUNDING_ULPS * np.finfo(points.x.dtype).eps * least_sizes
    extent = np.ptp(losses[kept], axis=0)
    negligible = np.maximum(NEGLIGIBLE * np.minimum(first_sizes, extent), rounding)
    kept = kept[_is_properly_efficient(losses[kept], negligible, first_sizes)]

    if is_integer.any():
        ends = _ends_beyond_a_jump(points, efficient, kept, is_integer, rounding)
        kept = np.union1d(kept, ends)
    return kept, rounding


def _without_outliers(losses: np.ndarray, rounding: np.ndarray) -> np.ndarray:
    """Returns the points' numbers, less those that double a range and gain only rounding for it."""
    kept = np.arange(len(losses))
    while True:
        rest = losses[kept]
        extent = np.ptp(rest, axis=0)
        worst = rest.argmax(axis=0)

        # Both tables have a row for each objective's worst point, and a column for each point.
        behind = rest[None] - rest[worst, None]
        is_as_good = (behind <= np.minimum(rounding, WORST_TRADE * extent)).all(axis=2)
        is_far_ahead = (rest - rest[worst].diagonal() < -extent / 2).T

        is_outlier = (is_as_good & is_far_ahead).any(axis=1)
        if not is_outlier.any():
            return kept
        kept = np.delete(kept, worst[is_outlier])


def _is_properly_efficient(
    losses: np.ndarray, negligible: np.ndarray, first_sizes: np.ndarray
) -> np.ndarray:
    """Tests each row of `losses` for Geoffrion's proper efficiency, which bounds the trade-offs.

    What a point gives up is measured against the best quarter of the points and against the start,
    not against the whole range, which one far point can blow up.
    """
    above = losses - losses.min(axis=0)
    if not above.any():
        return np.ones(len(losses), bool)
    ranges = np.where(above.any(axis=0), above.max(axis=0), 1)
    shares = above / ranges
    typical = np.minimum(_quartiles(above), first_sizes / 4)
    slack = np.maximum(WORST_TRADE * typical, negligible)
    traded = above / slack + shares.sum(axis=1, keepdims=True) - shares
    return moocore.is_nondominated(traded)


def _quartiles(above: np.ndarray) -> np.ndarray:
    """Returns the lower quartile of each column's positive entries, or 1 for a column of zeros."""

    def quartile(column: np.ndarray) -> float:
        if not column.any():
            return 1.0
        positive = np.sort(column[column > 0])
        return positive[len(positive) // 4]

    return np.array([quartile(column) for column in above.T])


def _ends_beyond_a_jump(
    points: Points,
    efficient: np.ndarray,
    kept: np.ndarray,
    is_integer: np.ndarray,
    rounding: np.ndarray,
) -> np.ndarray:
    """Returns each objective's best point, if it has other whole numbers than the best one kept.

    A poor trade marks the tail of a curve, of which the points before it have nearly all. But
    nothing lies between whole numbers, so there any gain counts that is more than rounding.
    """
    losses = points.losses
    objectives = np.arange(losses.shape[1])
    best = efficient[losses[efficient].argmin(axis=0)]
    ends = kept[losses[kept].argmin(axis=0)]
    gains = losses[ends, objectives] - losses[best, objectives]

    typical = _quartiles(losses[kept] - losses[kept].min(axis=0))
    least_gain = np.maximum(rounding, ROUNDING_ULPS * np.finfo(points.x.dtype).eps * typical)
    is_jump = (points.x[best] != points.x[ends])[:, is_integer].any(axis=1)
    return best[is_jump & (gains > least_gain)]
