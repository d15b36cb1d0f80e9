"""Loops and conditions that do not make an accelerator wait.

A GPU's host must read a value back before each turn of a loop whose length is traced, and before
each branch. That takes about as long as a small model's whole step. So steps are taken in
*segments* of a fixed length, of which the last may end in idle steps; and where a condition guards
little work, that work is done in any case, and its result is kept or dropped.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr

from jax_smoo._base.tracing import is_traced
from jax_smoo._base.trees import take
from jax_smoo._base.types import Array, Count, PyTree, Tree
from jax_smoo._compiling.cost import Cost, cost_of_trace
from jax_smoo._compiling.graphs.gating import gate
from jax_smoo._compiling.jaxprs import is_open_ended
from jax_smoo._compiling.retracing import Trace
from jax_smoo._compiling.speeds import Speed, speed_of

# The scope that names a step's operations, in a profile and in the compiled program.
STEP = "smoo_step"
# Beside a segment of so many seconds a wait is nothing, and a longer one would only idle more.
SEGMENT_SECONDS = 0.01
# Its length goes by the objectives alone. If whole steps could idle for longer, they branch.
MOST_IDLE_SECONDS = 0.2


@dataclasses.dataclass(frozen=True)
class Pace:
    """Chooses, for a kind of device, how long segments are and where to branch."""

    speed: Speed = dataclasses.field(default_factory=speed_of)
    # Whether the user's own `vmap` may give each run other conditions. A branch then skips
    # nothing, and copies all that it reads to every run.
    may_be_mapped: bool = False

    def segment_length(self, step: Cost, lanes: int) -> int:
        """Returns the steps in a segment, where each step costs `step` in each of the lanes."""
        fitting = SEGMENT_SECONDS / self.speed.seconds(step, lanes)
        return max(1, min(self.speed.longest_segment, math.floor(fitting)))

    def is_worth_a_branch(self, cost: Cost, lanes: int) -> bool:
        arithmetic = self.speed.per_work * lanes * cost.work
        return arithmetic > self.speed.worth_a_branch and not self.may_be_mapped

    def scan(
        self, step: Callable[[Tree, PyTree], Tree], carry: Tree, due: PyTree, live: Count | None
    ) -> Tree:
        """Takes one segment of steps, `carry = step(carry, x)`, and returns the last carry.

        The leaves of `due` have the shape (steps, ...), and hold an x for each step. Only the first
        `live` steps count, or all if that is None. The first step is always live.
        """
        length = len(jax.tree.leaves(due)[0])
        if length == 1:
            named_step = jax.named_scope(STEP)(step)
            return named_step(carry, take(due, 0))

        are_live = None if live is None else jnp.arange(length, dtype=np.int32) < live
        counters = _Counters.of(carry)
        # Only the last segment has idle steps, so it takes more of them to be worth a branch.
        guard_speed = self.speed._replace(worth_a_branch=MOST_IDLE_SECONDS / length)
        guard = dataclasses.replace(self, speed=guard_speed)

        @jax.named_scope(STEP)
        def next_step(
            packed: _Packed, row: tuple[PyTree, jax.Array | None]
        ) -> tuple[_Packed, None]:
            x, is_live = row
            condition = True if is_live is None else is_live
            carry = counters.unpack(packed)
            carry = guard.when(condition, lambda carry: step(carry, x), carry)
            return counters.pack(carry), None

        packed, _ = lax.scan(next_step, counters.pack(carry), (due, are_live))
        return counters.unpack(packed)

    def when(
        self,
        condition: bool | jax.Array,
        change: Callable[[Tree], Tree],
        operand: Tree,
        lanes: int = 1,
    ) -> Tree:
        """Returns `change(operand) if condition else operand`, where `change` keeps all types.

        `lanes` is the width of a `vmap` around this call, in which all have one `condition`.
        """
        if not is_traced(condition):
            return change(operand) if condition else operand

        traced = Trace.of(change, operand).jaxpr
        leaves, structure = jax.tree.flatten(operand)
        if self._must_skip(traced.jaxpr, lanes):
            chosen = _by_branching(condition, traced, leaves)
        else:
            chosen = _by_selecting(condition, traced, leaves)
        return jax.tree.unflatten(structure, chosen)

    def _must_skip(self, jaxpr: Jaxpr, lanes: int) -> bool:
        """Returns whether this work needs a branch, as it cannot just be done and dropped."""
        if jaxpr.effects:
            return True
        if is_open_ended(jaxpr):
            # The host waits for that anyway.
            return not self.may_be_mapped
        cost = cost_of_trace(jaxpr, varies=[True] * len(jaxpr.invars))
        return self.is_worth_a_branch(cost, lanes)


def for_each_step(function: Callable[[Count], Tree], numbers: Array) -> Tree:
    """Maps a function over the numbers of a segment's steps, of shape (steps,), as `vmap` does.

    A single step is quicker to trace without `vmap`.
    """
    if len(numbers) == 1:
        return jax.tree.map(lambda x: x[None], function(numbers[0]))
    return jax.vmap(function)(jnp.asarray(numbers))


# The stacked counters, and all leaves with None in their places.
_Packed: TypeAlias = tuple[jax.Array | None, list[jax.Array | None]]


class _Counters(NamedTuple):
    """Every block's optimiser counts its steps. Carried as one array, they take one operation."""

    structure: jax.tree_util.PyTreeDef
    # The counters' positions among the leaves.
    numbers: list[int]

    @classmethod
    def of(cls, tree: PyTree) -> "_Counters":
        """Finds the counters: the int32 leaves of the smallest type, if scalars or vectors."""
        leaves, structure = jax.tree.flatten(tree)
        types = {i: jax.typeof(x) for i, x in enumerate(leaves) if x.dtype == np.int32}
        smallest = min(types.values(), key=lambda x: x.size, default=None)
        numbers = [i for i, own in types.items() if own == smallest and own.ndim <= 1]
        return cls(structure, numbers if len(numbers) > 2 else [])

    def pack(self, tree: PyTree) -> _Packed:
        leaves = jax.tree.leaves(tree)
        stacked = jnp.stack([leaves[i] for i in self.numbers]) if self.numbers else None
        others = [None if i in self.numbers else leaf for i, leaf in enumerate(leaves)]
        return stacked, others

    def unpack(self, packed: _Packed) -> PyTree:
        stacked, others = packed
        counters = {} if stacked is None else dict(zip(self.numbers, stacked, strict=True))
        leaves = [counters.get(i, leaf) for i, leaf in enumerate(others)]
        return jax.tree.unflatten(self.structure, leaves)


def _by_branching(
    condition: bool | jax.Array, change: ClosedJaxpr, leaves: list[jax.Array]
) -> list[jax.Array]:
    """Returns the leaves, on which the change runs only if the condition holds."""
    return lax.cond(
        condition,
        lambda: jax.core.eval_jaxpr(change.jaxpr, change.consts, *leaves),
        lambda: leaves,
    )


def _by_selecting(
    condition: bool | jax.Array, change: ClosedJaxpr, leaves: list[jax.Array]
) -> list[jax.Array]:
    """Runs the change in any case, and returns the new leaves only if the condition holds."""
    constants = [_gated(condition, constant) for constant in change.consts]
    inputs = [_gated(condition, leaf) for leaf in leaves]
    results = jax.core.eval_jaxpr(change.jaxpr, constants, *inputs)

    chosen = []
    for new, given, old in zip(results, inputs, leaves, strict=True):
        is_untouched = new is given
        chosen.append(old if is_untouched else lax.select(condition, new, old))
    return chosen


def _gated(is_open: bool | jax.Array, x: jax.Array) -> jax.Array:
    """Returns `x`, with no gradient unless `is_open`.

    A result that is dropped may have a NaN for its derivative, which must not reach `x`.
    """
    has_gradient = is_traced(x) and jnp.issubdtype(x.dtype, jnp.inexact)
    return gate(is_open, x) if has_gradient else x
