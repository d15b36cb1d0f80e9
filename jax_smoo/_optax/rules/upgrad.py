"""UPGrad (Quinton and Rey, 2024): each gradient goes to the nearest vector that opposes none."""

import dataclasses

import jax
import jax.numpy as jnp

from jax_smoo._optax.rules.geometry import Geometry
from jax_smoo._optax.rules.least_squares import nonnegative
from jax_smoo._optax.rules.rule import Request, Rule, mixed


@dataclasses.dataclass(frozen=True)
class UPGrad(Rule):
    name = "upgrad"

    def amounts(self, gradients: Geometry, request: Request) -> jax.Array:
        units = gradients.units
        added = jax.vmap(nonnegative, (None, 0))(units, units)
        return mixed(gradients, request.weights, jnp.eye(len(units), dtype=units.dtype) + added)
