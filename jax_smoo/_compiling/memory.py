"""How many lanes fit in memory at once, and mapping a function over that many at a time."""

import dataclasses
import functools
import math
import os
from collections.abc import Callable, Sequence
from typing import Self

import jax
from jax import lax

from jax_smoo._base import checks
from jax_smoo._base.counting import ceil_div
from jax_smoo._base.tracing import Static
from jax_smoo._base.types import PyTree
from jax_smoo._compiling.devices import free_bytes
from jax_smoo._compiling.liveness import bytes_of, peak_bytes
from jax_smoo._compiling.placement import padded
from jax_smoo._compiling.retracing import Trace, remembered
from jax_smoo._compiling.speeds import Speed, speed_of

HOST_BUDGET = 2**30
# A default budget is rounded down to so many binary digits. Otherwise each array that the user
# keeps could change the size of the chunks, and have the next call compile again.
BUDGET_DIGITS = 3
# A prime that no model has as a dimension, so the arrays that grow with the lanes stand out.
MANY_LANES = 7919


def lanes_within(
    budget: int, function: Callable[..., PyTree], common: PyTree, shapes: PyTree
) -> int:
    """Returns how many lanes of `function(*common, params)` fit in `budget` bytes; at least one.

    `shapes` holds the shapes and dtypes of one lane's parameters.
    """
    lane_bytes = max(1, bytes_per_lane(function, common, shapes))
    return max(1, int(budget / lane_bytes))


def bytes_per_lane(function: Callable[..., PyTree], common: PyTree, shapes: PyTree) -> float:
    """Returns the bytes that each lane of `function(*common, params)` adds under `vmap`.

    That is infinite if the function cannot be mapped.
    """
    lanes = jax.tree.map(lambda x: jax.ShapeDtypeStruct((MANY_LANES, *x.shape), x.dtype), shapes)
    return remembered(_bytes_of_many, Static(function), common, lanes) / MANY_LANES


def _bytes_of_many(function: Static[Callable[..., PyTree]], common: PyTree, lanes: PyTree) -> float:
    def mapped(common: PyTree, lanes: PyTree) -> PyTree:
        of_lane = functools.partial(function.value, *common)
        return jax.vmap(of_lane)(lanes)

    try:
        jaxpr = Trace.of(mapped, common, lanes).jaxpr
    except NotImplementedError:
        # What JAX raises for an operation that cannot be mapped.
        return math.inf

    returned = sum(map(_bytes_of_lanes, jaxpr.out_avals))
    # The loop holds what it returns twice: before a step and after.
    return 2 * returned + peak_bytes(jaxpr.jaxpr, size=_bytes_of_lanes)


def _bytes_of_lanes(aval: object) -> int:
    """Returns the bytes of an array that grows with the lanes, and 0 for one that they share."""
    size = bytes_of(aval)
    return size if size % MANY_LANES == 0 else 0


def over_lanes(function: Callable[[PyTree], PyTree], lanes: PyTree, at_once: int) -> PyTree:
    """Maps a function as `vmap` does, but in groups of at most `at_once` lanes.

    The leaves of `lanes` and of the result have the shape (lanes, ...). Groups of one lane run
    without `vmap`.
    """
    count = len(jax.tree.leaves(lanes)[0])
    if min(at_once, count) == 1:
        return lax.map(function, lanes)
    if at_once >= count:
        return jax.vmap(function)(lanes)

    groups = ceil_div(count, at_once)
    width = ceil_div(count, groups)
    lanes = padded(lanes, groups * width)
    lanes = jax.tree.map(lambda x: x.reshape(groups, width, *x.shape[1:]), lanes)
    results = lax.map(jax.vmap(function), lanes)
    return jax.tree.map(lambda x: x.reshape(groups * width, *x.shape[2:])[:count], results)


@dataclasses.dataclass(frozen=True)
class Resources:
    """The user's arguments on where lanes run, and how many at once."""

    chunk_size: int | None = None
    memory_budget: int | None = None
    devices: Sequence[jax.Device] | None = None

    def __post_init__(self) -> None:
        for name in ("chunk_size", "memory_budget"):
            value = getattr(self, name)
            if value is not None:
                object.__setattr__(self, name, checks.whole_number(name, value))
        object.__setattr__(self, "devices", _check_devices(self.devices))

    @functools.cached_property
    def _free(self) -> float:
        """The free bytes when they are first asked for, so that one call goes by one number."""
        return free_bytes(self.devices)

    @property
    def budget(self) -> int:
        """Bytes on each device: by default half of what an accelerator has free; 1 GiB on a CPU."""
        if self.memory_budget:
            return self.memory_budget
        if self._free == math.inf:
            return HOST_BUDGET
        half = max(1, int(self._free) // 2)
        dropped_digits = max(0, half.bit_length() - BUDGET_DIGITS)
        return (half >> dropped_digits) << dropped_digits

    @property
    def limit(self) -> float:
        """What must not be exceeded: the user's budget, or else all that a device has free."""
        if self.memory_budget:
            return self.memory_budget
        if self._free < math.inf:
            return self._free
        try:
            return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        except (AttributeError, ValueError):
            return math.inf

    @property
    def speed(self) -> Speed:
        return speed_of(self.devices[0].platform if self.devices else None)

    def beside(self, base: set[jax.Device]) -> Self:
        """Returns the resources for a model whose base lies on these devices.

        If a base lies on several devices, every lane runs on all of those.
        """
        if base and self.devices is not None and set(self.devices) != base:
            raise ValueError(
                f"devices is {self.devices}, but the model's base lies on {sorted(base, key=str)}, "
                f"and the lanes run where it is; leave devices out."
            )
        return dataclasses.replace(self, devices=None) if base else self

    def chunk(self, lanes: int, fitting: int) -> int:
        """Returns the lanes in a chunk, if `fitting` lanes fit on each device.

        The chunks are of equal size, as those need the least padding.
        """
        device_count = len(self.devices) if self.devices else 1
        most = self.chunk_size or fitting * device_count
        chunks = ceil_div(lanes, most)
        return ceil_div(lanes, chunks)


def _check_devices(devices: object) -> list[jax.Device] | None:
    if devices is None:
        return None
    listed = list(devices) if isinstance(devices, list | tuple) else []
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise TypeError(
            f"devices must be a list of devices, such as jax.devices(); got {devices!r}."
        )
    if len(set(listed)) < len(listed):
        raise ValueError(f"devices names a device twice: {listed}.")
    return listed
