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
    """Evaluates the q outputs into `known`, and returns that.

    Gradients flow only from the outputs that are marked in `is_active`, of shape (q,).
    """
    operations = graph.needed_for(*outputs)
    if len(outputs) == 1:
        return known.run(operations)
    everyone = frozenset(range(len(outputs)))
    users = _users(graph, operations, outputs)

    def operand_for(own: frozenset[int], value: Value) -> jax.Array:
        """Returns the array for these objectives, behind a gate unless they alone use it."""
        others = everyone if value.source is None else users[value]
        if own and own != others and _has_gradient(value):
            is_open = functools.reduce(operator.or_, (is_active[k] for k in sorted(own)))
            return gate(is_open, known[value])
        return known[value]

    for operation in operations:
        # Results with other users each get a call of their own: the gradient of an eigenvalue is
        # finite even where that of its vector is not.
        groups = list(_groups(operation, users)) or [frozenset()]
        for turn, own in enumerate(groups):
            operands = [operand_for(own, value) for value in operation.operands]
            results = operation.run(*operands)
            for value, result in zip(operation.results, results, strict=True):
                if turn == 0 or users[value] == own:
                    known[value] = result
    return known


def _users(graph: Graph, operations: Sequence[Operation], outputs: Sequence[Value]) -> _Users:
    """Returns, for each value, the numbers of the outputs whose gradients flow through it."""
    users: _Users = collections.defaultdict(frozenset)
    for k, output in enumerate(outputs):
        users[output] |= {k}
    for operation in reversed(operations):
        for own, results in _groups(operation, users).items():
            for value in graph.differentiated(operation, results):
                if _has_gradient(value):
                    users[value] |= own
    return users


def _groups(operation: Operation, users: _Users) -> dict[frozenset[int], tuple[int, ...]]:
    """Returns the numbers of the results that get a gradient, by their users."""
    groups: dict[frozenset[int], tuple[int, ...]] = {}
    for i, value in enumerate(operation.results):
        own = users[value]
        if own:
            groups[own] = (*groups.get(own, ()), i)
    return groups


def head_value(head: Sequence[Operation], known: Known, is_active: jax.Array) -> Known:
    """Evaluates one objective's own operations behind a gate, in a call that is mapped over k.

    The results go into `known`, which is returned. `is_active` is a scalar.
    """
    gated: set[Value] = set()
    for operation in head:
        exposed = {
            i
            for i, value in enumerate(operation.operands)
            if _has_gradient(value) and value not in gated
        }
        operands = [known[value] for value in operation.operands]
        operands, is_gated = _behind_gates(operation, operands, exposed, is_active)
        results = operation.run(*operands)
        known.update(zip(operation.results, results, strict=True))
        if is_gated:
            gated.update(operation.results)
    return known


def _behind_gates(
    operation: Operation, operands: list[jax.Array], exposed: set[int], is_active: jax.Array
) -> tuple[list[jax.Array], bool]:
    """Gates the operands whose numbers are `exposed`, but for one whose gate can wait.

    Returns the new operands, and whether none of them is left exposed.

    A gate on a wide layer would copy it for every k. So it stands behind a product with that
    layer, which is safe once the head's own factor is zero where it does not count.
    """
    operands = list(operands)
    waiting = {0} if operation.name in MOVES else set[int]()
    if operation.name == "dot_general":
        factors = operation.operands
        larger = max((0, 1), key=lambda i: factors[i].aval.size)
        smaller = 1 - larger
        if larger in exposed and factors[smaller].varies:
            zeros = jnp.zeros_like(operands[smaller])
            operands[smaller] = lax.select(is_active, operands[smaller], zeros)
            exposed = exposed - {smaller}
            waiting = {larger}

    for i in exposed - waiting:
        operands[i] = gate(is_active, operands[i])
    return operands, exposed.isdisjoint(waiting)


def _has_gradient(value: Value) -> bool:
    return value.varies and is_float(value.aval)


def gate(is_open: bool | jax.Array, x: jax.Array) -> jax.Array:
    """Returns `x`, with no gradient unless `is_open`."""
    return lax.select(is_open, x, lax.stop_gradient(x))
