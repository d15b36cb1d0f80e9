"""PCGrad (Yu et al., 2020): each gradient loses, in random order, what opposes each other one."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax

from jax_smoo._base.shuffling import derive
from jax_smoo._optax.rules.geometry import Geometry, weighted
from jax_smoo._optax.rules.rule import Request, Rule, mixed


@dataclasses.dataclass(frozen=True)
class PCGrad(Rule):
    name = "pcgrad"
    adds = True

    def amounts(self, gradients: Geometry, request: Request) -> jax.Array:
        units, numbers = gradients.units, jnp.arange(len(request.weights))

        def operated(own: jax.Array, order: jax.Array) -> jax.Array:
            def cut(amounts: jax.Array, other: jax.Array) -> tuple[jax.Array, None]:
                along = jnp.sum(weighted(amounts, units) * units[other])
                opposes = (numbers == other) & (other != own) & (along < 0)
                return amounts - jnp.where(opposes, along, 0), None

            return lax.scan(cut, (numbers == own).astype(units.dtype), order)[0]

        replacements = jax.vmap(operated)(numbers, orders(request.seed, len(numbers)))
        return mixed(gradients, request.weights, replacements)


def orders(seed: jax.Array, count: int) -> jax.Array:
    """A permutation for each gradient. Stored states hold the seed, so these must not change."""
    return jnp.argsort(derive(seed, jnp.arange(count * count).reshape(count, count)))
