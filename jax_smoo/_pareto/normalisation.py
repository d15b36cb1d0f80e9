"""Coordinates for a front, in which distances mean the same whatever the objectives' units."""

import dataclasses
import functools

import numpy as np

# Hypervolumes count up to here, where a front runs from 0 to 1.
REFERENCE = 1.1


@dataclasses.dataclass(frozen=True)
class Chart:
    """Each objective runs from 0 to 1 over the front.

    A front that spans decades has all that matters in one corner of its range. So the nearer its
    knee lies to an objective's best value, the more logarithmic that axis is.
    """

    ideal: np.ndarray
    span: np.ndarray
    # The share of the span below which an axis stays linear.
    corner: np.ndarray

    @classmethod
    def of(cls, costs: np.ndarray, rounding: np.ndarray, fallback: np.ndarray) -> "Chart":
        """`fallback` is the span of an objective in which the points differ by rounding at most."""
        ideal, span = costs.min(axis=0), np.ptp(costs, axis=0)
        span = np.where(span > rounding, span, fallback)
        shares = (costs - ideal) / span
        central = shares[np.argsort(shares.max(axis=1))[: 1 + len(costs) // 20]].max(axis=0)
        # Only a point that is good in every objective is a knee.
        knee = np.where(central * span > rounding, np.maximum(central, central.max() ** 3), 1)
        return cls(ideal, span, 4 * knee + 100 * knee**2)

    def __call__(self, costs: np.ndarray) -> np.ndarray:
        shares = (costs - self.ideal) / self.span
        bent = np.sign(shares) * np.log1p(np.abs(shares) / self.corner) / np.log1p(1 / self.corner)
        return (shares + bent) / 2

    def spans_at(self, costs: np.ndarray) -> np.ndarray:
        """How much of each objective makes one unit of the chart, near these costs."""
        shares = np.abs(costs - self.ideal) / self.span
        return 2 * self.span / (1 + 1 / ((shares + self.corner) * np.log1p(1 / self.corner)))


@functools.cache
def _rays(count: int, objectives: int) -> np.ndarray:
    """The inverses of unit directions into the positive orthant, an objective to a row."""
    rays = np.abs(np.random.default_rng(0).normal(size=(objectives, count)))
    return (np.linalg.norm(rays, axis=0) / rays).astype(np.float32)


def wedges(places: np.ndarray, count: int) -> np.ndarray:
    """The volume that each point dominates along each of `count` rays from the reference point.

    The mean over rays of the largest is proportional to the hypervolume (Deng and Zhang, 2019),
    whose exact value is too slow for many objectives.
    """
    room = np.maximum(REFERENCE - places, 0).astype(np.float32)
    rays = _rays(count, room.shape[1])
    lengths = functools.reduce(np.minimum, map(np.multiply.outer, room.T, rays))
    return functools.reduce(np.multiply, [lengths] * room.shape[1])


def distances(these: np.ndarray, those: np.ndarray) -> np.ndarray:
    """Sums of absolute differences, a row for each of `these`."""
    total = np.zeros((len(these), len(those)), np.float32)
    for a, b in zip(these.T.astype(np.float32), those.T.astype(np.float32), strict=True):
        total += np.abs(np.subtract.outer(a, b))
    return total
