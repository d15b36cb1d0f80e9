"""CAGrad (Liu et al., 2021): the best step for the worst objective, near the weighted sum."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jax_smoo._optax.rules.geometry import Geometry, dots, length, nonzero, weighted
from jax_smoo._optax.rules.rule import (
    Request,
    Rule,
    heights_of,
    is_stationary,
    reaching,
    unless_cancelled,
)

# Newton's method gains at least a bit in each step, and mostly needs five.
NEWTON_STEPS = 60


@dataclasses.dataclass(frozen=True)
class CAGrad(Rule):
    name = "cagrad"

    c: ArrayLike = 0.5

    def is_sound(self) -> ArrayLike:
        return jnp.isfinite(self.c) & (jnp.asarray(self.c) >= 0)

    def amounts(self, gradients: Geometry, request: Request) -> jax.Array:
        c = jnp.asarray(self.c, request.weights.dtype)
        return _amounts(gradients, request.weights, request.used, c)


def _amounts(gradients: Geometry, weights: jax.Array, used: jax.Array, c: jax.Array) -> jax.Array:
    """The weighted sum, and a detour from it.

    The step lies within `c` times the sum's length of it, and all objectives fall along it at a
    rate of at least some level. The shortest detour from the sum that reaches a level is convex in
    the level, so Newton's method finds, from above, the level whose detour is `c`. If gradients
    cancel, many steps may reach the best level, 0; this gives the one nearest to the sum.
    """
    units, heights = gradients.units, heights_of(gradients.lengths)[1]
    central = unless_cancelled(weights * gradients.lengths, units)
    peak = nonzero(central.max())
    centre = weighted(central / peak, units)
    size = length(centre)
    rates = dots(units, centre / nonzero(size))

    def bound(amounts: jax.Array) -> jax.Array:
        """No step does better than this for a mixture of the objectives, so neither for all."""
        amounts = unless_cancelled(amounts, units)
        best = jnp.sum(amounts * rates) + c * length(weighted(amounts, units))
        level = best / nonzero(jnp.sum(amounts * heights))
        return jnp.where(is_stationary(gradients, used), jnp.minimum(level, 0), level)

    def detour(level: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The detour is the first result's amounts of the gradients, over the second."""
        lacking = level * heights - rates
        # No detour within reach can bring these objectives down to the level.
        matters = lacking > -c
        lacking = jnp.where(matters, lacking, 0)
        amounts = reaching(jnp.where(matters[:, None], units, 0), lacking)
        return amounts, 1 - jnp.sum(amounts * lacking)

    def newton(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        mixture, steps_left = carry
        amounts, _ = detour(level := bound(mixture))
        lower = (amounts > 0).any() & (bound(amounts) < level)
        mixture = lax.stop_gradient(jnp.where(lower, amounts, mixture))
        return mixture, jnp.where(lower, steps_left - 1, 0)

    alone = jnp.where(heights > 0, (rates + c) / nonzero(heights), jnp.inf)
    start = (jnp.arange(len(units)) == jnp.argmin(alone)).astype(units.dtype)
    mixture, _ = lax.while_loop(
        lambda carry: carry[1] > 0, newton, (start, jnp.int32(NEWTON_STEPS))
    )
    amounts, divisor = detour(bound(mixture))
    divisor = jnp.maximum(divisor, length(weighted(amounts, units)) / nonzero(c))
    return unless_cancelled(central + amounts / nonzero(divisor) * size * peak, units)
