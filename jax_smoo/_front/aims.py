"""What lanes minimise, as one value.

Weights mean nothing without the scale and the settings that they were run under. So all code that
slices, joins, reorders, stores or continues lanes does it through `Aims`. A new field goes here.
"""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np

from jax_smoo._base.types import Array, PyTree


@dataclasses.dataclass(frozen=True)
class Aims:
    # The frequencies or the weights; `(lanes, q)`.
    rows: Array
    are_weights: bool
    # What the objectives are divided by: `(q,)`, or `(lanes, q)` if the lanes differ in that.
    scale: Array | None
    # The columns of `by_lane`, with NaN where a lane has the solver's own value.
    settings: Mapping[str, Array]
    # The worst value allowed, by an objective's name, with NaN where a lane has no limit on it.
    # The row of a lane with limits holds the weights that it ended with.
    limits: Mapping[str, Array]
    # The objectives of `rows`, if the lanes have since been evaluated on another number of them.
    names: tuple[str, ...]

    @classmethod
    def of(cls, front: Mapping[str, PyTree]) -> Self:
        """Reads the fields of a front."""
        settings = front["by_lane"] or {}
        return cls(
            rows=front["frequencies"],
            are_weights=front["_has_weights"],
            scale=front["scale"],
            settings=settings,
            limits=front["limits"] or {},
            names=front["_aim_names"],
        )

    def as_fields(self) -> dict[str, PyTree]:
        """Returns the fields that `of` reads, to make a front with."""
        return {
            "frequencies": self.rows,
            "_has_weights": self.are_weights,
            "scale": self.scale,
            "by_lane": dict(self.settings) or None,
            "limits": dict(self.limits) or None,
            "_aim_names": self.names,
        }

    @classmethod
    def of_one(cls, solution: Mapping[str, PyTree]) -> Self:
        """Reads the fields of a solution, which may be traced. Only its dtype tells weights."""
        rows = _with_lane_axis(solution["frequencies"])
        by_lane = solution["by_lane"] or {}
        settings = {name: _with_lane_axis(value) for name, value in by_lane.items()}
        limits = {name: _with_lane_axis(x) for name, x in (solution["limits"] or {}).items()}
        are_weights = rows.dtype.kind == "f"
        return cls(rows, are_weights, solution["scale"], settings, limits, solution["_aim_names"])

    def fields_of_lane(self, lane: int | np.ndarray) -> dict[str, PyTree]:
        """Returns the fields that hold the aims in that lane's `Solution`."""
        return {
            "frequencies": self.rows[lane],
            "scale": None if self.scale is None else self.scales[lane].copy(),
            "by_lane": _taken(self.settings, lane) or None,
            "limits": _without_empty(_taken(self.limits, lane)) or None,
            "_aim_names": self.names,
        }

    def stored(self) -> tuple[dict[str, object], dict[str, Array | None]]:
        """Returns the entries for a file's header, and the arrays for that file."""
        header = {"weights": self.are_weights, "by_lane": list(self.settings)}
        columns = {f"by_lane_{i}": column for i, column in enumerate(self.settings.values())}
        if self.limits:
            header["limits"] = list(self.limits)
            columns |= {f"limit_{i}": column for i, column in enumerate(self.limits.values())}
        if self.names:
            header["trained_on"] = list(self.names)
        return header, {"frequencies": self.rows, "scale": self.scale, **columns}

    @classmethod
    def restored(cls, header: Mapping[str, PyTree], arrays: Mapping[str, Array]) -> Self:
        """Reads what `stored` returned, also from a file of an older format."""
        names = header.get("by_lane", ())
        settings = {name: arrays[f"by_lane_{i}"] for i, name in enumerate(names)}
        limits = {name: arrays[f"limit_{i}"] for i, name in enumerate(header.get("limits", ()))}
        are_weights = header.get("weights", False)
        objectives = tuple(header.get("trained_on", ()))
        scale = arrays.get("scale")
        return cls(arrays["frequencies"], are_weights, scale, settings, limits, objectives)

    @property
    def scales(self) -> np.ndarray:
        """Each lane's scale, with ones for none; `(lanes, q)`."""
        return np.broadcast_to(1.0 if self.scale is None else self.scale, self.rows.shape)

    @property
    def has_several_scales(self) -> bool:
        return self.scale is not None and self.scale.ndim == 2

    def take(self, lanes: np.ndarray) -> "Aims":
        scale = _simplest(self.scales[lanes]) if self.has_several_scales else self.scale
        limits = _without_empty(_taken(self.limits, lanes))
        settings = _taken(self.settings, lanes)
        return Aims(self.rows[lanes], self.are_weights, scale, settings, limits, self.names)

    def reordered(self, order: Sequence[int]) -> "Aims":
        """Returns the aims with the objectives of these numbers first, second, and so on."""
        scale = None if self.scale is None else self.scale[..., np.asarray(order)]
        rows = self.rows[:, np.asarray(order)]
        names = tuple(self.names[k] for k in order) if self.names else ()
        return dataclasses.replace(self, rows=rows, scale=scale, names=names)

    def beside(self, old: tuple[str, ...], new: tuple[str, ...]) -> "Aims":
        """Returns the aims of lanes whose values go from the objectives `old` to those `new`.

        As many objectives take the place of the aims' own, by name or else by position.
        """
        own = self.names or old
        if len(new) != len(own):
            return dataclasses.replace(self, names=own)
        is_same_set = set(new) == set(own)
        aims = self.reordered([own.index(name) for name in new]) if is_same_set else self
        return dataclasses.replace(aims, names=())

    @staticmethod
    def joined(parts: Sequence["Aims"]) -> "Aims":
        """Returns the lanes of all the parts. Each lane keeps its scale, settings and limits."""
        scale = parts[0].scale
        is_shared = all(np.array_equal(np.asarray(x.scale), np.asarray(scale)) for x in parts)
        if parts[0].has_several_scales or not is_shared:
            scale = _simplest(np.concatenate([part.scales for part in parts]))
        lengths = [len(part.rows) for part in parts]
        return Aims(
            rows=np.concatenate([part.rows for part in parts]),
            are_weights=any(part.are_weights for part in parts),
            scale=scale,
            settings=_joined([part.settings for part in parts], lengths),
            limits=_joined([part.limits for part in parts], lengths),
            names=parts[0].names,
        )

    def on_scale(self, scale: Array | None) -> "Aims":
        """Returns the same trade-offs under another scale. Each row keeps its sum."""
        other = dataclasses.replace(self, scale=scale)
        if np.array_equal(self.scales, other.scales):
            return other
        rows = self.rows * other.scales / self.scales
        correction = self.rows.sum(axis=1, keepdims=True) / rows.sum(axis=1, keepdims=True)
        return dataclasses.replace(other, rows=rows * correction)

    def on_one_scale(self) -> "Aims":
        """Returns aims whose rows can be compared, as all are under the first lane's scale."""
        return self.on_scale(self.scales[0]) if self.has_several_scales else self


def _taken(columns: Mapping[str, Array], lanes: int | np.ndarray) -> dict[str, Array]:
    return {name: column[lanes] for name, column in columns.items()}


def _without_empty(columns: Mapping[str, Array]) -> dict[str, Array]:
    return {name: column for name, column in columns.items() if not np.isnan(column).all()}


def _joined(parts: Sequence[Mapping[str, Array]], lengths: Sequence[int]) -> dict[str, Array]:
    """Returns every column that any part has, with NaN for the lanes of those that lack it."""
    joined: dict[str, Array] = {}
    for name in dict.fromkeys(itertools.chain.from_iterable(parts)):
        pieces = [x.get(name, np.full(n, np.nan)) for x, n in zip(parts, lengths, strict=True)]
        joined[name] = np.concatenate(pieces)
    return joined


def _with_lane_axis(entry: PyTree) -> Array:
    array = entry if hasattr(entry, "dtype") else np.asarray(entry)
    return array[None]


def _simplest(scales: np.ndarray) -> np.ndarray | None:
    """Returns the `(lanes, q)` scales, or None or a single row if that says as much."""
    if (scales == 1).all():
        return None
    is_shared = (scales == scales[0]).all()
    return np.array(scales[0] if is_shared else scales)
