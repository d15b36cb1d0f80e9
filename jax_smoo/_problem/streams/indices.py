"""Batches that hold row numbers of their own, as graphs and triplets do.

Joined, their numbers would point at another batch's rows. No dtype tells such numbers from
labels, so the objectives are tried on the first two batches, joined in all four ways.
"""

import contextlib
import dataclasses
import itertools

import jax
import numpy as np

from jax_smoo._problem import checks
from jax_smoo._problem.accumulation import rounding
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.compiling.cache import compiled
from jax_smoo._problem.streams.stream import Stream
from jax_smoo._problem.tracing import under_transformation
from jax_smoo._problem.types import Data


def batch_by_batch_if_indexed(problem: CheckedProblem) -> CheckedProblem:
    stream = problem.stream
    if stream is None or under_transformation() or not _has_indices(problem, stream):
        return problem
    if not problem.mean_rows:
        checks.warn(
            f"the batches of {stream.name} hold row numbers, so they cannot be joined. The values "
            f"are averaged over them, as in training, which is right only for losses that are "
            f"means. Pass Problem(..., means=True) to accept that average."
        )
    stream.has_indices = True
    return dataclasses.replace(problem, mean_rows=stream.size, is_in_order=True)


def _has_indices(problem: CheckedProblem, stream: Stream) -> bool:
    size, first = stream.size, jax.device_get(jax.tree.leaves(stream.first))
    integers = [i for i, x in enumerate(first) if x.dtype.kind in "iu" and x.size]
    if not (integers := [i for i in integers if size == 1 or np.abs(first[i]).max() <= size]):
        return False
    with contextlib.closing(stream.epoch()) as batches:
        two = next(stream.pieces(itertools.islice(batches, 2), 2 * size))
    if two.rows <= size:
        return False
    a, b = np.arange(size), np.arange(two.rows - size, two.rows)
    bare = dataclasses.replace(problem, data=None, stream=None, mean_rows=0)
    found = np.stack([
        _values_near_start(bare, stream.tree([leaf[np.r_[rows]] for leaf in two.leaves]))
        for rows in ((a, b), (b, a), (a, a), (b, b))
    ])  # fmt: skip
    ab, ba, aa, bb = np.nan_to_num(found.astype(float), posinf=0, neginf=0)
    tolerance = rounding(found.dtype) * np.abs([ab, ba, aa, bb]).max(axis=0)
    # In a sum or mean of the batches' own values this cancels, even under a fixed noise.
    is_mixed = np.abs(ab + ba - aa - bb) > tolerance
    is_ordered = (np.abs(ab - ba) > tolerance) & (is_mixed | (not problem.needs_key))
    # Numbers of segments, such as each node's graph, rise from 0 in each batch.
    ids = [two.leaves[i][np.stack([a, b])].astype(int) for i in integers if first[i].ndim == 1]
    has_segments = any((np.diff(x) >= 0).all() and x[:, -1].all() > x[:, 0].any() for x in ids)
    return bool((is_ordered | (is_mixed & has_segments)).any())


@compiled
def _values_near_start(problem: CheckedProblem, data: Data) -> jax.Array:
    """Not at the start itself, where zero weights would hide the data."""
    start = problem.start(jax.random.key(0), 0)
    return dataclasses.replace(problem, data=data).costs(problem.moved(start, 0.1))
