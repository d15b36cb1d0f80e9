"""Where the parameters may lie, and where starts come from."""

import dataclasses

import numpy as np

from jax_smoo._problem.bounds import REMOTE
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.layout import Layout

# The least distance of `Region.near`, in widths.
NEAREST = 0.01


@dataclasses.dataclass
class Region:
    """The bounds, and the surroundings of `init` where there are none."""

    low: np.ndarray
    high: np.ndarray
    # One or more draws of the problem's `init`.
    inits: np.ndarray
    is_integer: np.ndarray
    # Whether the bounds on both sides are near enough to tell a parameter's scale.
    is_bounded: np.ndarray
    # Whether no random move may touch it; see `keep_still`.
    is_still: np.ndarray

    @classmethod
    def of(cls, problem: CheckedProblem, inits: np.ndarray) -> "Region":
        layout = Layout.of(problem)
        (low, high), is_integer = layout.host_bounds(problem), layout.is_integer(problem)
        low, high = (
            np.where(is_integer, np.ceil(low), low),
            np.where(is_integer, np.floor(high), high),
        )
        is_bounded = high - low < REMOTE * np.maximum(np.abs(inits).max(axis=0), 1)
        return cls(low, high, inits, is_integer, is_bounded, np.zeros(len(low), bool))

    def keep_still(self, has_gradient: np.ndarray) -> None:
        """A parameter with neither bounds nor a gradient is a constant, as behind `stop_gradient`.

        If none has a gradient, random moves are all that a search can make.
        """
        self.is_still = ~(has_gradient | self.is_bounded | self.is_integer) & has_gradient.any()

    def widths(self, x: np.ndarray) -> np.ndarray:
        """Between the bounds, or else a guess from the points `x`."""
        guess = np.maximum(2 * np.ptp(x, axis=0), np.abs(x).max(axis=0))
        widths = np.where(self.is_bounded, self.high - self.low, guess)
        return np.where(widths > 0, widths, 1.0)

    def draw(self, rng: np.random.Generator, count: int, known: np.ndarray) -> np.ndarray:
        places, widths = rng.random((count, len(self.low))), self.widths(known)
        around = self.inits[rng.integers(len(self.inits), size=count)] + (2 * places - 1) * widths
        drawn = self.clip(np.where(self.is_bounded, self.low + places * widths, around))
        return np.where(self.is_still, known[0], drawn)

    def near(
        self, rng: np.random.Generator, count: int, x: np.ndarray, widths: np.ndarray | None = None
    ) -> np.ndarray:
        """Points at all distances from `x`, at which to learn what the functions are like."""
        widths = self.widths(x[None]) if widths is None else widths
        distances = np.geomspace(NEAREST, 1, count)[:, None] * widths
        away = distances * rng.uniform(-1, 1, distances.shape) / 2
        return self.clip(np.where(self.clip(x + away) == x + away, x + away, x - away))

    def clip(self, x: np.ndarray) -> np.ndarray:
        return np.clip(x, self.low, self.high)

    def rounded(self, x: np.ndarray) -> np.ndarray:
        """With the nearest whole numbers within the bounds, where they are asked for."""
        return np.where(self.is_integer, self.clip(np.round(x)) + 0.0, x)
