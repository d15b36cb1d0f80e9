"""What a device has free, what is kept on it, and what to say when it is full."""

import contextlib
import math
from collections.abc import Iterator, Sequence

import jax
import numpy as np

from jax_smoo._base.types import PyTree

# Results may take this share of what is free. The rest is for working with them.
FOR_RESULTS = 0.5


def default_device() -> jax.Device:
    chosen = jax.config.values["jax_default_device"]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def free_bytes(devices: Sequence[jax.Device] | None = None) -> float:
    """Returns the free bytes on the fullest of this process's devices.

    They are infinite for a CPU, which does not tell. Several processes must make the same choices,
    so there the device's whole memory counts.
    """

    def of(device: jax.Device) -> float:
        stats = device.memory_stats() or {}
        used = stats.get("bytes_in_use", 0) if jax.process_count() == 1 else 0
        return max(0, stats.get("bytes_limit", math.inf) - used)

    local = [device for device in devices or () if device.process_index == jax.process_index()]
    return min(map(of, local or [default_device()]))


def has_room_for(results: PyTree, devices: Sequence[jax.Device] | None = None) -> bool:
    """Returns whether the results' arrays that are on the host fit, spread over the devices."""
    size = sum(x.nbytes for x in jax.tree.leaves(results) if isinstance(x, np.ndarray))
    device_count = len(devices) if devices else 1
    return size / device_count <= FOR_RESULTS * free_bytes(devices)


def host_device() -> jax.Device:
    """Returns the CPU, unless `JAX_PLATFORMS` has left it out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return default_device()


@contextlib.contextmanager
def if_out_of_memory(advice: str) -> Iterator[None]:
    """Adds `advice` to XLA's error, which names a buffer and nothing that the user can change."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        raise type(error)(f"the device ran out of memory. {advice}\n\n{error}") from error
