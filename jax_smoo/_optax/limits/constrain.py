"""Training to limits as an Optax transformation, for a training loop of the user's own."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from jax_smoo._base import checks
from jax_smoo._base.meshes import mean_over_devices
from jax_smoo._base.tracing import is_traced
from jax_smoo._base.trees import times, working_dtype
from jax_smoo._base.types import OptState, Params, PyTree
from jax_smoo._optax.limits.arguments import checked_limits, checked_values
from jax_smoo._optax.limits.controller import UNKNOWN, Controller, adjusted

FORMAT_VERSION = 1


class ConstrainState(NamedTuple):
    """Users save this with their checkpoints: its fields and their meaning must stay."""

    format_version: jax.Array
    # For the next gradient, in the structure of the losses.
    weights: PyTree
    controller: Controller
    inner: OptState


def constrain(
    optimizer: optax.GradientTransformation,
    limits: Sequence[ArrayLike | None] | Mapping[str, PyTree],
    *,
    steps: int | None = None,
) -> optax.GradientTransformationExtraArgs:
    """An Optax optimiser that minimises some losses while the others stay within limits.

    Give `update` the gradient of the losses' sum under `smoo.active_weights(state)`, and the losses
    themselves as `values=`. It adjusts a Lagrange multiplier for each limit, with no step size to
    tune. A step whose values are not all finite leaves the multipliers as they were.

    Args:
      optimizer: any Optax optimiser. Put clipping and weight decay inside it, where the gradient
        has been brought back to the size of a single loss's.
      limits: for each loss the largest value allowed, or None if it is to be minimised; several of
        those are added up. Pass a list if the losses are an array, and else a tuple or a
        dictionary like them. The numbers may be traced.
      steps: the number of updates in the run, early in which the limits are tightened.

    >>> def losses(x):
    ...     return jnp.array([(x - 2) ** 2, x**2])
    >>> tx = smoo.constrain(optax.sgd(0.1), [None, 1.0], steps=500)
    >>> @jax.jit
    ... def step(x, state):
    ...     values, pull = jax.vjp(losses, x)
    ...     (grads,) = pull(smoo.active_weights(state))
    ...     updates, state = tx.update(grads, state, x, values=values)
    ...     return optax.apply_updates(x, updates), state
    >>> x = jnp.array(0.0)
    >>> state = tx.init(x)
    >>> for _ in range(500):
    ...     x, state = step(x, state)
    >>> print(f"{x:.2f}", np.round(smoo.active_weights(state), 2))
    1.00 [1. 1.]
    """
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be an Optax optimiser, such as optax.adam(1e-3); "
            f"got {optimizer!r:.80}."
        )
    inner = optax.with_extra_args_support(optimizer)
    checked = checked_limits(limits)
    if steps is None:
        steps = UNKNOWN
    elif not is_traced(steps):
        steps = checks.whole_number("steps", steps)

    def state_of(controller: Controller, inner_state: OptState) -> ConstrainState:
        weights = controller.weights(checked.vector(controller.dtype))
        weights = jnp.where(checked.are_sound(), weights, np.nan)
        version = jnp.int32(FORMAT_VERSION)
        return ConstrainState(version, checked.laid_out(weights), controller, inner_state)

    def init(params: Params) -> ConstrainState:
        dtype = working_dtype(jax.tree.leaves(params))
        return state_of(Controller.first(len(checked.entries), dtype), inner.init(params))

    def update(
        updates: Params,
        state: ConstrainState,
        params: Params = None,
        *,
        values: PyTree = None,
        **extra: PyTree,
    ) -> tuple[Params, ConstrainState]:
        controller = jax.tree.map(jnp.asarray, state.controller)
        losses = checked_values(values, checked, controller.dtype)
        losses = mean_over_devices(losses, like=controller.multipliers)

        factor = 1 / controller.total
        gradient = times(factor, updates)
        changes, inner_state = inner.update(gradient, state.inner, params, **_times(factor, extra))

        controller = adjusted(controller, losses, checked.vector(controller.dtype), steps)
        return changes, state_of(controller, inner_state)

    return optax.GradientTransformationExtraArgs(init, update)


def _times(factor: jax.Array, extra: Mapping[str, PyTree]) -> dict[str, PyTree]:
    """Returns the extra arguments, with those of a line search scaled as the gradient is."""
    scaled = dict(extra)
    if "value_fn" in extra:
        scaled["value_fn"] = lambda *args, **named: times(factor, extra["value_fn"](*args, **named))
        for name in {"value", "grad"} & extra.keys():
            scaled[name] = times(factor, extra[name])
    return scaled
