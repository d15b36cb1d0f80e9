"""Catching a program that the library would run on an accelerator, and compiling it for one."""

import contextlib
import functools
import importlib.util
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
from jax.experimental import topologies

from jax_smoo._compiling import cache, placement

DEVICES = {"gpu": "H100"}
if importlib.util.find_spec("libtpu"):
    DEVICES["tpu"] = "TPU v5e"
# The H100 SXM's data sheet, under the names of XLA's `GpuDeviceInfoProto`.
H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 84_942_979_072,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "shared_memory_per_core": 228 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{major: 9}",
}


@functools.cache
def chips(platform: str) -> list[jax.Device]:
    if platform == "tpu":
        return topologies.get_topology_desc("v5e:2x2", "tpu").devices
    fields = " ".join(f"{name}: {value}" for name, value in H100.items())
    versions = "runtime_version {major: 13} dnn_version_info {major: 9 minor: 10}"
    target = f'platform_name: "CUDA" {versions} gpu_device_info {{{fields}}}'
    return topologies.get_topology_desc("", "cuda", target_config=target, topology="1x1x1").devices


def compile_for(
    platform: str, function: Callable, *args: Any, shardings: Any = None
) -> jax.stages.Compiled:
    """On one chip, unless there is a sharding for each argument."""

    def placed(sharding: jax.sharding.Sharding, tree: Any) -> Any:
        types = jax.tree.map(jax.typeof, tree)
        return jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(
                x.shape, x.dtype, sharding=sharding, weak_type=x.weak_type
            ),
            types,
        )

    shardings = shardings or [jax.sharding.SingleDeviceSharding(chips(platform)[0])] * len(args)
    # Tuning the kernels would need the GPU itself.
    options = {"xla_gpu_autotune_level": 0} if platform == "gpu" else None
    with as_if_on(platform):
        lowered = jax.jit(lambda *args: function(*args)).lower(*map(placed, shardings, args))
    return lowered.compile(options)


def as_if_on(platform: str) -> contextlib.AbstractContextManager:
    """The library makes that device's choices, and the CPU runs them."""
    return mock.patch("jax.default_backend", return_value=platform)


class _CaughtError(Exception):
    pass


def caught(platform: str, call: Callable[[], object], *programs: Callable) -> tuple[Any, ...]:
    """The first of these programs that `call` would run on lanes, and its two arguments."""

    def spy(self: Any, program: Callable, common: Any, pieces: list) -> Any:
        if program in programs:
            raise _CaughtError(program, common, pieces[0])
        return run(self, program, common, pieces)

    run = placement.Placement.call
    with as_if_on(platform), mock.patch.object(placement.Placement, "call", spy):
        assert cache.default_platform() == platform
        try:
            call()
        except _CaughtError as error:
            return error.args
    raise AssertionError(f"the call ran none of {programs}.")
