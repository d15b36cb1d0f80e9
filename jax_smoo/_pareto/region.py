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
        low, high = layout.host_bounds(problem)
        is_integer = layout.is_integer(problem)
        low = np.where(is_integer, np.ceil(low), low)
        high = np.where(is_integer, np.floor(high), high)
        sizes = np.maximum(np.abs(inits).max(axis=0), 1)
        return cls(
            low=low,
            high=high,
            inits=inits,
            is_integer=is_integer,
            is_bounded=high - low < REMOTE * sizes,
            is_still=np.zeros(len(low), bool),
        )

    def keep_still(self, has_gradient: np.ndarray) -> None:
        """Marks parameters with neither bounds nor a gradient as constants.

        Those behind `stop_gradient` are such. But if none has a gradient, random moves are all
        that a search can make.
        """
        may_move = has_gradient | self.is_bounded | self.is_integer
        self.is_still = ~may_move & has_gradient.any()

    def widths(self, x: np.ndarray) -> np.ndarray:
        """Returns each parameter's width between its bounds, or a guess from the points `x`."""
        guess = np.maximum(2 * np.ptp(x, axis=0), np.abs(x).max(axis=0))
        widths = np.where(self.is_bounded, self.high - self.low, guess)
        return np.where(widths > 0, widths, 1.0)

    def draw(self, rng: np.random.Generator, count: int, known: np.ndarray) -> np.ndarray:
        """Returns random points, of shape (count, parameters).

        They are uniform between the bounds, or else around an `init`, as widely as the `known`
        points suggest.
        """
        places = rng.random((count, len(self.low)))
        widths = self.widths(known)
        centres = self.inits[rng.integers(len(self.inits), size=count)]
        around_inits = centres + (2 * places - 1) * widths
        within_bounds = self.low + places * widths
        drawn = self.clip(np.where(self.is_bounded, within_bounds, around_inits))
        return np.where(self.is_still, known[0], drawn)

    def near(
        self, rng: np.random.Generator, count: int, x: np.ndarray, widths: np.ndarray | None = None
    ) -> np.ndarray:
        """Returns `count` points at all distances from `x`, at which to try the functions out."""
        if widths is None:
            widths = self.widths(x[None])
        distances = np.geomspace(NEAREST, 1, count)[:, None] * widths
        away = distances * rng.uniform(-1, 1, distances.shape) / 2
        moved = x + away
        is_inside = self.clip(moved) == moved
        return self.clip(np.where(is_inside, moved, x - away))

    def clip(self, x: np.ndarray) -> np.ndarray:
        return np.clip(x, self.low, self.high)

    def rounded(self, x: np.ndarray) -> np.ndarray:
        """Returns `x` with the nearest whole numbers within the bounds, where those are due."""
        return np.where(self.is_integer, self.clip(np.round(x)) + 0.0, x)
