"""Adam (Kingma and Ba, 2015), with a step size that falls over each round.

It needs no smoothness, and no exact values. No step size or temperature suits every place on a
front, so each lane draws its own from the ranges below, and the archive keeps what worked.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jax_smoo._pareto.solvers.descent import Clock, Evaluation, LaneInput, Move, StepRule
from jax_smoo._pareto.solvers.gradient import GradientSolver, StepSettings
from jax_smoo._pareto.subproblems import Subproblems, log_uniform
from jax_smoo._problem.layout import Box

# A gradient counts as at most this many times the recent ones, or one pole would stall the round.
SPIKE = 5.0
# Its square must stay finite in single precision.
STEEPEST = 1e18

# For formulas: the factor on the stride that gives a lane's first step. The share CAUTIOUS of the
# lanes multiplies it by CAUTION, to get into narrow valleys and close to the front.
STEP_FACTOR = 0.1, 1.5
CAUTIOUS = 0.25
CAUTION = 0.05
# A first step, in widths of the box.
STEP_RANGE = 1e-12, 0.3
# A parameter may matter on a far finer scale than the others, or be stuck in a bad place. So each
# moves by at least this share of the longest stride; a share above 1 counts as 1.
LEAST_STRIDE = 1e-3, 30
# The temperature over the distance to go.
TEMPERATURE = 0.3, 3
# The penalty parameter times the size of a step.
PENALTY = 0.3, 10

# For minibatches: the factor on the step size, the temperature and the penalty parameter.
NOISY_STEP_FACTOR = 0.03, 3
NOISY_TEMPERATURE = 0.1, 2
NOISY_PENALTY = 1, 30
# Restoring feasibility on one minibatch can do harm, so only this share of the lanes tries it.
RESTORING = 0.5
# The factor on the steps of the final rounds, which only average the noise out.
FINAL_STEP = 0.1
# The step size rises over this share of a round, from that share of its peak.
WARM_UP = 0.1
WARM_UP_FROM = 0.05


class _Moments(NamedTuple):
    mean: jax.Array
    square: jax.Array


@dataclasses.dataclass(frozen=True)
class _AdamRule(StepRule):
    # Short memories, since the steps shrink as fast as the merit sharpens.
    b1: float = 0.6
    b2: float = 0.85
    # The share of the way that the multipliers move towards their estimate in each step.
    multiplier_rate: float = 0.2

    # The step size falls by this factor too, so that a lane first travels and then settles.
    sharpening = 300.0
    needs_curvature = False

    def init(self, given: LaneInput) -> _Moments:
        return _Moments(mean=jnp.zeros_like(given.x), square=jnp.zeros_like(given.x))

    def step_size(self, share_done: jax.Array) -> jax.Array:
        return self.sharpening**-share_done

    def trial_length(self, gradient: jax.Array) -> jax.Array:
        return 1 / jnp.abs(gradient).max()

    def move(
        self, state: _Moments, here: Evaluation, given: LaneInput, clock: Clock, bounds: Box
    ) -> Move:
        # Adam would tilt the part that a projection takes back into a drift along the boundary.
        gradient = _capped(here.projected_gradient, state.square)

        # Plain means at first, in place of Adam's bias correction, as the cap needs the moment.
        seen = (clock.step + 1).astype(gradient.dtype)
        mean_rate = jnp.maximum(1 - self.b1, 1 / seen)
        mean = state.mean + mean_rate * (gradient - state.mean)
        square_rate = jnp.maximum(1 - self.b2, 1 / seen)
        square = state.square + square_rate * (gradient**2 - state.square)

        direction = jnp.where(square > 0, mean * lax.rsqrt(square), 0)
        step_size = self.step_size(clock.share_done(direction.dtype))
        x = here.x - step_size * given.step_scale * direction

        old = given.merit.multipliers
        multipliers = old + self.multiplier_rate * (here.multiplier_estimate - old)
        return Move(x, multipliers, _Moments(mean, square))


def _capped(gradient: jax.Array, mean_square: jax.Array) -> jax.Array:
    """Returns the gradient with its spikes clipped, and with 0 for NaN."""
    cap = jnp.where(mean_square > 0, SPIKE * jnp.sqrt(mean_square), STEEPEST)
    return jnp.where(jnp.isnan(gradient), 0, jnp.clip(gradient, -cap, cap))


class Adam(GradientSolver):
    """The solver for a cheap formula with every parameter between bounds."""

    rule = _AdamRule()
    extra_weight = 0.05

    def settings(self, subproblems: Subproblems, is_final: bool) -> StepSettings:
        rng = self.context.rng
        count = len(subproblems.x)

        widths = self.context.region.widths(subproblems.x)
        strides = subproblems.stride / widths
        longest = strides.max(axis=1, keepdims=True)
        least_share = np.minimum(log_uniform(rng, *LEAST_STRIDE, (count, 1)), 1)
        strides = np.maximum(strides, longest * least_share)

        factor = log_uniform(rng, *STEP_FACTOR, count)
        is_cautious = rng.random(count) < CAUTIOUS
        factor *= np.where(is_cautious, CAUTION, 1)
        first_steps = np.clip(strides * factor[:, None], *STEP_RANGE)

        distance = subproblems.distance * factor
        step = np.sqrt(distance * longest[:, 0] * factor + STEP_RANGE[0])
        return StepSettings(
            step_scale=widths * first_steps,
            temperature=distance * log_uniform(rng, *TEMPERATURE, count),
            penalty_parameter=log_uniform(rng, *PENALTY, count) / step,
            restores=np.ones(count, bool),
        )


@dataclasses.dataclass(frozen=True)
class _NoisyAdamRule(_AdamRule):
    is_noisy = True
    sharpening = 1.0
    needs_curvature = True

    def step_size(self, share_done: jax.Array) -> jax.Array:
        warm_up = jnp.clip(share_done * (1 / WARM_UP), WARM_UP_FROM, 1)
        return warm_up * (1 - share_done)


class NoisyAdam(GradientSolver):
    """The solver for minibatches or other noise, which averages out as the steps fall to zero."""

    rule = _NoisyAdamRule(b1=0.9, b2=0.99, multiplier_rate=0.05)

    def settings(self, subproblems: Subproblems, is_final: bool) -> StepSettings:
        rng = self.context.rng
        count, size = subproblems.x.shape
        scale = self.scale_from_curvature(subproblems)
        factor = log_uniform(rng, *NOISY_STEP_FACTOR, count)
        shortening = FINAL_STEP if is_final else 1
        return StepSettings(
            step_scale=scale * factor[:, None] / np.sqrt(size) * shortening,
            temperature=log_uniform(rng, *NOISY_TEMPERATURE, count),
            penalty_parameter=log_uniform(rng, *NOISY_PENALTY, count),
            restores=np.less(rng.random(count), RESTORING),
        )
