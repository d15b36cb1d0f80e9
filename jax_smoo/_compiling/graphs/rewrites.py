"""Rewrites of the graph that change its results by rounding at most, and make it quicker."""

import collections
import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jax_smoo._compiling.graphs.graph import Graph, Operation, Value

# What stands in one place, in each of the objectives.
_Place: TypeAlias = tuple[Value, ...]
# Merging is given up at this many times the operations of one objective.
MAX_GROWTH = 2
_MATMUL = (((1,), (0,)), ((), ()))
# The taps of a kernel, and taps times channels. The gain grows up to these, where measuring ended.
MAX_TAPS, MAX_PATCH = 25, 1600
# Each tap is a copy of the input, which must not exhaust the memory.
MAX_ENTRIES = 2**26


def merged(graph: Graph, outputs: Sequence[Value], k: Value) -> Value | None:
    """`outputs[k]`, at the cost of one of them; or None.

    That is so where they differ only in what they read: a column of the targets, or a task's head.
    Only inputs are chosen among, never results, so no NaN of another objective can leak.
    """
    done: dict[_Place, Value] = {}
    waiting, limit = [tuple(outputs)], MAX_GROWTH * len(graph.needed_for(outputs[0])) + 8
    while waiting and limit >= 0:
        place = waiting[-1]
        sources = [value.source for value in place if value.source is not None]
        if place in done or len(set(place)) == 1:
            done.setdefault(place, place[0])
        elif len({value.aval for value in place}) > 1:
            return None
        elif not sources:
            done[place] = graph.call(_choice, k, *place)
        elif not _are_alike(place, sources):
            return None
        else:
            below = list(zip(*(source.operands for source in sources), strict=True))
            if missing := [each for each in below if each not in done]:
                waiting += missing
                continue
            limit -= 1
            done[place] = _operation(graph, place, sources, [done[each] for each in below], k)
        waiting.pop()
    return done.get(tuple(outputs))


def _are_alike(place: _Place, sources: list[Operation]) -> bool:
    if len(sources) < len(place):
        return False
    if len({source.results.index(x) for source, x in zip(sources, place, strict=True)}) > 1:
        return False
    return len({source.kind for source in sources}) == 1 or all(map(_starts, sources))


def _starts(source: Operation) -> tuple[int, ...]:
    """Where a slice without gaps begins; empty for any other operation."""
    if source.equation is None or source.name != "slice":
        return ()
    settings = source.equation.params
    return settings["start_indices"] if set(settings["strides"] or [1]) == {1} else ()


def _operation(
    graph: Graph, place: _Place, sources: list[Operation], operands: list[Value], k: Value
) -> Value:
    if len({source.kind for source in sources}) == 1:
        return graph.again(sources[0], operands)[sources[0].results.index(place[0])]

    def sliced(array: jax.Array, k: jax.Array) -> jax.Array:
        starts = [_entry(axis, k) for axis in np.array([*map(_starts, sources)], np.int32).T]
        return lax.dynamic_slice(array, starts, place[0].aval.shape, allow_negative_indices=False)

    return graph.call(sliced, operands[0], k, like=sources[0].equation)


def _entry(numbers: np.ndarray, k: jax.Array) -> jax.Array | np.int32:
    if (numbers == numbers[0]).all():
        return numbers[0]
    return k if (numbers == np.arange(len(numbers))).all() else jnp.asarray(numbers)[k]


def _choice(k: jax.Array, *options: jax.Array) -> jax.Array:
    return lax.select_n(k, *options)


def small_first(graph: Graph, outputs: Sequence[Value]) -> list[Value]:
    """`x @ U @ V` as `x @ (U @ V)`.

    As written, it makes an array of rows by rank for each lane, and then many tiny products.
    Regrouped, it is one large product for all lanes.
    """
    operations = graph.needed_for(*outputs)
    # How many columns a value is multiplied by, if nothing else is done with it.
    columns = collections.defaultdict(float, dict.fromkeys(outputs, math.inf))
    for operation in operations:
        for i, value in enumerate(operation.operands):
            is_left = i == 0 and _is_matmul(operation)
            columns[value] += (
                math.prod(operation.operands[1].aval.shape[1:]) if is_left else math.inf
            )

    def rule(operation: Operation, operands: list[Value]) -> Value | None:
        if _is_matmul(operation) and _gains(operands[0], columns[operation.operands[0]]):
            return _regrouped(graph, operation, *operands)
        return None

    return graph.rewritten(outputs, rule)


def _is_matmul(operation: Operation | None) -> bool:
    """Of a matrix and a matrix or vector, in single or double precision throughout."""
    if operation is None or operation.equation is None or operation.name != "dot_general":
        return False
    avals = [value.aval for value in (*operation.operands, *operation.results)]
    return (
        operation.equation.params["dimension_numbers"] == _MATMUL
        and avals[0].ndim == 2 >= avals[1].ndim
        and {aval.dtype for aval in avals} in ({np.dtype("float32")}, {np.dtype("float64")})
    )


def _gains(left: Value, columns: float) -> bool:
    if left.source is None or not _is_matmul(left.source):
        return False
    x, u = left.source.operands
    if x.varies or not u.varies or u.aval.ndim < 2:
        return False
    (rows, features), rank = x.aval.shape, u.aval.shape[1]
    return columns <= rank <= min(rows, features)


def _regrouped(graph: Graph, outer: Operation, left: Value, v: Value) -> Value:
    assert left.source is not None
    assert left.source.equation is not None
    assert outer.equation is not None
    first, second = left.source.equation.params["precision"], outer.equation.params["precision"]

    def product(x: jax.Array, u: jax.Array, v: jax.Array) -> jax.Array:
        return jnp.matmul(x, jnp.matmul(u, v, precision=second), precision=first)

    return graph.call(product, *left.source.operands, v, like=outer.equation)


def as_products(graph: Graph, outputs: Sequence[Value]) -> list[Value]:
    """Convolutions as products of patches.

    Inside a loop, XLA's CPU compiler has a fast convolution only for channels that come last, and
    those of a backward pass do not.
    """

    def rule(operation: Operation, operands: list[Value]) -> Value | None:
        if operation.equation is None or not _is_small(operation):
            return None
        product = functools.partial(_by_patches, operation.equation.params)
        return graph.call(product, *operands, like=operation.equation)

    return graph.rewritten(outputs, rule)


def _is_small(operation: Operation) -> bool:
    if operation.equation is None or operation.name != "conv_general_dilated":
        return False
    settings, kernel = operation.equation.params, operation.operands[1]
    result, layout = operation.results[0], settings["dimension_numbers"]
    out, channels, *window = (kernel.aval.shape[i] for i in layout.rhs_spec)
    counts = settings["feature_group_count"], settings["batch_group_count"]
    return (
        {*counts, *settings["lhs_dilation"]} == {1}
        and {x.aval.dtype for x in (*operation.operands, result)} == {np.dtype("float32")}
        and 0 < math.prod(window) <= min(MAX_TAPS, MAX_PATCH // max(1, channels))
        and kernel.varies
        and 0 < result.aval.size * channels * math.prod(window) <= out * MAX_ENTRIES
    )


def _by_patches(settings: Mapping[str, Any], x: jax.Array, kernel: jax.Array) -> jax.Array:
    (rows, channels, *space), (out, into, *window), result = settings["dimension_numbers"]
    x, kernel = x.transpose(rows, *space, channels), kernel.transpose(*window, into, out)
    edges = [(0, 0, 0), *((low, high, 0) for low, high in settings["padding"]), (0, 0, 0)]
    x, gaps = lax.pad(x, x.dtype.type(0), edges), np.array(settings["rhs_dilation"])
    spans = x.shape[1:-1] - (np.array(kernel.shape[:-2]) - 1) * gaps
    taps = [
        lax.slice(
            x,
            (0, *np.multiply(tap, gaps).tolist(), 0),
            (len(x), *(np.multiply(tap, gaps) + spans).tolist(), x.shape[-1]),
            (1, *settings["window_strides"], 1),
        )
        for tap in itertools.product(*map(range, kernel.shape[:-2]))
    ]
    flat = kernel.reshape(-1, kernel.shape[-1])
    found = jnp.matmul(jnp.concatenate(taps, axis=-1), flat, precision=settings["precision"])
    return found.transpose(np.argsort([result[0], *result[2:], result[1]]))
