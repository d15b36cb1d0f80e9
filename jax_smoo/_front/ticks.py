"""Labels of ticks and of parallel axes that do not run into each other, however small those are."""

import math
import re
import textwrap
from collections.abc import Iterable, Sequence

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.ticker import AutoLocator, MaxNLocator, ScalarFormatter
from matplotlib.transforms import ScaledTranslation

# A digit's width and a line's height, in font sizes.
DIGIT, LINE = 0.64, 1.25
# How far an axis of the 3-D view runs across and up, in sides of the square that holds the view.
SLANTED, UPRIGHT = (0.27, 0.11), (0.0, 0.36)


def font_size() -> float:
    return FontProperties(size=matplotlib.rcParams["xtick.labelsize"]).get_size_in_points()


def width_of(labels: Iterable[str]) -> float:
    """Returns roughly the longest line's width in points. Measuring it would take a renderer."""
    lines = []
    for label in labels:
        lines += label.splitlines()
    return DIGIT * font_size() * max(map(len, lines), default=0)


def size_of(ax: Axes) -> np.ndarray:
    """Returns the width and the height in points."""
    return np.array(ax.bbox.size) * 72 / ax.figure.dpi


class Compact(ScalarFormatter):
    """Writes 1.5e−4 on each tick. A power set apart would collide with the axis's name."""

    def __init__(self) -> None:
        super().__init__(useOffset=False, useMathText=False)
        self.set_powerlimits((-4, 6))

    def _power(self) -> str:
        """Returns the power of ten that Matplotlib would set apart, such as "e−4", if any."""
        found = re.fullmatch(r"1(e\W?\d+)", super().get_offset())
        return found[1] if found else ""

    def __call__(self, x: float, pos: int | None = None) -> str:
        digits = super().__call__(x, pos)
        power = self._power()
        is_zero = not digits.strip("0.")
        return "0" if power and is_zero else digits + power

    def get_offset(self) -> str:
        return "" if self._power() else super().get_offset()


class Roomy(MaxNLocator):
    """As many round values as have room for their labels, decided whenever the axes are drawn."""

    def __init__(self, axis: Axis, is_whole: bool) -> None:
        super().__init__(7, steps=[1, 2, 2.5, 5, 10], integer=is_whole)
        self._axis = axis

    def __call__(self) -> Sequence[float]:
        low, high = sorted(self._axis.get_view_interval())
        ticks = np.asarray(super().__call__())
        for bins in range(6, 0, -1):
            if self._fits(ticks, high - low):
                break
            are_whole = not (ticks % 1).any()
            fewer = MaxNLocator(bins, steps=[1, 2, 5, 10], integer=are_whole)
            ticks = np.asarray(fewer.tick_values(low, high))
        inside = ticks[(low <= ticks) & (ticks <= high)]
        if len(inside) > 2 and not self._fits(ticks, high - low):
            ticks = inside[[0, -1]]
        return ticks.tolist()

    def _fits(self, ticks: np.ndarray, span: float) -> bool:
        """Returns whether neighbouring labels clear each other, either across or up."""
        ax = self._axis.axes
        name = getattr(self._axis, "axis_name", "")
        if ax.name == "3d":
            reach = size_of(ax).min() * np.array(UPRIGHT if name == "z" else SLANTED)
        else:
            reach = size_of(ax) * [name == "x", name == "y"]
        labels = self._axis.get_major_formatter().format_ticks(ticks.tolist())
        needed = np.array([width_of(labels) + font_size() / 2, LINE * font_size()])
        if len(ticks) < 2:
            return True
        spacing = ticks[1] - ticks[0]
        return bool((reach * spacing >= needed * span).any())


def tidy(axis: Axis, is_whole: bool = False) -> None:
    """Gives the axis ticks that have room, and compact labels.

    It leaves alone a scale, ticks or labels that the owner of the axes has chosen.
    """
    formatter = axis.get_major_formatter()
    if isinstance(axis.get_major_locator(), AutoLocator) and isinstance(formatter, ScalarFormatter):
        axis.set_major_locator(Roomy(axis, is_whole))
        if axis.isDefault_majfmt:
            axis.set_major_formatter(Compact())


def make_room(ax: Axes, axes: Sequence[Axis]) -> None:
    """Moves the labels and names of the three `axes` apart, and keeps them on the figure.

    A 3-D view sets labels at fixed distances, and lets its names fall off the figure.
    """
    depths = []
    for axis, (ticks_at, name_at) in zip(axes, [(0.55, 0.85)] * 2 + [(0.5, 0.85)], strict=True):
        labels = axis.get_major_formatter().format_ticks(list(axis.get_majorticklocs()))
        width = width_of(labels)
        lines = axis.get_label_text().count("\n") + 1
        axis.set_tick_params(pad=ticks_at * width - 6)
        axis.labelpad = name_at * width + font_size() * (0.7 * lines - 1)
        depths.append(axis.labelpad + LINE * font_size() * (lines + 1))

    overhangs = np.array(depths) - 0.08 * size_of(ax).min()
    right, below, left = overhangs.clip(0) / 72
    bottom_left = (0, -1.4 * left, -0.85 * max(right, below))
    bottom_right = (1, 0.7 * right, 0)
    # The layout does make room for this line, which is never seen.
    for corner, across, up in (bottom_left, bottom_right):
        place = ax.transAxes + ScaledTranslation(across, up, ax.figure.dpi_scale_trans)
        ax.add_artist(Line2D([corner, 0.5], [0, 0.5], transform=place, clip_on=False, ls=""))


def ends(low: float, high: float) -> tuple[str, str]:
    """Returns the two numbers written with four digits, or as many more as tell them apart."""

    def written(value: float, digits: int) -> str:
        if value == 0 or 1e-2 <= abs(value) < 1e4:
            return f"{value:.{digits}g}".replace("-", "−")
        text = np.format_float_scientific(value, digits - 1, trim="-", exp_digits=1)
        return text.replace(".e", "e").replace("+", "").replace("-", "−")

    pairs = [(written(low, digits), written(high, digits)) for digits in range(4, 9)]
    return next((pair for pair in pairs if pair[0] != pair[1]), pairs[0])


def draw(ax: Axes, names: list[str], bottom: np.ndarray, top: np.ndarray) -> None:
    """Draws parallel axes, with their names and the values at their `bottom` and `top`.

    Axis k stands at k and runs from 0 to 1.
    """
    width, height = size_of(ax)
    room = width / len(names)
    line = LINE * font_size()
    texts = [ends(*pair) for pair in zip(bottom.tolist(), top.tolist(), strict=True)]
    # Values too wide to stand side by side take turns over several rows.
    rows = math.ceil(0.9 * max(map(width_of, texts)) / room)
    for place, (low, high) in enumerate(texts):
        ax.plot([place, place], [0, 1], color="0.2", lw=1)
        away = 7 + line * (place % rows)
        for text, end, rise, side in ((low, 0, -away, "top"), (high, 1, away, "bottom")):
            ax.annotate(
                text,
                (place, end),
                (0, rise),
                textcoords="offset points",
                ha="center",
                va=side,
                fontsize=0.83 * font_size(),
            )

    margin = 7 + line * rows
    share = min(margin / height, 0.4)
    ax.set(xlim=(-0.5, len(names) - 0.5), ylim=(-0.03, 1 / (1 - share)), yticks=[])
    _name(ax, names, room)
    ax.tick_params(length=0, pad=margin)
    ax.spines[:].set_visible(False)


def _name(ax: Axes, names: list[str], room: float) -> None:
    """Writes the names under the axes: wrapped to `room` points if they fit, and else upright."""
    letters = max(int(room / (0.9 * width_of("0"))), 1)
    wrapped = [_wrapped(name, letters) for name in names]
    if all(len(lines) <= 4 and max(map(len, lines), default=0) <= letters for lines in wrapped):
        ax.set_xticks(range(len(names)), ["\n".join(lines) for lines in wrapped])
    else:
        has_two_lines = room > 2 * LINE * font_size()
        upright = names if has_two_lines else [name.replace("\n", " ") for name in names]
        ax.set_xticks(range(len(names)), upright, rotation=90)


def _wrapped(name: str, letters: int) -> list[str]:
    lines = []
    for part in name.splitlines():
        lines += textwrap.wrap(part, letters, break_long_words=False)
    return lines
