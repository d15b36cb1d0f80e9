"""Block-SMOO as an Optax transformation, for a training loop of the user's own."""

import functools
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jax_smoo._base import checks
from jax_smoo._base.shuffling import seed_of
from jax_smoo._base.trees import weighted
from jax_smoo._base.types import Frequencies, OptimizerLike, OptState, Params, PyTree, Weights
from jax_smoo._compiling.pacing import Pace
from jax_smoo._optax.behaviour import alternation_warning
from jax_smoo._optax.optimizer import Optimizer
from jax_smoo._problem import orders
from jax_smoo._problem.blocks import Block, Group, Labels, Partition, partition
from jax_smoo._problem.orders import Position
from jax_smoo._problem.weights import (
    MAX_SUM,
    check_both,
    check_frequencies,
    check_weights,
    gains_for,
    shares,
)


class AlternateState(NamedTuple):
    """Users save this with their checkpoints: its fields and their meaning must stay.

    The keys of `inner` spell out the partition. That keeps it known while compiling, in a state
    that holds nothing but arrays and plain containers, which any checkpointer can write.
    """

    format_version: jax.Array
    seed: jax.Array
    position: Position
    objective: jax.Array
    block: jax.Array
    inner: dict[str, PyTree]


FORMAT_VERSION = 1
Value = TypeVar("Value")
_GROUP_NAME = re.compile(r"group(\d+)_leaves([\d_]+?)(?:_axis(\d+))?")


def _name(index: int, group: Group) -> str:
    # Runs of consecutive leaves as first and last, which keeps the name short enough for a file.
    firsts = [i for i in group.leaves if i - 1 not in group.leaves]
    lasts = [i for i in group.leaves if i + 1 not in group.leaves]
    runs = "_".join(f"{first}_{last}" for first, last in zip(firsts, lasts, strict=True))
    return f"group{index:05}_leaves{runs}" + ("" if group.axis is None else f"_axis{group.axis}")


def _partition_of(state: AlternateState, tree: PyTree) -> Partition:
    leaves, members = jax.tree.leaves(tree), []
    for name in sorted(state.inner):
        match = _GROUP_NAME.fullmatch(name)
        assert match is not None
        ends = [int(end) for end in match[2].split("_")]
        indices = tuple(
            i for a, b in zip(ends[::2], ends[1::2], strict=True) for i in range(a, b + 1)
        )
        if indices[-1] >= len(leaves):
            raise ValueError(
                f"the optimiser state was made for at least {indices[-1] + 1} parameter arrays, "
                f"but got a tree of {len(leaves)}; pass the parameters that were given to init."
            )
        members.append((indices, None if match[3] is None else int(match[3])))
    return Partition.of(members, leaves)


def alternate(
    optimizer: OptimizerLike,
    frequencies: Frequencies,
    *,
    weights: Weights | None = None,
    blocks: PyTree = None,
    key: jax.Array | None = None,
    objective_order: str | Sequence[int] = "shuffle",
    block_order: str = "shuffle",
) -> optax.GradientTransformationExtraArgs:
    """An Optax transformation whose every update is one step of Block-SMOO.

    Give `update` the gradient of objective `smoo.active_objective(state)`. Only block
    `smoo.active_block(state)` and its optimiser state move. Put weight decay inside `optimizer`:
    a transformation chained after this one would move every block. Clip inside it too, with
    `smoo.clip_by_recent_norm`: other clipping changes the weights, and `init` can warn of that only
    in `optimizer`. As everywhere in Optax, conjugate the gradients of complex parameters first.

    Args:
      optimizer: an Optax optimiser, a step size, or a function of the outer iteration.
      frequencies: steps on each objective in a cycle. They may be traced.
      weights: what is minimised, if not the sum that the frequencies weight. `update` then scales
        each gradient, so that a costly objective can have few steps and keep its weight.
      blocks: as for `block_smoo`.
      key: decides the shuffles; `jax.random.key(0)` by default.
      objective_order: as for `block_smoo`.
      block_order: as for `block_smoo`.

    >>> tx = smoo.alternate(optax.sgd(0.25), (1, 3), objective_order="contiguous")
    >>> x = jnp.array(0.0)
    >>> state = tx.init(x)
    >>> k = smoo.active_objective(state)
    >>> grads = jax.grad(lambda x: (x - jnp.array([-1.0, 1.0])[k]) ** 2)(x)
    >>> updates, state = tx.update(grads, state, x)
    >>> float(optax.apply_updates(x, updates)), int(smoo.active_objective(state))
    (-0.5, 1)
    """
    stepper, labels = Optimizer.of(optimizer), Labels.of(blocks)
    counts = check_frequencies(frequencies, None)
    if weights is not None:
        weights = shares(check_weights(weights, len(counts), 1))
        check_both(counts, weights)
    order = orders.check_objective_order(objective_order)
    orders.check_order_fits(order, counts)
    checks.one_of("block_order", block_order, orders.BLOCK_ORDERS)
    key = None if key is None else checks.random_key(key)
    known_names: list[str] = []

    def state_at(
        seed: jax.Array, at: Position, size: int, inner: dict[str, OptState]
    ) -> AlternateState:
        objective = orders.objective_at(
            order, jnp.asarray(counts), counts.sum(dtype=np.int32), seed, at
        )
        block = orders.block_at(block_order, size, seed, at)
        # Copies, since a buffer that the state held twice could not be donated.
        return AlternateState(jnp.int32(FORMAT_VERSION), seed, at, objective + 0, block + 0, inner)

    def init(params: Params) -> AlternateState:
        seed = seed_of(jax.random.key(0) if key is None else key)
        start = Position(jnp.int32(0), jnp.int32(0), jnp.int32(0))
        if not jax.tree.leaves(params) and known_names:
            # `optax.tree.map_params` passes a placeholder, to see where parameters go in a state.
            inner = stepper.transformation
            empty = {
                name: () if inner is None else inner.value.init(params) for name in known_names
            }
            return state_at(seed, start, 1, empty)
        parts = partition(labels, params)
        states = {_name(i, g): stepper.init(g, params) for i, g in enumerate(parts.groups)}
        known_names[:] = states
        if warning := alternation_warning(stepper, Block(parts.trainable, 0, params), counts):
            checks.warn(warning)
        return state_at(seed, start, parts.size, states)

    def moved(
        block: Block,
        gradient: Params,
        iteration: jax.Array,
        extra: dict[str, object],
        at_rest: tuple[Params, OptState],
    ) -> tuple[Params, OptState]:
        return stepper.update(block, gradient, at_rest[1], iteration, **_for_block(block, extra))

    def update(
        updates: Params, state: AlternateState, params: Params = None, **extra: object
    ) -> tuple[PyTree, AlternateState]:
        parts = _partition_of(state, updates)
        at, period = state.position, counts.sum(dtype=np.int32)
        changes, inner = jax.tree.map(_zeros_like, updates), {}
        for name, group in zip(sorted(state.inner), parts.groups, strict=True):
            block = Block(group, state.block, params)
            gradient = block.take(updates)
            if weights is not None:
                gains = gains_for(jnp.asarray(weights, float), jnp.asarray(counts))
                gradient = weighted(gains[state.objective], gradient)
            move = functools.partial(moved, block, gradient, at.iteration, extra)
            own = _with_placeholders(state.inner[name], stepper, group, updates)
            at_rest = optax.tree.zeros_like(gradient), own
            is_active = len(parts.groups) == 1 or group.holds(state.block)
            change, own = Pace().when(is_active, move, at_rest)
            inner[name] = _laid_out_as(state.inner[name], own)
            if isinstance(counts, jax.core.Tracer):
                # Traced frequencies cannot be refused, so bad ones spoil the run where it shows.
                valid = (counts >= 0).all() & (period > 0) & (period <= MAX_SUM)
                change = jax.tree.map(lambda x, valid=valid: jnp.where(valid, x, np.nan), change)
            changes = group.put(changes, state.block, change)

        cycle_ends = at.step + 1 >= period
        iteration_ends = cycle_ends & (at.turn + 1 >= parts.size)
        following = Position(
            iteration=jnp.where(iteration_ends, at.iteration + 1, at.iteration),
            turn=jnp.where(iteration_ends, 0, jnp.where(cycle_ends, at.turn + 1, at.turn)),
            step=jnp.where(cycle_ends, 0, at.step + 1),
        )
        return changes, state_at(state.seed, following, parts.size, inner)

    return optax.GradientTransformationExtraArgs(init, update)


def _with_placeholders(
    state: OptState, stepper: Optimizer, group: Group, params: Params
) -> OptState:
    """A state from a checkpoint may have None for what holds no array, such as a `MaskedNode`."""

    def is_none(node: object) -> bool:
        return node is None

    if not any(map(is_none, jax.tree.leaves(state, is_leaf=is_none))):
        return state
    fresh = jax.eval_shape(lambda: stepper.init(group, params))
    is_whole = len(jax.tree.leaves(fresh)) == len(jax.tree.leaves(state))
    return _laid_out_as(fresh, state) if is_whole else state


def _laid_out_as(template: OptState, state: OptState) -> OptState:
    return jax.tree.unflatten(jax.tree.structure(template), jax.tree.leaves(state))


def _zeros_like(leaf: jax.Array) -> jax.Array:
    """The gradient of an integer leaf has a dtype that cannot be added to it."""
    is_empty = getattr(leaf, "dtype", None) == jax.dtypes.float0
    return jnp.zeros(leaf.shape, np.int32) if is_empty else jnp.zeros_like(leaf)


def _for_block(block: Block, extra: dict[str, Any]) -> dict[str, Any]:
    """Optax's line-search arguments speak of all parameters; the inner optimiser sees one block."""
    own = dict(extra)
    if "grad" in extra:
        own["grad"] = block.take(extra["grad"])
    if "value_fn" in extra:
        own["value_fn"] = lambda part: extra["value_fn"](block.put(part))
    return own


def _find(state: OptState) -> AlternateState:
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, AlternateState))
    found = [node for node in nodes if isinstance(node, AlternateState)]
    if not found:
        raise ValueError(
            f"state (a {type(state).__name__}) has no smoo.alternate in it; pass the optimiser "
            f"state of a transformation built with smoo.alternate."
        )
    if len(found) > 1:
        raise ValueError(
            f"state has {len(found)} smoo.alternate transformations in it, so the active step is "
            f"ambiguous; pass the part of the state that holds one, such as state[0] of a chain, "
            f"or state.inner_states[label] of a multi_transform."
        )
    # Flax NNX wraps each array of an optimiser state in a variable.
    unwrapped = {
        field: jax.tree.leaves(getattr(found[0], field))[0] for field in ("objective", "block")
    }
    return found[0]._replace(**unwrapped)


def _is_masked(state: OptState) -> bool:
    """Whether `multi_transform` or `masked` shows `alternate` only some of the parameters."""
    stops = optax.MaskedState, AlternateState
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, stops))
    return not any(isinstance(node, AlternateState) for node in nodes)


def active_objective(state: OptState) -> jax.Array:
    """The number of the objective whose gradient the next update expects.

    `state` is any pytree that holds the state of one `alternate`: a chain's, a Flax `TrainState`
    or an `nnx.Optimizer`.
    """
    return _find(state).objective


def active_block(state: OptState) -> jax.Array:
    """The number of the block that the next update moves.

    Blocks are numbered from 0 as their labels first appear in `jax.tree.leaves(params)`; labels
    that are all integers go by their value.
    """
    return _find(state).block


def block_value_and_grad(
    fun: Callable[..., Value], state: OptState, *, has_aux: bool = False
) -> Callable[..., tuple[Value, Params]]:
    """`jax.value_and_grad(fun)` for the active block, without the rest of the backward pass.

    The gradient is shaped like the parameters, which are `fun`'s first argument, and is zero
    outside the active block. If `alternate` is inside `optax.multi_transform` or `optax.masked`,
    the other parts may train in every step, so it is the whole gradient.

    >>> params = {"a": jnp.array(1.0), "b": jnp.array(2.0)}
    >>> state = smoo.alternate(0.1, (1,), block_order="cyclic").init(params)
    >>> value, grads = smoo.block_value_and_grad(lambda p: p["a"] * p["b"], state)(params)
    >>> float(value), float(grads["a"]), float(grads["b"])
    (2.0, 2.0, 0.0)
    """
    found = _find(state)
    if _is_masked(state):
        return jax.value_and_grad(fun, has_aux=has_aux, allow_int=True)

    def value_and_grad(params: Params, *args: object, **kwargs: object) -> tuple[Value, Params]:
        def branch(bundle: Partition) -> tuple[Value, Params]:
            whole = Block(bundle.differentiated, found.block, params)
            value, gradient = jax.value_and_grad(
                lambda part: fun(whole.put(part), *args, **kwargs), has_aux=has_aux
            )(whole.take(params))

            def placed(group: Group, zeros: PyTree) -> PyTree:
                own = bundle.narrowed(Block(group, found.block, params), gradient)
                return group.put(zeros, found.block, own)

            return value, bundle.for_group(found.block, placed, optax.tree.zeros_like(params))

        return _partition_of(found, params).for_bundle(found.block, branch)

    return value_and_grad
