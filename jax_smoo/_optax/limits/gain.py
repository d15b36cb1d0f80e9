"""The unit in which a limit's error is measured. The smaller it is, the harder the answer."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike

from jax_smoo._optax.limits.readings import Readings, running_mean

# The share of the newest error in the two trends. The quick one sees the swings that too hard an
# answer causes, and the slow one sees a lasting error through noise.
QUICK_RATE = 0.25
SLOW_RATE = 0.012
# What the slow trend's persistence counts, beside the quick one's.
SLOW_SHARE = 0.8
# The unit grows at a persistence below this, and shrinks above. Swings are the more urgent.
NEUTRAL_PERSISTENCE = 0.6
GROWTH_RATE = 0.45
SHRINKING_RATE = 0.09
# It begins as this share of the loss's range, and stays between these multiples of the noise and
# of the range.
FIRST_UNIT = 0.1
LEAST_NOISES = 5.0
MOST_RANGES = 3.0


class Trend(NamedTuple):
    """Running means of the errors and of their sizes, each (q,)."""

    drift: jax.Array
    size: jax.Array

    def after(self, error: jax.Array, rate: float, time: jax.Array) -> "Trend":
        drift = running_mean(self.drift, error, rate, time)
        size = running_mean(self.size, jnp.abs(error), rate, time)
        return Trend(drift, size)

    @property
    def persistence(self) -> jax.Array:
        """1 for an error that keeps its sign, and 0 for one that swings about zero."""
        return self.share(self.drift)

    def share(self, error: jax.Array) -> jax.Array:
        """Returns the size of `error` over the mean size, but at most 1."""
        return jnp.minimum(jnp.abs(error) / _positive(self.size), 1)


class Gain(NamedTuple):
    """The recent errors of each limit, and their unit (q,). It is part of a stored format."""

    quick: Trend
    slow: Trend
    unit: jax.Array

    @classmethod
    def first(cls, count: int, dtype: DTypeLike) -> "Gain":
        def zeros() -> jax.Array:
            return jnp.zeros(count, dtype)

        return cls(quick=Trend(zeros(), zeros()), slow=Trend(zeros(), zeros()), unit=zeros())

    def rate_of_fall(self, error: jax.Array) -> jax.Array:
        """Returns the share of itself that a steadily positive error loses in a step, or else 0."""
        slow = self.slow
        rate = SLOW_RATE * (slow.drift - error) / _positive(slow.size)
        return lax.stop_gradient(jnp.where(slow.drift > 0, rate * slow.persistence**8, 0))


def adapted(
    gain: Gain,
    error: jax.Array,
    readings: Readings,
    span: jax.Array,
    negligible: jax.Array,
    is_awake: jax.Array,
) -> Gain:
    """Returns the gain after a step. An error that is `negligible` does not raise it."""
    quick = gain.quick.after(error, QUICK_RATE, readings.time)
    slow = gain.slow.after(error, SLOW_RATE, readings.time)

    unit = jnp.where(is_awake, gain.unit, FIRST_UNIT * span)
    unit = unit * jnp.exp(_growth(quick, slow, error, negligible))
    least = LEAST_NOISES * readings.noise + negligible
    unit = jnp.maximum(least, jnp.minimum(unit, MOST_RANGES * span))
    return lax.stop_gradient(Gain(quick, slow, _positive(unit)))


def _growth(quick: Trend, slow: Trend, error: jax.Array, negligible: jax.Array) -> jax.Array:
    """Returns the change in the logarithm of the unit."""
    # The slow trend counts while the errors have its sign, and are still as large.
    lasting = slow.persistence * slow.share(quick.size) ** 2
    lasting = jnp.where(jnp.sign(quick.drift) == jnp.sign(slow.drift), lasting, 0)
    shortfall = NEUTRAL_PERSISTENCE - (quick.persistence + SLOW_SHARE * lasting)

    # An error that is shrinking by itself needs no harder answer, which would only unsettle it.
    stillness = jnp.where(quick.size > negligible, quick.share(error) ** 10, 0)
    return shortfall * jnp.where(shortfall > 0, GROWTH_RATE, SHRINKING_RATE * stillness)


def _positive(size: jax.Array) -> jax.Array:
    return jnp.where(size > 0, size, 1)
