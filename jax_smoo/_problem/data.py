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
    """`data` as JAX arrays, each data set with one leading length and finite."""
    if isinstance(data, PerObjective):
        return PerObjective(tuple(_check_set(d, f"{name}[{k}]") for k, d in enumerate(data.parts)))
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
        arrays[label] = check_array(np.asarray(arrays[label])[rows], label)
    return jax.tree.unflatten(structure, list(arrays.values()))


def row_orders(tables: Mapping[str, object]) -> dict[str, np.ndarray]:
    """For the tables whose index is in another order than the first one's, the rows to take."""
    indexes = {name: i for name, table in tables.items() if (i := index_of(table)) is not None}
    first, orders = next(iter(indexes), ""), {}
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
            raise ValueError(
                f"{differ}: {name} has no row {listing(indexes[first][rows < 0].tolist())}. Give "
                f"them the same rows. {BY_POSITION}"
            )
        if plain := [other for other in tables if other not in indexes]:
            raise ValueError(
                f"{differ}, and {plain[0]} has none, so it could be in the order of either. Put "
                f"them in one order, as with .loc. {BY_POSITION}"
            )
        orders[name] = rows
    return orders


def labels_of(data: Data) -> Columns:
    def of(leaf: object) -> tuple[Hashable, ...] | str | None:
        if (columns := columns_of(leaf)) is not None:
            return columns
        name = getattr(leaf, "name", None) if isinstance(leaf, Labelled) else None
        return name if isinstance(name, str) and name else None

    return tuple(map(of, jax.tree.leaves(data)))


def with_columns(data: Data, wanted: Columns) -> Data:
    """`data` with the columns of its frames chosen and ordered as the problem's were."""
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
            is_unlabelled = (are_positions(old) or are_positions(new)) and not {*old} <= {*new}
            if unclear := [c for c in old if new.count(c) != 1 and not is_unlabelled]:
                raise ValueError(
                    f"{name} must have each of the problem's columns once, but lacks or repeats "
                    f"{listing(unclear)}; it has {listing(new)}. {BY_POSITION}"
                )
            if not is_unlabelled:
                leaf = leaf.select(list(old)) if index_of(leaf) is None else leaf[list(old)]
        leaves.append(leaf)
    return jax.tree.unflatten(structure, leaves)


def check_array(leaf: npt.ArrayLike, name: str) -> jax.Array:
    """An array, data frame or series of rows as a finite JAX array."""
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
    missing = ~np.isfinite(given)
    if isinstance(leaf, np.ma.MaskedArray):
        missing |= np.ma.getmaskarray(leaf)
    if missing.any():
        raise ValueError(
            f"{name} holds {missing.sum()} NaN or infinite value(s), the first in row "
            f"{np.argwhere(missing)[0, 0]}; drop those rows or fill them in."
        )
    if array.dtype != given.dtype:
        lost = array != given if given.dtype.kind in "iu" else ~np.isfinite(array)
        if lost.any():
            raise ValueError(
                f"{name} holds {given[lost][0]}, which does not fit JAX's {array.dtype}; rescale "
                f"it, or call jax.config.update('jax_enable_x64', True)."
            )
    if isinstance(leaf, jax.Array) and not needs_its_mesh(leaf):
        return leaf
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.ascontiguousarray(array))


def _frame_values(frame: Any, name: str) -> np.ndarray:
    values = np.asarray(frame.to_numpy())
    if values.dtype != object:
        return values
    columns, is_pandas = columns_of(frame), index_of(frame) is not None
    dtypes = [frame.dtype] if columns is None else frame.dtypes
    if text := [
        column
        for column, dtype in zip(columns or [frame.name], dtypes, strict=True)
        if not (
            dtype.kind in "biuf" if is_pandas else dtype.is_numeric() or f"{dtype}" == "Boolean"
        )
    ]:
        raise TypeError(
            f"{name} has columns that are not numbers: {text}; drop them, or encode them "
            f"with {'pandas.get_dummies' if is_pandas else 'to_dummies'}."
        )
    return frame.to_numpy(dtype=float, na_value=np.nan) if is_pandas else values.astype(float)


def check_sampler(sampler: Callable[[jax.Array], Batch]) -> None:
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
