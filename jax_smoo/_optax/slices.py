"""Showing an optimiser's masks a slice of a split array with the rank of that array.

Masks commonly go by rank, to decay matrices and not biases. The state is stored in the shapes of
the bare slice either way, as users' checkpoints hold those.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from jax_smoo._base.types import OptState, Params, PyTree, Transformation

MISREAD = (
    "optimizer picks a transformation by a parameter's shape, and picks another for a slice that "
    "smoo.split makes than for the whole array. Give its mask or labels as a tree, worked out from "
    "the whole parameters, or do not split that array."
)


def is_misread(optimizer: Transformation, part: Params, axis: int) -> bool:
    """Whether the rank decides which state there is, so that the stored one cannot serve."""
    bare = jax.eval_shape(lambda x: optimizer.init(x), part)
    return has_mask(bare) and _masked(bare) != _masked(_ranked_state(optimizer, part, axis))


def update_for(
    optimizer: Transformation, part: Params, axis: int
) -> Callable[..., tuple[Params, OptState]]:
    """`optimizer.update` for slices like `part`."""

    def update(
        gradient: Params, state: OptState, params: Params, **extra: Any
    ) -> tuple[Params, OptState]:
        ranked = _ranked_state(optimizer, part, axis) if has_mask(state) else None
        if ranked is None or _sizes(ranked) != _sizes(state):
            return optimizer.update(gradient, state, params, **extra)
        if "grad" in extra:
            extra["grad"] = _ranked(extra["grad"], axis)
        if (value_fn := extra.get("value_fn")) is not None:
            extra["value_fn"] = lambda x: value_fn(_shaped(x, part))
        change, new = optimizer.update(
            _ranked(gradient, axis), _shaped(state, ranked), _ranked(params, axis), **extra
        )
        return _shaped(change, part), _shaped(new, state)

    return update


def _ranked(part: Params, axis: int) -> Params:
    return jax.tree.map(lambda x: jnp.expand_dims(x, axis), part)


def _ranked_state(optimizer: Transformation, part: Params, axis: int) -> OptState:
    return jax.eval_shape(lambda x: optimizer.init(_ranked(x, axis)), part)


def _shaped(tree: PyTree, like: PyTree) -> PyTree:
    return jax.tree.map(lambda x, old: jnp.reshape(x, old.shape), tree, like)


def _sizes(state: OptState) -> object:
    return jax.tree.flatten(jax.tree.map(lambda x: x.size, state))


def _masked(state: OptState) -> list[object]:
    nodes = jax.tree.leaves_with_path(state, lambda x: isinstance(x, optax.MaskedNode))
    return [path for path, node in nodes if isinstance(node, optax.MaskedNode)]


def has_mask(state: OptState) -> bool:
    def is_mask(node: object) -> bool:
        return isinstance(node, optax.MaskedState)

    return any(map(is_mask, jax.tree.leaves(state, is_leaf=is_mask)))
