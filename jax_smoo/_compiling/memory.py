"""How many lanes fit in memory at once, and mapping a function over that many at a time."""

import dataclasses
import functools
import math
import os
from collections.abc import Callable, Sequence
from typing import Self

import jax
from jax import lax
from jax.extend.core import Jaxpr, Var, jaxprs_in_params

from jax_smoo._base import checks
from jax_smoo._base.tracing import Static
from jax_smoo._base.types import PyTree
from jax_smoo._compiling.jaxprs import equations_in
from jax_smoo._compiling.placement import padded
from jax_smoo._compiling.retracing import Trace, remembered

HOST_BUDGET = 2**30
# A prime that no model has as a dimension, so the arrays that grow with the lanes stand out.
MANY_LANES = 7919
# XLA runs operations in an order of its own, in which they may hold so many times as much.
REORDERING = 2


def lanes_within(
    budget: int, function: Callable[..., PyTree], common: PyTree, shapes: PyTree
) -> int:
    """How many lanes of `function(*common, params)` fit, for parameters of these shapes."""
    lanes = jax.tree.map(lambda x: jax.ShapeDtypeStruct((MANY_LANES, *x.shape), x.dtype), shapes)
    held = remembered(_bytes_of_many, Static(function), common, lanes)
    return max(1, int(budget * MANY_LANES // max(1, held)))


def _bytes_of_many(function: Static[Callable[..., PyTree]], common: PyTree, lanes: PyTree) -> float:
    def mapped(common: PyTree, lanes: PyTree) -> PyTree:
        return jax.vmap(functools.partial(function.value, *common))(lanes)

    try:
        jaxpr = Trace.of(mapped, common, lanes).jaxpr
    except NotImplementedError:
        # What JAX raises for an operation that cannot be mapped.
        return math.inf

    def of_lanes(aval: object) -> int:
        return bytes_of(aval) * (bytes_of(aval) % MANY_LANES == 0)

    # The loop holds what it returns twice: before a step and after.
    return 2 * sum(map(of_lanes, jaxpr.out_avals)) + peak_bytes(jaxpr.jaxpr, of_lanes)


def bytes_of(aval: object) -> int:
    return aval.size * aval.dtype.itemsize if isinstance(aval, jax.core.ShapedArray) else 0


def peak_bytes(jaxpr: Jaxpr, size: Callable[[object], int] = bytes_of) -> int:
    """The most that its results hold at once. Nothing counts as fused, so it is an overestimate."""
    results = (var.aval for equation in equations_in(jaxpr.eqns) for var in equation.outvars)
    return min(sum(map(size, results)), REORDERING * _peak_in_order(jaxpr, size))


def _peak_in_order(jaxpr: Jaxpr, size: Callable[[object], int]) -> int:
    """Going backwards, a value is alive from its last use to where it is made."""
    given = set(map(id, (*jaxpr.invars, *jaxpr.constvars)))
    alive = {id(var): size(var.aval) for var in jaxpr.outvars if id(var) not in given}
    peak = held = sum(alive.values())
    for equation in reversed(jaxpr.eqns):
        for var in equation.invars:
            if isinstance(var, Var) and id(var) not in given and id(var) not in alive:
                held += alive.setdefault(id(var), size(var.aval))
        inner = (_peak_in_order(body, size) for body in jaxprs_in_params(equation.params))
        peak = max(peak, held + max(inner, default=0))
        held -= sum(alive.pop(id(var), 0) for var in equation.outvars)
    return peak


def over_lanes(function: Callable[[PyTree], PyTree], lanes: PyTree, at_once: int) -> PyTree:
    """`vmap` in groups of at most `at_once` lanes. Groups of one are not mapped at all."""
    count = len(jax.tree.leaves(lanes)[0])
    if min(at_once, count) == 1:
        return lax.map(function, lanes)
    if at_once >= count:
        return jax.vmap(function)(lanes)
    groups = -(-count // at_once)
    width = -(-count // groups)
    lanes = jax.tree.map(
        lambda x: x.reshape(groups, width, *x.shape[1:]), padded(lanes, groups * width)
    )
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
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, checks.whole_number(name, value))
        object.__setattr__(self, "devices", _check_devices(self.devices))

    @property
    def budget(self) -> int:
        """Bytes on each device: by default half of an accelerator's memory, or 1 GiB of a CPU's."""
        local = [d for d in self.devices or () if d.process_index == jax.process_index()]
        stats = (local or jax.local_devices())[0].memory_stats() or {}
        return self.memory_budget or stats.get("bytes_limit", 2 * HOST_BUDGET) // 2

    @property
    def limit(self) -> float:
        """What must not be exceeded: the user's budget, or else all of a device's memory."""
        if self.memory_budget or self.budget != HOST_BUDGET:
            return self.memory_budget or 2 * self.budget
        try:
            return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        except (AttributeError, ValueError):
            return math.inf

    def beside(self, base: set[jax.Device]) -> Self:
        """If a base lies on several devices, every lane runs on all of those."""
        if base and self.devices is not None and set(self.devices) != base:
            raise ValueError(
                f"devices is {self.devices}, but the model's base lies on {sorted(base, key=str)}, "
                f"and the lanes run where it is; leave devices out."
            )
        return dataclasses.replace(self, devices=None) if base else self

    def chunk(self, lanes: int, fitting: int) -> int:
        """The size of equal chunks, which need the least padding, if so many fit on a device."""
        most = self.chunk_size or fitting * len(self.devices or [None])
        return -(-lanes // -(-lanes // most))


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
