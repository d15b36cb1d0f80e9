"""The rules that project each gradient away from those that it opposes."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax

from jax_smoo._base.meshes import varying_like
from jax_smoo._base.shuffling import derive
from jax_smoo._optax.rules.geometry import Geometry, product, weighted
from jax_smoo._optax.rules.least_squares import nonnegative
from jax_smoo._optax.rules.rule import Request, Rule, unless_cancelled


@dataclasses.dataclass(frozen=True)
class UPGrad(Rule):
    """Quinton and Rey (2024): each gradient goes to the nearest vector that opposes none."""

    name = "upgrad"

    def amounts(self, gradients: Geometry, request: Request) -> jax.Array:
        units = gradients.units
        added = jax.vmap(nonnegative, (None, 0))(units, units)
        return mixed(gradients, request.weights, jnp.eye(len(units), dtype=units.dtype) + added)


@dataclasses.dataclass(frozen=True)
class PCGrad(Rule):
    """Yu et al. (2020): each gradient loses, in random order, what opposes each other one."""

    name = "pcgrad"
    adds = True

    def amounts(self, gradients: Geometry, request: Request) -> jax.Array:
        units, numbers = gradients.units, jnp.arange(len(request.weights))

        def operated(own: jax.Array, order: jax.Array) -> jax.Array:
            def cut(amounts: jax.Array, other: jax.Array) -> tuple[jax.Array, None]:
                along = jnp.sum(weighted(amounts, units) * units[other])
                opposes = (numbers == other) & (other != own) & (along < 0)
                return amounts - jnp.where(opposes, along, 0), None

            alone = (numbers == own).astype(units.dtype)
            return lax.scan(cut, varying_like(alone, (units, order)), order)[0]

        replacements = jax.vmap(operated)(numbers, orders(request.seed, len(numbers)))
        return mixed(gradients, request.weights, replacements)


def orders(seed: jax.Array, count: int) -> jax.Array:
    """A permutation for each gradient. Stored states hold the seed, so these must not change."""
    return jnp.argsort(derive(seed, jnp.arange(count * count).reshape(count, count)))


def mixed(gradients: Geometry, weights: jax.Array, replacements: jax.Array) -> jax.Array:
    """The weighted sum, where row i says which amounts stand in for unit gradient i."""
    replacements = jax.vmap(unless_cancelled, (0, None))(replacements, gradients.units)
    return product(weights * gradients.lengths, replacements)
