"""Where the lanes of a chunk run: on one device, on its cores, or across a mesh of devices."""

import contextlib
import copy
import functools
import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeAlias

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jax_smoo._base.counting import ceil_div
from jax_smoo._base.trees import (
    concatenate,
    keeps_its_place,
    on_host,
    raw,
    take,
    unsharded,
    whole_on_host,
    with_keys,
)
from jax_smoo._base.types import Array, PyTree
from jax_smoo._compiling.cache import (
    LIGHT_COMPILING,
    Options,
    compiled,
    default_platform,
    is_debugging,
)
from jax_smoo._compiling.devices import has_room_for

# (what all lanes share, lanes) -> (what all lanes share, lanes)
Program: TypeAlias = Callable[[PyTree, PyTree], tuple[PyTree, PyTree]]

# Where a container finds its CPU quota and the period of that, in cgroups of version 2 and 1.
CGROUP = Path("/sys/fs/cgroup")
QUOTA_FILES = ["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]
MIN_LANES_PER_CORE = 8
# The name of the one axis of a mesh of devices.
AXIS = "lanes"
# A piece with less arithmetic in its forward pass has no use for idle cores.
SMALL_STEP = 2_000_000
# A step is many operations of a few microseconds, and XLA loses more in handing each to other
# threads than it gains. So each core gets lanes of its own, compiled to stay on that core.
ONE_CORE_OPTIONS: dict[str, str | bool | int] = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    **dict(LIGHT_COMPILING),
}
# The library is slow on the small batched products that mapping over lanes makes.
NO_LIBRARY_FUSION = ("xla_cpu_experimental_ynn_fusion_type", "")


def padded(tree: PyTree, count: int) -> PyTree:
    """Repeats the last lane, so that every piece has one shape and compiles once."""

    def pad(leaf: Array) -> Array:
        lanes = np.minimum(np.arange(count), len(leaf) - 1)
        return leaf[lanes]

    return jax.tree.map(pad, tree)


class Placement:
    """Runs a chunk of lanes in equal pieces, one per core where that pays and else just one."""

    is_distributed = False
    mesh: Mesh | None = None

    def __init__(
        self, chunk: int, least: int = MIN_LANES_PER_CORE, flops: float = math.inf
    ) -> None:
        """`least` lanes are worth a core. `flops` is the arithmetic in a lane's forward pass."""
        self.chunk = chunk
        self.platform = default_platform()
        is_cpu = self.platform == "cpu"
        cores = _cores()

        most_pieces = max(1, min(cores, chunk // least)) if is_cpu else 1
        self.width = ceil_div(chunk, most_pieces)
        self.pieces = ceil_div(chunk, self.width)

        is_small = flops * self.width < SMALL_STEP
        takes_most_cores = 2 * self.pieces > cores
        on_cores = is_cpu and chunk > 1 and (is_small or takes_most_cores)
        self.options: Options = (*ONE_CORE_OPTIONS.items(), NO_LIBRARY_FUSION) if on_cores else ()

    @classmethod
    def in_one_piece(cls, chunk: int) -> "Placement":
        """Places a program that spans devices. Two of those at once could wait for each other."""
        placement = cls(chunk, least=chunk)
        placement.options = ()
        return placement

    def for_large_arrays(self) -> "Placement":
        return self.without(NO_LIBRARY_FUSION)

    def without(self, *options: tuple[str, str | bool | int]) -> "Placement":
        """Returns a copy that compiles without these options."""
        other = copy.copy(self)
        other.options = tuple(option for option in self.options if option not in options)
        return other

    def share(self, tree: PyTree) -> PyTree:
        """Returns what all lanes share, placed where a program can read it."""
        return unsharded(tree)

    def spread(self, lanes: PyTree) -> PyTree:
        """Returns the results of all chunks, placed where they are kept."""
        return lanes

    def scatter(self, lanes: PyTree) -> list[PyTree]:
        """Returns a chunk's lanes in pieces of one shape, padded with the last lane."""
        count = self.pieces * self.width
        lanes = padded(on_host(lanes), count)
        starts = range(0, count, self.width)
        return [jax.tree.map(lambda x, i=i: x[i : i + self.width], lanes) for i in starts]

    def gather(self, pieces: list[PyTree], count: int) -> PyTree:
        """Returns the first `count` lanes of the pieces as NumPy arrays."""

        def join(*leaves: Array) -> np.ndarray:
            return np.concatenate([raw(leaf) for leaf in leaves])[:count]

        return jax.tree.map(join, *pieces)

    def call(
        self, program: Program, common: PyTree, pieces: list[PyTree]
    ) -> tuple[PyTree, list[PyTree]]:
        """Runs the program on each piece, and returns the shared result and each piece's own."""
        with jax.set_mesh(None):
            return self._call(program, common, pieces)

    def map(self, program: Program, common: PyTree, lanes: PyTree) -> PyTree:
        """Returns the program's results on the host for any number of lanes, a chunk at a time."""
        return self.in_chunks(lambda pieces: self.call(program, common, pieces)[1], lanes)

    def in_chunks(self, run: Callable[[list[PyTree]], list[PyTree]], lanes: PyTree) -> PyTree:
        """Does as `map` does for a function of a chunk's pieces, which may make several calls."""
        count = len(jax.tree.leaves(lanes)[0])
        lanes = on_host(lanes)
        results = []
        for first in range(0, count, self.chunk):
            chunk = take(lanes, slice(first, first + self.chunk))
            found = run(self.scatter(chunk))
            results.append(self.gather(found, min(self.chunk, count - first)))
        return concatenate(*results)

    def prepare(self, program: Program, common: PyTree, pieces: list[PyTree]) -> bool:
        """Has an idle core compile for a later `call` like this. False if there is no need."""
        with jax.set_mesh(None):
            return compiled(program, self.options).prepare(common, pieces[0])

    def _call(
        self, program: Program, common: PyTree, pieces: list[PyTree]
    ) -> tuple[PyTree, list[PyTree]]:
        # Other threads would not see the settings for debugging.
        if len(pieces) == 1 or is_debugging():
            results = [compiled(program, self.options)(common, piece) for piece in pieces]
            results = jax.block_until_ready(results)
        else:
            results = self._call_in_threads(program, common, pieces)
        shared, _ = results[0]
        return shared, [lanes for _, lanes in results]

    def _call_in_threads(
        self, program: Program, common: PyTree, pieces: list[PyTree]
    ) -> list[tuple[PyTree, PyTree]]:
        """Returns each piece's results. The first piece runs in this thread."""
        code = compiled(program, self.options).program(common, pieces[0])
        shared = _typed(common)
        arguments = [shared + _typed(piece) for piece in pieces]

        def run(leaves: list[jax.Array]) -> tuple[PyTree, PyTree]:
            return jax.block_until_ready(code(leaves))

        others = [_threads(len(pieces)).submit(run, leaves) for leaves in arguments[1:]]
        first = run(arguments[0])
        return [first, *(job.result() for job in others)]


def _typed(tree: PyTree) -> list[jax.Array]:
    """Returns the leaves, with those whose dtype JAX might narrow converted in this thread.

    Another thread would convert NumPy's numbers by its own setting of `jax.enable_x64`.
    """
    return [
        x if isinstance(x, jax.Array) or _is_narrow(x) else jax.device_put(x)
        for x in jax.tree.leaves(tree)
    ]


def _is_narrow(leaf: object) -> bool:
    return isinstance(leaf, np.ndarray | np.generic) and leaf.itemsize <= 4


class Sharded(Placement):
    """Each device runs the whole loop on its own lanes, so there is nothing to communicate."""

    mesh: Mesh
    # The axes of the mesh that the lanes are split along.
    axes: tuple[str, ...] = (AXIS,)

    def __init__(self, chunk: int, devices: Sequence[jax.Device]) -> None:
        self.mesh = Mesh(np.array(devices), (AXIS,))
        self.chunk = chunk
        self.pieces = 1
        self.width = ceil_div(chunk, len(devices))
        self.platform = devices[0].platform
        self.options = ()
        self.is_distributed = len({device.process_index for device in devices}) > 1
        self._placed: dict[tuple[int, ...], tuple[PyTree, PyTree]] = {}

    def _put(self, tree: PyTree, *axes: str) -> PyTree:
        """Returns the tree on the mesh, split along `axes`, or whole on each device if none."""
        sharding = NamedSharding(self.mesh, PartitionSpec(*axes))

        def put(leaf: Array) -> jax.Array:
            host = whole_on_host(raw(leaf))
            return jax.make_array_from_callback(host.shape, sharding, lambda index: host[index])

        with jax.set_mesh(None):
            return with_keys(jax.tree.map(put, tree), tree)

    def share(self, tree: PyTree) -> PyTree:
        def put(part: PyTree) -> PyTree:
            if not keeps_its_place(part):
                return self._put(part)
            # The problems on training and validation data have one base.
            key = tuple(map(id, jax.tree.leaves(part)))
            if key not in self._placed:
                self._placed[key] = part, self._put(part)
            _, placed = self._placed[key]
            return placed

        return jax.tree.map(put, tree, is_leaf=keeps_its_place)

    def scatter(self, lanes: PyTree) -> list[PyTree]:
        lanes = padded(on_host(lanes), self.mesh.size * self.width)
        return [self._put(lanes, AXIS)]

    def gather(self, pieces: list[PyTree], count: int) -> PyTree:
        with jax.set_mesh(None):
            whole = jax.tree.map(lambda x: whole_on_host(raw(x)), pieces[0])
            return super().gather([whole], count)

    def call(
        self, program: Program, common: PyTree, pieces: list[PyTree]
    ) -> tuple[PyTree, list[PyTree]]:
        with jax.default_device(self.mesh.local_devices[0]):
            return super().call(_sharded(program, self.mesh, self.axes), common, pieces)

    def prepare(self, program: Program, common: PyTree, pieces: list[PyTree]) -> bool:
        with jax.default_device(self.mesh.local_devices[0]):
            return super().prepare(_sharded(program, self.mesh, self.axes), common, pieces)

    def spread(self, lanes: PyTree) -> PyTree:
        """Returns the results spread over this process's devices, if they have room.

        They are split by lane, or along an axis that the devices divide better.
        """
        if not has_room_for(lanes, self.mesh.local_devices):
            return lanes
        devices = np.array(self.mesh.local_devices)

        def put(leaf: Array) -> jax.Array:
            parts = [math.gcd(length, len(devices)) for length in leaf.shape]
            mesh = Mesh(devices.reshape(max(parts), -1), ("lanes", "copies"))
            unsplit = [None] * int(np.argmax(parts))
            axes = PartitionSpec(*unsplit, "lanes")
            return jax.device_put(leaf, NamedSharding(mesh, axes))

        return jax.tree.map(put, lanes)


class Replicated(Sharded):
    """Each device holds all lanes, and the program shares out its own work along `AXIS`."""

    axes = ()

    def scatter(self, lanes: PyTree) -> list[PyTree]:
        return [self._put(on_host(lanes))]


def across_devices(program: Program, mesh: Mesh, common: PyTree, lanes: PyTree) -> PyTree:
    """Does as `Sharded.map` does, in traced code. Every device gets all of the results."""
    count = len(jax.tree.leaves(lanes)[0])
    padding = -count % mesh.size
    mapped = _shard_map(program, mesh)
    _, found = mapped(common, padded(lanes, count + padding))
    on_every_device = NamedSharding(mesh, PartitionSpec())
    found = lax.with_sharding_constraint(found, on_every_device)
    return take(found, slice(count))


def _shard_map(program: Program, mesh: Mesh, axes: tuple[str, ...] = (AXIS,)) -> Program:
    specs = (PartitionSpec(), PartitionSpec(*axes))
    mapped = jax.shard_map(program, mesh=mesh, in_specs=specs, out_specs=specs, check_vma=False)
    return functools.wraps(program)(mapped)


# Compiled code is found by its function, so that must stay the same object.
_sharded = functools.cache(_shard_map)


def _cores() -> int:
    """Returns how many cores this process may use, within its container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    for names in QUOTA_FILES:
        # Without a quota the files are missing, or hold "max" or -1.
        with contextlib.suppress(OSError, ValueError):
            text = " ".join((CGROUP / name).read_text() for name in names)
            quota, period = map(int, text.split())
            if quota > 0:
                return min(cores or 1, math.ceil(quota / period))
    return cores or 1


@functools.lru_cache(maxsize=1)
def _threads(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count, thread_name_prefix="jax_smoo")
