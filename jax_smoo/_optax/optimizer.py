"""Moving one block along a gradient. The solvers and the Optax transformation both use this."""

import dataclasses
import numbers
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from jax_smoo._base import checks
from jax_smoo._base.tracing import Static
from jax_smoo._base.trees import cast_like, times
from jax_smoo._base.types import (
    Array,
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
    """Exactly one field is set. A plain step size is an array, so a new one compiles nothing."""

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
        if not (
            is_number or (isinstance(optimizer, np.ndarray | jax.Array) and optimizer.ndim == 0)
        ):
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
        """A lane with a step size of its own has that as its state."""
        if state:
            return state[0]
        if self.schedule is None:
            return jnp.asarray(self.size)
        return jnp.asarray(call_user(self.schedule.value, iteration))

    def init(self, group: Group, params: Params) -> OptState:
        """The state of each block in the group, stacked where the group is a split array."""
        if self.transformation is None:
            return ()
        optimizer = self.transformation.value
        if group.axis is None:
            state = call_user(optimizer.init, group.take(params, group.first))
        else:
            if slices.is_misread(optimizer, group.take(params, group.first), group.axis):
                checks.warn(slices.MISREAD)
            blocks = group.first + jnp.arange(group.size, dtype=np.int32)
            state = jax.vmap(lambda i: call_user(optimizer.init, group.take(params, i)))(blocks)
        return jax.tree.map(lambda x: lax.convert_element_type(x, jnp.asarray(x).dtype), state)

    def update(
        self, block: Block, gradient: Params, state: OptState, iteration: jax.Array, **extra: object
    ) -> tuple[Params, OptState]:
        """What to add to the block, and the group's state with only that block's part changed.

        `block.params` may be None if the optimiser does not need the parameters.
        """
        if self.transformation is None:
            return times(-self.step_size(iteration, state), gradient), state
        axis, index = block.group.axis, block.number - block.group.first
        own = state if axis is None else jax.tree.map(lambda x: x[index], state)
        part = None if block.params is None else block.take(block.params)
        update = _Update(self.transformation, axis)
        try:
            change, new = update(gradient, own, part, extra)
            change, new = cast_like(change, gradient), cast_like(new, own)
            if is_recording():
                trace_user(update, gradient, own, part, {**extra, "value_fn": None})
        except (TypeError, ValueError, AttributeError, IndexError) as error:
            raise _refusal(error, part, extra) from error
        if [x.shape for x in jax.tree.leaves(change)] != [
            x.shape for x in jax.tree.leaves(gradient)
        ]:
            checks.warn(
                "optimizer returns steps of other shapes than the gradient, so it is meant for "
                "other input, such as a gradient per example, and the results will be wrong. Pass "
                "one that takes a plain gradient, such as optax.adam."
            )
        if axis is not None:
            new = jax.tree.map(lambda x, row: x.at[index].set(row), state, new)
        return change, new


@dataclasses.dataclass(frozen=True)
class _Update:
    transformation: Static[Transformation]
    axis: int | None

    def __call__(
        self, gradient: Params, state: OptState, params: Params, extra: Mapping[str, PyTree]
    ) -> tuple[Params, OptState]:
        """With None as `value_fn`, a line search is traced without the objectives."""
        if extra.get("value_fn", ...) is None:
            dtype = jnp.result_type(float if extra.get("value") is None else extra["value"])
            extra = {**extra, "value_fn": lambda x: optax.tree.norm(x).astype(dtype)}
        optimizer, axis = optax.with_extra_args_support(self.transformation.value), self.axis
        update = optimizer.update if axis is None else slices.update_for(optimizer, gradient, axis)
        return update(gradient, state, params, **extra)


def _refusal(error: Exception, part: Params, extra: Mapping[str, object]) -> Exception:
    given = ", ".join(["gradient", "state", *([] if part is None else ["params"])])
    given += "".join(f", {name}=" for name in extra)
    return (ValueError if isinstance(error, ValueError) else TypeError)(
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
    """Those that a lane can set. A schedule would write over it in every step."""
    if optimizer.transformation is None:
        return [] if optimizer.size is None else [STEP_SIZE]

    def found(state: OptState) -> set[str]:
        names: set[str] = set()
        for node in filter(_is_injected, jax.tree.leaves(state, is_leaf=_is_injected)):
            scheduled = getattr(node, "hyperparams_states", {})
            names |= node.hyperparams.keys() - scheduled.keys() | found(node.inner_state)
        return names

    return sorted(found(jax.eval_shape(optimizer.transformation.value.init, part)))


def _is_injected(node: object) -> bool:
    return {"hyperparams", "inner_state"} <= {*getattr(node, "_fields", ())}


def with_hyperparameters(values: Mapping[str, Array], state: OptState) -> OptState:
    """Where a value is NaN, the optimiser's own stays."""

    def changed(node: OptState) -> OptState:
        if not _is_injected(node):
            return node
        own = {
            name: jnp.where(jnp.isnan(values[name]), old, jnp.asarray(values[name], old.dtype))
            for name, old in node.hyperparams.items()
            if name in values
        }
        inner = with_hyperparameters(values, node.inner_state)
        return node._replace(hyperparams={**node.hyperparams, **own}, inner_state=inner)

    return jax.tree.map(changed, state, is_leaf=_is_injected)
