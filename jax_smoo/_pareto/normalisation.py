"""Normalised objective space, in which distances mean the same whatever the objectives' units."""

import dataclasses
import functools

import numpy as np

# The reference point of hypervolumes, where a front runs from 0 to 1.
HYPERVOLUME_REFERENCE = 1.1
# The knee is judged by the most balanced of every so many points, as a single one is noisy.
POINTS_PER_KNEE_POINT = 20
# An axis is linear up to a k + b k^2 of its span, for a knee at k. With a knee in the middle that
# is far beyond the front, so an ordinary front is not bent.
LINEAR_UP_TO = 4, 100
# The most distances that are worked out at once.
TABLE_ENTRIES = 2**18


@dataclasses.dataclass(frozen=True)
class Normalisation:
    """Maps each loss to 0 at the ideal point and to 1 at the nadir point.

    A front that spans decades has all that matters in one corner of its range. So the nearer its
    knee lies to an objective's best value, the more logarithmic that axis is.
    """

    ideal: np.ndarray
    span: np.ndarray
    # The share of the span below which an axis stays linear.
    linear_part: np.ndarray

    @classmethod
    def of(cls, losses: np.ndarray, rounding: np.ndarray, fallback: np.ndarray) -> "Normalisation":
        """Returns the normalisation of a front with these `losses`, of shape (points, q).

        `fallback` is the span of an objective in which the points differ by `rounding` at most.
        """
        ideal = losses.min(axis=0)
        span = np.ptp(losses, axis=0)
        span = np.where(span > rounding, span, fallback)

        shares = (losses - ideal) / span
        knee_points = 1 + len(losses) // POINTS_PER_KNEE_POINT
        balanced = np.argsort(shares.max(axis=1))[:knee_points]
        central = shares[balanced].max(axis=0)
        # Only a point that is good in every objective is a knee.
        knee = np.maximum(central, central.max() ** 3)
        knee = np.where(central * span > rounding, knee, 1)

        linear_part = LINEAR_UP_TO[0] * knee + LINEAR_UP_TO[1] * knee**2
        return cls(ideal, span, linear_part)

    def __call__(self, losses: np.ndarray) -> np.ndarray:
        linear = (losses - self.ideal) / self.span
        part = self.linear_part
        logarithmic = np.sign(linear) * np.log1p(np.abs(linear) / part) / np.log1p(1 / part)
        return (linear + logarithmic) / 2

    def scale_at(self, losses: np.ndarray) -> np.ndarray:
        """Returns how much of each loss makes one normalised unit here: the inverse derivative."""
        linear = np.abs(losses - self.ideal) / self.span
        part = self.linear_part
        logarithmic_slope = 1 / ((linear + part) * np.log1p(1 / part))
        return 2 * self.span / (1 + logarithmic_slope)


@functools.cache
def _rays(count: int, objectives: int) -> np.ndarray:
    """Returns the inverses of rays that end on the far faces of a unit cube; (objectives, count).

    They pass through uniform points of it. With many objectives, uniform directions would leave
    nearly all of the volume to a few rays.
    """
    rays = 1 - np.random.default_rng(0).random((objectives, count))
    return (rays.max(axis=0) / rays).astype(np.float32)


def volumes_along_rays(normalised: np.ndarray, count: int) -> np.ndarray:
    """Returns the volume that each point dominates along each ray from the reference point.

    The result has the shape (points, count). The mean over rays of the largest is proportional to
    the hypervolume (Deng and Zhang, 2019), whose exact value is too slow for many objectives.
    """
    room = np.maximum(HYPERVOLUME_REFERENCE - normalised, 0).astype(np.float32)
    objectives = room.shape[1]
    rays = _rays(count, objectives)
    lengths_by_objective = map(np.multiply.outer, room.T, rays)
    lengths = functools.reduce(np.minimum, lengths_by_objective)
    return functools.reduce(np.multiply, [lengths] * objectives)


def least_distances(these: np.ndarray, those: np.ndarray) -> np.ndarray:
    """Returns the distance from each of `those` to the nearest of `these`, with no whole table."""
    rows = max(1, TABLE_ENTRIES // len(those))
    tables = (distances(these[i : i + rows], those) for i in range(0, len(these), rows))
    return functools.reduce(np.minimum, (table.min(axis=0) for table in tables))


def distances(these: np.ndarray, those: np.ndarray) -> np.ndarray:
    """Returns the L1 distances between two sets of points, of shape (these, those)."""
    total = np.zeros((len(these), len(those)), np.float32)
    for a, b in zip(these.T.astype(np.float32), those.T.astype(np.float32), strict=True):
        total += np.abs(np.subtract.outer(a, b))
    return total
