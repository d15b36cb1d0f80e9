"""Loss balancing (Wang et al., 2023): the sum of the gradients, with their lengths evened out."""

import dataclasses

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from jax_smoo._optax.rules.geometry import Geometry, nonzero
from jax_smoo._optax.rules.rule import Memory, Request, Rule


@dataclasses.dataclass(frozen=True)
class Balance(Rule):
    """Each gradient is multiplied by the sum of the running mean lengths, over its own.

    The paper averages these factors. Averaging the lengths instead survives a zero gradient.
    """

    name = "balance"
    adds = True
    has_memory = True

    decay: ArrayLike = 0.999

    def is_sound(self) -> ArrayLike:
        decay = jnp.asarray(self.decay)
        return (decay >= 0) & (decay < 1)

    def remember(self, memory: Memory, lengths: jax.Array) -> Memory:
        """A plain mean of all steps, until they are more than the decay would keep."""
        steps, dtype = optax.safe_increment(memory.steps), lengths.dtype
        rate = jnp.maximum(1 - jnp.asarray(self.decay, dtype), 1 / steps.astype(dtype))
        means = (1 - rate) * memory.lengths.astype(dtype) + rate * lengths
        return Memory(means.astype(memory.lengths.dtype), steps)

    def amounts(self, gradients: Geometry, request: Request) -> jax.Array:
        lengths = gradients.lengths
        means = lengths if request.memory is None else request.memory.lengths.astype(lengths.dtype)
        return request.weights * means.sum() * (lengths / nonzero(means))
