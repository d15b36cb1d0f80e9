"""Moving one block along a gradient. The solvers and the Optax transformation both use this."""

import dataclasses
import numbers
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.typing import ArrayLike

from jax_smoo._base import checks
from jax_smoo._base.tracing import Static
from jax_smoo._base.trees import cast_like, times
from jax_smoo._base.types import (
    Array,
    Count,
    OptimizerLike,
    OptState,
    Params,
    PyTree,
    Schedule,
    Transformation,
)
from jax_smoo._compiling.retracing import call_user, is_recording, trace_user
from jax_smoo._optax import slices
from jax_smoo._problem.blocks import Block, Group

STEP_SIZE = "step_size"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Optimizer:
    """The user's `optimizer` argument, checked. Exactly one field is set.

    A plain step size is an array, so a new one compiles nothing.
    """

    size: Array | None = None
    schedule: Static[Schedule] | None = None
    transformation: Static[Transformation] | None = None

    @classmethod
    def of(cls, optimizer: OptimizerLike) -> "Optimizer":
        if isinstance(optimizer, Transformation):
            return cls(transformation=Static(optimizer))
        if callable(optimizer):
            _check_schedule(optimizer)
            return cls(schedule=Static(optimizer))
        is_number = isinstance(optimizer, numbers.Real) and not isinstance(optimizer, bool)
        is_scalar_array = isinstance(optimizer, np.ndarray | jax.Array) and optimizer.ndim == 0
        if not (is_number or is_scalar_array):
            raise TypeError(
                f"optimizer must be a step size, a function t -> step size or an Optax optimiser; "
                f"got {optimizer!r:.80}. To try several step sizes at once, pass sweep "
                f"by_lane={{'step_size': sizes}}, or vmap solve over them."
            )
        if isinstance(optimizer, jax.core.Tracer):
            return cls(size=optimizer)
        if not 0 <= float(optimizer) < np.inf:
            raise ValueError(
                f"optimizer is the step size {optimizer}; pass a finite, positive one."
            )
        return cls(size=np.asarray(optimizer, np.float64))

    def step_size(self, iteration: jax.Array, state: OptState = ()) -> jax.Array:
        """Returns this outer iteration's step size. A lane with its own has that as its state."""
        if state:
            return state[0]
        if self.schedule is None:
            return jnp.asarray(self.size)
        return jnp.asarray(call_user(self.schedule.value, iteration))

    def init(self, group: Group, params: Params) -> OptState:
        """Returns the state of the group's block, or the stacked states of a split array's."""
        if self.transformation is None:
            return ()
        optimizer = self.transformation.value

        def init_block(number: Count) -> OptState:
            return call_user(optimizer.init, group.take(params, number))

        if group.axis is None:
            state = init_block(group.first)
        else:
            if slices.is_misread(optimizer, group.take(params, group.first), group.axis):
                checks.warn(slices.MISREAD)
            blocks = group.first + jnp.arange(group.size, dtype=np.int32)
            state = jax.vmap(init_block)(blocks)
        return jax.tree.map(_strongly_typed, state)

    def update(
        self, block: Block, gradient: Params, state: OptState, iteration: jax.Array, **extra: object
    ) -> tuple[Params, OptState]:
        """Returns what to add to the block, and the group's state with that block's part changed.

        `block.params` may be None if the optimiser does not need the parameters.
        """
        if self.transformation is None:
            step_size = self.step_size(iteration, state)
            return times(-step_size, gradient), state

        axis = block.group.axis
        index = block.number - block.group.first
        own_state = state if axis is None else jax.tree.map(lambda x: x[index], state)
        part = None if block.params is None else block.take(block.params)

        update = _Update(self.transformation, axis)
        try:
            change, new_state = update(gradient, own_state, part, extra)
            change = cast_like(change, gradient)
            new_state = cast_like(new_state, own_state)
            if is_recording():
                trace_user(update, gradient, own_state, part, {**extra, "value_fn": None})
        except (TypeError, ValueError, AttributeError, IndexError) as error:
            raise _refusal(error, part, extra) from error

        if _shapes(change) != _shapes(gradient):
            checks.warn(
                "optimizer returns steps of other shapes than the gradient, so it is meant for "
                "other input, such as a gradient per example, and the results will be wrong. Pass "
                "one that takes a plain gradient, such as optax.adam."
            )
        if axis is not None:
            new_state = jax.tree.map(lambda x, row: x.at[index].set(row), state, new_state)
        return change, new_state


def _strongly_typed(leaf: ArrayLike) -> jax.Array:
    return lax.convert_element_type(leaf, jnp.asarray(leaf).dtype)


def _shapes(tree: PyTree) -> list[tuple[int, ...]]:
    return [leaf.shape for leaf in jax.tree.leaves(tree)]


@dataclasses.dataclass(frozen=True)
class _Update:
    """The optimiser's `update` for one block, which is a slice along `axis` unless that is None."""

    transformation: Static[Transformation]
    axis: int | None

    def __call__(
        self, gradient: Params, state: OptState, params: Params, extra: Mapping[str, PyTree]
    ) -> tuple[Params, OptState]:
        """With None as `value_fn`, a line search is traced without the objectives."""
        if "value_fn" in extra and extra["value_fn"] is None:
            value = extra.get("value")
            dtype = jnp.result_type(float if value is None else value)
            extra = {**extra, "value_fn": lambda x: optax.tree.norm(x).astype(dtype)}
        optimizer = optax.with_extra_args_support(self.transformation.value)
        if self.axis is None:
            return optimizer.update(gradient, state, params, **extra)
        update_slice = slices.update_for(optimizer, gradient, self.axis)
        return update_slice(gradient, state, params, **extra)


def _refusal(error: Exception, part: Params, extra: Mapping[str, object]) -> Exception:
    """Returns the error for an optimiser whose `update` failed, which says what it was given."""
    arguments = ["gradient", "state"]
    if part is not None:
        arguments.append("params")
    arguments += [f"{name}=" for name in extra]
    given = ", ".join(arguments)
    error_type = ValueError if isinstance(error, ValueError) else TypeError
    return error_type(
        f"optimizer cannot be used here: its update({given}) failed with "
        f"{type(error).__name__}: {error!s:.300}\nIt must step from these arguments alone, on "
        f"plain parameters. One that needs more, as optax.lookahead, optax.contrib.sam and "
        f"optax.contrib.sophia do, belongs in a plain Optax loop; here, pass one such as "
        f"optax.adam."
    )


def _check_schedule(schedule: Schedule) -> None:
    way_out = (
        "A function must take the outer iteration t, a traced integer, and return a step size "
        "(branch with jnp.where); an Optax optimiser must be called first, as in optax.adam(1e-3)."
    )
    try:
        found = jax.eval_shape(lambda t: schedule(t), jax.ShapeDtypeStruct((), np.int32))
    except TypeError as error:
        raise TypeError(f"optimizer {schedule!r:.80} failed as a schedule. {way_out}") from error
    if getattr(found, "shape", None) != ():
        raise TypeError(f"optimizer {schedule!r:.80} returned {found!r:.80}. {way_out}")


def names_of(optimizer: Optimizer, part: Params) -> list[str]:
    """Returns the names of the hyperparameters that a lane can set.

    One that has a schedule is left out, as the schedule would write over it in every step.
    """
    if optimizer.transformation is None:
        return [] if optimizer.size is None else [STEP_SIZE]
    state = jax.eval_shape(optimizer.transformation.value.init, part)
    return sorted(_unscheduled_names(state))


def _unscheduled_names(state: OptState) -> set[str]:
    names: set[str] = set()
    for node in jax.tree.leaves(state, is_leaf=_is_injected):
        if _is_injected(node):
            scheduled = getattr(node, "hyperparams_states", {})
            names |= node.hyperparams.keys() - scheduled.keys()
            names |= _unscheduled_names(node.inner_state)
    return names


def _is_injected(node: object) -> bool:
    """Returns whether `node` is a state that `optax.inject_hyperparams` makes."""
    fields = getattr(node, "_fields", ())
    return {"hyperparams", "inner_state"}.issubset(fields)


def with_hyperparameters(values: Mapping[str, Array], state: OptState) -> OptState:
    """Returns `state` with these hyperparameters. Where a value is NaN, the old one stays."""

    def unless_nan(new: Array, old: jax.Array) -> jax.Array:
        return jnp.where(jnp.isnan(new), old, jnp.asarray(new, old.dtype))

    def changed(node: OptState) -> OptState:
        if not _is_injected(node):
            return node
        hyperparams = dict(node.hyperparams)
        for name, old in node.hyperparams.items():
            if name in values:
                hyperparams[name] = unless_nan(values[name], old)
        inner_state = with_hyperparameters(values, node.inner_state)
        return node._replace(hyperparams=hyperparams, inner_state=inner_state)

    return jax.tree.map(changed, state, is_leaf=_is_injected)
