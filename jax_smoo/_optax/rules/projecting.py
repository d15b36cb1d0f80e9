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
        added = jax.vmap(nonnegative, in_axes=(None, 0))(units, units)
        replacements = jnp.eye(len(units), dtype=units.dtype) + added
        return mixed(gradients, request.weights, replacements)


@dataclasses.dataclass(frozen=True)
class PCGrad(Rule):
    """Yu et al. (2020): each gradient loses, in random order, what opposes each other one."""

    name = "pcgrad"
    adds = True

    def amounts(self, gradients: Geometry, request: Request) -> jax.Array:
        units = gradients.units
        numbers = jnp.arange(len(request.weights))

        def projected(own: jax.Array, order: jax.Array) -> jax.Array:
            """Returns the amounts (q,) that stand in for unit gradient `own`."""

            def cut(amounts: jax.Array, other: jax.Array) -> tuple[jax.Array, None]:
                current = weighted(amounts, units)
                along = jnp.sum(current * units[other])
                opposes = (numbers == other) & (other != own) & (along < 0)
                return amounts - jnp.where(opposes, along, 0), None

            alone = (numbers == own).astype(units.dtype)
            start = varying_like(alone, (units, order))
            amounts, _ = lax.scan(cut, start, order)
            return amounts

        permutations = orders(request.seed, len(numbers))
        replacements = jax.vmap(projected)(numbers, permutations)
        return mixed(gradients, request.weights, replacements)


def orders(seed: jax.Array, count: int) -> jax.Array:
    """Returns a permutation for each gradient, of shape (count, count).

    Stored states hold the seed, so these must not change.
    """
    places = jnp.arange(count * count).reshape(count, count)
    return jnp.argsort(derive(seed, places))


def mixed(gradients: Geometry, weights: jax.Array, replacements: jax.Array) -> jax.Array:
    """Returns the amounts (q,) in the weighted sum of the gradients, once each is replaced.

    Row i of `replacements` (q, q) says which amounts stand in for unit gradient i.
    """
    replacements = jax.vmap(unless_cancelled, in_axes=(0, None))(replacements, gradients.units)
    return product(weights * gradients.lengths, replacements)
