"""The merit function that a lane minimises: its scalarisation, plus a penalty for constraints.

The scalarisation is an augmented Chebyshev function (Miettinen, *Nonlinear Multiobjective
Optimization*, 1999), which reaches the concave parts of a front too. Its maximum is smoothed by
log-sum-exp, so that it has a gradient. The penalty is that of the augmented Lagrangian method
(Nocedal and Wright, *Numerical Optimization*, 2006, chapter 17).

Both derivatives are written out. The first is the weights under which a lane's point is
stationary, and the second the next estimate of the multipliers.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_smoo._base.types import Array


class Merit(NamedTuple):
    """With z = (losses - reference) / scale: `chebyshev * smooth_max(z) + linear_weights @ z`."""

    reference: Array
    scale: Array
    # 1 for Chebyshev's function, which the linear term only augments; 0 for a weighted sum.
    chebyshev: Array
    linear_weights: Array
    # The smooth maximum is weighted by the normal that the front is expected to have at the
    # reference point, so that a lane lands near it even at a high temperature.
    log_weights: Array
    temperature: Array
    # For each constraint: what it is divided by, its penalty parameter and its multiplier.
    constraint_scale: Array
    penalty_parameters: Array
    multipliers: Array

    def scalarisation(
        self, losses: jax.Array, sharpness: jax.Array | float
    ) -> tuple[jax.Array, jax.Array]:
        """Returns the value for these losses (q,), and its derivative (q,) by each z.

        `sharpness` divides the temperature.
        """
        z = (losses - self.reference) / self.scale
        temperature = self.temperature / sharpness
        scores = z / temperature + self.log_weights
        shares = jnp.exp(scores - scores.max())
        smooth_max = temperature * (scores.max() + jnp.log(shares.sum()))
        value = self.chebyshev * smooth_max + (self.linear_weights * z).sum()
        weights = self.chebyshev * shares / shares.sum() + self.linear_weights
        return value, weights

    def unsmoothed(self, losses: jax.Array) -> jax.Array:
        """Returns the scalarisation at a temperature of zero."""
        z = (losses - self.reference) / self.scale
        return (self.chebyshev * z + (self.linear_weights * z).sum()).max()

    def penalty(
        self, scaled: jax.Array, is_equality: np.ndarray, sharpness: jax.Array | float
    ) -> tuple[jax.Array, jax.Array]:
        """Returns the value for these scaled constraint values (c,), and its derivative (c,).

        `sharpness` multiplies the penalty parameters.
        """
        rho = self.penalty_parameters * sharpness
        multipliers = self.multipliers
        # An inequality that holds by a wide margin adds a constant.
        active = jnp.where(is_equality, scaled, jnp.maximum(scaled, -multipliers / rho))
        estimate = multipliers + rho * scaled
        estimate = jnp.where(is_equality, estimate, jnp.maximum(estimate, 0))
        value = (active * (multipliers + rho * active / 2)).sum()
        return value, estimate
