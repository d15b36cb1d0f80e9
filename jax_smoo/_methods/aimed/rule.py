"""What the ways of stepping towards an aim have in common."""

from typing import NamedTuple

import jax

from jax_smoo._methods.aimed.aim import Aim
from jax_smoo._problem.layout import Bounds
from jax_smoo._problem.types import Array, PyTree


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
