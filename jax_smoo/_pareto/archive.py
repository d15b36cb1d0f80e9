"""The best points found so far."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import moocore
import numpy as np

from jax_smoo._base.types import Tree
from jax_smoo._pareto import spreading
from jax_smoo._pareto.normalisation import Chart
from jax_smoo._problem.layout import Carried

# A point is dropped if another is clearly better and, in return, worse by less than this share.
# Such points are what minimising one objective alone leaves, and they would distort every range.
WORST_TRADE = 1e-3
# Being worse by this share of an objective's typical size never counts; it may be rounding.
NEGLIGIBLE = 1e-5
# While nothing is feasible, this many of the points that come nearest stand in for the front.
STAND_INS = 8


class Points(NamedTuple):
    """A row per point, in the problem's own units."""

    x: np.ndarray
    carried: Carried
    costs: np.ndarray
    # Of each constraint, and whether that counts as meeting it.
    excess: np.ndarray
    is_met: np.ndarray
    # The weights of the objectives and of the constraints under which the point is stationary.
    normal: np.ndarray
    multipliers: np.ndarray
    # The factor on the step size of the lane that found it.
    pace: np.ndarray


def rows(tree: Tree, which: np.ndarray | slice) -> Tree:
    return jax.tree.map(lambda column: column[which], tree)


def stacked(*trees: Tree) -> Tree:
    return jax.tree.map(lambda *columns: np.concatenate(columns), *trees)


@dataclasses.dataclass(frozen=True)
class Archive:
    """Feasible and non-dominated points, if any are feasible. It never changes, so an interrupt
    finds it whole."""

    points: Points
    chart: Chart
    # For each objective, a difference that may be rounding.
    negligible: np.ndarray

    def __len__(self) -> int:
        return len(self.points.x)

    @property
    def is_feasible(self) -> bool:
        return bool(self.points.is_met.all())

    @functools.cached_property
    def places(self) -> np.ndarray:
        return self.chart(self.points.costs)

    @classmethod
    def of(
        cls,
        points: Points,
        capacity: int | None,
        spans: np.ndarray,
        first_spans: np.ndarray,
        sizes: np.ndarray,
    ) -> "Archive":
        """The last three are typical: of the objectives lately and at the start, and of the
        constraints."""
        rounding = 4 * np.finfo(points.x.dtype).eps * np.abs(points.costs)
        kept = np.flatnonzero(points.is_met.all(axis=1))
        if not len(kept):
            kept = np.argsort((points.excess / sizes).sum(axis=1))[:STAND_INS]
            chart = Chart(points.costs[kept[0]], spans, np.ones(len(spans)))
            return cls(rows(points, kept), chart, spans)
        kept = kept[moocore.is_nondominated(points.costs[kept])]
        rounding, extent = rounding[kept].min(axis=0), np.ptp(points.costs[kept], axis=0)
        negligible = np.maximum(NEGLIGIBLE * np.minimum(first_spans, extent), rounding)
        kept = kept[_trade_fairly(points.costs[kept], negligible, first_spans)]
        if (np.ptp(points.costs[kept], axis=0) <= rounding).all():
            # One point that falls from a bad start must not seem to rest, measured by that start.
            spans = np.maximum(
                np.minimum(np.abs(points.costs[kept[0]]), spans), 1e-12 * first_spans
            )
        chart = Chart.of(points.costs[kept], rounding, spans)
        if capacity is not None:
            kept = kept[spreading.thinned(chart(points.costs[kept]), capacity)]
        return cls(rows(points, kept), chart, negligible)

    def spread(self, count: int) -> Points:
        return rows(self.points, spreading.spread(self.places, count))


def _trade_fairly(costs: np.ndarray, negligible: np.ndarray, first_spans: np.ndarray) -> np.ndarray:
    """A mask. What is given up is measured against the better points and against the start, not
    against the whole range, which one far point can blow up."""
    above = costs - costs.min(axis=0)
    if not above.any():
        return np.ones(len(costs), bool)
    shares = above / np.where(above.any(axis=0), above.max(axis=0), 1)
    near = [np.sort(c[c > 0])[(c > 0).sum() // 4] if c.any() else 1.0 for c in above.T]
    slack = np.maximum(WORST_TRADE * np.minimum(near, first_spans / 4), negligible)
    return moocore.is_nondominated(above / slack + shares.sum(axis=1, keepdims=True) - shares)
