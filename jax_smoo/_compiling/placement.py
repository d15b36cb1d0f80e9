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
# Of a mesh of devices.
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
    return jax.tree.map(lambda x: x[np.minimum(np.arange(count), len(x) - 1)], tree)


class Placement:
    """Runs a chunk of lanes in equal pieces, one per core where that pays and else just one."""

    is_distributed = False
    mesh: Mesh | None = None

    def __init__(
        self, chunk: int, least: int = MIN_LANES_PER_CORE, flops: float = math.inf
    ) -> None:
        """`least` lanes are worth a core. `flops` is the arithmetic in a lane's forward pass."""
        self.chunk, self.platform, cores = chunk, default_platform(), _cores()
        most = max(1, min(cores, chunk // least)) if self.platform == "cpu" else 1
        self.width = -(-chunk // most)
        self.pieces = -(-chunk // self.width)
        is_small = flops * self.width < SMALL_STEP
        on_cores = self.platform == "cpu" and chunk > 1 and (is_small or 2 * self.pieces > cores)
        self.options: Options = (*ONE_CORE_OPTIONS.items(), NO_LIBRARY_FUSION) if on_cores else ()

    @classmethod
    def in_one_piece(cls, chunk: int) -> "Placement":
        """For a program that spans devices. Two of those at once could wait for each other."""
        placement = cls(chunk, chunk)
        placement.options = ()
        return placement

    def for_large_arrays(self) -> "Placement":
        return self.without(NO_LIBRARY_FUSION)

    def without(self, *options: tuple[str, str | bool | int]) -> "Placement":
        other = copy.copy(self)
        other.options = tuple(option for option in self.options if option not in options)
        return other

    def share(self, tree: PyTree) -> PyTree:
        return unsharded(tree)

    def spread(self, lanes: PyTree) -> PyTree:
        """Where the results of all chunks are kept."""
        return lanes

    def scatter(self, lanes: PyTree) -> list[PyTree]:
        lanes = padded(on_host(lanes), self.pieces * self.width)
        starts = range(0, self.pieces * self.width, self.width)
        return [jax.tree.map(lambda x, i=i: x[i : i + self.width], lanes) for i in starts]

    def gather(self, pieces: list[PyTree], count: int) -> PyTree:
        """The first `count` lanes as NumPy arrays."""
        return jax.tree.map(lambda *xs: np.concatenate([raw(x) for x in xs])[:count], *pieces)

    def call(
        self, program: Program, common: PyTree, pieces: list[PyTree]
    ) -> tuple[PyTree, list[PyTree]]:
        with jax.set_mesh(None):
            return self._call(program, common, pieces)

    def map(self, program: Program, common: PyTree, lanes: PyTree) -> PyTree:
        """The program's results on the host for any number of lanes, a chunk at a time."""
        return self.in_chunks(lambda pieces: self.call(program, common, pieces)[1], lanes)

    def in_chunks(self, run: Callable[[list[PyTree]], list[PyTree]], lanes: PyTree) -> PyTree:
        """The same for a function of a chunk's pieces, which may make several calls."""
        count, results, lanes = len(jax.tree.leaves(lanes)[0]), [], on_host(lanes)
        for first in range(0, count, self.chunk):
            found = run(self.scatter(take(lanes, slice(first, first + self.chunk))))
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
            return results[0][0], [lanes for _, lanes in jax.block_until_ready(results)]
        code = compiled(program, self.options).program(common, pieces[0])
        shared = _typed(common)
        arguments = [shared + _typed(piece) for piece in pieces]

        def run(leaves: list[jax.Array]) -> tuple[PyTree, PyTree]:
            return jax.block_until_ready(code(leaves))

        others = [_threads(len(pieces)).submit(run, leaves) for leaves in arguments[1:]]
        results = [run(arguments[0]), *(job.result() for job in others)]
        return results[0][0], [lanes for _, lanes in results]


def _typed(tree: PyTree) -> list[jax.Array]:
    """Another thread would convert NumPy's numbers by its own setting of `jax.enable_x64`."""
    return [
        x if isinstance(x, jax.Array) or _is_narrow(x) else jax.device_put(x)
        for x in jax.tree.leaves(tree)
    ]


def _is_narrow(leaf: object) -> bool:
    return isinstance(leaf, np.ndarray | np.generic) and leaf.itemsize <= 4


class Sharded(Placement):
    """Each device runs the whole loop on its own lanes, so there is nothing to communicate."""

    mesh: Mesh
    # Those of the mesh that the lanes are split along.
    axes: tuple[str, ...] = (AXIS,)

    def __init__(self, chunk: int, devices: Sequence[jax.Device]) -> None:
        self.mesh = Mesh(np.array(devices), (AXIS,))
        self.chunk, self.pieces, self.width = chunk, 1, -(-chunk // len(devices))
        self.platform, self.options = devices[0].platform, ()
        self.is_distributed = len({device.process_index for device in devices}) > 1
        self._placed: dict[tuple[int, ...], tuple[PyTree, PyTree]] = {}

    def _put(self, tree: PyTree, *axes: str) -> PyTree:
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
            if (key := tuple(map(id, jax.tree.leaves(part)))) not in self._placed:
                self._placed[key] = part, self._put(part)
            return self._placed[key][1]

        return jax.tree.map(put, tree, is_leaf=keeps_its_place)

    def scatter(self, lanes: PyTree) -> list[PyTree]:
        return [self._put(padded(on_host(lanes), self.mesh.size * self.width), AXIS)]

    def gather(self, pieces: list[PyTree], count: int) -> PyTree:
        with jax.set_mesh(None):
            return super().gather([jax.tree.map(lambda x: whole_on_host(raw(x)), pieces[0])], count)

    def call(
        self, program: Program, common: PyTree, pieces: list[PyTree]
    ) -> tuple[PyTree, list[PyTree]]:
        with jax.default_device(self.mesh.local_devices[0]):
            return super().call(_sharded(program, self.mesh, self.axes), common, pieces)

    def prepare(self, program: Program, common: PyTree, pieces: list[PyTree]) -> bool:
        with jax.default_device(self.mesh.local_devices[0]):
            return super().prepare(_sharded(program, self.mesh, self.axes), common, pieces)

    def spread(self, lanes: PyTree) -> PyTree:
        """Over this process's devices: by lane, or along an axis that they divide better."""
        if not has_room_for(lanes, self.mesh.local_devices):
            return lanes
        devices = np.array(self.mesh.local_devices)

        def put(leaf: Array) -> jax.Array:
            parts = [math.gcd(length, len(devices)) for length in leaf.shape]
            mesh = Mesh(devices.reshape(max(parts), -1), ("lanes", "copies"))
            axes = PartitionSpec(*[None] * int(np.argmax(parts)), "lanes")
            return jax.device_put(leaf, NamedSharding(mesh, axes))

        return jax.tree.map(put, lanes)


class Replicated(Sharded):
    """Each device holds all lanes, and the program shares out its own work along `AXIS`."""

    axes = ()

    def scatter(self, lanes: PyTree) -> list[PyTree]:
        return [self._put(on_host(lanes))]


def across_devices(program: Program, mesh: Mesh, common: PyTree, lanes: PyTree) -> PyTree:
    """`Sharded.map` for traced code. Every device gets all of the results."""
    count = len(jax.tree.leaves(lanes)[0])
    found = _shard_map(program, mesh)(common, padded(lanes, count + -count % mesh.size))[1]
    found = lax.with_sharding_constraint(found, NamedSharding(mesh, PartitionSpec()))
    return take(found, slice(count))


def _shard_map(program: Program, mesh: Mesh, axes: tuple[str, ...] = (AXIS,)) -> Program:
    specs = (PartitionSpec(), PartitionSpec(*axes))
    mapped = jax.shard_map(program, mesh=mesh, in_specs=specs, out_specs=specs, check_vma=False)
    return functools.wraps(program)(mapped)


# Compiled code is found by its function, so that must stay the same object.
_sharded = functools.cache(_shard_map)


def _cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    for names in QUOTA_FILES:
        # Without a quota the files are missing, or hold "max" or -1.
        with contextlib.suppress(OSError, ValueError):
            quota, period = map(int, " ".join((CGROUP / x).read_text() for x in names).split())
            if quota > 0:
                return min(cores or 1, math.ceil(quota / period))
    return cores or 1


@functools.lru_cache(maxsize=1)
def _threads(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count, thread_name_prefix="jax_smoo")
