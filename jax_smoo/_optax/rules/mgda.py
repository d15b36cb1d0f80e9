"""MGDA (Désidéri, 2012): the shortest convex combination of the gradients."""

import dataclasses

import jax
import jax.numpy as jnp

from jax_smoo._optax.rules.geometry import Geometry, length, nonzero, weighted
from jax_smoo._optax.rules.least_squares import with_slopes
from jax_smoo._optax.rules.rule import (
    Request,
    Rule,
    heights_of,
    is_stationary,
    reaching,
    unless_cancelled,
)

# Unless the terms are this much longer than their sum, a correction only adds noise.
CANCELLING = 8


@dataclasses.dataclass(frozen=True)
class MGDA(Rule):
    name = "mgda"
    has_preference = False

    def amounts(self, gradients: Geometry, request: Request) -> jax.Array:
        """It points along the shortest step that lowers all objectives at a given rate."""
        shortest, heights = heights_of(gradients.lengths)
        amounts = reaching(gradients.units, heights)
        amounts = unless_cancelled(amounts, gradients.units) / nonzero(jnp.sum(amounts * heights))
        return jnp.where(is_stationary(gradients, request.used), 0, shortest) * amounts

    def correction(self, gradients: Geometry, amounts: jax.Array, slopes: jax.Array) -> jax.Array:
        """All objectives in the combination must fall at one rate.

        Where long gradients cancel, what rounding leaves of them is enough to raise one of them.
        """
        heights, shares = heights_of(gradients.lengths)[1], amounts / nonzero(amounts.max())
        rate = jnp.sum(shares * slopes) / nonzero(jnp.sum(shares * heights))
        cancels = shares.sum() > CANCELLING * length(weighted(shares, gradients.units))
        inside = (amounts > 0) & cancels
        rows = jnp.where(inside[:, None], gradients.units, 0)
        return with_slopes(rows, jnp.where(inside, rate * heights - slopes, 0))
