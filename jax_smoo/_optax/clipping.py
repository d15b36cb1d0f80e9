"""Gradient clipping that leaves the weights of alternating objectives alone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jax_smoo._base import checks
from jax_smoo._base.trees import norm, times
from jax_smoo._base.types import Params


class RecentNormState(NamedTuple):
    """The largest norm in the window that is filling, and in the one before it."""

    filled: jax.Array
    largest: jax.Array
    earlier: jax.Array


def clip_by_recent_norm(
    max_norm: float | jax.Array, steps: int = 200
) -> optax.GradientTransformation:
    """Gradient clipping that keeps the trade-off: all recent gradients shrink by one factor.

    `optax.clip_by_global_norm` shrinks each gradient by itself, so under alternation the objective
    with the larger gradients loses weight. Here the factor is `max_norm` over the largest recent
    norm. No gradient leaves longer than `max_norm`, and their proportions stay.

    Args:
      max_norm: the largest global norm that a gradient may have.
      steps: a norm is remembered for this many steps, and at most twice as many. It should be at
        least two cycles, `2 * sum(frequencies)`.

    >>> clip = smoo.clip_by_recent_norm(1.0)
    >>> large, state = clip.update(jnp.array(4.0), clip.init(0.0))
    >>> small, state = clip.update(jnp.array(-2.0), state)
    >>> float(large), float(small)
    (1.0, -0.5)
    """
    steps = checks.whole_number("steps", steps)
    is_traced_number = isinstance(max_norm, jax.core.Tracer) and not max_norm.ndim
    if not (is_traced_number or checks.real_number("max_norm", max_norm, "1.0") > 0):
        raise ValueError(f"max_norm must be positive, got {max_norm}.")

    def init(params: Params) -> RecentNormState:
        return RecentNormState(filled=jnp.int32(0), largest=jnp.float32(0), earlier=jnp.float32(0))

    def update(
        updates: Params, state: RecentNormState, params: Params = None
    ) -> tuple[Params, RecentNormState]:
        size = norm(updates, np.float32)
        limit = jnp.asarray(max_norm).astype(np.float32)
        # A gradient that is not finite spoils its own step, and not those after it.
        finite_size = jnp.where(jnp.isfinite(size), size, 0)
        largest = jnp.maximum(state.largest, finite_size)
        recent = jnp.maximum(largest, state.earlier)
        is_full = state.filled + 1 >= steps

        factor = 1 / jnp.maximum(recent / limit, 1)
        clipped = times(factor, updates)
        new_state = RecentNormState(
            filled=jnp.where(is_full, 0, state.filled + 1),
            largest=jnp.where(is_full, 0, largest),
            earlier=jnp.where(is_full, largest, state.earlier),
        )
        return clipped, new_state

    return optax.GradientTransformation(init, update)
