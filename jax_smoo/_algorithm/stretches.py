"""Cutting a run into compiled stretches, so that the host can report, record and be interrupted.

Every stretch runs the same compiled loop, so where the cuts fall changes no result.
"""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jax_smoo._algorithm.state import Shared
from jax_smoo._base.types import PyTree
from jax_smoo._problem.batches import Cursor
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.streams import Prefetched, prefetched

STRETCH_SECONDS = 0.25


def stretches(
    start: int, stop: int, intervals: Sequence[int], timed: bool, stops: Sequence[int] = ()
) -> Iterator[range]:
    """Yields ranges of outer iterations that end on each multiple of an interval, and on `stops`.

    The caller finishes each before it asks for the next. Processes that must make the same
    calls as each other cannot go by their clocks, and pass `timed=False`.
    """
    length = 1 if timed else max(1, stop // 100)
    while start < stop:
        multiples = [start - start % interval + interval for interval in intervals]
        end = min(stop, start + length, *multiples)
        next_stop = next((at for at in stops if at > start), end)
        end = min(end, next_stop)

        began = time.perf_counter()
        yield range(start, end)
        if timed:
            seconds_each = (time.perf_counter() - began) / (end - start)
            fitting = int(STRETCH_SECONDS / max(seconds_each, 1e-9))
            length = max(1, min(fitting, 64 * length))
        start = end


class Feed(NamedTuple):
    """How the stretches of a run get their data."""

    # Stretches end on their multiples.
    intervals: list[int]
    # The problem and what lanes share, made ready for a stretch.
    ready: Callable[[CheckedProblem, Shared, range], tuple[CheckedProblem, Shared]]


@contextlib.contextmanager
def feeding(
    problem: CheckedProblem, draws: int, run: range, share: Callable[[PyTree], PyTree] = lambda x: x
) -> Iterator[Feed]:
    """Yields a feed for the outer iterations in `run`; each takes `draws` of a stream's batches.

    Rows run on from one epoch into the next, as they do in memory. So a short last batch is neither
    dropped nor padded, and every step has one shape.
    """
    stream = problem.stream
    if stream is None:
        yield Feed([], lambda problem, shared, _: (problem, shared))
        return

    piece_iterations = max(1, stream.piece_batches // draws)
    iteration_rows = draws * stream.size
    first = run.start - run.start % piece_iterations
    window = range(first, first)
    piece = Prefetched(leaves=[], rows=0)
    data = None

    def ready(
        like: CheckedProblem, shared: Shared, stretch: range
    ) -> tuple[CheckedProblem, Shared]:
        nonlocal window, piece, data
        if stretch.start not in window:
            piece = next(pieces)
            window = range(window.stop, window.stop + piece_iterations)
            data = share(jax.device_put(stream.tree(piece.leaves)))
        if piece.rows < (stretch.stop - window.start) * iteration_rows:
            # A piece falls short only before the loader's error.
            next(pieces)

        offset = (stretch.start - window.start) * iteration_rows
        cursor = Cursor(*jax.device_put([np.int32(0), np.int32(offset)]))
        fed = dataclasses.replace(like, data=data, is_in_order=True, stream=None)
        return fed, shared._replace(cursors=share((cursor,)))

    total_rows = (run.stop - first) * iteration_rows if run else 0
    batches = stream.rows(first * iteration_rows, total_rows)
    with prefetched(stream, batches, piece_iterations * iteration_rows) as pieces:
        yield Feed([piece_iterations], ready)
