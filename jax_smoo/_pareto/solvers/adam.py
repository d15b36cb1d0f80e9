"""Adam's steps, shrinking over a round. They need no smoothness, and no exact values."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jax_smoo._pareto.solvers.merit import Aim, Clock, Move, Reading, Rule
from jax_smoo._problem.layout import Bounds

# A slope counts as at most this many times the recent ones, or one pole would stall the round.
SPIKE = 5.0
# Its square must stay finite in single precision.
STEEPEST = 1e18


class _Moments(NamedTuple):
    mean: jax.Array
    square: jax.Array


@dataclasses.dataclass(frozen=True)
class Adam(Rule):
    """For exact values. Memories are short, as the steps shrink as fast as the merit sharpens."""

    sharpening = 300.0
    needs_probe = False
    momentum, memory, multiplier_rate = 0.6, 0.85, 0.2

    def init(self, x: jax.Array, aim: Aim, heritage: None) -> _Moments:
        return _Moments(jnp.zeros_like(x), jnp.zeros_like(x))

    def length(self, clock: Clock, dtype: jax.typing.DTypeLike) -> jax.Array:
        return self.sharpening ** -clock.done(dtype)

    def gradient_step(self, slope: jax.Array) -> jax.Array:
        return 1 / jnp.abs(slope).max()

    def move(self, state: _Moments, here: Reading, aim: Aim, clock: Clock, bounds: Bounds) -> Move:
        # Adam would tilt the part that a projection takes back into a drift along the boundary.
        slope = here.slope if here.blocked is None else here.slope + here.blocked
        cap = jnp.where(state.square > 0, SPIKE * jnp.sqrt(state.square), STEEPEST)
        slope = jnp.where(jnp.isnan(slope), 0, jnp.clip(slope, -cap, cap))
        seen = (clock.step + 1).astype(slope.dtype)
        mean = state.mean + jnp.maximum(1 - self.momentum, 1 / seen) * (slope - state.mean)
        square = state.square + jnp.maximum(1 - self.memory, 1 / seen) * (slope**2 - state.square)
        step = jnp.where(square > 0, mean * jax.lax.rsqrt(square), 0)
        return Move(
            here.x - self.length(clock, slope.dtype) * aim.unit * step,
            aim.multipliers + self.multiplier_rate * (here.force - aim.multipliers),
            _Moments(mean, square),
        )


@dataclasses.dataclass(frozen=True)
class NoisyAdam(Adam):
    """For minibatches. The last steps are short, so that the noise averages out."""

    is_noisy = True
    sharpening = 1.0
    needs_probe = True
    momentum, memory, multiplier_rate = 0.9, 0.99, 0.05

    def length(self, clock: Clock, dtype: jax.typing.DTypeLike) -> jax.Array:
        done = clock.done(dtype)
        return jnp.clip(10 * done, 0.05, 1) * (1 - done)
