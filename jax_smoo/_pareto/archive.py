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
    """It never changes, so an interrupt finds it whole."""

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
        losses, spans, first = points.losses, scales.losses, scales.first_losses
        kept = np.flatnonzero(points.is_met.all(axis=1))
        if not len(kept):
            kept = np.argsort((points.violations / scales.constraints).sum(axis=1))[:STAND_INS]
            normalisation = Normalisation(losses[kept[0]], spans, np.ones(len(spans)))
            return cls(take(points, kept), normalisation)
        kept = efficient = kept[moocore.is_nondominated(losses[kept])]
        kept = kept[_without_outliers(losses[kept], FAR_ROUNDING * first)]
        rounding = ROUNDING_ULPS * np.finfo(points.x.dtype).eps * np.abs(losses[kept]).min(axis=0)
        extent = np.ptp(losses[kept], axis=0)
        negligible = np.maximum(NEGLIGIBLE * np.minimum(first, extent), rounding)
        kept = kept[_is_properly_efficient(losses[kept], negligible, first)]
        if is_integer.any():
            ends = _ends_beyond_a_jump(points, efficient, kept, is_integer, rounding)
            kept = np.union1d(kept, ends)
        if (np.ptp(losses[kept], axis=0) <= rounding).all():
            # One point that falls from a bad start must not seem to rest, measured by that start.
            spans = np.maximum(np.minimum(np.abs(losses[kept[0]]), spans), LEAST_SPAN * first)
        normalisation = Normalisation.of(losses[kept], rounding, spans)
        if capacity is not None:
            kept = kept[spreading.thinned(normalisation(losses[kept]), capacity)]
        return cls(take(points, kept), normalisation)

    def chosen(self, count: int) -> np.ndarray:
        """The numbers of so many well-spread points. For a surface that is slow, so it is kept."""
        if count not in self._choices:
            self._choices[count] = spreading.spread(self.normalised, count)
        return self._choices[count]

    def spread(self, count: int) -> Points:
        return take(self.points, self.chosen(count))


def _without_outliers(losses: np.ndarray, rounding: np.ndarray) -> np.ndarray:
    """The numbers of the points, less those that double a range and gain only rounding for it."""
    kept = np.arange(len(losses))
    while True:
        rest, extent = losses[kept], np.ptp(losses[kept], axis=0)
        worst = rest.argmax(axis=0)
        behind = rest[None] - rest[worst, None]
        is_as_good = (behind <= np.minimum(rounding, WORST_TRADE * extent)).all(axis=2)
        is_outlier = (is_as_good & (rest - rest[worst].diagonal() < -extent / 2).T).any(axis=1)
        if not is_outlier.any():
            return kept
        kept = np.delete(kept, worst[is_outlier])


def _is_properly_efficient(
    losses: np.ndarray, negligible: np.ndarray, first_sizes: np.ndarray
) -> np.ndarray:
    """Geoffrion's proper efficiency, which bounds the trade-offs between objectives.

    What a point gives up is measured against the best quarter of the points and against the start,
    not against the whole range, which one far point can blow up.
    """
    above = losses - losses.min(axis=0)
    if not above.any():
        return np.ones(len(losses), bool)
    shares = above / np.where(above.any(axis=0), above.max(axis=0), 1)
    slack = np.maximum(WORST_TRADE * np.minimum(_quartiles(above), first_sizes / 4), negligible)
    return moocore.is_nondominated(above / slack + shares.sum(axis=1, keepdims=True) - shares)


def _quartiles(above: np.ndarray) -> np.ndarray:
    """Of each column's entries above 0."""
    return np.array([np.sort(c[c > 0])[(c > 0).sum() // 4] if c.any() else 1.0 for c in above.T])


def _ends_beyond_a_jump(
    points: Points,
    efficient: np.ndarray,
    kept: np.ndarray,
    is_integer: np.ndarray,
    rounding: np.ndarray,
) -> np.ndarray:
    """The best in each objective, if it has other whole numbers than the best one that was kept.

    A poor trade marks the tail of a curve, of which the points before it have nearly all. But
    nothing lies between whole numbers, so there any gain counts that is more than rounding.
    """
    losses, objectives = points.losses, np.arange(points.losses.shape[1])
    best, ends = (among[losses[among].argmin(axis=0)] for among in (efficient, kept))
    gains = losses[ends, objectives] - losses[best, objectives]
    typical = _quartiles(losses[kept] - losses[kept].min(axis=0))
    least = np.maximum(rounding, ROUNDING_ULPS * np.finfo(points.x.dtype).eps * typical)
    is_jump = (points.x[best] != points.x[ends])[:, is_integer].any(axis=1)
    return best[is_jump & (gains > least)]
