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
# Merging is given up at this many times the operations of one objective, and the spare ones.
MAX_GROWTH = 2
SPARE_OPERATIONS = 8
# The `dimension_numbers` of `a @ b`, for a matrix `a`.
_MATMUL = (((1,), (0,)), ((), ()))
# The taps of a kernel, and taps times channels. The gain grows up to these, where measuring ended.
MAX_TAPS = 25
MAX_PATCH = 1600
# Each tap is a copy of the input, which must not exhaust the memory.
MAX_ENTRIES = 2**26


def merged(graph: Graph, outputs: Sequence[Value], k: Value) -> Value | None:
    """Returns the value `outputs[k]` at the cost of one output, or None if that cannot be done.

    It can where they differ only in what they read: a column of the targets, or a task's head.
    Only inputs are chosen among, never results, so no NaN of another objective can leak.
    """
    done: dict[_Place, Value] = {}
    waiting = [tuple(outputs)]
    one_objective = graph.needed_for(outputs[0])
    operations_left = MAX_GROWTH * len(one_objective) + SPARE_OPERATIONS
    while waiting and operations_left >= 0:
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
            missing = [each for each in below if each not in done]
            if missing:
                waiting += missing
                continue
            operations_left -= 1
            operands = [done[each] for each in below]
            done[place] = _merged_result(graph, place, sources, operands, k)
        waiting.pop()
    return done.get(tuple(outputs))


def _are_alike(place: _Place, sources: list[Operation]) -> bool:
    """Returns whether the values are the same result of one kind of operation, or all slices."""
    if len(sources) < len(place):
        return False
    positions = {source.results.index(x) for source, x in zip(sources, place, strict=True)}
    if len(positions) > 1:
        return False
    return _are_of_one_kind(sources) or all(map(_starts, sources))


def _are_of_one_kind(operations: list[Operation]) -> bool:
    return len({operation.kind for operation in operations}) == 1


def _starts(source: Operation) -> tuple[int, ...]:
    """Returns where a slice without gaps begins, and an empty tuple for any other operation."""
    if source.equation is None or source.name != "slice":
        return ()
    settings = source.equation.params
    strides = settings["strides"] or [1]
    return settings["start_indices"] if set(strides) == {1} else ()


def _merged_result(
    graph: Graph, place: _Place, sources: list[Operation], operands: list[Value], k: Value
) -> Value:
    """Returns `place[k]`, from sources that are alike and from their merged operands."""
    first = sources[0]
    if _are_of_one_kind(sources):
        results = graph.again(first, operands)
        return results[first.results.index(place[0])]

    def sliced(array: jax.Array, k: jax.Array) -> jax.Array:
        table = np.array([_starts(source) for source in sources], np.int32)  # (q, axes)
        starts = [_entry(column, k) for column in table.T]
        return lax.dynamic_slice(array, starts, place[0].aval.shape, allow_negative_indices=False)

    return graph.call(sliced, operands[0], k, like=first.equation)


def _entry(numbers: np.ndarray, k: jax.Array) -> jax.Array | np.int32:
    """Returns `numbers[k]` for a traced k, without a look-up where none is needed."""
    if (numbers == numbers[0]).all():
        return numbers[0]
    if (numbers == np.arange(len(numbers))).all():
        return k
    return jnp.asarray(numbers)[k]


def _choice(k: jax.Array, *options: jax.Array) -> jax.Array:
    return lax.select_n(k, *options)


def small_first(graph: Graph, outputs: Sequence[Value]) -> list[Value]:
    """Returns the outputs with `x @ U @ V` computed as `x @ (U @ V)`, where that is quicker.

    As written, it makes an array of rows by rank for each lane, and then many tiny products.
    Regrouped, it is one large product for all lanes.
    """
    columns = _columns_multiplied_by(graph, outputs)

    def rule(operation: Operation, operands: list[Value]) -> Value | None:
        if _is_matmul(operation) and _gains(operands[0], columns[operation.operands[0]]):
            return _regrouped(graph, operation, *operands)
        return None

    return graph.rewritten(outputs, rule)


def _columns_multiplied_by(graph: Graph, outputs: Sequence[Value]) -> dict[Value, float]:
    """Returns how many columns each value is multiplied by; infinite if it has any other use."""
    columns = collections.defaultdict(float, dict.fromkeys(outputs, math.inf))
    for operation in graph.needed_for(*outputs):
        for i, value in enumerate(operation.operands):
            is_left_factor = i == 0 and _is_matmul(operation)
            if is_left_factor:
                right = operation.operands[1]
                columns[value] += math.prod(right.aval.shape[1:])
            else:
                columns[value] = math.inf
    return columns


def _is_matmul(operation: Operation | None) -> bool:
    """Returns whether it is a matrix times a matrix or vector, all float32 or all float64."""
    if operation is None or operation.equation is None or operation.name != "dot_general":
        return False
    left, right = operation.operands
    dtypes = {value.aval.dtype for value in (left, right, *operation.results)}
    return (
        operation.equation.params["dimension_numbers"] == _MATMUL
        and left.aval.ndim == 2
        and right.aval.ndim <= 2
        and dtypes in ({np.dtype("float32")}, {np.dtype("float64")})
    )


def _gains(left: Value, columns: float) -> bool:
    """Returns whether `left` is a product `x @ U` that is better regrouped.

    x is data of shape (rows, features), and U varies and has the shape (features, rank). `columns`
    counts the columns of all that `left` is multiplied by.
    """
    if left.source is None or not _is_matmul(left.source):
        return False
    x, u = left.source.operands
    if x.varies or not u.varies or u.aval.ndim < 2:
        return False
    rows, features = x.aval.shape
    rank = u.aval.shape[1]
    return columns <= rank <= min(rows, features)


def _regrouped(graph: Graph, outer: Operation, left: Value, v: Value) -> Value:
    """Returns `x @ (U @ V)` in place of `outer`, which is `left @ V` with `left = x @ U`."""
    assert left.source is not None
    assert left.source.equation is not None
    assert outer.equation is not None
    data_precision = left.source.equation.params["precision"]
    factor_precision = outer.equation.params["precision"]

    def product(x: jax.Array, u: jax.Array, v: jax.Array) -> jax.Array:
        small = jnp.matmul(u, v, precision=factor_precision)
        return jnp.matmul(x, small, precision=data_precision)

    return graph.call(product, *left.source.operands, v, like=outer.equation)


def as_products(graph: Graph, outputs: Sequence[Value]) -> list[Value]:
    """Returns the outputs with small convolutions computed as matrix products of patches.

    Inside a loop, XLA's CPU compiler has a fast convolution only for channels that come last, and
    those of a backward pass do not.
    """

    def rule(operation: Operation, operands: list[Value]) -> Value | None:
        if operation.equation is None or not _is_small_convolution(operation):
            return None
        product = functools.partial(_by_patches, operation.equation.params)
        return graph.call(product, *operands, like=operation.equation)

    return graph.rewritten(outputs, rule)


def _is_small_convolution(operation: Operation) -> bool:
    """Returns whether it is a plain float32 convolution with a small kernel that varies."""
    if operation.equation is None or operation.name != "conv_general_dilated":
        return False
    settings = operation.equation.params
    kernel = operation.operands[1]
    result = operation.results[0]

    group_counts = settings["feature_group_count"], settings["batch_group_count"]
    is_plain = {*group_counts, *settings["lhs_dilation"]} == {1}
    dtypes = {value.aval.dtype for value in (*operation.operands, result)}
    if not (is_plain and dtypes == {np.dtype("float32")} and kernel.varies):
        return False

    kernel_axes = settings["dimension_numbers"].rhs_spec
    out_channels, in_channels, *window = (kernel.aval.shape[axis] for axis in kernel_axes)
    taps = math.prod(window)
    most_taps = min(MAX_TAPS, MAX_PATCH // max(1, in_channels))
    multiplications = result.aval.size * in_channels * taps
    # Each entry of the patches is multiplied once for each channel of the result.
    return 0 < taps <= most_taps and 0 < multiplications <= out_channels * MAX_ENTRIES


def _by_patches(settings: Mapping[str, Any], x: jax.Array, kernel: jax.Array) -> jax.Array:
    """Returns the convolution with these settings, computed as one matrix product."""
    input_axes, kernel_axes, result_axes = settings["dimension_numbers"]
    rows, channels, *space = input_axes
    x = x.transpose(rows, *space, channels)
    out_channels, in_channels, *window = kernel_axes
    kernel = kernel.transpose(*window, in_channels, out_channels)

    taps = _taps(settings, x, window=kernel.shape[:-2])
    matrix = kernel.reshape(-1, kernel.shape[-1])  # (taps * in_channels, out_channels)
    patches = jnp.concatenate(taps, axis=-1)  # (rows, *space, taps * in_channels)
    result = jnp.matmul(patches, matrix, precision=settings["precision"])

    rows, channels, *space = result_axes
    return result.transpose(np.argsort([rows, *space, channels]))


def _taps(settings: Mapping[str, Any], x: jax.Array, window: tuple[int, ...]) -> list[jax.Array]:
    """Returns, for each position in the kernel's window, the entries of `x` that it multiplies.

    `x` has the shape (rows, *space, channels), and so has each tap, with the result's space.
    """
    padding = [(low, high, 0) for low, high in settings["padding"]]
    x = lax.pad(x, x.dtype.type(0), [(0, 0, 0), *padding, (0, 0, 0)])
    dilation = np.array(settings["rhs_dilation"])
    spans = x.shape[1:-1] - (np.array(window) - 1) * dilation

    taps = []
    for position in itertools.product(*map(range, window)):
        starts = np.multiply(position, dilation)
        limits = starts + spans
        tap = lax.slice(
            x,
            start_indices=(0, *starts.tolist(), 0),
            limit_indices=(len(x), *limits.tolist(), x.shape[-1]),
            strides=(1, *settings["window_strides"], 1),
        )
        taps.append(tap)
    return taps
