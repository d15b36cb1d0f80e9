"""A controller that sets a Lagrange multiplier for each limit, from the losses alone.

It is a PI controller (Sohrabi et al., 2024) on the logarithm of each multiplier. Three things
take the place of a dual step size:

- A multiplier is relative to the ratio of the losses' ranges, so their units do not matter.
- The error is measured in a unit that shrinks while the error stands still, and grows while it
  swings about zero (`gain.py`).
- A loss that starts over its limit is led there along a ramp, so that a model learns before it
  is squeezed.

All arrays have the shape (q,). A limit is NaN for a loss to minimise. The constants were tuned
together, on the problems that docs/benchmarks/limits.md lists.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike, DTypeLike

from jax_smoo._optax.limits.gain import Gain, adapted
from jax_smoo._optax.limits.readings import Readings, read

# Stands for the number of steps of a run that may go on for ever.
UNKNOWN = 0
# Such a run is planned as if it had this many steps, or twice those behind it.
USUAL_STEPS = 1000

# The ramp ends after this share of the run. It is this power of the steps until then, so it is
# steep at first and then flat, as a learning curve is.
RAMP = 0.38
RAMP_POWER = 4
# The aim lies inside the limit by this many times the noise over the root of the steps, and by a
# share of the limit that rounding cannot undo.
NOISE_MARGIN = 1.6
LEAST_MARGIN = 1e-4

# What an error of one unit adds to the logarithm: at once, and in each step.
PROPORTIONAL_GAIN = 4.3
INTEGRAL_GAIN = 0.065
# The most units of error that count at once, and the largest step of the integral.
LARGEST_ERROR = 3.0
LARGEST_STEP = 0.5
# For the integral, the unit is at least the noise times this share of the steps left. A loss that
# is still being learned is over its limit for long, and would wind a quicker one up.
PATIENCE = 0.019
# The integral waits while the error is on course to vanish in this share of the steps left.
ON_COURSE = 0.55
# The integral starts low, as too large a multiplier can do lasting harm. Its bounds let it return
# in time from a limit that was slack, or out of reach.
FIRST_INTEGRAL = -1.5
LEAST_INTEGRAL = -10.0
LARGEST_INTEGRAL = 8.0

# A loss is clearly over its limit by more than a share of its range and of the limit's size, and
# so many times the noise over the root of the steps.
TOLERATED_RANGE = 0.02
TOLERATED_SIZE = 0.05
TOLERATED_NOISE = 5.0
# A swing's peak lies at up to about so many times its mean size.
TOLERATED_SWINGS = 3.0


class Controller(NamedTuple):
    """The multipliers, and what they follow from. It is part of a stored format."""

    readings: Readings
    gain: Gain
    # How far over its limit the ramp still lets each loss be.
    allowance: jax.Array
    # Whether a loss has been over its aim. Until then its multiplier is exactly 0.
    is_awake: jax.Array
    integral: jax.Array
    # In the losses' own units.
    multipliers: jax.Array
    # A scalar: the sum of the weights if all losses had one range. Dividing the gradient by it lets
    # a step size keep its meaning.
    total: jax.Array

    @classmethod
    def first(cls, count: int, dtype: DTypeLike) -> "Controller":
        return cls(
            readings=Readings.first(count, dtype),
            gain=Gain.first(count, dtype),
            allowance=jnp.zeros(count, dtype),
            is_awake=jnp.zeros(count, bool),
            integral=jnp.full(count, FIRST_INTEGRAL, dtype),
            multipliers=jnp.zeros(count, dtype),
            total=jnp.ones((), dtype),
        )

    @property
    def dtype(self) -> np.dtype:
        return self.multipliers.dtype

    def weights(self, limits: jax.Array) -> jax.Array:
        """Returns the weights of the Lagrangian."""
        return jnp.where(jnp.isnan(limits), 1, self.multipliers)


def adjusted(
    controller: Controller, losses: jax.Array, limits: jax.Array, steps: ArrayLike
) -> Controller:
    """Returns the controller after a step with these losses, in a run of so many `steps`.

    If a loss is not finite, the controller stays as it is.
    """
    is_sound = jnp.isfinite(losses).all()
    new = _adjusted(controller, jnp.where(is_sound, losses, 0), limits, steps)
    return jax.tree.map(lambda x, old: jnp.where(is_sound, x, old), new, controller)


def _adjusted(
    old: Controller, losses: jax.Array, limits: jax.Array, steps: ArrayLike
) -> Controller:
    readings = read(old.readings, losses)
    time = readings.time
    length = _planned_length(steps, time)

    is_minimised = jnp.isnan(limits)
    has_limit = jnp.isfinite(limits)
    limits = jnp.where(has_limit, limits, readings.last)
    span = readings.span(including=limits)
    excess = readings.last - limits

    allowance = _ramped(old.allowance, excess, readings, length)
    least_margin = LEAST_MARGIN * jnp.clip(jnp.abs(limits), 1e-3 * span, span)
    margin = least_margin + NOISE_MARGIN * readings.noise / jnp.sqrt(length)
    error = excess - allowance + margin
    gain = adapted(old.gain, error, readings, span, least_margin, old.is_awake)

    # One step tells nothing of the ranges.
    is_awake = has_limit & (time > 1) & (old.is_awake | (error > 0))
    integral = old.integral + _integral_step(error, gain, readings, steps_left=length - time)
    # To be ahead of the ramp does not show that a limit is slack.
    least = jnp.where(allowance > 0, FIRST_INTEGRAL, LEAST_INTEGRAL).astype(old.dtype)
    integral = jnp.where(is_awake, jnp.clip(integral, least, LARGEST_INTEGRAL), FIRST_INTEGRAL)

    proportional = PROPORTIONAL_GAIN * jnp.clip(error / gain.unit, -LARGEST_ERROR, LARGEST_ERROR)
    relative = jnp.where(is_awake, jnp.exp(integral + proportional), 0)
    return Controller(
        readings=readings,
        gain=gain,
        allowance=allowance,
        is_awake=is_awake,
        integral=integral,
        multipliers=relative * _ratios(span, is_minimised),
        total=1 + relative.sum(),
    )


def _planned_length(steps: ArrayLike, time: jax.Array) -> jax.Array:
    steps = jnp.asarray(steps, time.dtype)
    guess = jnp.maximum(USUAL_STEPS, 2 * time)
    return jnp.where(steps == UNKNOWN, guess, jnp.maximum(steps, time))


def _ramped(
    allowance: jax.Array, excess: jax.Array, readings: Readings, length: jax.Array
) -> jax.Array:
    """Returns the allowance one step further down the ramp, which starts at the first excess."""
    steps_left = jnp.maximum(RAMP * length - readings.time, RAMP_POWER)
    first = jnp.maximum(excess, 0)
    return jnp.where(readings.steps == 1, first, allowance * (1 - RAMP_POWER / steps_left))


def _integral_step(
    error: jax.Array, gain: Gain, readings: Readings, steps_left: jax.Array
) -> jax.Array:
    unit = jnp.maximum(gain.unit, PATIENCE * steps_left * readings.noise)
    on_course = jnp.clip(ON_COURSE * steps_left * gain.rate_of_fall(error), 0, 1)
    step = INTEGRAL_GAIN * (1 - on_course) * error / unit
    return jnp.clip(step, -LARGEST_STEP, LARGEST_STEP)


def _ratios(span: jax.Array, is_minimised: jax.Array) -> jax.Array:
    """Returns the range of what is minimised over each loss's, or 1 where one is not known."""
    minimised = span.sum(where=is_minimised)
    is_known = (minimised > 0) & (span > 0)
    return jnp.where(is_known, minimised / jnp.where(is_known, span, 1), 1)


def tolerance(controller: Controller, limits: jax.Array) -> jax.Array:
    """Returns how far over its limit each loss may end before that is clear."""
    readings = controller.readings
    limits = jnp.where(jnp.isfinite(limits), limits, readings.last)
    of_range = TOLERATED_RANGE * readings.span(including=limits)
    # A multiplier that has run away, and a limit of zero, each leave less doubt.
    of_range = of_range * jnp.minimum(1, 10 / (1 + jnp.exp(controller.integral)))
    # Under a constant step size a loss can swing about its limit, and end anywhere in a swing.
    slow = controller.gain.slow
    of_swings = TOLERATED_SWINGS * jnp.maximum(slow.size - jnp.abs(slow.drift) - readings.noise, 0)
    of_size = jnp.where(limits == 0, of_range / 10, TOLERATED_SIZE * jnp.abs(limits))
    of_noise = TOLERATED_NOISE * readings.noise / jnp.sqrt(jnp.maximum(readings.time, 1))
    found = jnp.minimum(of_range + of_swings, of_size) + of_noise
    return lax.stop_gradient(jnp.where(readings.steps > 0, found, 0))
