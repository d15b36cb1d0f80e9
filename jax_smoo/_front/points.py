"""Reading what the metrics are given: fronts, frames and arrays, as costs in one order."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, TypeGuard

import numpy as np
import numpy.typing as npt

from jax_smoo._problem.labelled import are_positions, columns_of
from jax_smoo._problem.names import directions, has_labels, in_order, objective_names, shared_order
from jax_smoo._problem.types import Maximize

if TYPE_CHECKING:
    from jax_smoo._front.front import Front

Points: TypeAlias = "Front | npt.ArrayLike"


def is_front(given: object) -> TypeGuard["Front"]:
    return hasattr(type(given), "nondominated")


class Axes(NamedTuple):
    """The objectives' names, if any argument has them, and the signs that make them costs."""

    names: tuple[str, ...] | None
    signs: np.ndarray

    def point(self, argument: str, point: npt.ArrayLike) -> np.ndarray:
        if self.names is not None or isinstance(point, Mapping):
            point = in_order(argument, point, objective_names(self.names, len(self.signs)))
        vector = np.asarray(point, dtype=np.float64)
        if vector.shape not in ((), self.signs.shape) or not np.isfinite(vector).all():
            raise ValueError(
                f"{argument} must be {len(self.signs)} finite numbers, one per objective; got "
                f"{point!r}."
            )
        return vector * self.signs


def as_costs(
    given: Mapping[str, Points], maximize: Maximize | None
) -> tuple[list[np.ndarray], Axes]:
    """Each argument's points to be minimised, with NaN in every row that does not count.

    Names and directions come from whichever arguments have them.
    """
    fronts = [points for points in given.values() if is_front(points)]
    frames = [c for points in given.values() if (c := columns_of(points)) and not are_positions(c)]
    names = fronts[0].names if fronts else tuple(map(str, frames[0])) if frames else None
    arrays = {argument: _array(argument, points, names) for argument, points in given.items()}
    first, count = next((argument, array.shape[1]) for argument, array in arrays.items())
    for argument, array in arrays.items():
        if array.shape[1] != count:
            raise ValueError(
                f"{argument} must have a row per point and {count} columns, as {first} has, for "
                f"one number of objectives; got shape {array.shape}."
            )
    labels = objective_names(names, count)
    if maximize is None:
        stated = {tuple(f.maximize[k] for k in shared_order(f.names, labels)) for f in fronts}
        if len(stated) > 1:
            raise ValueError(
                f"the fronts differ in their objectives' directions: {stated}. Say which hold, "
                f"with maximize=."
            )
        maximize = stated.pop() if stated else False
    signs = np.where(directions(maximize, labels), -1.0, 1.0)
    return [array * signs for array in arrays.values()], Axes(names, signs)


def _array(argument: str, points: Points, names: tuple[str, ...] | None) -> np.ndarray:
    if is_front(points) and names is not None:
        array = np.where(
            (points.ok & points.feasible)[:, None], points.values.astype(float), np.nan
        )
        points = (
            array[:, shared_order(points.names, names)] if len(names) == len(array.T) else array
        )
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
    return np.where(np.isfinite(array).all(axis=1, keepdims=True), array, np.nan)
