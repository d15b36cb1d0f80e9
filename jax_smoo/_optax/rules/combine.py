"""The rules as an Optax transformation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from jax_smoo._base import checks
from jax_smoo._base.shuffling import derive, seed_of
from jax_smoo._base.trees import working_dtype
from jax_smoo._base.types import PyTree
from jax_smoo._optax.rules.arguments import checked_rule, checked_weights, filled_weights
from jax_smoo._optax.rules.rule import Memory, Request

FORMAT_VERSION = 1
# `init` sees parameters only, so without weights it cannot know how many objectives will come.
ROOM = 256


class CombineState(NamedTuple):
    """Users save this with their checkpoints: its fields and their meaning must stay.

    `lengths` begins with the running mean of each gradient's length under "balance", and is a
    single unused zero under the other rules.
    """

    format_version: jax.Array
    seed: jax.Array
    steps: jax.Array
    lengths: jax.Array


def combine(
    rule: str,
    weights: object = None,
    *,
    c: ArrayLike | None = None,
    decay: ArrayLike | None = None,
    key: jax.Array | None = None,
) -> optax.GradientTransformationExtraArgs:
    """An Optax transformation that turns the gradients of several objectives into one.

    Each leaf of its input has a leading axis over the objectives, as `jax.jacrev` gives it. Put it
    first in a chain. If any entry is not finite, the whole result is NaN and the state stays.

    Args:
      rule: "mgda", the shortest convex combination; "upgrad", the mean of the gradients after
        each is projected so that it opposes none; "pcgrad", their sum after each has lost, in
        random order, what opposes each other one; "cagrad", the step near their mean that is best
        for the worst objective; or "balance", their sum after their running lengths are evened out.
      weights: a number of at least 0 for each objective. They turn that mean or sum into a
        weighted sum, and are not normalised. "mgda" only reads which are above 0. May be traced.
      c: how far "cagrad" may go from the mean, as a share of the mean's length; 0.5 by default.
      decay: the share of a running length that "balance" keeps in each step; 0.999 by default.
      key: decides the orders of "pcgrad"; `jax.random.key(0)` by default.

    >>> tx = optax.chain(smoo.combine("upgrad"), optax.sgd(1.0))
    >>> x = jnp.zeros(2)
    >>> jacobian = jax.jacrev(lambda x: jnp.array([x[0], x[1] - x[0]]))(x)
    >>> updates, state = tx.update(jacobian, tx.init(x), x)
    >>> [round(float(change), 4) for change in updates]
    [-0.25, -0.75]
    """
    chosen = checked_rule(rule, c, decay)
    preference = checked_weights(weights, chosen)
    key = None if key is None else checks.random_key(key)

    def init(params: PyTree) -> CombineState:
        # Orbax cannot write an empty array.
        room = 1 if not chosen.has_memory else ROOM if preference is None else len(preference)
        return CombineState(
            format_version=jnp.int32(FORMAT_VERSION),
            seed=seed_of(jax.random.key(0) if key is None else key),
            steps=jnp.int32(0),
            lengths=jnp.zeros(room, working_dtype(jax.tree.leaves(params))),
        )

    def update(
        updates: PyTree, state: CombineState, params: PyTree = None, **extra: object
    ) -> tuple[PyTree, CombineState]:
        leaves = jax.tree.leaves(updates)
        if not leaves:
            return updates, state
        count = _objectives_in(updates, params)
        shares, used = filled_weights(preference, chosen, count, working_dtype(leaves))
        if chosen.has_memory and count > len(state.lengths):
            raise ValueError(
                f"the state has room for {len(state.lengths)} objectives, but got {count}; call "
                f"init on smoo.combine('balance', weights=[1] * {count})."
            )
        memory = Memory(state.lengths[:count], state.steps) if chosen.has_memory else None
        request = Request(shares, used, derive(state.seed, state.steps), memory)
        combined, memory, sound = chosen.apply(updates, request)
        lengths = jnp.asarray(state.lengths)
        if memory is not None:
            lengths = jnp.where(sound, lengths.at[:count].set(memory.lengths), lengths)
        steps = jnp.where(sound, optax.safe_increment(state.steps), state.steps)
        return combined, state._replace(steps=steps, lengths=lengths)

    return optax.GradientTransformationExtraArgs(init, update)


def _objectives_in(jacobian: PyTree, params: PyTree) -> int:
    """The length of the leading axis, which a plain gradient passed by mistake does not have."""
    found = jax.tree.leaves_with_path(jacobian)
    shapes, own = [np.shape(leaf) for _, leaf in found], jax.tree.leaves(params)
    # A whole Equinox model has leaves, such as functions, that its gradient lacks.
    paired = len(own) == len(found)
    for number, ((path, _), shape) in enumerate(zip(found, shapes, strict=True)):
        if paired and shape[1:] != np.shape(own[number]):
            problem = f"its parameter has shape {np.shape(own[number])}"
        elif not shape or not shape[0]:
            problem = "so no objective"
        elif shape[0] != shapes[0][0]:
            problem = f"the first leaf has shape {shapes[0]}"
        else:
            continue
        raise ValueError(
            f"smoo.combine needs a leading axis over the objectives in every leaf, but "
            f"updates{jax.tree_util.keystr(path)} has shape {shape}, and {problem}. Pass "
            f"jax.jacrev(losses)(params), where losses returns one array with an entry per "
            f"objective, and put smoo.combine first in a chain."
        )
    return shapes[0][0]
