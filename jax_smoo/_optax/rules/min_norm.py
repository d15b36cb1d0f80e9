"""The rules that seek the best step for the worst objective, by a minimum-norm problem."""

import dataclasses
from typing import NamedTuple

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
        """The result points along the shortest step that lowers all objectives at a given rate."""
        shortest, heights = heights_of(gradients.lengths)
        amounts = reaching(gradients.units, heights)
        kept = unless_cancelled(amounts, gradients.units)
        normalised = kept / nonzero(jnp.sum(amounts * heights))
        scale = jnp.where(is_stationary(gradients, request.used), 0, shortest)
        return scale * normalised

    def correction(
        self, gradients: Geometry, amounts: jax.Array, derivatives: jax.Array
    ) -> jax.Array:
        """All objectives in the combination must fall at one rate.

        Where long gradients cancel, what rounding leaves of them is enough to raise one of them.
        """
        _, heights = heights_of(gradients.lengths)
        shares = amounts / nonzero(amounts.max())
        rate = jnp.sum(shares * derivatives) / nonzero(jnp.sum(shares * heights))
        cancels = shares.sum() > CANCELLING * length(weighted(shares, gradients.units))
        inside = (amounts > 0) & cancels
        rows = jnp.where(inside[:, None], gradients.units, 0)
        lacking = jnp.where(inside, rate * heights - derivatives, 0)
        return with_derivatives(rows, lacking)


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
    """Returns the amounts (q,) in CAGrad's step: the weighted sum, and a detour from it.

    The step lies within `c` times the sum's length of it, and all objectives fall along it at a
    rate of at least some level. The shortest detour from the sum that reaches a level is convex in
    the level, so Newton's method finds, from above, the level whose detour is `c`. If gradients
    cancel, many steps may reach the best level, 0; this gives the one nearest to the sum.
    """
    units = gradients.units
    _, heights = heights_of(gradients.lengths)
    central = unless_cancelled(weights * gradients.lengths, units)
    peak = nonzero(central.max())
    centre = weighted(central / peak, units)
    size = length(centre)
    rates = dots(units, centre / nonzero(size))

    search = _LevelSearch(gradients, used, heights, rates, c)
    mixture = search.best_mixture()
    level = search.bound(mixture)
    amounts, divisor = search.detour(level)

    least_divisor = length(weighted(amounts, units)) / nonzero(c)
    divisor = jnp.maximum(divisor, least_divisor)
    detour = amounts / nonzero(divisor) * size * peak
    return unless_cancelled(central + detour, units)


class _LevelSearch(NamedTuple):
    """The search for CAGrad's level, in units where the weighted sum has length 1."""

    gradients: Geometry
    used: jax.Array
    # As `heights_of` gives them, (q,).
    heights: jax.Array
    # The product of each unit gradient with the weighted sum, (q,).
    rates: jax.Array
    c: jax.Array

    def bound(self, mixture: jax.Array) -> jax.Array:
        """Returns the best level for a mixture (q,) of the objectives.

        No step does better than this for the mixture, so neither for all of them.
        """
        units = self.gradients.units
        mixture = unless_cancelled(mixture, units)
        along_sum = jnp.sum(mixture * self.rates)
        along_detour = self.c * length(weighted(mixture, units))
        best = along_sum + along_detour
        level = best / nonzero(jnp.sum(mixture * self.heights))
        return jnp.where(is_stationary(self.gradients, self.used), jnp.minimum(level, 0), level)

    def detour(self, level: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Returns the shortest detour to `level`: amounts (q,) of unit gradients, and a divisor."""
        lacking = level * self.heights - self.rates
        # No detour within reach can bring an objective that does not matter down to the level.
        matters = lacking > -self.c
        lacking = jnp.where(matters, lacking, 0)
        units = jnp.where(matters[:, None], self.gradients.units, 0)
        amounts = reaching(units, lacking)
        divisor = 1 - jnp.sum(amounts * lacking)
        return amounts, divisor

    def best_mixture(self) -> jax.Array:
        """Returns the mixture (q,) with the lowest bound, by Newton's method."""

        def has_steps_left(carry: tuple[jax.Array, jax.Array]) -> jax.Array:
            _, steps_left = carry
            return steps_left > 0

        def newton_step(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            mixture, steps_left = carry
            level = self.bound(mixture)
            amounts, _ = self.detour(level)
            is_lower = (amounts > 0).any() & (self.bound(amounts) < level)
            mixture = lax.stop_gradient(jnp.where(is_lower, amounts, mixture))
            return mixture, jnp.where(is_lower, steps_left - 1, 0)

        units = self.gradients.units
        moves = self.heights > 0
        bounds_alone = jnp.where(moves, (self.rates + self.c) / nonzero(self.heights), jnp.inf)
        is_lowest = jnp.arange(len(units)) == jnp.argmin(bounds_alone)
        start = is_lowest.astype(units.dtype), jnp.int32(NEWTON_STEPS)
        mixture, _ = lax.while_loop(has_steps_left, newton_step, varying_like(start, self.rates))
        return mixture


def heights_of(lengths: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Returns the shortest of `lengths` (q,) above 0, and a height for each gradient (q,).

    A height says how far along its gradient gives a fall at the rate of that shortest length.
    """
    moves = lengths > 0
    shortest = jnp.min(jnp.where(moves, lengths, lengths.max()))
    least = float(jnp.finfo(lengths.dtype).tiny) ** 0.75
    heights = jnp.maximum(shortest / nonzero(lengths), least)
    return shortest, jnp.where(moves, heights, 0)


def reaching(units: jax.Array, heights: jax.Array) -> jax.Array:
    """Returns, up to a factor, the amounts (q,) of the shortest `y` with `units @ y >= heights`.

    If there is no such `y`, they are amounts that cancel.
    """
    offset = jnp.zeros(units.shape[1] + 1, units.dtype).at[-1].set(-1)
    rows = jnp.hstack([units, heights[:, None]])
    return nonnegative(rows, offset)


def is_stationary(gradients: Geometry, used: jax.Array) -> jax.Array:
    """Returns whether an objective that takes part has a zero gradient."""
    return (used & (gradients.lengths == 0)).any()
