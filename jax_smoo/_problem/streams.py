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
LONG_BATCHES = 30_000
LONG_SECONDS = 60
# The thread reads so many pieces ahead. With the one in use, three are held at most.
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
    """A user's loader, whose first batch sets the layout, the dtypes and the batch size."""

    def __init__(self, loader: Loader, name: str) -> None:
        if not callable(loader):
            raise TypeError(
                f"{name} must be a function without arguments that returns the batches of one "
                f"epoch, such as `lambda: loader`; got {loader!r:.60}."
            )
        self._loader = loader
        self.name = name
        # Whether its batches hold row numbers, so that they can be neither cut nor joined.
        self.has_indices = False
        self._may_be_endless = True
        self._begun: object = None
        self._like: dict[str, jax.ShapeDtypeStruct] = {}

        batches = self._given()
        found, self._structure = jax.tree.flatten_with_path(next(batches))
        batches.close()
        for path, leaf in found:
            self._like[keystr(path)] = _row_like(leaf, keystr(path), name)

        first_batch = self.tree([leaf for _, leaf in found])
        leaves = self._checked(first_batch, number=0)
        if not leaves or not len(leaves[0]):
            raise ValueError(f"the first batch of {name} is empty; it sets the batch size.")
        self.size = len(leaves[0])
        first_piece = next(self.pieces([leaves], self.size))
        self.first = self.on_device(first_piece)
        row_bytes = sum(like.size * like.dtype.itemsize for like in self._like.values())
        self._row_bytes = max(1, row_bytes)

    def tree(self, leaves: Leaves) -> Data:
        return jax.tree.unflatten(self._structure, leaves)

    def on_device(self, piece: Prefetched) -> Data:
        with jax.ensure_compile_time_eval():
            filled = [leaf[: piece.rows] for leaf in piece.leaves]
            return jax.device_put(self.tree(filled))

    @property
    def piece_batches(self) -> int:
        batch_bytes = self.size * self._row_bytes
        return max(1, min(PIECE_BATCHES, HELD_BYTES // batch_bytes))

    @property
    def length(self) -> int:
        """The batches in an epoch. A loader that does not know is read to count them."""
        return once_per_call(_length, Static(self))

    @property
    def held(self) -> Held:
        return once_per_call(_held, Static(self))

    def epoch(self, waits_for_end: bool = False) -> Generator[Leaves, None, None]:
        """Yields the checked batches of one epoch.

        If the caller `waits_for_end`, the user is warned of an epoch that seems to have none.
        """
        rows = 0
        for number, batch in enumerate(self._given(waits_for_end=waits_for_end)):
            leaves = self._checked(batch, number)
            rows += len(leaves[0])
            yield leaves
        if not rows:
            raise ValueError(f"{self.name} yielded only empty batches.")

    def rows(self, first: int, count: int) -> Generator[Leaves, None, None]:
        """Yields `count` rows from row `first` on, through one epoch after the other.

        Reaching a late row takes two epochs at most.
        """
        while count:
            passed = 0
            for leaves in self.epoch():
                start = max(0, first - passed)
                taken = [leaf[start:][:count] for leaf in leaves]
                passed += len(leaves[0])
                count -= len(taken[0])
                yield taken
                if not count:
                    return
            first = first % passed if first >= passed else 0

    def pieces(self, batches: Iterable[Leaves], size: int) -> Generator[Prefetched, None, None]:
        """Yields the rows of `batches`, `size` at a time, and then any that are left.

        What came before an error is handed over first.
        """
        piece = Prefetched([], 0)
        try:
            for leaves in batches:
                while len(leaves[0]):
                    room = piece.leaves or [_empty(size, like) for like in self._like.values()]
                    count = min(len(leaves[0]), size - piece.rows)
                    for into, leaf in zip(room, leaves, strict=True):
                        into[piece.rows : piece.rows + count] = leaf[:count]
                    piece = Prefetched(room, piece.rows + count)
                    leaves = [leaf[count:] for leaf in leaves]
                    if piece.rows == size:
                        full = piece
                        piece = Prefetched([], 0)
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
        """Yields one epoch's batches as the loader gives them, unchecked.

        The loader is called unless `batches` already holds its result.
        """
        if batches is None:
            batches = self._loader()
        if isinstance(batches, np.ndarray | jax.Array | dict) or not _is_iterable(batches):
            raise TypeError(
                f"{self.name} must return an iterable of batches, such as a generator or a "
                f"loader; it returned {batches!r:.60}."
            )

        # Going on in an iterator that was begun would pass part of an epoch for the whole.
        is_spent = batches is self._begun
        if isinstance(batches, Iterator) and type(batches).__module__ in ("builtins", "itertools"):
            self._begun = batches

        is_watched = waits_for_end and not _size(batches)
        deadline = time.monotonic() + LONG_SECONDS
        count = 0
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
        """Returns the arrays of batch `number`, once they are known to fit the first batch's."""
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
            fault = _fault(array, like.dtype)
            if fault:
                raise ValueError(f"in {where}, batch{path} holds {fault}.")

        if self.has_indices and len(arrays[0]) not in (0, self.size):
            raise ValueError(
                f"{where} has {len(arrays[0])} rows, and the first had {self.size}. The batches "
                f"hold row numbers, which would point at other rows if the next batch filled this "
                f"one up; pad the batches to one size, or drop a short last one."
            )
        return arrays


def _row_like(leaf: object, path: str, name: str) -> jax.ShapeDtypeStruct:
    """Returns the shape and JAX's dtype of one row of `leaf`, an array of the first batch."""
    array = np.asarray(leaf)
    if not array.ndim or not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise TypeError(
            f"{name} must yield arrays of numbers with a row per example, or a tuple or "
            f"dictionary of them; batch{path} is {leaf!r:.60}."
        )
    dtype = jax.dtypes.canonicalize_dtype(array.dtype.newbyteorder("="))
    return jax.ShapeDtypeStruct(array.shape[1:], dtype)


def _length(stream: Static[Stream]) -> int:
    batches = stream.value._loader()
    return _size(batches) or sum(1 for _ in stream.value._given(batches, waits_for_end=True))


def _size(batches: object) -> int:
    """Returns the number of batches that an iterable says it has, or 0 if it does not say."""
    # PyTorch's loader has the method even for a data set without a length.
    with contextlib.suppress(TypeError):
        return len(batches) if isinstance(batches, Sized) else 0
    return 0


def _held(given: Static[Stream]) -> Held:
    """Returns as many of an epoch's first batches as fit in `HELD_BYTES`, and at least one."""
    stream = given.value
    kept: list[Leaves] = []
    rows = 0
    is_whole = True
    with contextlib.closing(stream.epoch(waits_for_end=True)) as batches:
        for leaves in batches:
            if rows and (rows + len(leaves[0])) * stream._row_bytes > HELD_BYTES:
                is_whole = False
                break
            # A loader may use its buffers again.
            kept.append([leaf.copy() for leaf in leaves])
            rows += len(leaves[0])
    joined = next(stream.pieces(kept, rows))
    return Held(stream.on_device(joined), is_whole)


def _is_iterable(batches: object) -> bool:
    return isinstance(batches, Iterable) or hasattr(batches, "__getitem__")


def _fault(array: np.ndarray, dtype: np.dtype) -> str | None:
    """Returns the words for a value that cannot be used as `dtype`, or None if all can."""
    if array.dtype != dtype:
        given = array
        with np.errstate(over="ignore", invalid="ignore"):
            array = given.astype(dtype)
        if dtype.kind in "iub" and (array != given).any():
            return f"{given[array != given][0]}, which does not fit the first batch's {dtype}"
    if dtype.kind not in "iub" and not np.isfinite(array).all():
        return f"a NaN or a value that is infinite as {dtype}; drop those rows or fill them in"
    return None


def _empty(rows: int, like: jax.ShapeDtypeStruct) -> np.ndarray:
    """Returns an unfilled array of shape (rows, *like.shape), aligned to `ALIGNMENT` bytes."""
    size = rows * math.prod(like.shape) * like.dtype.itemsize
    memory = np.empty(size + ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % ALIGNMENT
    return memory[start : start + size].view(like.dtype).reshape(rows, *like.shape)


@contextlib.contextmanager
def prefetched(
    stream: Stream, batches: Generator[Leaves, None, None], size: int
) -> Iterator[Iterator[Prefetched]]:
    """Gives the pieces of `stream.pieces(batches, size)`, which another thread reads ahead.

    The loader's error is raised where its rows were due.
    """
    ready: queue.SimpleQueue[Prefetched | BaseException | None] = queue.SimpleQueue()
    room = threading.Semaphore(PIECES_AHEAD - 1)
    is_over = threading.Event()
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
