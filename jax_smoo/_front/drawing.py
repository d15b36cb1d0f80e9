"""Drawing fronts. See `jax_smoo.plots`."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import matplotlib.pyplot as plt
import numpy as np
import numpy.typing as npt
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.lines import Line2D
from matplotlib.transforms import ScaledTranslation

from jax_smoo._base.types import ObjectiveId
from jax_smoo._front import error_bars, limit_marks, ticks
from jax_smoo._front.measures import Measures
from jax_smoo._front.metrics import is_front, nondominated
from jax_smoo._problem.names import index_of, shared_order, signs_of

if TYPE_CHECKING:
    from jax_smoo._front.front import Front
    from jax_smoo._front.solution import Solution

# Okabe and Ito's colours, which colour-blind readers can tell apart; markers differ as well.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000")
MARKERS = "os^Dvp<"
FAINT = 0.18
CHOSEN: dict[str, Any] = {"marker": "*", "s": 260, "color": "#D55E00", "edgecolors": "black"}


def _text(name: str) -> str:
    """Matplotlib would read what stands between dollar signs as mathematics."""
    return name.replace("$", r"\$")


def _label(measures: Measures, k: int, gap: str = " ") -> str:
    note = f"{gap}(more is better)" if measures.maximize[k] else ""
    return _text(measures.names[k]) + note


class _Shown(NamedTuple):
    """One front's values in the columns of the picture."""

    values: np.ndarray
    # Masks of the lanes that can be drawn, and of the non-dominated ones among them.
    counts: np.ndarray
    best: np.ndarray
    maximize: np.ndarray
    # Like `values`, with NaN where a lane has none.
    limits: np.ndarray
    errors: np.ndarray

    @classmethod
    def of(cls, front: Front, first: Measures, shown: list[int]) -> _Shown:
        """Takes the columns of `front` that match the columns `shown` of the first front."""
        measures = Measures.of(front)
        order = shared_order(front.names, first.names[: first.objectives])
        columns = [order[k] if k < len(order) else measures.number(first.names[k]) for k in shown]
        values = measures.values[:, columns]
        # A picture of annotations is about the trade-off among those.
        has_annotation = max(columns) >= measures.objectives
        no_limit = np.full(len(front), np.nan)
        limits = [(front.limits or {}).get(measures.names[k], no_limit) for k in columns]
        return cls(
            values=values,
            counts=measures.counts & np.isfinite(values).all(axis=1),
            best=nondominated(measures.losses(columns)) if has_annotation else front.nondominated,
            maximize=measures.maximize[columns],
            limits=np.column_stack(limits),
            errors=measures.errors[:, columns],
        )


def _counted(fronts: list[_Shown]) -> np.ndarray:
    """Returns the values of all lanes that are drawn."""
    return np.concatenate([front.values[front.counts] for front in fronts])


def _marked(fronts: list[_Shown]) -> list[np.ndarray]:
    """Returns the limits to mark, for each column of the picture."""
    limits = np.concatenate([front.limits for front in fronts])
    return list(map(limit_marks.near, limits.T, _counted(fronts).T))


def _new_axes(projection: str | None = None, width: float = 6.4) -> Axes:
    height = 5.4 if projection else 4.8
    figure = plt.figure(figsize=(width, height), layout="constrained")
    # Labels are fitted before the layout has widened the axes.
    figure.subplotpars.update(left=0.03, right=0.97)
    return figure.add_subplot(projection=projection)


def _legend(ax: Axes, entries: list[tuple[str, dict[str, Any]]], **where: Any) -> None:
    # Labels are set afterwards, since a legend drops those that begin with an underscore.
    if entries:
        handles = [Line2D([], [], **style) for _, style in entries]
        legend = ax.legend(handles, ["label"] * len(entries), fontsize="small", **where)
        for text, (label, _) in zip(legend.get_texts(), entries, strict=True):
            text.set_text(_text(label))


def _check_chosen(front: Front, chosen: object) -> None:
    if chosen is None:
        return
    is_lane = isinstance(chosen, int | np.integer) and 0 <= chosen < len(front)
    if not is_lane:
        raise ValueError(
            f"chosen must be a lane number below {len(front)}, as front.pick() gives; got "
            f"{chosen!r:.60}."
        )


def fronts(
    fronts: Front | Sequence[Front] | Mapping[str, Front],
    ax: Axes | None = None,
    *,
    chosen: int | None = None,
    objectives: Sequence[str | int] | None = None,
) -> Axes:
    """One front or several, with dominated lanes faint, and failed or infeasible ones left out.

    Two objectives give a scatter plot, three a 3-D view and more parallel coordinates. Three
    objectives on flat axes give parallel coordinates too, and one is drawn by lane. Dotted lines
    mark the limits that lanes were trained to, and bars the `errors` of non-dominated lanes.

    Args:
      fronts: a front, a list of them, or a dictionary of them by label.
      ax: axes to draw on.
      chosen: a lane of the first front to mark.
      objectives: the objectives to show, by name or number; all by default. It may name
        annotations too. Dominance is then judged by what is shown.
    """
    labelled = _labelled(fronts)
    first = next(iter(labelled.values()))
    _check_chosen(first, chosen)
    if isinstance(objectives, str | int):
        objectives = [objectives]
    measures = Measures.of(first)
    shown = [measures.number(k) for k in objectives or range(len(first.names))]
    gap = "\n" if len(shown) > 2 else " "
    names = [_label(measures, k, gap) for k in shown]

    if ax is None:
        projection = "3d" if len(shown) == 3 else None
        width = max(6.4, min(1.3 * len(shown), 20))
        ax = _new_axes(projection, width)
    if ax.name == "3d" and len(shown) != 3:
        raise ValueError(f"ax is 3-D, but {len(shown)} objectives are shown; pass flat axes.")

    is_lines = len(shown) > 2 and ax.name != "3d"
    draw = _parallel if is_lines else _scatter
    shown_fronts = [_Shown.of(front, measures, shown) for front in labelled.values()]
    draw(ax, shown_fronts, names, chosen)
    _legend_of_fronts(ax, list(labelled), shown_fronts, chosen, is_lines)
    return ax


def _legend_of_fronts(
    ax: Axes, labels: list[str], fronts: list[_Shown], chosen: int | None, is_lines: bool
) -> None:
    """Adds a legend, if there is more than one kind of lane to tell apart."""

    def style(i: int, **more: object) -> dict[str, Any]:
        look = {} if is_lines else {"marker": MARKERS[i % len(MARKERS)], "linestyle": ""}
        return {"color": COLOURS[i % len(COLOURS)], **look, **more}

    entries = [(label, style(i)) for i, label in enumerate(labels)]
    if any((front.counts & ~front.best).any() for front in fronts):
        entries.append(("dominated", style(0, alpha=FAINT)))
    if any(np.isfinite(front.errors[front.best]).any() for front in fronts):
        entries.append((error_bars.LABEL, {"color": "0.4", "lw": error_bars.WIDTH}))
    if any(map(len, _marked(fronts))):
        entries.append(("limit", {"color": limit_marks.COLOUR, "linestyle": limit_marks.DASHES}))
    if chosen is not None:
        star = {"marker": "*", "markersize": 13, "markeredgecolor": "black"}
        entries.append((f"lane {chosen}", style(0, color=CHOSEN["color"], **star)))
    where = _below_names(ax) if is_lines else {}
    if len(entries) > 1:
        _legend(ax, entries, **where)


def _below_names(ax: Axes) -> dict[str, object]:
    """Returns the arguments that place a legend under the names of parallel axes."""
    pixels = max(name.get_window_extent().height for name in ax.get_xticklabels())
    inches = pixels / ax.figure.dpi
    inches += ax.xaxis.get_tick_params()["pad"] / 72
    lowered = ax.transAxes + ScaledTranslation(0, -inches, ax.figure.dpi_scale_trans)
    anchor = {"bbox_to_anchor": (0.5, 0), "bbox_transform": lowered}
    return {"loc": "upper center", "ncols": 4, **anchor}


def _labelled(given: object) -> dict[str, Front]:
    """Returns the fronts that the user gave, by their labels in the legend."""
    if is_front(given):
        return {"non-dominated": given}
    if isinstance(given, list | tuple):
        given = {f"front {i}": front for i, front in enumerate(given)}
    if not (isinstance(given, Mapping) and given and all(is_front(f) for f in given.values())):
        raise TypeError(
            f"fronts must be a Front, or a list or dictionary of them; got {given!r:.60}."
        )
    counts = {len(front.names) for front in given.values()}
    if len(counts) > 1:
        raise ValueError(f"fronts must have one number of objectives, got {sorted(counts)}.")
    return {str(label): front for label, front in given.items()}


def _scatter(ax: Any, fronts: list[_Shown], names: list[str], chosen: int | None) -> None:
    """Draws a point for each lane, on flat or 3-D axes. One objective is drawn by lane."""

    def points(front: _Shown) -> np.ndarray:
        lanes = np.arange(len(front.values))
        return np.column_stack([lanes, front.values]) if len(names) == 1 else front.values

    # Shading by depth would look like being dominated.
    flat = {"depthshade": False} if len(names) == 3 else {}
    for front, colour, marker in zip(fronts, itertools.cycle(COLOURS), itertools.cycle(MARKERS)):
        for lanes, alpha in ((front.counts & ~front.best, FAINT), (front.best, 0.9)):
            look = {"color": colour, "marker": marker, "alpha": alpha, "linewidths": 0}
            # An empty scatter would stretch 3-D axes to hold the unit cube.
            if lanes.any():
                ax.scatter(*points(front)[lanes].T, s=20, **look, **flat)
        errors = front.errors
        if len(names) == 1:
            errors = np.column_stack([np.full(len(errors), np.nan), errors])
        error_bars.around_points(ax, points(front)[front.best], errors[front.best], colour)
    if chosen is not None:
        ax.scatter(*points(fronts[0])[[chosen]].T, zorder=10, **CHOSEN, **flat)
    if len(names) == 3:
        limit_marks.in_a_box(ax, _marked(fronts), _counted(fronts))
    else:
        limit_marks.on_flat_axes(ax, _marked(fronts))

    labels = ["lane", *names] if len(names) == 1 else names
    ax.set(**dict(zip(("xlabel", "ylabel", "zlabel"), labels, strict=False)))
    ticks.tidy(ax.xaxis, is_whole=len(names) == 1)
    ticks.tidy(ax.yaxis)
    if len(names) == 3:
        ax.computed_zorder = False
        ax.view_init(elev=22, azim=40)
        ax.set_box_aspect(None, zoom=0.8)
        ticks.tidy(ax.zaxis)
        ticks.make_room(ax, (ax.xaxis, ax.yaxis, ax.zaxis))


def _parallel(ax: Axes, fronts: list[_Shown], names: list[str], chosen: int | None) -> None:
    """Draws parallel coordinates: an axis for each objective, and a line for each lane."""
    marked = _marked(fronts)
    columns = [np.concatenate(pair) for pair in zip(_counted(fronts).T, marked, strict=True)]
    ends = np.array([(x.min(), x.max()) if len(x) else (0, 0) for x in columns]).T
    # The best value of every objective is at the bottom.
    low, high = np.where(fronts[0].maximize, ends[::-1], ends)
    extent = np.where(high != low, high - low, 1)
    places = np.arange(len(names))

    def lines(front: _Shown, lanes: np.ndarray | list[int]) -> np.ndarray:
        """Returns the vertices of those lanes' lines, `(lanes, axes, 2)`."""
        heights = (front.values[lanes] - low) / extent
        return np.stack([np.broadcast_to(places, heights.shape), heights], axis=-1)

    for front, colour in zip(fronts, itertools.cycle(COLOURS)):
        best = front.best
        strength = float(np.clip(8 / np.sqrt(best.sum() + 1), 0.25, 0.9))
        for lanes, alpha in ((front.counts & ~best, FAINT * strength), (best, strength)):
            segments = list(lines(front, lanes))
            ax.add_collection(LineCollection(segments, colors=colour, alpha=alpha, lw=0.8))
        heights = lines(front, best)[..., 1]
        error_bars.beside_parallel_axes(ax, heights, front.errors[best] / np.abs(extent), colour)
    if chosen is not None:
        line = lines(fronts[0], [chosen])[0]
        ax.plot(*line.T, color=CHOSEN["color"], lw=2.5, zorder=9)
        ax.scatter(*line.T, zorder=10, **CHOSEN)
    if any(map(len, marked)):
        of_limits = [(limits - low[k]) / extent[k] for k, limits in enumerate(marked)]
        limit_marks.on_parallel_axes(ax, of_limits)
    ticks.draw(ax, names, low, high)


def _negated(result: Front | Solution, gap: str = "\n") -> str:
    return f",{gap}maximised ones negated" if any(result.maximize) else ""


def simplex(
    front: Front,
    colour: ObjectiveId | npt.ArrayLike | None = None,
    ax: Axes | None = None,
    *,
    chosen: int | None = None,
) -> Axes:
    """The frequencies of a front with three objectives as a triangle, coloured by a value.

    Dominated lanes are small and faint, and failed or infeasible lanes are crosses.

    Args:
      front: the front.
      colour: an objective or an annotation, or one number per lane; by default the mean value.
      ax: axes to draw on.
      chosen: a lane to mark.
    """
    names = front._trained_names
    if len(names) != 3:
        raise ValueError(
            f"front has {len(names)} objectives, and the triangle needs 3; use front.plot()."
        )
    _check_chosen(front, chosen)
    shades, label = _shades(front, colour)

    ax = _new_axes() if ax is None else ax
    corners = np.array([[0, 0], [1, 0], [0.5, np.sqrt(0.75)]])
    weights = front.frequencies / front.frequencies.sum(axis=1, keepdims=True)
    places = weights @ corners
    ax.plot(*corners[[0, 1, 2, 0]].T, color="0.7", lw=1, zorder=0)
    dots = _dots(ax, front, places, shades)
    if chosen is not None:
        ax.scatter(*places[[chosen]].T, zorder=10, **CHOSEN)

    centred: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "va": "center"}
    for name, corner, rise in zip(names, corners, (-16, -16, 14), strict=True):
        ax.annotate(_text(f"only {name}"), corner, (0, rise), **centred)
    ax.figure.colorbar(dots, ax=ax, label=label, shrink=0.75, format=ticks.Compact())
    ax.set(aspect="equal", xlim=(-0.12, 1.12), ylim=(-0.1, 0.96))
    ax.set_axis_off()
    return ax


def _shades(front: Front, colour: ObjectiveId | npt.ArrayLike | None) -> tuple[np.ndarray, str]:
    """Returns the number that colours each lane, `(lanes,)`, and the colour bar's label."""
    if colour is None:
        losses = front.values.astype(float) * signs_of(front.maximize)
        return losses.mean(axis=1), "mean of the objectives" + _negated(front)
    if np.ndim(colour) == 0:
        measures = Measures.of(front)
        k = measures.number(colour)
        return measures.values[:, k], _label(measures, k)

    shades = np.asarray(colour, float)
    name = getattr(colour, "name", None) or ""
    if shades.shape != (len(front),):
        raise ValueError(
            f"colour must hold one number per lane ({len(front)}), got shape {shades.shape}."
        )
    # A column of `to_frame` may have been sorted since.
    index = index_of(colour)
    if index is not None and sorted(index) == list(range(len(front))):
        shades = shades[index.argsort()]
    return shades, _text(str(name))


def _dots(ax: Axes, front: Front, places: np.ndarray, shades: np.ndarray) -> PathCollection:
    """Draws the lanes at `places`, `(lanes, 2)`, and returns the dots of those that count."""
    counts = front.ok & front.feasible
    best = front.nondominated[counts]
    size = min(20_000 / max(len(front), 1), 160)
    opacity = np.where(best, 1, 0.5) if len(best) else None
    x, y = places.T
    dots = ax.scatter(
        x[counts],
        y[counts],
        s=np.where(best, size, size / 3),
        c=shades[counts],
        cmap="viridis",
        linewidths=0,
        alpha=cast(Any, opacity),
    )
    ax.scatter(x[~counts], y[~counts], marker="x", color="0.4", s=size / 3)
    return dots


def convergence(
    result: Front | Solution, ax: Axes | None = None, *, chosen: int | None = None
) -> Axes:
    """A run's history against the outer iteration. The run needs `history=`.

    For a front, each lane's weighted objective F_m is a line; for a solution, each objective is.

    Args:
      result: what `sweep` or `solve` returned.
      ax: axes to draw on.
      chosen: a lane of the front to mark.
    """
    history = result.history
    if history is None:
        raise ValueError("result has no history; pass history=1 (or a longer interval) to the run.")
    steps = np.asarray(history.iterations)
    values = np.asarray(history.values).astype(float)
    weighted = _weighted(result, values)

    ax = _new_axes() if ax is None else ax
    if is_front(result):
        _check_chosen(result, chosen)
        alpha = float(np.clip(4 / np.sqrt(len(result) + 1), 0.1, 0.9))
        ax.plot(steps, weighted[result.ok, :, 0].T, color=COLOURS[0], alpha=alpha, lw=0.8)
        lines = [] if chosen is None else [(f"lane {chosen}", weighted[chosen], CHOSEN["color"])]
        ax.set_ylabel("each lane's weighted objective" + _negated(result))
    else:
        lines = list(zip(result.names, values.T, itertools.cycle(COLOURS[:-1])))
        lines.append(("weighted" + _negated(result, " "), weighted, "black"))
        ax.set_ylabel("objective")

    entries = []
    for (label, line, colour), dashes in zip(lines, itertools.cycle(["-", "--", "-.", ":"])):
        style: dict[str, Any] = {"color": colour, "linestyle": dashes, "lw": 2}
        ax.plot(steps, line, **style)
        entries.append((label, style))
    _legend(ax, entries)

    if not any(result.maximize) and _suits_log_scale(values):
        ax.set_yscale("log")
    ax.set_xlabel("outer iteration")
    ticks.tidy(ax.xaxis, is_whole=True)
    ticks.tidy(ax.yaxis)
    return ax


def _weighted(result: Front | Solution, values: np.ndarray) -> np.ndarray:
    """Returns the weighted objective `(..., records, 1)` of the values `(..., records, q)`."""
    weights = np.asarray(result.frequencies) / np.sum(result.frequencies, axis=-1, keepdims=True)
    losses = values * signs_of(result.maximize or False)
    has_weight = weights[..., None, :] > 0
    return np.where(has_weight, losses, 0) @ weights[..., None]


def _suits_log_scale(values: np.ndarray) -> bool:
    finite = values[np.isfinite(values)]
    return len(finite) > 0 and finite.min() > 0 and finite.max() > 30 * finite.min()
