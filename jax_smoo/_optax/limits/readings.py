"""What the losses of the steps so far tell: their noise and their range."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.typing import DTypeLike

# The share of the newest change in the noise.
NOISE_RATE = 0.02
# A loss counts as at most so many ranges from the last, so that one wild minibatch does not set
# the units for the rest of the run. The first steps have to find the range, and are exempt.
REACH = 3
EXEMPT_STEPS = 10
# A range is at least this share of the loss itself: less may be rounding.
LEAST_RANGE = 1e-5


class Readings(NamedTuple):
    """Running statistics, of shape (q,) but for `steps`. They are part of a stored format."""

    steps: jax.Array
    last: jax.Array
    # The mean size of the change from one step to the next.
    noise: jax.Array
    low: jax.Array
    high: jax.Array

    @classmethod
    def first(cls, count: int, dtype: DTypeLike) -> "Readings":
        # Separate arrays, since a buffer that a state held twice could not be donated.
        return cls(jnp.int32(0), *(jnp.zeros(count, dtype) for _ in cls._fields[1:]))

    @property
    def time(self) -> jax.Array:
        """The number of steps, as a float."""
        return self.steps.astype(self.last.dtype)

    def span(self, including: jax.Array) -> jax.Array:
        """Returns the range of each loss so far, widened to take in `including` (q,)."""
        span = jnp.maximum(self.high, including) - jnp.minimum(self.low, including)
        return lax.stop_gradient(jnp.maximum(span, LEAST_RANGE * jnp.abs(self.last)))


def running_mean(mean: jax.Array, new: jax.Array, rate: float, time: jax.Array) -> jax.Array:
    """Returns the mean moved towards `new`. It is a plain mean until `time` is 1 / `rate`."""
    share = jnp.maximum(rate, 1 / time)
    return mean + share * (new - mean)


def read(readings: Readings, losses: jax.Array) -> Readings:
    """Returns the readings after a step with these finite losses (q,)."""
    is_first = readings.steps == 0
    reach = REACH * (readings.high - readings.low + readings.noise)
    tamed = jnp.clip(losses, readings.last - reach, readings.last + reach)
    losses = jnp.where((readings.steps >= EXEMPT_STEPS) & (reach > 0), tamed, losses)

    steps = optax.safe_increment(readings.steps)
    change = jnp.where(is_first, 0, jnp.abs(losses - readings.last))
    noise = running_mean(readings.noise, change, NOISE_RATE, steps.astype(losses.dtype))
    low = jnp.where(is_first, losses, jnp.minimum(readings.low, losses))
    high = jnp.where(is_first, losses, jnp.maximum(readings.high, losses))
    return Readings(steps, losses, *lax.stop_gradient((noise, low, high)))
