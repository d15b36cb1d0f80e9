"""What a lane minimises, and what the ways of stepping towards that have in common."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_smoo._base.types import Array, PyTree
from jax_smoo._problem.layout import Bounds


class Aim(NamedTuple):
    """With z = (costs - target) / span, the merit is `bend * soft_max(z) + slant @ z`.

    The maximum reaches the concave parts of a front. Its weights are the normal that the front is
    expected to have at the target, so that even a very soft one lands near it.
    """

    target: Array
    span: Array
    log_weights: Array
    softness: Array
    bend: Array
    slant: Array
    # Whether the target is replaced by the costs at the start.
    is_anchored: Array
    # Of the augmented Lagrangian, in which each constraint is divided by its size.
    sizes: Array
    stiffness: Array
    multipliers: Array
    # What is added to the merit of a point that misses an inequality by a hair.
    strictness: Array
    # Whether the last steps leave the objectives aside, to meet the constraints.
    restores: Array
    # The length of a first step, for each parameter.
    unit: Array

    def merit(self, costs: jax.Array, sharpness: jax.Array | float) -> tuple[jax.Array, jax.Array]:
        """The value, and its slope along each z."""
        z, softness = (costs - self.target) / self.span, self.softness / sharpness
        scores = z / softness + self.log_weights
        shares = jnp.exp(scores - scores.max())
        highest = softness * (scores.max() + jnp.log(shares.sum()))
        value = self.bend * highest + (self.slant * z).sum()
        return value, self.bend * shares / shares.sum() + self.slant

    def hard_merit(self, costs: jax.Array) -> jax.Array:
        z = (costs - self.target) / self.span
        return (self.bend * z + (self.slant * z).sum()).max()

    def penalty(
        self, limits: jax.Array, is_equality: np.ndarray, sharpness: jax.Array | float
    ) -> tuple[jax.Array, jax.Array]:
        """The value, and its slope along each scaled constraint, which is the next multiplier."""
        stiffness = self.stiffness * sharpness
        felt = jnp.where(is_equality, limits, jnp.maximum(limits, -self.multipliers / stiffness))
        force = self.multipliers + stiffness * limits
        force = jnp.where(is_equality, force, jnp.maximum(force, 0))
        return (felt * (self.multipliers + stiffness * felt / 2)).sum(), force


class Reading(NamedTuple):
    """What a lane finds at one point. Slopes and moves are measured in the aim's `unit`."""

    x: jax.Array
    # With the penalty, and how much of it may be rounding.
    merit: jax.Array
    rounding: jax.Array
    slope: jax.Array
    # The part of a gradient step that the projection takes back.
    blocked: jax.Array | None
    force: Array


class Clock(NamedTuple):
    step: jax.Array
    # The steps that the rule has; any later ones go to meeting the constraints.
    steps: jax.Array

    def done(self, dtype: jax.typing.DTypeLike) -> jax.Array:
        return self.step.astype(dtype) / self.steps.astype(dtype)


class Move(NamedTuple):
    x: jax.Array
    multipliers: Array
    state: PyTree


class Rule:
    """A frozen dataclass, so that equal rules compile once."""

    # Whether a step sees a minibatch or fresh noise, so that its values cannot be compared.
    is_noisy = False
    # How much sharper the merit is at the end of a round than at its start.
    sharpening = 1.0
    # Whether the aim's unit comes from measured curvatures, for which lanes report a slope.
    needs_probe = True

    def init(self, x: jax.Array, aim: Aim, heritage: PyTree) -> PyTree:
        raise NotImplementedError

    def move(self, state: PyTree, here: Reading, aim: Aim, clock: Clock, bounds: Bounds) -> Move:
        raise NotImplementedError

    def gradient_step(self, slope: jax.Array) -> jax.Array | float:
        """What to multiply a slope by for a step of a fitting length."""
        return 1.0

    def legacy(self, state: PyTree) -> PyTree:
        """What a lane of the next round may start with."""
        return None
