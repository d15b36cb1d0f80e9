"""Drawing standard errors in a picture of a front. A bar reaches one error to either side."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

LABEL = "± 1 standard error"
WIDTH = 0.8
# On parallel axes the lanes' bars would hide each other. So they stand side by side, this far to
# the right of their axis, as a share of the way to the next.
BESIDE_AXIS = 0.02, 0.12


def around_points(ax: Axes, points: np.ndarray, errors: np.ndarray, colour: str) -> None:
    """Draws a bar along each axis for which `errors`, like `points`, is known."""
    is_known = np.isfinite(errors).any(axis=0)
    bars = {
        f"{axis}err": errors[:, k] for k, axis in enumerate("xyz"[: len(is_known)]) if is_known[k]
    }
    if bars:
        look = {"ecolor": colour, "elinewidth": WIDTH, "alpha": _opacity(len(points))}
        ax.errorbar(*points.T, **bars, fmt="none", zorder=0.5, **look)  # type: ignore[arg-type, misc]


def beside_parallel_axes(ax: Axes, heights: np.ndarray, errors: np.ndarray, colour: str) -> None:
    """Draws the known ones of `errors`. Both arrays are `(lanes, axes)`, in shares of an axis."""
    lanes, axes = np.nonzero(np.isfinite(errors))
    if not len(lanes):
        return
    places = axes + np.linspace(*BESIDE_AXIS, len(heights))[lanes]
    middles = heights[lanes, axes]
    reaches = errors[lanes, axes]
    bars = [[(x, y - r), (x, y + r)] for x, y, r in zip(places, middles, reaches, strict=True)]
    ax.add_collection(LineCollection(bars, colors=colour, lw=WIDTH, alpha=_opacity(len(heights))))


def _opacity(lanes: int) -> float:
    return float(np.clip(3 / np.sqrt(lanes), 0.15, 0.7))
