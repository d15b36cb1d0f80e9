"""Measures of a front's quality. See `jax_smoo.metrics`."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, TypeGuard

import moocore
import numpy as np
import numpy.typing as npt

from jax_smoo._base.types import Maximize
from jax_smoo._problem.names import (
    are_positions,
    columns_of,
    directions,
    has_labels,
    in_order,
    objective_names,
    shared_order,
    signs_of,
)

if TYPE_CHECKING:
    from jax_smoo._front.front import Front

PointsLike: TypeAlias = "Front | npt.ArrayLike"


def is_front(given: object) -> TypeGuard["Front"]:
    return hasattr(type(given), "nondominated")


class _Directions(NamedTuple):
    """The objectives' names, if any argument has them, and the signs that make them losses."""

    names: tuple[str, ...] | None
    signs: np.ndarray

    def point(self, argument: str, point: npt.ArrayLike) -> np.ndarray:
        """Returns the user's point as losses, `(q,)`. One number stands for all objectives."""
        if self.names is not None or isinstance(point, Mapping):
            point = in_order(argument, point, objective_names(self.names, len(self.signs)))
        vector = np.asarray(point, dtype=np.float64)
        if vector.shape not in ((), self.signs.shape) or not np.isfinite(vector).all():
            raise ValueError(
                f"{argument} must be {len(self.signs)} finite numbers, one per objective; got "
                f"{point!r}."
            )
        return vector * self.signs


def _as_losses(
    given: Mapping[str, PointsLike], maximize: Maximize | None
) -> tuple[list[np.ndarray], _Directions]:
    """Returns each argument's losses, `(points, q)`, with NaN in every row that does not count.

    Names and directions come from whichever arguments have them, and are returned too.
    """
    fronts = [points for points in given.values() if is_front(points)]
    names = _names_in(given, fronts)
    arrays = {argument: _array(argument, points, names) for argument, points in given.items()}

    first = next(iter(arrays))
    count = arrays[first].shape[1]
    for argument, array in arrays.items():
        if array.shape[1] != count:
            raise ValueError(
                f"{argument} must have a row per point and {count} columns, as {first} has, for "
                f"one number of objectives; got shape {array.shape}."
            )

    labels = objective_names(names, count)
    if maximize is None:
        maximize = _stated_directions(fronts, labels)
    signs = signs_of(directions(maximize, labels))
    return [array * signs for array in arrays.values()], _Directions(names, signs)


def _names_in(given: Mapping[str, PointsLike], fronts: list["Front"]) -> tuple[str, ...] | None:
    """Returns the names in the first front, or else in the first table with named columns."""
    headings = [columns_of(points) for points in given.values()]
    named = [columns for columns in headings if columns and not are_positions(columns)]
    if fronts:
        return fronts[0].names
    return tuple(map(str, named[0])) if named else None


def _stated_directions(fronts: list["Front"], names: tuple[str, ...]) -> Maximize:
    """Returns the fronts' `maximize` in the order of `names`, or False if there is no front."""
    stated = set()
    for front in fronts:
        order = shared_order(front.names, names)
        stated.add(tuple(front.maximize[k] for k in order))
    if len(stated) > 1:
        raise ValueError(
            f"the fronts differ in their objectives' directions: {stated}. Say which hold, "
            f"with maximize=."
        )
    return stated.pop() if stated else False


def _array(argument: str, points: PointsLike, names: tuple[str, ...] | None) -> np.ndarray:
    """Returns the values `(points, q)` in the order of `names`, NaN in rows that do not count."""
    if is_front(points) and names is not None:
        has_as_many = len(names) == len(points.names)
        order = shared_order(points.names, names) if has_as_many else slice(None)
        values = points._losses() * signs_of(points.maximize)
        points = values[:, order]
    elif names is not None and (has_labels(points) or isinstance(points, list | tuple)):
        points = in_order(argument, points, names)
    try:
        array = np.array(points, dtype=np.float64)
    except (ValueError, TypeError):
        raise TypeError(
            f"{argument} must be a Front or an array of numbers, got {points!r:.80}."
        ) from None
    if array.ndim != 2 or array.shape[1] == 0:
        raise ValueError(
            f"{argument} must have a row per point and at least one column, one per objective; got "
            f"shape {array.shape}. Use reshape(-1, q) for q objectives."
        )
    is_finite = np.isfinite(array).all(axis=1, keepdims=True)
    return np.where(is_finite, array, np.nan)


def _mask(losses: np.ndarray) -> np.ndarray:
    """Returns the mask of the non-dominated rows."""
    finite = ~np.isnan(losses[:, 0])
    mask = np.zeros(len(losses), bool)
    if finite.any():
        # Adding zero turns -0.0 into 0.0, which it equals.
        unique, inverse = np.unique(losses[finite] + 0.0, axis=0, return_inverse=True)
        if losses.shape[1] == 1:
            best = np.arange(len(unique)) == 0
        else:
            best = moocore.is_nondominated(unique)
        mask[finite] = best[inverse.reshape(-1)]
    return mask


def _best(losses: np.ndarray) -> np.ndarray:
    """Returns the non-dominated rows, sorted and each only once."""
    return np.unique(losses[_mask(losses)] + 0.0, axis=0)


def _each_best(
    fronts: Sequence[PointsLike], maximize: Maximize | None
) -> tuple[list[np.ndarray], _Directions]:
    if not isinstance(fronts, list | tuple) or not fronts:
        raise TypeError(
            f"fronts must be a list of Fronts or arrays, got {fronts!r:.60}; for one front pass "
            f"[front]."
        )
    given = {f"fronts[{i}]": front for i, front in enumerate(fronts)}
    losses, objectives = _as_losses(given, maximize)
    return list(map(_best, losses)), objectives


def nondominated(front: PointsLike, *, maximize: Maximize | None = None) -> np.ndarray:
    """A mask of the points that no other point beats. Equal points are all kept.

    >>> smoo.metrics.nondominated([[0, 1], [0, 1], [1, 1], [np.nan, 0]]).tolist()
    [True, True, False, False]
    """
    (losses,), _ = _as_losses({"front": front}, maximize)
    return _mask(losses)


def purity(fronts: Sequence[PointsLike], *, maximize: Maximize | None = None) -> np.ndarray:
    """For each front, the share of its non-dominated points that no front in the list beats.

    A point that two fronts share counts for both. A front without points gets NaN.

    >>> smoo.metrics.purity([[[0, 1], [1, 0]], [[0, 1], [2, 0.5]]]).tolist()
    [1.0, 0.5]
    """
    sets, _ = _each_best(fronts, maximize)
    is_unbeaten = _mask(np.concatenate(sets))
    boundaries = np.cumsum([len(points) for points in sets])[:-1]
    masks = np.split(is_unbeaten, boundaries)
    return np.array([mask.mean() if len(mask) else np.nan for mask in masks])


def _gaps(
    fronts: Sequence[PointsLike],
    extremes: Sequence[npt.ArrayLike] | None,
    maximize: Maximize | None,
) -> list[np.ndarray | None]:
    """Returns each front's gaps d_0 ... d_N, `(N + 1, q)`, or None for a front without points."""
    sets, objectives = _each_best(fronts, maximize)
    if extremes is None:
        ends = _best(np.concatenate(sets))
    elif len(extremes) == 2:
        ends = np.stack([objectives.point("each of extremes", side) for side in extremes])
    else:
        raise ValueError(f"extremes must be (lower, upper), two points; got {extremes!r}.")

    def gaps(points: np.ndarray) -> np.ndarray:
        low, high = ends.min(axis=0), ends.max(axis=0)
        ascending = np.sort(np.clip(points, low, high), axis=0)
        return np.diff(np.vstack([low, ascending, high]), axis=0)

    return [gaps(points) if len(points) else None for points in sets]


def spread_gamma(
    fronts: Sequence[PointsLike],
    *,
    extremes: Sequence[npt.ArrayLike] | None = None,
    maximize: Maximize | None = None,
) -> np.ndarray:
    """For each front, the largest gap between neighbouring values of any one objective.

    The gaps to two extremes count too. They are the least and greatest value of each objective
    among the points that no front beats, or `extremes=(lower, upper)`; values are clipped to them.

    >>> smoo.metrics.spread_gamma([[[0, 1], [0.25, 0.75], [1, 0]]]).tolist()
    [0.75]
    """
    gaps_by_front = _gaps(fronts, extremes, maximize)
    return np.array([np.nan if gaps is None else gaps.max() for gaps in gaps_by_front])


def spread_delta(
    fronts: Sequence[PointsLike],
    *,
    extremes: Sequence[npt.ArrayLike] | None = None,
    maximize: Maximize | None = None,
) -> np.ndarray:
    """For each front, how uneven those gaps are: 0 for even spacing from extreme to extreme.

    With gaps d_0 ... d_N and the inner gaps' mean d, this is the largest value over the objectives
    of (d_0 + d_N + sum |d_i - d|) / (d_0 + d_N + (N - 1) d). A single point gives 1.

    >>> smoo.metrics.spread_delta([[[0, 1], [0.25, 0.75], [1, 0]]]).tolist()
    [0.5]
    """

    def delta(gaps: np.ndarray) -> float:
        inner = gaps[1:-1]
        total = gaps.sum(axis=0)
        if len(inner) == 0 or not total.any():
            return 1.0
        uneven = gaps[0] + gaps[-1] + np.abs(inner - inner.mean(axis=0)).sum(axis=0)
        return float((uneven[total > 0] / total[total > 0]).max())

    gaps_by_front = _gaps(fronts, extremes, maximize)
    return np.array([np.nan if gaps is None else delta(gaps) for gaps in gaps_by_front])


def hypervolume(
    front: PointsLike, reference: npt.ArrayLike, *, maximize: Maximize | None = None
) -> float:
    """The volume that the front dominates, up to the point `reference`.

    >>> smoo.metrics.hypervolume([[-2, -1], [-1, -2]], reference=[0, 0])
    3.0
    """
    (losses,), objectives = _as_losses({"front": front}, maximize)
    corner = objectives.point("reference", reference)
    is_inside = (losses < corner).all(axis=1)
    points = _best(losses[is_inside])
    if len(points) < 2:
        return float(np.prod(corner - points, axis=1).sum())
    return float(moocore.hypervolume(points, ref=corner))


def _distance(
    measure: Callable[..., float],
    front: PointsLike,
    reference: PointsLike,
    maximize: Maximize | None,
) -> float:
    """Returns moocore's `measure` of the non-dominated points, or infinity if there are none."""
    if maximize is None and is_front(front) and any(front.maximize):
        maximize = front.maximize
    (losses, targets), _ = _as_losses({"front": front, "reference": reference}, maximize)
    targets = targets[~np.isnan(targets[:, 0])]
    points = _best(losses)
    if len(targets) == 0:
        raise ValueError("reference has no finite point; pass points of the true front.")
    if len(points) == 0:
        return np.inf
    # moocore needs two objectives, and a column of zeros changes no distance.
    extra_columns = 1 if losses.shape[1] == 1 else 0
    padding = ((0, 0), (0, extra_columns))
    return float(measure(np.pad(points, padding), ref=np.pad(targets, padding)))


def igd(front: PointsLike, reference: PointsLike, *, maximize: Maximize | None = None) -> float:
    """The mean distance from a point of `reference` to the nearest non-dominated point.

    >>> smoo.metrics.igd([[0, 1]], reference=[[0, 1], [3, -3]])
    2.5
    """
    return _distance(moocore.igd, front, reference, maximize)


def igd_plus(
    front: PointsLike, reference: PointsLike, *, maximize: Maximize | None = None
) -> float:
    """As `igd`, counting only the objectives in which the front's point is the worse.

    >>> smoo.metrics.igd_plus([[0, 1]], reference=[[0, 1], [3, -3]])
    2.0
    """
    return _distance(moocore.igd_plus, front, reference, maximize)
