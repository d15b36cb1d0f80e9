"""Loss balancing (Wang et al., 2023): the sum of the gradients, with their lengths evened out."""

import dataclasses

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from jax_smoo._optax.rules.geometry import Geometry, nonzero
from jax_smoo._optax.rules.rule import Memory, Request, Rule

# A loss that is zero but for rounding has a gradient of about eps squared, as it multiplies two
# rounding errors. Only its size tells it from a loss in small units, so it must be below both of
# these powers of eps: by itself, and beside the longest. In float32 they are 2e-9 and 4e-11.
ABSOLUTE_POWER = 1.25
RELATIVE_POWER = 1.5


@dataclasses.dataclass(frozen=True)
class Balance(Rule):
    """Each gradient is multiplied by the sum of the running mean lengths, over its own.

    The paper averages these factors. Averaging the lengths instead survives a zero gradient.
    A loss *rests* while its gradient is zero or at rounding level. It is then not scaled up, and
    its mean waits for it.
    """

    name = "balance"
    adds = True
    has_memory = True

    decay: ArrayLike = 0.999

    def is_sound(self) -> ArrayLike:
        decay = jnp.asarray(self.decay)
        return (decay >= 0) & (decay < 1)

    def remember(self, memory: Memory, lengths: jax.Array) -> Memory:
        """Keeps a plain mean of all steps, until they are more than the decay would keep."""
        dtype = lengths.dtype
        steps = optax.safe_increment(memory.steps)
        rate = jnp.maximum(1 - jnp.asarray(self.decay, dtype), 1 / steps.astype(dtype))
        old = memory.lengths.astype(dtype)
        floor = _rounding_level(lengths, old)

        means = (1 - rate) * old + rate * lengths
        # The first gradient of a loss that has rested so far is all that is known of it.
        means = jnp.where(old <= floor, lengths, means)
        means = jnp.where(lengths <= floor, old, means)
        return Memory(lengths=means.astype(memory.lengths.dtype), steps=steps)

    def amounts(self, gradients: Geometry, request: Request) -> jax.Array:
        lengths = gradients.lengths
        means = lengths if request.memory is None else request.memory.lengths.astype(lengths.dtype)
        rests = lengths <= _rounding_level(lengths, means)
        balanced = means.sum() * (lengths / nonzero(means))
        return request.weights * jnp.where(rests, lengths, balanced)


def _rounding_level(lengths: jax.Array, means: jax.Array) -> jax.Array:
    """Returns the length up to which a gradient counts as none."""
    eps = float(jnp.finfo(lengths.dtype).eps)
    longest = jnp.maximum(lengths.max(), means.max())
    return jnp.minimum(eps**ABSOLUTE_POWER, eps**RELATIVE_POWER * longest)
