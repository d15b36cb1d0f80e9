"""Which block and which objective a step belongs to: the paper's sigma and pi.

Both are read by position, so the length of a cycle need not be known while compiling.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jax_smoo._base import checks
from jax_smoo._base.shuffling import KeyUse, derive, permute
from jax_smoo._base.types import Array, Count

OBJECTIVE_ORDERS = ("shuffle", "contiguous", "interleaved", "symmetric")
BLOCK_ORDERS = ("shuffle", "cyclic")
ObjectiveOrder: TypeAlias = str | tuple[int, ...]


class Position(NamedTuple):
    """Algorithm 1's (t, i, j): outer iteration, turn among the blocks, step within the cycle."""

    iteration: jax.Array
    turn: jax.Array
    step: jax.Array


def check_objective_order(order: str | Sequence[int]) -> ObjectiveOrder:
    if isinstance(order, str):
        return checks.one_of("objective_order", order, OBJECTIVE_ORDERS)
    sequence = np.asarray(order)
    if sequence.ndim != 1 or sequence.dtype.kind not in "iu" or (sequence < 0).any():
        raise ValueError(
            f"objective_order must be one of {', '.join(map(repr, OBJECTIVE_ORDERS))}, or a "
            f"sequence of objective numbers from 0 such as (0, 1, 1, 0); got {order!r}."
        )
    return tuple(sequence.tolist())


def check_order_fits(order: ObjectiveOrder, frequencies: Array) -> None:
    """Refuses an order that is a sequence, unless it holds objective k exactly m_k times."""
    if isinstance(order, str):
        return
    if frequencies.ndim == 2:
        raise ValueError(
            f"objective_order is the sequence {order}, which fits one frequency vector only; "
            f"name an order such as 'interleaved', or call solve."
        )
    if isinstance(frequencies, jax.core.Tracer):
        raise TypeError(
            "objective_order is a sequence, which fixes the frequencies, so they cannot be "
            "traced; pass them as a tuple, or name an order such as 'interleaved'."
        )
    counts = tuple(np.bincount(order, minlength=len(frequencies)).tolist())
    if counts != tuple(frequencies.tolist()):
        raise ValueError(
            f"objective_order {order} holds the objectives {counts} times, but frequencies are "
            f"{tuple(frequencies.tolist())}; a cycle holds objective k exactly m_k times."
        )


def block_at(order: str, count: int, seed: jax.Array, at: Position) -> jax.Array:
    """Returns the number of the block whose turn it is, of `count` blocks."""
    if order == "cyclic" or count == 1:
        return at.turn
    return permute(at.turn, count, derive(seed, KeyUse.BLOCKS, at.iteration))


def objective_at(
    order: ObjectiveOrder, counts: jax.Array, period: Count, seed: jax.Array, at: Position
) -> jax.Array:
    """Returns the objective of one step, for frequencies `counts` of shape (q,).

    `period` is `sum(counts)`, given apart as all lanes share it.
    """
    place = place_at(order, period, seed, at)
    return objective_in(order, counts, period, place)


def place_at(order: ObjectiveOrder, period: Count, seed: jax.Array, at: Position) -> jax.Array:
    """Returns the step's place in the cycle before it is shuffled, the same in all lanes."""
    if order != "shuffle":
        return at.step
    return permute(at.step, period, derive(seed, KeyUse.OBJECTIVES, at.iteration, at.turn))


def objective_in(
    order: ObjectiveOrder, counts: jax.Array, period: Count, place: jax.Array
) -> jax.Array:
    """Returns the objective at `place` in the cycle before it is shuffled."""
    if not isinstance(order, str):
        return jnp.asarray(order, np.int32)[place]
    if order == "interleaved":
        return _interleaved(counts, period, place)
    if order == "symmetric":
        return _symmetric(counts, period, place)
    return _contiguous(counts, place)


def _contiguous(counts: jax.Array, step: jax.Array) -> jax.Array:
    ends = jnp.stack(list(itertools.accumulate(counts)))
    return jnp.sum(step >= ends, dtype=np.int32)


def _interleaved(counts: jax.Array, period: Count, step: jax.Array) -> jax.Array:
    """Returns the objective of `step` in an interleaved cycle.

    Each objective in turn is spread evenly over the places that the earlier ones left.
    """
    objective = jnp.int32(0)
    searching = jnp.bool_(True)
    for count in counts[:-1]:
        places = jnp.maximum(period, 1)
        before, slack = jnp.divmod(step * count + places - 1, places)
        searching &= slack + count < places
        objective += searching.astype(np.int32)
        step = step - before
        period = period - count
    return objective


def _symmetric(counts: jax.Array, period: Count, step: jax.Array) -> jax.Array:
    """Returns the objective of `step` in a symmetric cycle.

    That is an interleaved half, one step of each objective with an odd count, and the half
    mirrored.
    """
    halves = counts // 2
    half = halves.sum(dtype=np.int32)
    folded = jnp.minimum(step, period - 1 - step)
    is_in_half = folded < half
    in_half = _interleaved(halves, half, folded)
    in_middle = _contiguous(counts % 2, step - half)
    return jnp.where(is_in_half, in_half, in_middle)
