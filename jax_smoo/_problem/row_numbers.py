"""Telling whether a stream's batches hold row numbers, and so cannot be joined."""

import contextlib
import dataclasses
import itertools

import jax
import numpy as np

from jax_smoo._base import checks
from jax_smoo._base.tracing import under_transformation
from jax_smoo._base.types import Data
from jax_smoo._compiling import questions
from jax_smoo._compiling.cache import compiled, traced
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.means import rounding
from jax_smoo._problem.streams import Stream


def batch_by_batch_if_indexed(problem: CheckedProblem) -> CheckedProblem:
    """Returns the problem, set to keep its stream's batches apart if they hold row numbers.

    In that case the stream itself is marked too.
    """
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
    """Returns whether batches hold row numbers of their own, as those of graphs and triplets do.

    Labels can index arrays too. So objectives that do index by the batch's integers are tried on
    the first two batches, joined in all four ways.
    """
    size = stream.size
    bare = dataclasses.replace(problem, data=None, stream=None, mean_rows=0)
    is_integer = [x.dtype.kind in "iu" and x.size > 0 for x in jax.tree.leaves(stream.first)]
    if not any(is_integer):
        return False

    trace = traced(_near_start.function, bare, stream.first)
    indexing = questions.indexing(trace, is_integer)
    pools = indexing.scatters
    reads_rows = bool(indexing.lengths) if size == 1 else size in indexing.lengths
    if not (pools or reads_rows):
        return False

    with contextlib.closing(stream.epoch()) as batches:
        first_two = itertools.islice(batches, 2)
        piece = next(stream.pieces(first_two, 2 * size))
    if piece.rows <= size:
        return False
    joined = _joined_in_four_ways(piece.leaves, piece.rows, size)
    try:
        losses = np.stack([_near_start(bare, stream.tree(leaves)) for leaves in joined])
    except (TypeError, ValueError):
        # The objectives are written for one batch size.
        return True

    integers = itertools.compress(piece.leaves, is_integer)
    has_segments = any(_names_segments(array, size) for array in integers)
    return _joining_matters(losses, size, pools_segments=pools and has_segments)


def _joined_in_four_ways(leaves: list[np.ndarray], rows: int, size: int) -> list[list[np.ndarray]]:
    """Returns the leaves of ab, ba, aa and bb, where a and b are the first and last `size` rows."""
    a = np.arange(size)
    b = np.arange(rows - size, rows)
    orders = np.r_[a, b], np.r_[b, a], np.r_[a, a], np.r_[b, b]
    return [[leaf[order] for leaf in leaves] for order in orders]


def _names_segments(integers: np.ndarray, size: int) -> bool:
    """Returns whether the first `size` rows fall into several runs, each with its own number.

    The rows of a segment, such as a graph's nodes, stand together. Those of a group need not.
    """
    ids = integers[:size].reshape(size, -1)[:, 0]
    distinct = len(np.unique(ids))
    runs = np.count_nonzero(np.diff(ids)) + 1
    return bool(1 < distinct < size and runs == distinct)


def _joining_matters(losses: np.ndarray, size: int, pools_segments: bool) -> bool:
    """Returns whether the losses on ab, ba, aa and bb, (4, q), show that joining mixes up rows."""
    ab, ba, aa, bb = np.nan_to_num(losses.astype(float), posinf=0, neginf=0)
    tolerance = rounding(losses.dtype) * np.abs([ab, ba, aa, bb]).max(axis=0)
    # In a sum or mean of the batches' own values this cancels, even under a fixed noise.
    interaction = np.abs(ab + ba - aa - bb)
    is_mixed = (interaction > tolerance) | (size == 1)
    depends_on_order = np.abs(ab - ba) > tolerance
    is_spoilt = is_mixed & (depends_on_order | pools_segments)
    return bool(is_spoilt.any())


@compiled
def _near_start(problem: CheckedProblem, data: Data) -> jax.Array:
    """Returns the losses on `data` near the start, as zero weights at the start would hide it."""
    start = problem.start(jax.random.key(0), 0)
    params = problem.moved(start, 0.1)
    return dataclasses.replace(problem, data=data).losses(params)
