"""Checking the user's data or sampler, and matching rows and columns by label."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax.tree_util import keystr

from jax_smoo._base.checks import listing
from jax_smoo._base.trees import needs_its_mesh, whole_on_host
from jax_smoo._base.types import Batch, Data, PyTree
from jax_smoo._compiling import questions
from jax_smoo._compiling.retracing import Trace
from jax_smoo._problem.batches import PerObjective
from jax_smoo._problem.names import Labelled, are_positions, columns_of, index_of

# For each array of the data: a frame's columns, a series' name, or None.
Columns: TypeAlias = tuple[tuple[Hashable, ...] | str | None, ...]
BY_POSITION = "To match by position, pass .to_numpy()."


def check_data(data: Data, name: str = "data") -> PyTree:
    """Returns `data` as JAX arrays, each data set with one leading length and finite."""
    if isinstance(data, PerObjective):
        parts = [_check_set(part, f"{name}[{k}]") for k, part in enumerate(data.parts)]
        return PerObjective(tuple(parts))
    return _check_set(data, name)


def _check_set(dataset: Data, name: str) -> PyTree:
    if dataset is None:
        return None
    found, structure = jax.tree.flatten_with_path(dataset)
    given = {name + keystr(path): leaf for path, leaf in found}
    arrays = {label: check_array(leaf, label) for label, leaf in given.items()}

    lengths = {label: len(array) for label, array in arrays.items()}
    if len(set(lengths.values())) > 1:
        shown = ", ".join(f"{label} has {rows}" for label, rows in list(lengths.items())[:8])
        raise ValueError(
            f"{name} is ragged: its arrays must have one number of rows, but {shown}. "
            f"If each objective has a data set of its own, pass smoo.per_objective([...])."
        )
    if not any(lengths.values()):
        raise ValueError(f"{name} is empty; pass at least one row, or None for no data.")

    for label, rows in row_orders(given).items():
        reordered = np.asarray(arrays[label])[rows]
        arrays[label] = check_array(reordered, label)
    return jax.tree.unflatten(structure, list(arrays.values()))


def row_orders(tables: Mapping[str, object]) -> dict[str, np.ndarray]:
    """Returns the rows to take of each table whose index is in another order than the first's."""
    all_indexes = {name: index_of(table) for name, table in tables.items()}
    indexes = {name: index for name, index in all_indexes.items() if index is not None}
    unindexed = [name for name in tables if name not in indexes]
    first = next(iter(indexes), "")

    orders = {}
    for name, index in indexes.items():
        if index.equals(indexes[first]):
            continue
        differ = f"{name} and {first} have different indexes"
        if not (index.is_unique and indexes[first].is_unique):
            raise ValueError(
                f"{differ}, with repeated labels, so their rows cannot be matched. Give them one "
                f"index. {BY_POSITION}"
            )
        rows = index.get_indexer(indexes[first])
        if (rows < 0).any():
            missing = indexes[first][rows < 0].tolist()
            raise ValueError(
                f"{differ}: {name} has no row {listing(missing)}. Give them the same rows. "
                f"{BY_POSITION}"
            )
        if unindexed:
            raise ValueError(
                f"{differ}, and {unindexed[0]} has none, so it could be in the order of either. "
                f"Put them in one order, as with .loc. {BY_POSITION}"
            )
        orders[name] = rows
    return orders


def labels_of(data: Data) -> Columns:
    """Returns for each array of the data a frame's columns, a series' name, or None."""

    def of(leaf: object) -> tuple[Hashable, ...] | str | None:
        columns = columns_of(leaf)
        if columns is not None:
            return columns
        name = getattr(leaf, "name", None) if isinstance(leaf, Labelled) else None
        return name if isinstance(name, str) and name else None

    return tuple(map(of, jax.tree.leaves(data)))


def with_columns(data: Data, wanted: Columns) -> Data:
    """Returns `data` with the columns of its frames chosen and ordered as the problem's were."""
    found, structure = jax.tree.flatten_with_path(data)
    if len(found) != len(wanted):
        return data
    leaves = []
    for (path, leaf), new, old in zip(found, labels_of(data), wanted, strict=True):
        name = f"data{keystr(path)}"
        if isinstance(new, str) and isinstance(old, str) and new != old and new in wanted:
            raise ValueError(
                f"{name} is the series {new!r}, where the problem has {old!r}; pass them in the "
                f"problem's order."
            )
        if isinstance(new, tuple) and isinstance(old, tuple) and new != old:
            leaf = _select_columns(leaf, name, columns=new, wanted=old)
        leaves.append(leaf)
    return jax.tree.unflatten(structure, leaves)


def _select_columns(
    frame: Data, name: str, columns: tuple[Hashable, ...], wanted: tuple[Hashable, ...]
) -> Data:
    """Returns the `wanted` ones of the frame's `columns`, or all if they go by position."""
    has_positions = are_positions(wanted) or are_positions(columns)
    if has_positions and not set(wanted) <= set(columns):
        return frame
    unclear = [column for column in wanted if columns.count(column) != 1]
    if unclear:
        raise ValueError(
            f"{name} must have each of the problem's columns once, but lacks or repeats "
            f"{listing(unclear)}; it has {listing(columns)}. {BY_POSITION}"
        )
    is_pandas = index_of(frame) is not None
    return frame[list(wanted)] if is_pandas else frame.select(list(wanted))


def check_array(leaf: npt.ArrayLike, name: str) -> jax.Array:
    """Returns an array, data frame or series of rows as a finite JAX array."""
    if isinstance(leaf, jax.core.Tracer) and leaf.ndim > 0:
        return leaf
    if isinstance(leaf, jax.core.Tracer) or np.ndim(leaf) == 0:
        raise TypeError(
            f"{name} is {leaf!r:.60}, which has no rows; pass arrays with a row per example "
            f"(numpy.asarray turns a list of numbers into one)."
        )
    given = _frame_values(leaf, name) if isinstance(leaf, Labelled) else whole_on_host(leaf)
    if not (jnp.issubdtype(given.dtype, jnp.number) or given.dtype == bool):
        raise TypeError(
            f"{name} has dtype {given.dtype}; it must hold numbers, in rows of one length."
        )

    with np.errstate(over="ignore"):
        array = given.astype(jax.dtypes.canonicalize_dtype(given.dtype))
    _check_none_missing(leaf, given, name)
    _check_none_lost(given, array, name)

    if isinstance(leaf, jax.Array) and not needs_its_mesh(leaf):
        return leaf
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.ascontiguousarray(array))


def _check_none_missing(leaf: npt.ArrayLike, values: np.ndarray, name: str) -> None:
    """Refuses the leaf's `values` if any is NaN, infinite or masked."""
    missing = ~np.isfinite(values)
    if isinstance(leaf, np.ma.MaskedArray):
        missing |= np.ma.getmaskarray(leaf)
    if missing.any():
        raise ValueError(
            f"{name} holds {missing.sum()} NaN or infinite value(s), the first in row "
            f"{np.argwhere(missing)[0, 0]}; drop those rows or fill them in."
        )


def _check_none_lost(given: np.ndarray, converted: np.ndarray, name: str) -> None:
    """Refuses numbers that overflowed as they were converted to JAX's dtype."""
    if converted.dtype == given.dtype:
        return
    is_integer = given.dtype.kind in "iu"
    lost = converted != given if is_integer else ~np.isfinite(converted)
    if lost.any():
        raise ValueError(
            f"{name} holds {given[lost][0]}, which does not fit JAX's {converted.dtype}; rescale "
            f"it, or call jax.config.update('jax_enable_x64', True)."
        )


def _frame_values(frame: Any, name: str) -> np.ndarray:
    """Returns the numbers in a frame or series of pandas or Polars."""
    values = np.asarray(frame.to_numpy())
    if values.dtype != object:
        return values

    columns = columns_of(frame)
    is_pandas = index_of(frame) is not None
    dtypes = [frame.dtype] if columns is None else frame.dtypes
    text = []
    for column, dtype in zip(columns or [frame.name], dtypes, strict=True):
        if is_pandas:
            is_numeric = dtype.kind in "biuf"
        else:
            is_numeric = dtype.is_numeric() or f"{dtype}" == "Boolean"
        if not is_numeric:
            text.append(column)
    if text:
        encoder = "pandas.get_dummies" if is_pandas else "to_dummies"
        raise TypeError(
            f"{name} has columns that are not numbers: {text}; drop them, or encode them "
            f"with {encoder}."
        )
    return frame.to_numpy(dtype=float, na_value=np.nan) if is_pandas else values.astype(float)


def check_sampler(sampler: Callable[[jax.Array], Batch]) -> None:
    """Refuses a sampler whose batch is not decided by its key."""
    key = jax.eval_shape(jax.random.key, 0)
    first = Trace.of(sampler, key)
    second = Trace.of(sampler, key)
    if questions.ignores_its_inputs(first):
        fault = "ignores its key"
    elif questions.constants(first) != questions.constants(second):
        fault = "gives two batches for one key"
    else:
        return
    raise ValueError(
        f"sampler {fault}. It is traced and compiled, so whatever it takes from an iterator "
        f"or from NumPy's random numbers would be the same in every step. Draw with "
        f"jax.random from the key; or pass an iterator of batches through stream=, and fixed "
        f"arrays as data=."
    )
