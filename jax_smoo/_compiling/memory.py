"""How many lanes fit in memory at once, and mapping a function over that many at a time."""

import functools
import math
from collections.abc import Callable

import jax
from jax import lax

from jax_smoo._base.tracing import Static
from jax_smoo._base.types import PyTree
from jax_smoo._compiling.jaxprs import equations_in
from jax_smoo._compiling.placement import padded
from jax_smoo._compiling.retracing import Trace, remembered

HOST_BUDGET = 2**30
# A prime that no model has as a dimension, so the arrays that grow with the lanes stand out.
MANY_LANES = 7919


def default_budget(device: jax.Device) -> int:
    """Half of an accelerator's memory, or 1 GiB of a CPU's."""
    return (device.memory_stats() or {}).get("bytes_limit", 2 * HOST_BUDGET) // 2


def lanes_within(
    budget: int, function: Callable[..., PyTree], common: PyTree, shapes: PyTree
) -> int:
    """How many lanes of `function(*common, params)` fit, for parameters of these shapes."""
    lanes = jax.tree.map(lambda x: jax.ShapeDtypeStruct((MANY_LANES, *x.shape), x.dtype), shapes)
    held = remembered(_bytes_of_many, Static(function), common, lanes)
    return max(1, int(budget * MANY_LANES // max(1, held)))


def _bytes_of_many(function: Static[Callable[..., PyTree]], common: PyTree, lanes: PyTree) -> float:
    """As if nothing were fused or freed, so an overestimate."""
    try:
        jaxpr = Trace.of(
            lambda common, lanes: jax.vmap(functools.partial(function.value, *common))(lanes),
            common,
            lanes,
        ).jaxpr
    except NotImplementedError:
        # What JAX raises for an operation that cannot be mapped.
        return math.inf
    # The loop holds what it returns twice: before a step and after.
    results = (var.aval for equation in equations_in(jaxpr.eqns) for var in equation.outvars)
    return 2 * sum(map(_bytes, jaxpr.out_avals)) + sum(map(_bytes, results))


def _bytes(aval: object) -> int:
    if not isinstance(aval, jax.core.ShapedArray):
        return 0
    size = math.prod(aval.shape)
    return size * aval.dtype.itemsize if size % MANY_LANES == 0 else 0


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
