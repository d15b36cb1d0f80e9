"""Convolutions as matrix products of patches, whose gradients a CPU takes much sooner.

Inside a loop, XLA's CPU compiler has a fast convolution only for channels that come last, and
those of a backward pass do not (JAX issue 12868).
"""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jax_smoo._problem.graphs.graph import Graph, Operation, Value

# The taps of a kernel, and taps times channels. The gain grows up to these, where measuring ended.
MAX_TAPS, MAX_PATCH = 25, 1600
# Each tap is a copy of the input, which must not exhaust the memory.
MAX_ENTRIES = 2**26


def as_products(graph: Graph, outputs: Sequence[Value]) -> list[Value]:
    def rule(operation: Operation, operands: list[Value]) -> Value | None:
        if operation.equation is None or not _is_small(operation):
            return None
        product = functools.partial(_product, operation.equation.params)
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


def _product(settings: Mapping[str, Any], x: jax.Array, kernel: jax.Array) -> jax.Array:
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
