"""Data sets, and the minibatches drawn from them."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import PartitionSpec

from jax_smoo._base.shuffling import derive, permute
from jax_smoo._base.types import Array, Count, Data, PyTree

NARROW = 16


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PerObjective:
    parts: tuple[PyTree, ...]


def per_objective(datasets: Sequence[PyTree]) -> PerObjective:
    """Data for a `Problem` whose objective k is to see batches of `datasets[k]` only.

    The data sets may differ in length, shape and structure. An objective that needs no data
    gets `None`.

    >>> data = smoo.per_objective([np.ones((100, 3)), (np.ones((40, 8)), np.ones(40)), None])
    """
    if not isinstance(datasets, list | tuple):
        raise TypeError(
            f"datasets must be a list with one data set per objective, got a "
            f"{type(datasets).__name__}."
        )
    return PerObjective(tuple(datasets))


def parts_of(data: Data) -> tuple[PyTree, ...]:
    return data.parts if isinstance(data, PerObjective) else (data,)


def rows_of(dataset: Data) -> int:
    return 0 if dataset is None else jax.tree.leaves(dataset)[0].shape[0]


def subsample(data: Data, counts: Sequence[int], random: Callable[[], np.random.Generator]) -> Data:
    """So many random rows of each data set, as the data may be sorted or periodic."""
    parts = []
    for part, count in zip(parts_of(data), counts, strict=True):
        chosen = np.sort(random().choice(rows_of(part), count, replace=False))
        parts.append(jax.tree.map(lambda x, rows=chosen: jax.device_put(np.asarray(x)[rows]), part))
    return PerObjective(tuple(parts)) if isinstance(data, PerObjective) else parts[0]


def slices(data: Data, firsts: Array, counts: np.ndarray) -> Data:
    """So many rows of each data set, from that row on."""
    parts = [consecutive(part, firsts[k], int(counts[k])) for k, part in enumerate(parts_of(data))]
    return PerObjective(tuple(parts)) if isinstance(data, PerObjective) else parts[0]


class Cursor(NamedTuple):
    """A place in an endless stream of rows, made of one permutation per epoch.

    A batch may span two epochs, so every row comes exactly once per epoch, whatever the batch size.
    """

    epoch: jax.Array
    offset: jax.Array


# One for each data set.
Cursors: TypeAlias = tuple[Cursor, ...]


# For each data set: the numbers of a minibatch's rows, or None if it is all of them.
Rows: TypeAlias = tuple[jax.Array | None, ...]


def advanced(cursor: Cursor, rows: int, size: int, steps: Count) -> Cursor:
    """After so many batches of `size` of the `rows`."""
    if size >= rows:
        return cursor
    end, length = cursor.offset + jnp.asarray(steps, np.int32) * size, np.int32(rows)
    return Cursor(cursor.epoch + lax.div(end, length), lax.rem(end, length))


def shuffled_rows(
    lengths: Sequence[int], sizes: Sequence[int], seed: jax.Array, cursors: Cursors
) -> Rows:
    """The next rows of each data set's stream."""
    found: dict[int, jax.Array] = {}
    rows = np.array(lengths, np.int32)
    # Data sets with one batch size share a shuffle, which is slow to compile.
    for size in sorted(set(sizes)):
        if numbers := [k for k, own in enumerate(sizes) if own == size < rows[k]]:
            stacked = jax.tree.map(lambda *x: jnp.stack(x), *(cursors[k] for k in numbers))
            chosen = _next(rows[numbers], size, derive(seed, np.array(numbers, np.int32)), stacked)
            found |= {k: chosen[i] for i, k in enumerate(numbers)}
    return tuple(map(found.get, range(len(sizes))))


def _next(rows: np.ndarray, size: int, seeds: jax.Array, cursor: Cursor) -> jax.Array:
    """Each argument but `size` has an entry for each data set."""
    places = cursor.offset[:, None] + np.arange(size, dtype=np.int32)[None]
    if not (rows % size).any():
        return jax.vmap(permute)(places, rows, derive(seeds, cursor.epoch))
    late = places >= rows[:, None]
    seeds = derive(seeds[:, None], cursor.epoch[:, None] + np.arange(2, dtype=np.int32)[None])
    return jax.vmap(permute)(jnp.where(late, places - rows[:, None], places), rows, seeds, late)


def gather(dataset: Data, rows: jax.Array, for_lanes: bool = False) -> Data:
    """Those rows of each array. `for_lanes` says that many lanes will read them at once."""
    return jax.tree.map(lambda x: (_for_lanes if for_lanes else _gather)(x, rows), dataset)


def consecutive(dataset: Data, first: jax.Array, size: int) -> Data:
    return jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, first, size), dataset)


def _gather(array: jax.Array, rows: jax.Array) -> jax.Array:
    array, layout = jnp.asarray(array), jax.typeof(array).sharding
    # On a mesh with explicit axes JAX has to be told where a minibatch goes.
    whole = layout.update(spec=PartitionSpec()) if any(layout.spec) else None
    return array.at[rows].get(
        mode="promise_in_bounds", wrap_negative_indices=False, out_sharding=whole
    )


def _for_lanes(array: jax.Array, rows: jax.Array) -> jax.Array:
    """`_gather`, with a narrow array such as the targets stored column by column.

    Left alone, XLA on a CPU fuses the gathering into the work of the lanes, and so repeats it
    for each. It ignores `optimization_barrier` there, but it does not fuse across a branch.
    """
    if any(jax.typeof(array).sharding.spec) or array.ndim > 2 or array.size > NARROW * len(array):
        return _gather(array, rows)

    def stored() -> jax.Array:
        empty = jnp.zeros((*array.shape[1:], len(rows)), array.dtype)
        return lax.cond(rows[0] < len(array), lambda: _gather(array, rows).T, lambda: empty).T

    return lax.platform_dependent(cpu=stored, default=lambda: _gather(array, rows))
