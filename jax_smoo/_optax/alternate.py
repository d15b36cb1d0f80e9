"""Block-SMOO as an Optax transformation, for a training loop of the user's own."""

import functools
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jax_smoo._base import checks
from jax_smoo._base.shuffling import seed_of
from jax_smoo._base.trees import weighted
from jax_smoo._base.types import (
    Array,
    Count,
    Frequencies,
    OptimizerLike,
    OptState,
    Params,
    PyTree,
    Weights,
)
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
    """Returns the group's key in `AlternateState.inner`, such as "group00001_leaves0_2_5_5"."""
    # Runs of consecutive leaves as first and last, which keeps the name short enough for a file.
    firsts = [i for i in group.leaves if i - 1 not in group.leaves]
    lasts = [i for i in group.leaves if i + 1 not in group.leaves]
    runs = "_".join(f"{first}_{last}" for first, last in zip(firsts, lasts, strict=True))
    suffix = "" if group.axis is None else f"_axis{group.axis}"
    return f"group{index:05}_leaves{runs}{suffix}"


def _leaves_and_axis(name: str) -> tuple[tuple[int, ...], int | None]:
    """Returns the numbers of a group's leaves and its axis, from the key that `_name` gave it."""
    match = _GROUP_NAME.fullmatch(name)
    assert match is not None
    _, runs, axis = match.groups()
    ends = [int(end) for end in runs.split("_")]
    indices: list[int] = []
    for first, last in zip(ends[::2], ends[1::2], strict=True):
        indices.extend(range(first, last + 1))
    return tuple(indices), None if axis is None else int(axis)


def _partition_of(state: AlternateState, tree: PyTree) -> Partition:
    """Returns the partition that the state's keys spell out, for a tree like the parameters."""
    leaves = jax.tree.leaves(tree)
    members = []
    for name in sorted(state.inner):
        indices, axis = _leaves_and_axis(name)
        if indices[-1] >= len(leaves):
            raise ValueError(
                f"the optimiser state was made for at least {indices[-1] + 1} parameter arrays, "
                f"but got a tree of {len(leaves)}; pass the parameters that were given to init."
            )
        members.append((indices, axis))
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
    stepper = Optimizer.of(optimizer)
    labels = Labels.of(blocks)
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
        seed: jax.Array, at: Position, block_count: int, inner: dict[str, OptState]
    ) -> AlternateState:
        """Returns the state at a position, with the objective and the block that are due there."""
        objective = orders.objective_at(
            order, counts=jnp.asarray(counts), period=counts.sum(dtype=np.int32), seed=seed, at=at
        )
        block = orders.block_at(block_order, block_count, seed, at)
        return AlternateState(
            format_version=jnp.int32(FORMAT_VERSION),
            seed=seed,
            position=at,
            # Copies, since a buffer that the state held twice could not be donated.
            objective=objective + 0,
            block=block + 0,
            inner=inner,
        )

    def init(params: Params) -> AlternateState:
        seed = seed_of(jax.random.key(0) if key is None else key)
        start = Position(iteration=jnp.int32(0), turn=jnp.int32(0), step=jnp.int32(0))
        if not jax.tree.leaves(params) and known_names:
            # `optax.tree.map_params` passes a placeholder, to see where parameters go in a state.
            inner = {name: _placeholder_state(stepper, params) for name in known_names}
            return state_at(seed, start, block_count=1, inner=inner)

        parts = partition(labels, params)
        inner = {
            _name(i, group): stepper.init(group, params) for i, group in enumerate(parts.groups)
        }
        known_names[:] = inner.keys()

        whole = Block(parts.trainable, number=0, params=params)
        warning = alternation_warning(stepper, whole, counts)
        if warning:
            checks.warn(warning)
        return state_at(seed, start, parts.size, inner)

    def update(
        updates: Params, state: AlternateState, params: Params = None, **extra: object
    ) -> tuple[PyTree, AlternateState]:
        parts = _partition_of(state, updates)
        period = counts.sum(dtype=np.int32)
        changes = jax.tree.map(_zeros_like, updates)
        inner = {}
        for name, group in zip(sorted(state.inner), parts.groups, strict=True):
            block = Block(group, state.block, params)
            gradient = block.take(updates)
            if weights is not None:
                gains = gains_for(jnp.asarray(weights, float), jnp.asarray(counts))
                gradient = weighted(gains[state.objective], gradient)

            group_state = _with_placeholders(state.inner[name], stepper, group, updates)
            at_rest = optax.tree.zeros_like(gradient), group_state
            is_active = len(parts.groups) == 1 or group.holds(state.block)
            move = functools.partial(
                _moved, stepper, block, gradient, state.position.iteration, extra
            )
            change, group_state = Pace().when(is_active, move, at_rest)

            inner[name] = _laid_out_as(state.inner[name], group_state)
            if isinstance(counts, jax.core.Tracer):
                change = _nan_unless_valid(change, counts, period)
            changes = group.put(changes, state.block, change)

        following = _next_position(state.position, period, parts.size)
        return changes, state_at(state.seed, following, parts.size, inner)

    return optax.GradientTransformationExtraArgs(init, update)


def _placeholder_state(stepper: Optimizer, placeholder: PyTree) -> OptState:
    if stepper.transformation is None:
        return ()
    return stepper.transformation.value.init(placeholder)


def _moved(
    stepper: Optimizer,
    block: Block,
    gradient: Params,
    iteration: jax.Array,
    extra: dict[str, object],
    at_rest: tuple[Params, OptState],
) -> tuple[Params, OptState]:
    """Returns the block's change and its group's new state, in place of the pair `at_rest`."""
    _, state = at_rest
    block_extra = _for_block(block, extra)
    return stepper.update(block, gradient, state, iteration, **block_extra)


def _nan_unless_valid(change: Params, counts: Array, period: Count) -> Params:
    """Traced frequencies cannot be refused, so bad ones spoil the run where it shows."""
    is_valid = (counts >= 0).all() & (period > 0) & (period <= MAX_SUM)
    return jax.tree.map(lambda x: jnp.where(is_valid, x, np.nan), change)


def _next_position(at: Position, period: Count, block_count: int) -> Position:
    """Returns the position one step on, where each block has a cycle of `period` steps."""
    cycle_ends = at.step + 1 >= period
    iteration_ends = cycle_ends & (at.turn + 1 >= block_count)
    iteration = jnp.where(iteration_ends, at.iteration + 1, at.iteration)
    turn = jnp.where(cycle_ends, at.turn + 1, at.turn)
    turn = jnp.where(iteration_ends, 0, turn)
    step = jnp.where(cycle_ends, 0, at.step + 1)
    return Position(iteration, turn, step)


def _with_placeholders(
    state: OptState, stepper: Optimizer, group: Group, params: Params
) -> OptState:
    """Returns the group's state in the structure that the optimiser gives it.

    A state from a checkpoint may have None for what holds no array, such as a `MaskedNode`.
    """
    nodes = jax.tree.leaves(state, is_leaf=lambda node: node is None)
    if not any(node is None for node in nodes):
        return state
    fresh = jax.eval_shape(lambda: stepper.init(group, params))
    is_whole = len(jax.tree.leaves(fresh)) == len(jax.tree.leaves(state))
    return _laid_out_as(fresh, state) if is_whole else state


def _laid_out_as(template: OptState, state: OptState) -> OptState:
    return jax.tree.unflatten(jax.tree.structure(template), jax.tree.leaves(state))


def _zeros_like(leaf: jax.Array) -> jax.Array:
    """Returns zeros that can be added to the parameter, as an integer leaf's gradient cannot."""
    is_empty = getattr(leaf, "dtype", None) == jax.dtypes.float0
    return jnp.zeros(leaf.shape, np.int32) if is_empty else jnp.zeros_like(leaf)


def _for_block(block: Block, extra: dict[str, PyTree]) -> dict[str, PyTree]:
    """Optax's line-search arguments speak of all parameters; the inner optimiser sees one block."""
    own = dict(extra)
    if "grad" in extra:
        own["grad"] = block.take(extra["grad"])
    if "value_fn" in extra:
        own["value_fn"] = lambda part: extra["value_fn"](block.put(part))
    return own


def _find(state: OptState) -> AlternateState:
    """Returns the one `AlternateState` that the pytree `state` holds."""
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
    objective = jax.tree.leaves(found[0].objective)[0]
    block = jax.tree.leaves(found[0].block)[0]
    return found[0]._replace(objective=objective, block=block)


def _is_masked(state: OptState) -> bool:
    """Returns whether `multi_transform` or `masked` shows `alternate` only some parameters."""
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

            def fun_of_part(part: Params) -> Value:
                return fun(whole.put(part), *args, **kwargs)

            differentiate = jax.value_and_grad(fun_of_part, has_aux=has_aux)
            value, gradient = differentiate(whole.take(params))

            def placed(group: Group, zeros: PyTree) -> PyTree:
                block = Block(group, found.block, params)
                block_gradient = bundle.narrowed(block, gradient)
                return group.put(zeros, found.block, block_gradient)

            zeros = optax.tree.zeros_like(params)
            return value, bundle.for_group(found.block, placed, zeros)

        parts = _partition_of(found, params)
        return parts.for_bundle(found.block, branch)

    return value_and_grad
