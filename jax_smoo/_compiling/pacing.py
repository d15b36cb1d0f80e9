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
from jax.extend.core import Jaxpr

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
        fitting = SEGMENT_SECONDS / self.speed.seconds(step, lanes)
        return max(1, min(self.speed.longest_segment, math.floor(fitting)))

    def is_worth_a_branch(self, cost: Cost, lanes: int) -> bool:
        arithmetic = self.speed.per_work * lanes * cost.work
        return arithmetic > self.speed.worth_a_branch and not self.may_be_mapped

    def scan(
        self, step: Callable[[Tree, PyTree], Tree], carry: Tree, due: PyTree, live: Count | None
    ) -> Tree:
        """One segment: `carry = step(carry, x)` for the first `live` x in `due`, or for all.

        The first step is always live.
        """
        length = len(jax.tree.leaves(due)[0])
        if length == 1:
            return jax.named_scope(STEP)(step)(carry, take(due, 0))
        are_live = None if live is None else jnp.arange(length, dtype=np.int32) < live
        counters = _Counters.of(carry)
        # Only the last segment has idle steps, so it takes more of them to be worth a branch.
        guard = dataclasses.replace(
            self, speed=self.speed._replace(worth_a_branch=MOST_IDLE_SECONDS / length)
        )

        @jax.named_scope(STEP)
        def next_step(
            packed: _Packed, row: tuple[PyTree, jax.Array | None]
        ) -> tuple[_Packed, None]:
            x, is_live = row
            condition = True if is_live is None else is_live
            carry = guard.when(condition, lambda carry: step(carry, x), counters.unpack(packed))
            return counters.pack(carry), None

        return counters.unpack(lax.scan(next_step, counters.pack(carry), (due, are_live))[0])

    def when(
        self,
        condition: bool | jax.Array,
        change: Callable[[Tree], Tree],
        operand: Tree,
        lanes: int = 1,
    ) -> Tree:
        """`change(operand) if condition else operand`, for a `change` that keeps all types.

        `lanes` is the width of a `vmap` around this call, in which all have one `condition`.
        """
        if not is_traced(condition):
            return change(operand) if condition else operand
        traced = Trace.of(change, operand).jaxpr
        leaves, structure = jax.tree.flatten(operand)

        def run(constants: list[jax.Array], leaves: list[jax.Array]) -> list[jax.Array]:
            return jax.core.eval_jaxpr(traced.jaxpr, constants, *leaves)

        if self._must_skip(traced.jaxpr, lanes):
            chosen = lax.cond(condition, lambda: run(traced.consts, leaves), lambda: leaves)
            return jax.tree.unflatten(structure, chosen)
        constants = [_gated(condition, x) for x in traced.consts]
        gated = [_gated(condition, x) for x in leaves]
        results = zip(run(constants, gated), gated, leaves, strict=True)
        chosen = [
            old if new is given else lax.select(condition, new, old) for new, given, old in results
        ]
        return jax.tree.unflatten(structure, chosen)

    def _must_skip(self, jaxpr: Jaxpr, lanes: int) -> bool:
        if jaxpr.effects:
            return True
        if is_open_ended(jaxpr):
            # The host waits for that anyway.
            return not self.may_be_mapped
        return self.is_worth_a_branch(cost_of_trace(jaxpr, [True] * len(jaxpr.invars)), lanes)


def for_each_step(function: Callable[[Count], Tree], numbers: Array) -> Tree:
    """`vmap` over the steps of a segment. A single step is quicker to trace without it."""
    if len(numbers) == 1:
        return jax.tree.map(lambda x: x[None], function(numbers[0]))
    return jax.vmap(function)(jnp.asarray(numbers))


# The stacked counters, and all leaves with None in their places.
_Packed: TypeAlias = tuple[jax.Array | None, list[jax.Array | None]]


class _Counters(NamedTuple):
    """Every block's optimiser counts its steps. Carried as one array, they take one operation."""

    structure: jax.tree_util.PyTreeDef
    numbers: list[int]

    @classmethod
    def of(cls, tree: PyTree) -> "_Counters":
        leaves, structure = jax.tree.flatten(tree)
        types = {i: jax.typeof(x) for i, x in enumerate(leaves) if x.dtype == np.int32}
        smallest = min(types.values(), key=lambda x: x.size, default=None)
        numbers = [i for i, own in types.items() if own == smallest and own.ndim <= 1]
        return cls(structure, numbers if len(numbers) > 2 else [])

    def pack(self, tree: PyTree) -> _Packed:
        leaves = jax.tree.leaves(tree)
        stacked = jnp.stack([leaves[i] for i in self.numbers]) if self.numbers else None
        return stacked, [None if i in self.numbers else x for i, x in enumerate(leaves)]

    def unpack(self, packed: _Packed) -> PyTree:
        stacked, leaves = packed
        counters = {} if stacked is None else dict(zip(self.numbers, stacked, strict=True))
        return jax.tree.unflatten(
            self.structure, [counters.get(i, x) for i, x in enumerate(leaves)]
        )


def _gated(is_open: bool | jax.Array, x: jax.Array) -> jax.Array:
    """A result that is dropped may have a NaN for its derivative, which must not reach `x`."""
    has_gradient = is_traced(x) and jnp.issubdtype(x.dtype, jnp.inexact)
    return gate(is_open, x) if has_gradient else x
