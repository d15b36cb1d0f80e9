"""What happens to one lane at each point of the loop."""

from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jax_smoo._algorithm import precision, reaction
from jax_smoo._algorithm.parts import Gradient, Setup, Solver, Step
from jax_smoo._algorithm.state import Lane, Shared
from jax_smoo._base.trees import cast_like, widen
from jax_smoo._base.types import Array, Count, OptState, Params
from jax_smoo._optax.behaviour import behaviour_of
from jax_smoo._optax.optimizer import STEP_SIZE, Optimizer, with_hyperparameters
from jax_smoo._problem.blocks import Block, Group, Partition
from jax_smoo._problem.calls import Changes
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.models.model import with_leaves
from jax_smoo._problem.objectives import Sample


def first_lane(
    problem: CheckedProblem,
    solver: Solver,
    params: Params,
    frequencies: jax.Array,
    limits: Array | None = None,
) -> Lane:
    """Returns a lane that starts at `params`, clipped to the bounds.

    `frequencies` have the shape (q,), and so do the `limits` of a direction that `has_limits`.
    """
    setup = Setup.of(problem, solver, params)
    method = solver.method
    params = setup.clipped(params, frozen=params)
    remainder = precision.no_remainder(setup.whole(params))
    exact = setup.whole(precision.unrounded(params, remainder))
    states = tuple(solver.optimizer.init(group, exact.params) for group in setup.partition.groups)
    slides = method.projection is not None and behaviour_of(solver.optimizer, exact).tilts
    return Lane(
        params=params,
        optimizer_states=states,
        frequencies=frequencies,
        counts=frequencies.astype(np.int32),
        weighting=method.weighting.init(setup, params, frequencies),
        direction=method.direction.init(setup, params, states),
        kept=method.output.init(setup.whole(params)),
        remainder=remainder,
        reaction=reaction.first_reaction(exact, setup.constrained) if slides else None,
        limits=None if limits is None else jnp.asarray(limits),
    )


def begin_iteration(setup: Setup, shared: Shared, samples: Sequence[Sample], lane: Lane) -> Lane:
    """Takes the outer iterate into the output, and lets the weighting set the lane's steps."""
    method = setup.solver.method
    carried = setup.problem.model.carried
    kept = method.output.keep(shared, setup.whole(lane.params), lane.kept, carried)
    lane = lane._replace(kept=kept)
    return method.weighting.begin_iteration(setup, shared, samples, lane)


def take_step(setup: Setup, step: Step, bundle: Partition, number: Count, lane: Lane) -> Lane:
    """Moves block `number`. The backward pass is that of the bundle which holds it."""
    changes = model_changes(setup, step, lane)
    blocks = Block(bundle.differentiated, number, lane.params)
    found = setup.solver.method.direction.gradient(setup, step, blocks, lane)
    return follow(setup, step, bundle, number, changes, found, lane)


def follow(
    setup: Setup,
    step: Step,
    bundle: Partition,
    number: Count,
    changes: Changes,
    found: Gradient,
    lane: Lane,
) -> Lane:
    """Returns the lane after block `number` has moved along the gradient that was `found`.

    This is the part of a step that comes after the gradient. `changes` go to the model's state.
    """
    seen = lane.params
    gradient, loss_at, state = found
    gradient = jax.tree.map(widen, optax.tree.conj(gradient))
    value = loss_at(seen) if setup.needs.value else jnp.zeros(())

    def move(group: Group, lane: Lane) -> Lane:
        own = Block(group, number, lane.params)

        def value_fn(part: Params) -> jax.Array | None:
            return loss_at(cast_like(own.put(part), seen))

        extra = {"value": value, "value_fn": value_fn}
        own_gradient = bundle.narrowed(own, gradient)
        return _move(setup, step, own, own_gradient, extra, lane)

    lane = lane._replace(params=precision.unrounded(seen, lane.remainder))
    lane = setup.for_group(bundle, number, move, lane)
    exact = setup.constrained(lane.params)
    params, remainder = precision.rounded(exact, like=seen, remainder=lane.remainder)
    params = with_leaves(params, changes)
    return lane._replace(params=params, remainder=remainder, direction=state)


def model_changes(setup: Setup, step: Step, lane: Lane) -> Changes:
    """Returns what the step's forward pass does to the model's state."""
    updates = setup.problem.updates
    if updates is None:
        return {}
    if step.objective is None:
        return updates.of_all(lane.params, step.sample, lane.frequencies > 0)
    return updates.of_one(lane.params, step.sample, step.objective, setup.width)


def _move(
    setup: Setup,
    step: Step,
    block: Block,
    gradient: Params,
    extra: Mapping[str, object],
    lane: Lane,
) -> Lane:
    """Returns the lane after the optimiser's step on one block, and any proximal map.

    `extra` holds the keyword arguments that Optax's line searches ask for.
    """
    method = setup.solver.method
    optimizer = setup.solver.optimizer
    shared = step.shared
    states = list(lane.optimizer_states)
    index = setup.partition.groups.index(block.group)
    whole = setup.whole(lane.params)

    held = lane.reaction
    taken = jnp.minimum(shared.iteration, reaction.MEMORY) * shared.period + step.at.step
    if held is not None:
        gradient, push, held = reaction.relieved(
            held, whole, block, gradient, setup.constrained, taken, shared.period
        )

    change, states[index] = optimizer.update(
        block, gradient, states[index], shared.iteration, grad=gradient, **extra
    )
    change = method.weighting.damped(shared, change)
    moved = optax.apply_updates(block.take(lane.params), change)
    params = block.put(moved)

    if held is not None:
        held = reaction.after_step(held, change, taken, shared.period)
        pushed = optax.apply_updates(whole.take(params), push)
        params = whole.put(pushed)

    if method.proximal is not None:
        step_size = optimizer.step_size(shared.iteration, states[index])
        shrunk = setup.problem.apply(method.proximal.value, params, "proximal", step_size)
        params = block.put(block.take(shrunk))
    return lane._replace(params=params, optimizer_states=tuple(states), reaction=held)


def with_settings(optimizer: Optimizer, lane: Lane, values: Mapping[str, Array]) -> Lane:
    """Returns the lane with its own step size or Optax hyperparameters. NaN sets nothing."""
    if not values:
        return lane
    if optimizer.transformation is None:
        own = jnp.asarray(values[STEP_SIZE])
        step_size = jnp.where(jnp.isnan(own), jnp.asarray(optimizer.size, own.dtype), own)
        state = (step_size,)
        states: tuple[OptState, ...] = (state,) * len(lane.optimizer_states)
    else:
        states = with_hyperparameters(values, lane.optimizer_states)
    return lane._replace(optimizer_states=states)
