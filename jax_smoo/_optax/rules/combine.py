"""The rules as an Optax transformation."""

from collections.abc import Container
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import keystr
from jax.typing import ArrayLike

from jax_smoo._base import checks
from jax_smoo._base.meshes import on_all_devices
from jax_smoo._base.shuffling import derive, seed_of
from jax_smoo._base.trees import working_dtype
from jax_smoo._base.types import KeyPath, PyTree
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
    partial: bool = False,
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
      partial: allows it inside `optax.multi_transform` or `optax.masked`, where it cannot see the
        other leaves. Those must then get a plain gradient, or a `combine` of their own.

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
    partial = checks.flag("partial", partial)

    def init(params: PyTree) -> CombineState:
        if not chosen.has_memory:
            # Orbax cannot write an empty array.
            room = 1
        elif preference is None:
            room = ROOM
        else:
            room = len(preference)
        dtype = working_dtype(jax.tree.leaves(params))
        return CombineState(
            format_version=jnp.int32(FORMAT_VERSION),
            seed=seed_of(jax.random.key(0) if key is None else key),
            steps=jnp.int32(0),
            lengths=jnp.zeros(room, dtype),
        )

    def update(
        updates: PyTree, state: CombineState, params: PyTree = None, **extra: object
    ) -> tuple[PyTree, CombineState]:
        leaves = jax.tree.leaves(updates)
        if not leaves:
            return updates, state
        if not partial:
            _check_is_whole(updates)
        count = _objectives_in(updates, params)
        shares, used = filled_weights(preference, chosen, count, working_dtype(leaves))
        if chosen.has_memory and count > len(state.lengths):
            raise ValueError(
                f"the state has room for {len(state.lengths)} objectives, but got {count}; call "
                f"init on smoo.combine('balance', weights=[1] * {count})."
            )

        memory = Memory(state.lengths[:count], state.steps) if chosen.has_memory else None
        seed = derive(state.seed, state.steps)
        request = Request(weights=shares, used=used, seed=seed, memory=memory)
        combined, memory, is_sound = chosen.apply(updates, request)

        lengths = jnp.asarray(state.lengths)
        if memory is None:
            is_sound = on_all_devices(is_sound, like=state.steps)
        else:
            remembered = lengths.at[:count].set(memory.lengths)
            lengths = jnp.where(is_sound, remembered, lengths)
        steps = jnp.where(is_sound, optax.safe_increment(state.steps), state.steps)
        return combined, state._replace(steps=steps, lengths=lengths)

    return optax.GradientTransformationExtraArgs(init, update)


def _check_is_whole(jacobian: PyTree) -> None:
    """Refuses a Jacobian in which a mask hides leaves.

    An update that keeps its axis of objectives would silently change its parameter's shape.
    """
    nodes = jax.tree.leaves_with_path(
        jacobian, is_leaf=lambda node: isinstance(node, optax.MaskedNode)
    )
    hidden = [keystr(path) for path, node in nodes if isinstance(node, optax.MaskedNode)]
    if hidden:
        raise ValueError(
            f"smoo.combine is inside optax.multi_transform or optax.masked, which hides "
            f"updates{hidden[0]} from it, so that leaf would keep its axis of objectives. Put it "
            f"first, as in optax.chain(smoo.combine(rule), optax.multi_transform(...)), and keep "
            f"frozen leaves out of the Jacobian with jax.lax.stop_gradient. If the hidden leaves "
            f"get a plain gradient or a combine of their own, pass partial=True."
        )


def _objectives_in(jacobian: PyTree, params: PyTree) -> int:
    """Returns the length of the leading axis, which a plain gradient passed by mistake lacks."""
    shapes = {path: np.shape(leaf) for path, leaf in jax.tree.leaves_with_path(jacobian)}
    # By path, as a whole Equinox model has leaves, such as functions, that its gradient lacks.
    parameters = dict(jax.tree.leaves_with_path(params))
    if len(parameters) == len(shapes):
        parameters = dict(zip(shapes, parameters.values(), strict=True))

    first = next(iter(shapes.values()))
    for path, shape in shapes.items():
        if _is_nested(path, parameters):
            raise ValueError(
                f"smoo.combine got updates{keystr(path)}, so a gradient for each entry of a "
                f"dictionary or tuple of losses. Stack the losses into one array first, as in "
                f"jax.jacrev(lambda p: jnp.stack(jax.tree.leaves(losses(p))))(params); a "
                f"dictionary's then come in the sorted order of their names."
            )
        if path in parameters and shape[1:] != np.shape(parameters[path]):
            problem = f"its parameter has shape {np.shape(parameters[path])}"
        elif not shape or not shape[0]:
            problem = "so no objective"
        elif shape[0] != first[0]:
            problem = f"the first leaf has shape {first}"
        else:
            continue
        raise ValueError(
            f"smoo.combine needs a leading axis over the objectives in every leaf, but "
            f"updates{keystr(path)} has shape {shape}, and {problem}. Pass "
            f"jax.jacrev(losses)(params), where losses returns one array with an entry per "
            f"objective, and put smoo.combine first in a chain."
        )
    return first[0]


def _is_nested(path: KeyPath, parameter_paths: Container[KeyPath]) -> bool:
    """Returns whether `path` is a parameter's only once some of its first keys are dropped."""
    if path in parameter_paths:
        return False
    return any(path[depth:] in parameter_paths for depth in range(1, len(path) + 1))
