"""Points of a surface that lie far out in one objective, and gain nothing for it.

A lane that gave an objective no weight may leave it anywhere. On an edge of the front no neighbour
shows that point to be a poor trade, so it would stay, stretch the ranges and waste a place in the
result. So a lane tries to bring it in, and it is dropped if that costs next to nothing.
"""

import dataclasses
import functools

import numpy as np

from jax_smoo._pareto.archive import WORST_TRADE, Points
from jax_smoo._pareto.subproblems import (
    LEAST_DISTANCE,
    LEAST_WEIGHT,
    Decomposition,
    Subproblems,
    log_uniform,
)
from jax_smoo._problem.weights import shares

# An objective's usual height above its best is this quantile over the points. FAR times it is far.
USUAL_QUANTILE, FAR = 0.75, 2
# To bring it down, a lane gives up at most this share of the others' usual heights.
WORTH = 1e-4, 1e-2


@dataclasses.dataclass(frozen=True)
class FarPoints:
    decomposition: Decomposition

    @functools.cached_property
    def usual(self) -> np.ndarray:
        archive = self.decomposition.archive
        usual = np.quantile(self._above(archive.points.losses), USUAL_QUANTILE, axis=0)
        return np.where(usual > 0, usual, archive.normalisation.span)

    @functools.cached_property
    def heights(self) -> np.ndarray:
        """Of the archive's points, over the usual ones; `(points, q)`."""
        return self._above(self.decomposition.archive.points.losses) / self.usual

    @functools.cached_property
    def numbers(self) -> np.ndarray:
        """The farthest first."""
        farness = self.heights.max(axis=1)
        return np.argsort(-farness)[: (farness > FAR).sum()]

    def _above(self, losses: np.ndarray) -> np.ndarray:
        return losses - self.decomposition.archive.normalisation.ideal

    def subproblems(self, count: int) -> Subproblems:
        """In units of the usual heights, as the far points have stretched the archive's own."""
        chosen = np.resize(self.numbers, count)
        in_place, heights = self.decomposition.polishing(chosen), self.heights[chosen]
        worth = log_uniform(self.decomposition.rng, *WORTH, (count, 1))
        normal = np.maximum(shares(in_place.parent.normal * self.usual), LEAST_WEIGHT)
        return in_place._replace(
            scale=self.usual * np.where(heights > FAR, heights / worth, 1),
            weights=np.where(heights > FAR, 1, normal),
            distance=np.full(count, LEAST_DISTANCE),
        )

    def are_replaced(self, found: Points) -> np.ndarray:
        """For each point of the archive: whether it is far, and a near one of these is as good."""
        heights = self._above(found.losses) / self.usual
        near = heights[(heights.max(axis=1) <= FAR) & found.is_met.all(axis=1)]
        is_as_good = (near[None] <= self.heights[:, None] + WORST_TRADE).all(axis=2)
        return is_as_good.any(axis=1) & (self.heights.max(axis=1) > FAR)
