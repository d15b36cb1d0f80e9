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
    """Ranges of outer iterations that end on every multiple of every interval, and on `stops`.

    The caller finishes each before it asks for the next. Processes that must make the same
    calls as each other cannot go by their clocks, and pass `timed=False`.
    """
    length = 1 if timed else max(1, stop // 100)
    while start < stop:
        end = min(stop, start + length, *(start - start % n + n for n in intervals))
        end = min(end, next((at for at in stops if at > start), end))
        began = time.perf_counter()
        yield range(start, end)
        if timed:
            pace = (time.perf_counter() - began) / (end - start)
            length = max(1, min(int(STRETCH_SECONDS / max(pace, 1e-9)), 64 * length))
        start = end


class Feed(NamedTuple):
    # Stretches end on their multiples.
    intervals: list[int]
    # The problem and what lanes share, made ready for a stretch.
    ready: Callable[[CheckedProblem, Shared, range], tuple[CheckedProblem, Shared]]


@contextlib.contextmanager
def feeding(
    problem: CheckedProblem, draws: int, run: range, share: Callable[[PyTree], PyTree] = lambda x: x
) -> Iterator[Feed]:
    """For the outer iterations in `run`, of which each takes `draws` of a stream's batches.

    Rows run on from one epoch into the next, as they do in memory. So a short last batch is neither
    dropped nor padded, and every step has one shape.
    """
    if (stream := problem.stream) is None:
        yield Feed([], lambda problem, shared, _: (problem, shared))
        return
    iterations, rows = max(1, stream.piece_batches // draws), draws * stream.size
    first = run.start - run.start % iterations
    window, piece, data = range(first, first), Prefetched([], 0), None

    def ready(
        like: CheckedProblem, shared: Shared, stretch: range
    ) -> tuple[CheckedProblem, Shared]:
        nonlocal window, piece, data
        if stretch.start not in window:
            window, piece = range(window.stop, window.stop + iterations), next(pieces)
            data = share(jax.device_put(stream.tree(piece.leaves)))
        if piece.rows < (stretch.stop - window.start) * rows:
            # A piece falls short only before the loader's error.
            next(pieces)
        cursor = Cursor(
            *jax.device_put([np.int32(0), np.int32((stretch.start - window.start) * rows)])
        )
        fed = dataclasses.replace(like, data=data, is_in_order=True, stream=None)
        return fed, shared._replace(cursors=share((cursor,)))

    batches = stream.rows(first * rows, (run.stop - first) * rows if run else 0)
    with prefetched(stream, batches, iterations * rows) as pieces:
        yield Feed([iterations], ready)
