"""A model's state after one step.

The forward pass is traced again for it, and the compiler merges that with the gradient's. So every
direction and every form of objectives carries state, and none of them has to know of it.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jax_smoo._problem.batches import PerObjective
from jax_smoo._problem.compiling.retracing import call_user
from jax_smoo._problem.models.calls import Call, Changes
from jax_smoo._problem.objectives import Sample
from jax_smoo._problem.shuffling import is_tied_to_batch
from jax_smoo._problem.tracing import Static
from jax_smoo._problem.trees import raw, widen, with_keys
from jax_smoo._problem.types import Count, Params


@dataclasses.dataclass(frozen=True)
class Updates:
    # One for each objective, or one that is indexed or gives a vector.
    calls: tuple[Call, ...]
    is_indexed: bool
    count: int

    def of_all(self, params: Params, sample: Sample, counts: jax.Array) -> Changes:
        """Each objective starts from the old state, and those that count are averaged.

        A list of losses on one batch thus moves the statistics once, as a vector of them does.
        """
        if len(self.calls) == 1 and not self.is_indexed:
            return self._of(params, sample, 0)
        leaves = jax.tree.leaves(params)
        is_mappable = not any(map(is_tied_to_batch, (*leaves, sample.key)))
        if self.is_indexed and is_mappable and not isinstance(sample.batch, PerObjective):
            numbers = jnp.arange(self.count, dtype=np.int32)
            stacked = jax.vmap(functools.partial(self._of, params, sample))(numbers)
        else:
            each = [self._of(params, sample, k) for k in range(self.count)]
            written = sorted({i for changes in each for i in changes})
            stacked = {i: jnp.stack([({i: leaves[i]} | x)[i] for x in each]) for i in written}
        return {i: _merged(leaves[i], new, counts) for i, new in stacked.items()}

    def of_one(self, params: Params, sample: Sample, k: jax.Array, lanes: int) -> Changes:
        """In a call that is mapped over `lanes` values of k."""
        has_sets = isinstance(sample.batch, PerObjective)
        if self.is_indexed and not has_sets:
            return self._of(params, sample, k)
        # On one batch the objectives share most of their work, which a branch would hide.
        if lanes > 1 or not has_sets:
            return self.of_all(params, sample, jnp.arange(self.count, dtype=np.int32) == k)
        old = self.calls[0].model.state(params)
        return lax.switch(
            k, [lambda j=j: old | self._of(params, sample, j) for j in range(self.count)]
        )

    def _of(self, params: Params, sample: Sample, k: Count) -> Changes:
        batch = sample.batch
        batch = batch.parts[int(k)] if isinstance(batch, PerObjective) else batch
        if self.is_indexed:
            return call_user(_changes, Static(self.calls[0]), params, batch, k, *sample.extra())
        return call_user(_changes, Static(self.calls[int(k)]), params, batch, *sample.extra())


def _changes(call: Static[Call], params: Params, *rest: object) -> Changes:
    return call.value.changes(params, *rest)


def _merged(old: jax.Array, new: jax.Array, counts: jax.Array) -> jax.Array:
    """Entry by entry, so that the statistics of one task's own head move at their full rate."""
    before, after = jnp.asarray(raw(old)), jnp.asarray(raw(new))
    wrote = (after != before[None]) & counts.reshape(-1, *[1] * before.ndim)
    if jnp.issubdtype(before.dtype, jnp.inexact):
        total = jnp.where(wrote, widen(after), 0).sum(axis=0)
        merged = total / jnp.maximum(wrote.sum(axis=0), 1).astype(total.dtype)
    else:
        # The furthest count, so that no random number comes twice.
        merged = jnp.where(wrote, after, after.min(axis=0, keepdims=True)).max(axis=0)
    return with_keys(jnp.where(wrote.any(axis=0), merged.astype(before.dtype), before), old)
