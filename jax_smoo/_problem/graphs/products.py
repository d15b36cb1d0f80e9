"""Multiplying the small things first.

As written, `x @ U @ V` makes an array of rows by rank for each lane, and then many tiny products.
`x @ (U @ V)` is one large product for all lanes.
"""

import collections
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jax_smoo._problem.graphs.graph import Graph, Operation, Value

_MATMUL = (((1,), (0,)), ((), ()))


def small_first(graph: Graph, outputs: Sequence[Value]) -> list[Value]:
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
