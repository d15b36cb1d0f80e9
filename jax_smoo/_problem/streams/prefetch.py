"""Reading a stream in another thread while the device works."""

import contextlib
import contextvars
import itertools
import queue
import threading
from collections.abc import Generator, Iterator

import jax

from jax_smoo._problem.streams.stream import Leaves, Piece, Stream

PIECES_AHEAD = 2
# A loader that is stuck in a read must not keep an error or Ctrl-C from the user.
PATIENCE_SECONDS = 2.0
# JAX keeps these for each thread. A loader that uses JAX must get the caller's.
SETTINGS = (
    jax.enable_x64,
    jax.default_device,
    jax.default_matmul_precision,
    jax.default_prng_impl,
    jax.threefry_partitionable,
    jax.numpy_dtype_promotion,
    jax.numpy_rank_promotion,
)


@contextlib.contextmanager
def prefetched(
    stream: Stream, batches: Generator[Leaves, None, None], size: int
) -> Iterator[Iterator[Piece]]:
    """`stream.pieces(batches, size)`. The loader's error is raised where its rows were due."""
    ready: queue.SimpleQueue[Piece | BaseException | None] = queue.SimpleQueue()
    room, is_over = threading.Semaphore(PIECES_AHEAD - 1), threading.Event()
    settings = [setting(setting.value) for setting in SETTINGS]

    def read() -> None:
        stack = contextlib.ExitStack()
        try:
            for setting in settings:
                stack.enter_context(setting)
            wanted = itertools.takewhile(lambda _: not is_over.is_set(), batches)
            for piece in stream.pieces(wanted, size):
                ready.put(piece)
                room.acquire()
                if is_over.is_set():
                    break
            ready.put(None)
        except BaseException as error:
            ready.put(error)
        finally:
            with stack:
                batches.close()

    def pieces() -> Iterator[Piece]:
        while (item := ready.get()) is not None:
            if isinstance(item, BaseException):
                raise item
            room.release()
            yield item

    context = contextvars.copy_context()
    reader = threading.Thread(target=context.run, args=[read], name="jax_smoo stream", daemon=True)
    reader.start()
    try:
        yield pieces()
    finally:
        is_over.set()
        room.release()
        reader.join(PATIENCE_SECONDS)
