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

# An array with at most so many columns is narrow; see `_for_lanes`.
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


def from_parts(parts: Sequence[PyTree], like: Data) -> Data:
    """Returns what `parts_of` took apart, in the form of `like`."""
    return PerObjective(tuple(parts)) if isinstance(like, PerObjective) else parts[0]


def rows_of(dataset: Data) -> int:
    return 0 if dataset is None else jax.tree.leaves(dataset)[0].shape[0]


def subsample(data: Data, counts: Sequence[int], random: Callable[[], np.random.Generator]) -> Data:
    """Returns `counts[k]` rows of data set k, at random as the data may be sorted or periodic."""
    parts = []
    for part, count in zip(parts_of(data), counts, strict=True):
        chosen = random().choice(rows_of(part), count, replace=False)
        parts.append(_gather_on_host(part, np.sort(chosen)))
    return from_parts(parts, like=data)


def _gather_on_host(dataset: Data, rows: np.ndarray) -> Data:
    return jax.tree.map(lambda x: jax.device_put(np.asarray(x)[rows]), dataset)


def slices(data: Data, firsts: Array, counts: np.ndarray) -> Data:
    """Returns `counts[k]` consecutive rows of data set k, from row `firsts[k]` on."""
    parts = [consecutive(part, firsts[k], int(counts[k])) for k, part in enumerate(parts_of(data))]
    return from_parts(parts, like=data)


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
    """Returns the cursor after `steps` batches of `size` rows, out of so many `rows`."""
    if size >= rows:
        return cursor
    end = cursor.offset + jnp.asarray(steps, np.int32) * size
    length = np.int32(rows)
    return Cursor(epoch=cursor.epoch + lax.div(end, length), offset=lax.rem(end, length))


def shuffled_rows(
    lengths: Sequence[int], sizes: Sequence[int], seed: jax.Array, cursors: Cursors
) -> Rows:
    """Returns the numbers of the next rows in each data set's stream.

    Data set k has `lengths[k]` rows. Its entry has shape (sizes[k],), or is None if its batch is
    all of them.
    """
    found: dict[int, jax.Array] = {}
    rows = np.array(lengths, np.int32)
    # Data sets with one batch size share a shuffle, which is slow to compile.
    for size in sorted(set(sizes)):
        numbers = [k for k, own in enumerate(sizes) if own == size and size < rows[k]]
        if not numbers:
            continue
        own_cursors = [cursors[k] for k in numbers]
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *own_cursors)
        seeds = derive(seed, np.array(numbers, np.int32))
        chosen = _next(rows[numbers], size, seeds, stacked)
        found |= {k: chosen[i] for i, k in enumerate(numbers)}
    return tuple(map(found.get, range(len(sizes))))


def _next(rows: np.ndarray, size: int, seeds: jax.Array, cursor: Cursor) -> jax.Array:
    """Returns the numbers of the next `size` rows, with shape (data sets, size).

    Each other argument has an entry for each data set.
    """
    places = cursor.offset[:, None] + np.arange(size, dtype=np.int32)[None]
    if not (rows % size).any():
        return jax.vmap(permute)(places, rows, derive(seeds, cursor.epoch))

    # A batch may run past the end of its epoch, and takes its late rows from the next one.
    late = places >= rows[:, None]
    seeds = seeds[:, None]
    epochs = cursor.epoch[:, None] + np.arange(2, dtype=np.int32)[None]
    epoch_seeds = derive(seeds, epochs)
    places = jnp.where(late, places - rows[:, None], places)
    return jax.vmap(permute)(places, rows, epoch_seeds, late)


def gather(dataset: Data, rows: jax.Array, for_lanes: bool = False) -> Data:
    """Returns those rows of each array. `for_lanes` says that many lanes will read them at once."""
    take = _for_lanes if for_lanes else _gather
    return jax.tree.map(lambda x: take(x, rows), dataset)


def consecutive(dataset: Data, first: Array, size: int) -> Data:
    return jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, first, size), dataset)


def _gather(array: jax.Array, rows: jax.Array) -> jax.Array:
    layout = jax.typeof(array).sharding
    array = jnp.asarray(array)
    # On a mesh with explicit axes JAX has to be told where a minibatch goes.
    whole = layout.update(spec=PartitionSpec()) if any(layout.spec) else None
    return array.at[rows].get(
        mode="promise_in_bounds", wrap_negative_indices=False, out_sharding=whole
    )


def _for_lanes(array: jax.Array, rows: jax.Array) -> jax.Array:
    """Gathers the rows, and stores those of a narrow array, such as the targets, column by column.

    Left alone, XLA on a CPU fuses the gathering into the work of the lanes, and so repeats it
    for each. It ignores `optimization_barrier` there, but it does not fuse across a branch.
    """
    is_sharded = any(jax.typeof(array).sharding.spec)
    if is_sharded or array.ndim > 2 or array.size > NARROW * len(array):
        return _gather(array, rows)

    def stored() -> jax.Array:
        empty = jnp.zeros((*array.shape[1:], len(rows)), array.dtype)
        always = rows[0] < len(array)
        columns = lax.cond(always, lambda: _gather(array, rows).T, lambda: empty)
        return columns.T

    return lax.platform_dependent(cpu=stored, default=lambda: _gather(array, rows))
