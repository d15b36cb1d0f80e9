"""The bootstrap: a problem's values on rows that are drawn anew, with replacement."""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jax_smoo._base.counting import ceil_div
from jax_smoo._base.tracing import Static, exact_products
from jax_smoo._base.trees import widen
from jax_smoo._base.types import Array, Data, Params, PyTree
from jax_smoo._compiling.graphs.row_wise import cut
from jax_smoo._problem import batches
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.evaluation import NEGLIGIBLE_BYTES, in_memory

# The row numbers that are drawn may take this share of the memory budget, and so may what a lane
# keeps for each row.
SHARE_OF_BUDGET = 0.25


def with_rows_to_draw(problem: CheckedProblem) -> CheckedProblem:
    """Returns the problem with all rows in memory, or says why it has none to resample."""
    problem = in_memory(problem, "resamples=")
    counts = [rows for rows in problem.rows if rows]
    if not counts:
        raise ValueError(
            "resamples= draws rows of data anew, and this problem has no rows. Pass the rows to "
            "evaluate on; with a sampler, pass one large batch of it."
        )
    if min(counts) < 2:
        raise ValueError("resamples= needs two rows at least, and the data have one; pass more.")
    return problem


def rows_by_objective(problem: CheckedProblem) -> np.ndarray:
    """Returns how many rows each objective is measured on, (q,)."""
    return np.broadcast_to(problem.rows, problem.objectives.count)


def resampled(
    problem: CheckedProblem,
    evaluate: Callable[..., Array],
    count: int,
    key: jax.Array,
    budget: int,
) -> np.ndarray:
    """Returns each lane's values on the same `count` resamples, (lanes, count, q).

    `evaluate` is `evaluation.evaluate`, with the lanes already given. Data sets by objective are
    resampled apart. Values that are added up in batches are so on a resample too.
    """
    turns = ceil_div(max(problem.rows), problem.mean_rows) if problem.mean_rows else 1
    # Even batches add a few draws to a resample, which is less than a share 1 / sqrt(rows).
    shapes = [(turns, ceil_div(rows, turns)) for rows in problem.rows]
    share = max(NEGLIGIBLE_BYTES, int(SHARE_OF_BUDGET * budget))
    bytes_each = 4 * sum(turns * size for _, size in shapes)
    at_once = ceil_div(count, ceil_div(count * bytes_each, share))

    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    found = []
    for first in range(0, count, at_once):
        drawn = _drawn(rng, problem.rows, shapes, min(at_once, count - first))
        values = evaluate(
            problem, measure=_values, shared=(drawn, Static(share)), budget=max(1, budget - share)
        )
        found.append(np.asarray(values))
    return np.concatenate(found, axis=1)


def _drawn(
    rng: np.random.Generator, rows: Sequence[int], shapes: Sequence[tuple[int, int]], count: int
) -> list[np.ndarray]:
    """Returns row numbers (count, batches, batch size) for each data set.

    They are drawn a resample at a time, so that they do not depend on `count`.
    """
    drawn = [np.empty((count, *shape), np.int32) for shape in shapes]
    for resample in range(count):
        for numbers, length, shape in zip(drawn, rows, shapes, strict=True):
            numbers[resample] = rng.integers(max(length, 1), size=shape)
    return drawn


@exact_products()
def _values(
    problem: CheckedProblem, drawn: list[jax.Array], most_bytes: Static[int], params: Params
) -> jax.Array:
    """Returns one lane's values on the rows that `_drawn` gives, (resamples, q)."""
    parts = batches.parts_of(problem.data)
    turns = drawn[0].shape[1]
    sizes = [numbers.shape[2] for numbers in drawn]
    # The last batch overlaps the one before, so that all have one shape.
    firsts = [
        np.minimum(np.arange(turns) * size, rows - size).astype(np.int32)
        for rows, size in zip(problem.rows, sizes, strict=True)
    ]

    def batch_from(starts: Sequence[Array]) -> list[Data]:
        return list(map(batches.consecutive, parts, starts, sizes))

    no_rows = batches.from_parts([None] * len(parts), like=problem.data)
    fixed = dataclasses.replace(problem, data=no_rows, mean_rows=0), params
    first_batch = batch_from([starts[0] for starts in firsts])
    steps = cut(_on_parts, fixed, first_batch, most_bytes.value // turns)
    by_batch = lax.map(lambda starts: steps.by_row(fixed, batch_from(starts)), firsts)
    by_row = [array.reshape(-1, *array.shape[2:]) for array in by_batch]

    def place_of(rows: jax.Array, data_set: int) -> jax.Array:
        """Returns where the arrays of `by_row` hold these rows."""
        if turns == 1:
            return rows
        size = sizes[data_set]
        turn = rows // size
        return turn * size + rows - jnp.asarray(firsts[data_set])[turn]

    def on_batch(rows: list[jax.Array]) -> jax.Array:
        chosen = list(map(batches.gather, parts, rows))
        pairs = zip(by_row, steps.data_sets, strict=True)
        kept = [batches.gather(array, place_of(rows[k], k)) for array, k in pairs]
        return widen(steps.rest(fixed, chosen, kept))

    return lax.map(lambda rows: lax.map(on_batch, rows).mean(axis=0), drawn)


def _on_parts(fixed: tuple[CheckedProblem, Params], parts: Sequence[PyTree]) -> jax.Array:
    problem, params = fixed
    data = batches.from_parts(parts, like=problem.data)
    return dataclasses.replace(problem, data=data).values(params)
