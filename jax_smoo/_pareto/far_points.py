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
USUAL_QUANTILE = 0.75
FAR = 2
# To bring it down, a lane gives up at most this share of the others' usual heights.
WORTH = 1e-4, 1e-2


@dataclasses.dataclass(frozen=True)
class FarPoints:
    decomposition: Decomposition

    @functools.cached_property
    def usual(self) -> np.ndarray:
        """Each objective's usual height above its best value, of shape (q,)."""
        archive = self.decomposition.archive
        above = self._above(archive.points.losses)
        usual = np.quantile(above, USUAL_QUANTILE, axis=0)
        return np.where(usual > 0, usual, archive.normalisation.span)

    @functools.cached_property
    def heights(self) -> np.ndarray:
        """The heights of the archive's points over the usual ones, of shape (points, q)."""
        return self._above(self.decomposition.archive.points.losses) / self.usual

    @functools.cached_property
    def numbers(self) -> np.ndarray:
        """The numbers of the archive's far points, the farthest first."""
        farness = self.heights.max(axis=1)
        return np.argsort(-farness)[: (farness > FAR).sum()]

    def _above(self, losses: np.ndarray) -> np.ndarray:
        return losses - self.decomposition.archive.normalisation.ideal

    def subproblems(self, count: int) -> Subproblems:
        """Returns `count` subproblems that try to bring the far points in.

        They are in units of the usual heights, as the far points have stretched the archive's own.
        """
        chosen = np.resize(self.numbers, count)
        in_place = self.decomposition.polishing(chosen)
        heights = self.heights[chosen]
        is_far = heights > FAR
        worth = log_uniform(self.decomposition.rng, *WORTH, (count, 1))
        normal = shares(in_place.parent.normal * self.usual)
        return in_place._replace(
            scale=self.usual * np.where(is_far, heights / worth, 1),
            weights=np.where(is_far, 1, np.maximum(normal, LEAST_WEIGHT)),
            distance=np.full(count, LEAST_DISTANCE),
        )

    def are_replaced(self, found: Points) -> np.ndarray:
        """Marks each point of the archive that is far, if a near one of `found` is as good."""
        heights = self._above(found.losses) / self.usual
        is_near = heights.max(axis=1) <= FAR
        near = heights[is_near & found.is_met.all(axis=1)]
        is_as_good = (near[None] <= self.heights[:, None] + WORST_TRADE).all(axis=2)
        is_far = self.heights.max(axis=1) > FAR
        return is_as_good.any(axis=1) & is_far
