"""A user's loader as checked rows, read in pieces while the device works."""

import contextlib
import contextvars
import itertools
import math
import queue
import threading
import time
import types
from collections.abc import Callable, Generator, Iterable, Iterator, Sized
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import keystr

from jax_smoo._base import checks
from jax_smoo._base.tracing import Static
from jax_smoo._base.types import Batch, Data
from jax_smoo._compiling.retracing import once_per_call

Loader: TypeAlias = Callable[[], Iterable[Batch]]
# A batch's arrays, in the order of its tree.
Leaves: TypeAlias = list[np.ndarray]

# An epoch of at most this size is also held whole, for what needs all rows at once.
HELD_BYTES = 16 * 2**20
# A piece holds this many batches, unless that is more than `HELD_BYTES`.
PIECE_BATCHES = 32
# On a CPU, JAX uses memory that is aligned like this without copying it.
ALIGNMENT = 64
# An epoch that goes on for this many batches, or seconds of the loader's, may never end.
LONG_BATCHES, LONG_SECONDS = 30_000, 60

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


class Prefetched(NamedTuple):
    leaves: Leaves
    # How many of its rows are filled.
    rows: int


class Held(NamedTuple):
    """An epoch's first rows."""

    data: Data
    is_whole: bool


class Stream:
    """Its first batch sets the layout, the dtypes and the batch size."""

    def __init__(self, loader: Loader, name: str) -> None:
        if not callable(loader):
            raise TypeError(
                f"{name} must be a function without arguments that returns the batches of one "
                f"epoch, such as `lambda: loader`; got {loader!r:.60}."
            )
        self._loader, self.name = loader, name
        # Whether its batches hold row numbers, so that they can be neither cut nor joined.
        self.has_indices = False
        self._may_be_endless = True
        self._begun: object = None
        self._like: dict[str, jax.ShapeDtypeStruct] = {}
        batches = self._given()
        found, self._structure = jax.tree.flatten_with_path(next(batches))
        batches.close()
        for path, leaf in found:
            array = np.asarray(leaf)
            if not array.ndim or not (
                jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool
            ):
                raise TypeError(
                    f"{name} must yield arrays of numbers with a row per example, or a tuple or "
                    f"dictionary of them; batch{keystr(path)} is {leaf!r:.60}."
                )
            dtype = jax.dtypes.canonicalize_dtype(array.dtype.newbyteorder("="))
            self._like[keystr(path)] = jax.ShapeDtypeStruct(array.shape[1:], dtype)
        leaves = self._checked(self.tree([leaf for _, leaf in found]), 0)
        if not leaves or not len(leaves[0]):
            raise ValueError(f"the first batch of {name} is empty; it sets the batch size.")
        self.size = len(leaves[0])
        self.first = self.on_device(next(self.pieces([leaves], self.size)))
        self._row_bytes = max(1, sum(x.size * x.dtype.itemsize for x in self._like.values()))

    def tree(self, leaves: Leaves) -> Data:
        return jax.tree.unflatten(self._structure, leaves)

    def on_device(self, piece: Prefetched) -> Data:
        with jax.ensure_compile_time_eval():
            return jax.device_put(self.tree([leaf[: piece.rows] for leaf in piece.leaves]))

    @property
    def piece_batches(self) -> int:
        return max(1, min(PIECE_BATCHES, HELD_BYTES // (self.size * self._row_bytes)))

    @property
    def length(self) -> int:
        """The batches in an epoch. A loader that does not know is read to count them."""
        return once_per_call(_length, Static(self))

    @property
    def held(self) -> Held:
        return once_per_call(_held, Static(self))

    def epoch(self, waits_for_end: bool = False) -> Generator[Leaves, None, None]:
        rows = 0
        for number, batch in enumerate(self._given(waits_for_end=waits_for_end)):
            leaves = self._checked(batch, number)
            rows += len(leaves[0])
            yield leaves
        if not rows:
            raise ValueError(f"{self.name} yielded only empty batches.")

    def rows(self, first: int, count: int) -> Generator[Leaves, None, None]:
        """From one epoch after the other. Reaching a late row takes two epochs at most."""
        while count:
            passed = 0
            for leaves in self.epoch():
                taken = [leaf[max(0, first - passed) :][:count] for leaf in leaves]
                passed, count = passed + len(leaves[0]), count - len(taken[0])
                yield taken
                if not count:
                    return
            first %= passed if first >= passed else 1

    def pieces(self, batches: Iterable[Leaves], size: int) -> Generator[Prefetched, None, None]:
        """The same rows, `size` at a time. What came before an error is handed over first."""
        piece = Prefetched([], 0)
        try:
            for leaves in batches:
                while len(leaves[0]):
                    room = piece.leaves or [_empty(size, like) for like in self._like.values()]
                    count = min(len(leaves[0]), size - piece.rows)
                    for into, leaf in zip(room, leaves, strict=True):
                        into[piece.rows : piece.rows + count] = leaf[:count]
                    piece, leaves = (
                        Prefetched(room, piece.rows + count),
                        [x[count:] for x in leaves],
                    )
                    if piece.rows == size:
                        full, piece = piece, Prefetched([], 0)
                        yield full
        except GeneratorExit:
            raise
        except BaseException:
            if piece.rows:
                yield piece
            raise
        if piece.rows:
            yield piece

    def _given(
        self, batches: Iterable[Batch] | None = None, waits_for_end: bool = False
    ) -> Generator[Batch, None, None]:
        batches, count = self._loader() if batches is None else batches, 0
        if isinstance(batches, np.ndarray | jax.Array | dict) or not _is_iterable(batches):
            raise TypeError(
                f"{self.name} must return an iterable of batches, such as a generator or a "
                f"loader; it returned {batches!r:.60}."
            )
        # Going on in an iterator that was begun would pass part of an epoch for the whole.
        is_spent = batches is self._begun
        if isinstance(batches, Iterator) and type(batches).__module__ in ("builtins", "itertools"):
            self._begun = batches
        is_watched, deadline = waits_for_end and not _size(batches), time.monotonic() + LONG_SECONDS
        try:
            for count, batch in enumerate(() if is_spent else batches, 1):
                if is_watched and (count > LONG_BATCHES or time.monotonic() > deadline):
                    self._warn_of_no_end(count)
                paused = time.monotonic()
                yield batch
                deadline += time.monotonic() - paused
            self._may_be_endless = False
        finally:
            if isinstance(batches, types.GeneratorType):
                batches.close()
        if not count:
            raise ValueError(
                f"{self.name} yielded no batch. It is called for each epoch, and must return a "
                f"fresh iterable each time, not one iterator that is used up."
            )

    def _warn_of_no_end(self, count: int) -> None:
        if self._may_be_endless:
            self._may_be_endless = False
            checks.warn(
                f"{self.name} has yielded {count:,} batches, and jax_smoo is waiting for its end, "
                f"to count an epoch or to take the values on all rows. If it never ends, stop the "
                f"run and yield one epoch, as with itertools.islice(batches, 1000). If it does, "
                f"give the iterable a __len__, and this warning goes."
            )

    def _checked(self, batch: Batch, number: int) -> Leaves:
        leaves, structure = jax.tree.flatten(batch)
        where = f"batch {number} of {self.name}"
        if len(leaves) != len(self._like) or (structure,) != (self._structure,):
            raise ValueError(f"{where} is a {structure}, and the first was a {self._structure}.")
        arrays = [np.asarray(leaf) for leaf in leaves]
        for array, (path, like) in zip(arrays, self._like.items(), strict=True):
            if array.shape != (*arrays[0].shape[:1], *like.shape) or not array.ndim:
                raise ValueError(
                    f"in {where}, batch{path} has shape {array.shape}. All arrays of a batch need "
                    f"one number of rows, and a row the shape {like.shape} that it had in the "
                    f"first batch; pad sequences to one length."
                )
            if fault := _fault(array, like.dtype):
                raise ValueError(f"in {where}, batch{path} holds {fault}.")
        if self.has_indices and len(arrays[0]) not in (0, self.size):
            raise ValueError(
                f"{where} has {len(arrays[0])} rows, and the first had {self.size}. The batches "
                f"hold row numbers, which would point at other rows if the next batch filled this "
                f"one up; pad the batches to one size, or drop a short last one."
            )
        return arrays


def _length(stream: Static[Stream]) -> int:
    batches = stream.value._loader()
    return _size(batches) or sum(1 for _ in stream.value._given(batches, waits_for_end=True))


def _size(batches: object) -> int:
    # PyTorch's loader has the method even for a data set without a length.
    with contextlib.suppress(TypeError):
        return len(batches) if isinstance(batches, Sized) else 0
    return 0


def _held(given: Static[Stream]) -> Held:
    stream, kept, rows, is_whole = given.value, list[Leaves](), 0, True
    with contextlib.closing(stream.epoch(waits_for_end=True)) as batches:
        for leaves in batches:
            if rows and (rows + len(leaves[0])) * stream._row_bytes > HELD_BYTES:
                is_whole = False
                break
            # A loader may use its buffers again.
            kept.append([leaf.copy() for leaf in leaves])
            rows += len(leaves[0])
    return Held(stream.on_device(next(stream.pieces(kept, rows))), is_whole)


def _is_iterable(batches: object) -> bool:
    return isinstance(batches, Iterable) or hasattr(batches, "__getitem__")


def _fault(array: np.ndarray, dtype: np.dtype) -> str | None:
    if array.dtype != dtype:
        with np.errstate(over="ignore", invalid="ignore"):
            given, array = array, array.astype(dtype)
        if dtype.kind in "iub" and (array != given).any():
            return f"{given[array != given][0]}, which does not fit the first batch's {dtype}"
    if dtype.kind not in "iub" and not np.isfinite(array).all():
        return f"a NaN or a value that is infinite as {dtype}; drop those rows or fill them in"
    return None


def _empty(rows: int, like: jax.ShapeDtypeStruct) -> np.ndarray:
    size = rows * math.prod(like.shape) * like.dtype.itemsize
    memory = np.empty(size + ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % ALIGNMENT
    return memory[start : start + size].view(like.dtype).reshape(rows, *like.shape)


@contextlib.contextmanager
def prefetched(
    stream: Stream, batches: Generator[Leaves, None, None], size: int
) -> Iterator[Iterator[Prefetched]]:
    """`stream.pieces(batches, size)`. The loader's error is raised where its rows were due."""
    ready: queue.SimpleQueue[Prefetched | BaseException | None] = queue.SimpleQueue()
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

    def pieces() -> Iterator[Prefetched]:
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
