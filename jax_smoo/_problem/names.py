"""Labels: the objectives' names, arguments that are given by objective, and those of frames."""

import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np

from jax_smoo._base import checks
from jax_smoo._base.checks import listing
from jax_smoo._base.types import Maximize

if TYPE_CHECKING:
    import pandas


@runtime_checkable
class Labelled(Protocol):
    """A data frame or a series."""

    def to_numpy(self) -> np.ndarray: ...


def columns_of(table: object) -> tuple[Hashable, ...] | None:
    """Returns the labels of a data frame's columns, or None for anything else."""
    columns = getattr(table, "column_names", None) or getattr(table, "columns", None)
    return None if columns is None or np.ndim(table) != 2 else tuple(columns)  # type: ignore[arg-type]


def index_of(table: object) -> "pandas.Index | None":
    index = getattr(table, "index", None)
    return index if hasattr(index, "get_indexer") else None


def are_positions(labels: Sequence[Hashable]) -> bool:
    """Whether these are the labels that pandas gives to what has none."""
    return list(labels) == list(range(len(labels)))


def objective_names(names: Sequence[str] | None, count: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"f{k}" for k in range(count))
    if isinstance(names, set | frozenset):
        raise TypeError(f"names is the set {names}, which has no order; pass a list.")
    listed = (names,) if isinstance(names, str) else tuple(str(name) for name in names)
    if len(listed) != count or len(set(listed)) != count:
        raise ValueError(f"names must be {count} different names, one per objective; got {listed}.")
    return listed


def directions(maximize: Maximize, names: Sequence[str]) -> tuple[bool, ...]:
    """Returns, for each objective, whether more is better."""
    flags = np.asarray(in_order("maximize", maximize, names, missing=False))
    count = len(names)
    if flags.dtype != bool or flags.shape not in ((), (count,)):
        raise ValueError(
            f"maximize must be True, False or {count} booleans, one per objective; "
            f"got {maximize!r}."
        )
    return tuple(np.broadcast_to(flags, count).tolist())


def objective_number(objective: object, names: Sequence[str]) -> int:
    if isinstance(objective, str) and objective in names:
        return names.index(objective)
    if isinstance(objective, numbers.Integral) and 0 <= int(objective) < len(names):
        return int(objective)
    raise ValueError(
        f"there is no objective {objective!r}; the objectives are {', '.join(map(repr, names))}."
        + checks.suggestion(str(objective), names)
    )


def _labelled_entries(given: Any) -> list[tuple[Hashable, object]]:
    """Returns (label, entry) for each item of a dictionary or series, or column of a frame."""
    columns = columns_of(given)
    if columns is None:
        return list(given.items())
    table = np.asarray(given.to_numpy())
    pairs = zip(columns, table.T, strict=True)
    return [(label, np.array(column.tolist())) for label, column in pairs]


def by_number(argument: str, given: Any, names: Sequence[str], prefix: str = "") -> dict[int, Any]:
    """Returns the entries of a dictionary or series, or a frame's columns, by objective number.

    A series or frame that has all the names, after `prefix` or plain, may hold more.
    """
    items = _labelled_entries(given)
    labels = [label for label, _ in items]
    entries = [entry for _, entry in items]
    if not isinstance(given, Mapping):
        texts = list(map(str, labels))
        for before in (prefix, ""):
            if all(texts.count(before + name) == 1 for name in names):
                return {k: entries[texts.index(before + name)] for k, name in enumerate(names)}
        if are_positions(labels):
            return dict(enumerate(entries))

    try:
        found = {objective_number(label, names): entry for label, entry in items}
    except ValueError as error:
        raise ValueError(
            f"{argument} is matched to the objectives by label, and {error} Name the objectives "
            f"with Problem(names=), or pass a plain array to match by position."
        ) from None
    if len(found) < len(items):
        raise ValueError(f"{argument} names an objective twice, in {listing(labels)}.")
    return found


def has_labels(given: object) -> bool:
    return (
        isinstance(given, Mapping) or columns_of(given) is not None or index_of(given) is not None
    )


def in_order(
    argument: str, given: Any, names: Sequence[str], missing: object = None, prefix: str = ""
) -> Any:
    """Returns `given` with the objectives in their order along its last axis, if it has labels.

    Objectives that it leaves out get `missing`; if that is None, they are refused.
    """
    if isinstance(given, list | tuple) and any(map(has_labels, given)):
        return [in_order(argument, row, names, missing, prefix) for row in given]
    if not has_labels(given):
        return given

    found = by_number(argument, given, names, prefix)
    if max(found, default=0) >= len(names):
        return np.asarray(given)
    left_out = [name for k, name in enumerate(names) if k not in found]
    if missing is None and left_out:
        raise ValueError(
            f"{argument} has no entry for {listing(left_out)}; give each objective one."
        )
    entries = [found.get(k, missing) for k in range(len(names))]
    if any(map(np.ndim, entries)):
        return np.stack(np.broadcast_arrays(*entries), axis=-1)
    return entries


def shared_order(names: Sequence[str], wanted: Sequence[str]) -> list[int]:
    """Returns, for each of the `wanted` objectives, the number of its match among `names`.

    Results with no name in common, such as a named front and an unnamed one, go by position.
    """
    if set(names) == set(wanted):
        return [names.index(name) for name in wanted]
    if any(name in wanted and wanted.index(name) != k for k, name in enumerate(names)):
        raise ValueError(
            f"one front has the objectives {listing(names)} and another {listing(wanted)}, which "
            f"match neither by name nor by position; give them the same names."
        )
    return list(range(len(names)))


def signs_of(maximize: bool | Sequence[bool]) -> np.ndarray:
    """Returns the factors that turn values into losses, and back."""
    return np.where(maximize, -1.0, 1.0)
