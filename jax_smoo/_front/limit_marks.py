"""Marking the limits that lanes were trained to, in a picture of their front."""

from typing import TYPE_CHECKING, Final

import numpy as np
from matplotlib.axes import Axes

if TYPE_CHECKING:
    from mpl_toolkits.mplot3d import Axes3D

COLOUR = "0.45"
DASHES: Final = ":"
# A limit is marked up to this share of the values' range beyond them. A very slack one would
# squeeze the front into a corner.
NEAR = 0.5


def near(limits: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Returns the different finite limits that a picture of these values has room for."""
    limits = np.unique(limits[np.isfinite(limits)])
    if not len(values):
        return limits
    room = NEAR * (np.ptp(values) or np.abs(values).max())
    return limits[(limits >= values.min() - room) & (limits <= values.max() + room)]


def on_flat_axes(ax: Axes, limits: list[np.ndarray]) -> None:
    """Draws a line across the picture for each limit of one objective, or of two."""
    for draw, places in zip((ax.axhline, ax.axvline), reversed(limits), strict=False):
        for place in places:
            draw(place, color=COLOUR, linestyle=DASHES, lw=_width(places), zorder=0)


def in_a_box(ax: "Axes3D", limits: list[np.ndarray], points: np.ndarray) -> None:
    """Draws the limits of three objectives as lines on the floor and a wall behind `points`."""
    spread = [np.concatenate([points[:, k], places]) for k, places in enumerate(limits)]
    if not all(map(len, spread)):
        return
    corner = [numbers.min() for numbers in spread]
    for k, places in enumerate(limits):
        along = 1 if k == 0 else 0
        for place in places:
            ends = np.array([corner, corner])
            ends[:, k] = place
            ends[1, along] = spread[along].max()
            ax.plot(*ends.T, color=COLOUR, linestyle=DASHES, lw=_width(places), zorder=0)


def on_parallel_axes(ax: Axes, heights: list[np.ndarray]) -> None:
    """Draws a short line across each axis at these heights."""
    for axis, places in enumerate(heights):
        ax.hlines(places, axis - 0.12, axis + 0.12, COLOUR, DASHES, lw=_width(places))


def _width(places: np.ndarray) -> float:
    return 1.0 if len(places) <= 20 else 0.3
