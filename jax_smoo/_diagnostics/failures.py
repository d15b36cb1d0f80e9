"""Why a lane turned non-finite, found by running it again and watching every step."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import keystr

from jax_smoo._algorithm import stretches
from jax_smoo._algorithm.lane import first_lane, with_settings
from jax_smoo._algorithm.loop import advance
from jax_smoo._algorithm.parts import Direction, Gradient, Setup, Solver, Step, draws_per_iteration
from jax_smoo._algorithm.state import Carry, Lane, Shared
from jax_smoo._algorithm.stretches import feeding
from jax_smoo._base.tracing import Length
from jax_smoo._base.types import Array, Params, PyTree
from jax_smoo._compiling.cache import compiled
from jax_smoo._problem.blocks import Block
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.evaluation import on_held_rows
from jax_smoo._problem.orders import Position

# Parameters that have grown by this factor have run away; float16 overflows far sooner.
RUNAWAY, RUNAWAY_IN_HALF = 1e4, 10
FLOAT16_HINT = " float16 holds only numbers from 6e-8 to 65,504, so try float32 or bfloat16 first."


class _LastStep(NamedTuple):
    """The last step that began at finite parameters."""

    params: Params
    losses: jax.Array
    has_gradient: jax.Array
    steps: jax.Array
    inner: PyTree


@dataclasses.dataclass(frozen=True)
class _Watching(Direction):
    inner: Direction

    def cycle_length(self, total: Length) -> Length:
        return self.inner.cycle_length(total)

    @property
    def alternates(self) -> bool:  # type: ignore[override]
        return self.inner.alternates

    def place(self, shared: Shared, at: Position) -> jax.Array:
        return self.inner.place(shared, at)

    def objective(self, shared: Shared, counts: jax.Array, place: jax.Array) -> jax.Array:
        return self.inner.objective(shared, counts, place)

    def gradient(self, setup: Setup, step: Step, block: Block, lane: Lane) -> Gradient:
        old = lane.direction
        found = self.inner.gradient(setup, step, block, lane._replace(direction=old.inner))
        losses = setup.problem.objectives.losses(lane.params, step.sample).astype(old.losses.dtype)
        new = _LastStep(lane.params, losses, _is_finite(found.grad), old.steps + 1, old.inner)
        is_sound = _is_finite(setup.whole(lane.params).take(lane.params))
        seen = jax.lax.cond(is_sound, lambda: new, lambda: old)
        return found._replace(state=seen._replace(inner=found.state))


def _is_finite(tree: PyTree) -> jax.Array:
    return jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]).all()


@compiled
def _first(problem: CheckedProblem, solver: Solver, params: Params, frequencies: Array) -> Lane:
    lane = first_lane(problem, solver, params, jnp.asarray(frequencies))
    losses = jnp.zeros(problem.objectives.count)
    return lane._replace(
        direction=_LastStep(lane.params, losses, jnp.bool_(True), jnp.int32(0), lane.direction)
    )


@compiled
def _advance(problem: CheckedProblem, solver: Solver, carry: Carry, count: jax.Array) -> Carry:
    watching = dataclasses.replace(solver.method, direction=_Watching(solver.method.direction))
    return advance(problem, dataclasses.replace(solver, method=watching), *carry, count)


@compiled
def _at(problem: CheckedProblem, solver: Solver, params: Params) -> tuple[jax.Array, jax.Array]:
    """The losses on all rows, and which have a finite gradient."""
    whole = Setup.of(problem, solver, params).whole(params)
    part = whole.take(params)

    def has_gradient(block: Params, sample: PyTree) -> jax.Array:
        rows = problem.objectives.jacobian(whole, sample)
        return jax.vmap(_is_finite)(rows).astype(np.float32)

    backward = problem.on_all_data(has_gradient, params) == 1
    try:
        # One backward pass through a vector of objectives spreads a NaN to all of them.
        ones = optax.tree.ones_like(part)
        losses, derivatives = jax.jvp(lambda x: problem.losses(whole.put(x)), (part,), (ones,))
    except TypeError:
        return problem.losses(params), backward
    forward = jnp.isfinite(derivatives)
    return losses, jnp.where(backward.any() | forward.all(), backward, forward)


def explain(
    problem: CheckedProblem,
    solver: Solver,
    names: Sequence[str],
    start: Params,
    frequencies: Array,
    shared: Shared,
    iterations: int,
    tuning: Mapping[str, Array] | None = None,
) -> str:
    """The cause of one lane's failure, and the way out. `shared` is as the run began."""
    streamed, problem = problem, on_held_rows(problem)
    lane = with_settings(
        solver.optimizer, _first(problem, solver, start, frequencies), tuning or {}
    )
    start, trainable = lane.params, Setup.of(problem, solver, lane.params).partition.trainable

    def size(params: Params) -> float:
        leaves = jax.tree.leaves(trainable.take(params, 0))
        return float(np.max([np.abs(np.asarray(x)).astype(float).max(initial=0) for x in leaves]))

    for path, leaf in jax.tree.leaves_with_path(trainable.take(start, 0)):
        if not np.isfinite(np.asarray(leaf)).all():
            return f"The start is not finite: init{keystr(path)} holds a NaN or an infinity."
    dtypes = {leaf.dtype for leaf in jax.tree.leaves([start, problem.data])}
    half = FLOAT16_HINT if np.dtype(np.float16) in dtypes else ""
    first_losses, has_gradient = map(np.asarray, _at(problem, solver, start))
    if fault := _fault(names, first_losses, has_gradient):
        return (
            f"{fault} at the start, so no step size helps.{half} Start elsewhere, or mend the "
            f"objective: a root or norm at 0, a logarithm and a division need a small constant."
        )
    if shared.factors is not None and not np.isfinite(shared.factors).all():
        return "The pilot runs that find the scale failed. Try a smaller step size."

    draws = int(draws_per_iteration(problem, solver, int(shared.period)))
    with feeding(streamed, draws, range(iterations)) as feed:
        for stretch in stretches.stretches(0, iterations, feed.intervals, timed=True):
            fed, shared = feed.ready(streamed, shared, stretch)
            lane, shared = _advance(fed, solver, (lane, shared), np.int32(len(stretch)))
            if not np.isfinite(size(lane.params)):
                break
    seen: _LastStep = lane.direction
    last = lane.output() if np.isfinite(size(lane.params)) else seen.params
    losses, has_gradient = map(np.asarray, _at(problem, solver, last))
    where = f"after {int(seen.steps) - (last is seen.params)} steps"
    period = int(shared.period)
    smaller = "a smaller step size" + (
        f" (a cycle of {period} steps moves about {period} times as far as one step)" * (period > 1)
    )
    if size(last) > (RUNAWAY_IN_HALF if half else RUNAWAY) * max(1, size(start)):
        change = np.where(np.asarray(frequencies) > 0, losses.astype(float) - first_losses, 0)
        if sum((change * frequencies).tolist()) < 0:
            return (
                f"The objectives improved without limit, and the parameters reached "
                f"{size(last):.1g}. Check each objective's sign (see maximize=), or add bounds."
            )
        return f"The parameters ran away to {size(last):.1g} {where}. Try {smaller}.{half}"
    if fault := _fault(names, losses, has_gradient):
        return (
            f"{fault} at a point reached {where}.{half} Keep the parameters where it is defined, "
            f"with bounds or a projection, or write it in a stable form; or try {smaller}."
        )
    on_batch = _fault(names, np.asarray(seen.losses), np.ones(len(names), bool))
    if on_batch or not seen.has_gradient:
        return (
            f"{on_batch or 'A gradient is not finite'} on one minibatch {where}, though finite on "
            f"all rows, as when a mean is taken over a group that the batch lacks.{half} Use "
            f"larger batches, or guard the division."
        )
    return (
        f"All objectives and gradients were finite {where}, so the optimiser, its schedule or the "
        f"projection made the fault.{half} Check those, or try {smaller}."
    )


def _fault(names: Sequence[str], losses: np.ndarray, has_gradient: np.ndarray) -> str | None:
    for what, is_fine in (("value", np.isfinite(losses)), ("gradient", has_gradient)):
        if not is_fine.all():
            culprits = " and ".join(repr(names[k]) for k in np.flatnonzero(~is_fine)[:4])
            return f"The {what} of objective {culprits} is not finite"
    return None
