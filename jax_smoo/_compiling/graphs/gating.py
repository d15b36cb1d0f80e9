"""One backward pass for a weighted sum, which an objective without weight cannot spoil.

A zero weight does not stop a NaN: the backward pass multiplies the two. So wherever the gradients
of some objectives join those of others, they pass a gate that is shut if none of them counts.
"""

import collections
import functools
import operator
from collections.abc import Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from jax_smoo._compiling.graphs.graph import Graph, Known, Operation, Value
from jax_smoo._compiling.jaxprs import is_float

# Their derivatives only move entries, so the gate can wait for their result, which is no larger.
MOVES = {"dynamic_slice", "slice", "squeeze", "reshape", "transpose"}

# For each value, the objectives whose gradients flow through it.
_Users: TypeAlias = dict[Value, frozenset[int]]


def listed_values(
    graph: Graph, outputs: Sequence[Value], known: Known, is_active: jax.Array
) -> Known:
    """Evaluates the outputs, with gradients that flow only from those marked in `is_active`."""
    operations, everyone = graph.needed_for(*outputs), frozenset(range(len(outputs)))
    if len(outputs) == 1:
        return known.run(operations)
    users = _users(graph, operations, outputs)
    for operation in operations:
        # Results with other users each get a call of their own: the gradient of an eigenvalue is
        # finite even where that of its vector is not.
        for turn, own in enumerate(_groups(operation, users) or [frozenset()]):
            operands = [known[value] for value in operation.operands]
            for i, value in enumerate(operation.operands):
                others = everyone if value.source is None else users[value]
                if own and own != others and _has_gradient(value):
                    is_open = functools.reduce(operator.or_, (is_active[k] for k in sorted(own)))
                    operands[i] = gate(is_open, operands[i])
            for value, result in zip(operation.results, operation.run(*operands), strict=True):
                if turn == 0 or users[value] == own:
                    known[value] = result
    return known


def _users(graph: Graph, operations: Sequence[Operation], outputs: Sequence[Value]) -> _Users:
    users: _Users = collections.defaultdict(frozenset)
    for k, output in enumerate(outputs):
        users[output] |= {k}
    for operation in reversed(operations):
        for own, results in _groups(operation, users).items():
            for value in filter(_has_gradient, graph.differentiated(operation, results)):
                users[value] |= own
    return users


def _groups(operation: Operation, users: _Users) -> dict[frozenset[int], tuple[int, ...]]:
    """The numbers of the results that get a gradient, by their users."""
    groups: dict[frozenset[int], tuple[int, ...]] = {}
    for i, value in enumerate(operation.results):
        if own := users[value]:
            groups[own] = (*groups.get(own, ()), i)
    return groups


def head_value(head: Sequence[Operation], known: Known, is_active: jax.Array) -> Known:
    """Evaluates one objective's own operations behind a gate, in a call that is mapped over k.

    A gate on a wide layer would copy it for every k. So it stands behind a product with that
    layer, which is safe once the head's own factor is zero where it does not count.
    """
    gated: set[Value] = set()
    for operation in head:
        values = operation.operands
        operands = [known[value] for value in values]
        exposed = {
            i for i, value in enumerate(values) if _has_gradient(value) and value not in gated
        }
        waiting = {0} if operation.name in MOVES else set[int]()
        if operation.name == "dot_general":
            larger = max((0, 1), key=lambda i: values[i].aval.size)
            if larger in exposed and values[1 - larger].varies:
                other, waiting = operands[1 - larger], {larger}
                operands[1 - larger] = lax.select(is_active, other, jnp.zeros_like(other))
                exposed -= {1 - larger}
        for i in exposed - waiting:
            operands[i] = gate(is_active, operands[i])
        known.update(zip(operation.results, operation.run(*operands), strict=True))
        if not exposed & waiting:
            gated.update(operation.results)
    return known


def _has_gradient(value: Value) -> bool:
    return value.varies and is_float(value.aval)


def gate(is_open: bool | jax.Array, x: jax.Array) -> jax.Array:
    """`x`, with no gradient unless `is_open`."""
    return lax.select(is_open, x, lax.stop_gradient(x))
