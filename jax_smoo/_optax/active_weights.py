"""The weights that an optimiser state puts on the losses."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from jax_smoo._base.tracing import is_traced
from jax_smoo._base.types import OptState, PyTree
from jax_smoo._optax.limits.constrain import ConstrainState
from jax_smoo._optax.rules.combine import ROOM, CombineState


def active_weights(state: OptState) -> PyTree:
    """The weights on the losses for the next gradient, in the losses' own units and structure.

    `state` is any pytree that holds the state of one `constrain`: a chain's, a Flax `TrainState` or
    an `nnx.Optimizer`. A loss to minimise has the weight 1, and a limit its Lagrange multiplier.

    For `combine("balance")` they are the factors that even out the gradients' running lengths,
    before its own `weights=`. A loss that has had no gradient yet has 1.
    """
    nodes = jax.tree.leaves(state, is_leaf=lambda x: isinstance(x, ConstrainState | CombineState))
    found = [node for node in nodes if isinstance(node, ConstrainState) or _balances(node)]
    if not found:
        raise ValueError(
            f"state (a {type(state).__name__}) has no smoo.constrain or smoo.combine('balance') "
            f"in it; pass the optimiser state of a transformation built with one of them."
        )
    if len(found) > 1:
        raise ValueError(
            f"state has {len(found)} transformations that set weights, so the weights are "
            f"ambiguous. Wrap the whole optimiser once, as in smoo.constrain("
            f"optax.multi_transform(...), limits), or pass the part of the state that holds one."
        )
    if isinstance(found[0], ConstrainState):
        return _unwrapped(found[0].weights)
    return _balancing(_unwrapped(found[0].lengths))


def _unwrapped(tree: PyTree) -> PyTree:
    """Returns the tree without the variables in which Flax NNX wraps each array of a state."""
    return jax.tree.map(
        lambda node: jnp.asarray(jax.tree.leaves(node)[0]),
        tree,
        is_leaf=lambda node: not isinstance(node, tuple | Mapping),
    )


def _balances(node: object) -> bool:
    return isinstance(node, CombineState) and _unwrapped(node.lengths).shape[-1] > 1


def _balancing(lengths: jax.Array) -> jax.Array:
    """Returns the factors of "balance", from the running lengths of its state."""
    if lengths.shape[-1] == ROOM:
        lengths = _without_spare_room(lengths)
    has_length = lengths > 0
    total = lengths.sum(axis=-1, keepdims=True)
    return jnp.where(has_length, total / jnp.where(has_length, lengths, 1), 1)


def _without_spare_room(lengths: jax.Array) -> jax.Array:
    """Returns the lengths up to the last loss that has had a gradient."""
    if is_traced(lengths) or not np.any(lengths):
        raise ValueError(
            "the state of smoo.combine('balance') does not tell the number of losses under jit or "
            "before its first update; give it a weight for each, as in "
            "smoo.combine('balance', weights=[1, 1, 1])."
        )
    last = np.nonzero(lengths)[-1].max()
    return lengths[..., : last + 1]
