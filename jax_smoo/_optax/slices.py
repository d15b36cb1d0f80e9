"""Showing an optimiser's masks a slice of a split array with the rank of that array.

Masks commonly go by rank, to decay matrices and not biases. The state is stored in the shapes of
the bare slice either way, as users' checkpoints hold those.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax

from jax_smoo._base.types import KeyPath, OptState, Params, PyTree, Transformation

MISREAD = (
    "optimizer picks a transformation by a parameter's shape, and picks another for a slice that "
    "smoo.split makes than for the whole array. Give its mask or labels as a tree, worked out from "
    "the whole parameters, or do not split that array."
)


def is_misread(optimizer: Transformation, part: Params, axis: int) -> bool:
    """Returns whether the rank decides which state there is, so the stored one cannot serve."""
    bare_state = jax.eval_shape(lambda x: optimizer.init(x), part)
    if not has_mask(bare_state):
        return False
    ranked_state = _ranked_state(optimizer, part, axis)
    return _masked_paths(bare_state) != _masked_paths(ranked_state)


def update_for(
    optimizer: Transformation, part: Params, axis: int
) -> Callable[..., tuple[Params, OptState]]:
    """Returns `optimizer.update` for slices like `part`, of an array split along `axis`."""

    def update(
        gradient: Params, state: OptState, params: Params, **extra: PyTree
    ) -> tuple[Params, OptState]:
        template = _ranked_state(optimizer, part, axis) if has_mask(state) else None
        if template is None or _sizes(template) != _sizes(state):
            return optimizer.update(gradient, state, params, **extra)

        if "grad" in extra:
            extra["grad"] = _ranked(extra["grad"], axis)
        value_fn = extra.get("value_fn")
        if value_fn is not None:
            extra["value_fn"] = lambda x: value_fn(_shaped(x, part))

        change, new_state = optimizer.update(
            _ranked(gradient, axis), _shaped(state, template), _ranked(params, axis), **extra
        )
        return _shaped(change, part), _shaped(new_state, state)

    return update


def _ranked(part: Params, axis: int) -> Params:
    """Returns the slice with the rank of the whole array, and a length of 1 along `axis`."""
    return jax.tree.map(lambda x: jnp.expand_dims(x, axis), part)


def _ranked_state(optimizer: Transformation, part: Params, axis: int) -> OptState:
    """Returns the shapes of the optimiser's state for the slice with that rank."""
    return jax.eval_shape(lambda x: optimizer.init(_ranked(x, axis)), part)


def _shaped(tree: PyTree, like: PyTree) -> PyTree:
    return jax.tree.map(lambda x, old: jnp.reshape(x, old.shape), tree, like)


def _sizes(state: OptState) -> tuple[list[int], jax.tree_util.PyTreeDef]:
    """Returns what is equal for two states if one can be reshaped into the other."""
    sizes = jax.tree.map(lambda x: x.size, state)
    return jax.tree.flatten(sizes)


def _masked_paths(state: OptState) -> list[KeyPath]:
    nodes = jax.tree.leaves_with_path(state, is_leaf=lambda x: isinstance(x, optax.MaskedNode))
    return [path for path, node in nodes if isinstance(node, optax.MaskedNode)]


def has_mask(state: OptState) -> bool:
    def is_mask(node: object) -> bool:
        return isinstance(node, optax.MaskedState)

    nodes = jax.tree.leaves(state, is_leaf=is_mask)
    return any(is_mask(node) for node in nodes)
