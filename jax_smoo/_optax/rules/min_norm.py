"""The rules that seek the best step for the worst objective, by a minimum-norm problem."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jax_smoo._base.meshes import varying_like
from jax_smoo._optax.rules.geometry import Geometry, dots, length, nonzero, weighted
from jax_smoo._optax.rules.least_squares import nonnegative, with_derivatives
from jax_smoo._optax.rules.rule import Request, Rule, unless_cancelled

# Unless the terms are this much longer than their sum, a correction only adds noise.
CANCELLING = 8

# Newton's method gains at least a bit in each step, and mostly needs five.
NEWTON_STEPS = 60


@dataclasses.dataclass(frozen=True)
class MGDA(Rule):
    """Désidéri (2012): the shortest convex combination of the gradients."""

    name = "mgda"
    has_preference = False

    def amounts(self, gradients: Geometry, request: Request) -> jax.Array:
        """It points along the shortest step that lowers all objectives at a given rate."""
        shortest, heights = heights_of(gradients.lengths)
        amounts = reaching(gradients.units, heights)
        amounts = unless_cancelled(amounts, gradients.units) / nonzero(jnp.sum(amounts * heights))
        return jnp.where(is_stationary(gradients, request.used), 0, shortest) * amounts

    def correction(
        self, gradients: Geometry, amounts: jax.Array, derivatives: jax.Array
    ) -> jax.Array:
        """All objectives in the combination must fall at one rate.

        Where long gradients cancel, what rounding leaves of them is enough to raise one of them.
        """
        heights, shares = heights_of(gradients.lengths)[1], amounts / nonzero(amounts.max())
        rate = jnp.sum(shares * derivatives) / nonzero(jnp.sum(shares * heights))
        cancels = shares.sum() > CANCELLING * length(weighted(shares, gradients.units))
        inside = (amounts > 0) & cancels
        rows = jnp.where(inside[:, None], gradients.units, 0)
        return with_derivatives(rows, jnp.where(inside, rate * heights - derivatives, 0))


@dataclasses.dataclass(frozen=True)
class CAGrad(Rule):
    """Liu et al. (2021): the best such step near the weighted sum."""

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
    first = varying_like((start, jnp.int32(NEWTON_STEPS)), rates)
    mixture, _ = lax.while_loop(lambda carry: carry[1] > 0, newton, first)
    amounts, divisor = detour(bound(mixture))
    divisor = jnp.maximum(divisor, length(weighted(amounts, units)) / nonzero(c))
    return unless_cancelled(central + amounts / nonzero(divisor) * size * peak, units)


def heights_of(lengths: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The shortest length above 0, and how far along each gradient gives a fall at that rate."""
    moves = lengths > 0
    shortest = jnp.min(jnp.where(moves, lengths, lengths.max()))
    least = float(jnp.finfo(lengths.dtype).tiny) ** 0.75
    return shortest, jnp.where(moves, jnp.maximum(shortest / nonzero(lengths), least), 0)


def reaching(units: jax.Array, heights: jax.Array) -> jax.Array:
    """Up to a factor, the amounts that give the shortest `y` with `units @ y >= heights`.

    If there is no such `y`, they are amounts that cancel.
    """
    offset = jnp.zeros(units.shape[1] + 1, units.dtype).at[-1].set(-1)
    return nonnegative(jnp.hstack([units, heights[:, None]]), offset)


def is_stationary(gradients: Geometry, used: jax.Array) -> jax.Array:
    return (used & (gradients.lengths == 0)).any()
