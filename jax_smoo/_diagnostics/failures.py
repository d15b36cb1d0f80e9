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
from jax_smoo._problem.blocks import Block, Group
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.evaluation import on_held_rows
from jax_smoo._problem.orders import Position

# Parameters that have grown by this factor have run away; float16 overflows far sooner.
RUNAWAY = 1e4
RUNAWAY_IN_HALF = 10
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
    """Follows the `inner` direction, and keeps a `_LastStep` as its state."""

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
        new = _LastStep(
            params=lane.params,
            losses=losses,
            has_gradient=_is_finite(found.grad),
            steps=old.steps + 1,
            inner=old.inner,
        )

        is_sound = _is_finite(setup.whole(lane.params).take(lane.params))
        seen = jax.lax.cond(is_sound, lambda: new, lambda: old)
        return found._replace(state=seen._replace(inner=found.state))


def _is_finite(tree: PyTree) -> jax.Array:
    return jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]).all()


@compiled
def _first(
    problem: CheckedProblem,
    solver: Solver,
    params: Params,
    frequencies: Array,
    limits: Array | None,
) -> Lane:
    lane = first_lane(problem, solver, params, jnp.asarray(frequencies), limits)
    no_step = _LastStep(
        params=lane.params,
        losses=jnp.zeros(problem.objectives.count),
        has_gradient=jnp.bool_(True),
        steps=jnp.int32(0),
        inner=lane.direction,
    )
    return lane._replace(direction=no_step)


@compiled
def _advance(problem: CheckedProblem, solver: Solver, carry: Carry, count: jax.Array) -> Carry:
    watching = dataclasses.replace(solver.method, direction=_Watching(solver.method.direction))
    solver = dataclasses.replace(solver, method=watching)
    lane, shared = carry
    return advance(problem, solver, lane, shared, count)


@compiled
def _at(problem: CheckedProblem, solver: Solver, params: Params) -> tuple[jax.Array, jax.Array]:
    """Returns the losses on all rows, and which have a finite gradient. Both have shape (q,)."""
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
    limits: Array | None = None,
) -> str:
    """Returns the cause of one lane's failure, and the way out. `shared` is as the run began."""
    held = on_held_rows(problem)
    lane = _first(held, solver, start, frequencies, limits)
    lane = with_settings(solver.optimizer, lane, tuning or {})
    start = lane.params
    trainable = Setup.of(held, solver, start).partition.trainable

    for path, leaf in jax.tree.leaves_with_path(trainable.take(start, 0)):
        if not np.isfinite(np.asarray(leaf)).all():
            return f"The start is not finite: init{keystr(path)} holds a NaN or an infinity."

    dtypes = {leaf.dtype for leaf in jax.tree.leaves([start, held.data])}
    hint = FLOAT16_HINT if np.dtype(np.float16) in dtypes else ""
    first_losses, has_gradient = map(np.asarray, _at(held, solver, start))
    fault = _fault(names, first_losses, has_gradient)
    if fault:
        return (
            f"{fault} at the start, so no step size helps.{hint} Start elsewhere, or mend the "
            f"objective: a root or norm at 0, a logarithm and a division need a small constant."
        )
    if shared.factors is not None and not np.isfinite(shared.factors).all():
        return "The pilot runs that find the scale failed. Try a smaller step size."

    period = int(shared.period)
    draws = int(draws_per_iteration(held, solver, period))
    lane = _run_until_failure(problem, solver, (lane, shared), trainable, draws, iterations)
    seen: _LastStep = lane.direction
    ended_finite = np.isfinite(_largest(trainable, lane.params))
    last = lane.output() if ended_finite else seen.params
    losses, has_gradient = map(np.asarray, _at(held, solver, last))

    steps = int(seen.steps)
    if last is seen.params:
        steps -= 1
    where = f"after {steps} steps"
    smaller = _smaller_step(period)

    size = _largest(trainable, last)
    growth = RUNAWAY_IN_HALF if hint else RUNAWAY
    if size > growth * max(1, _largest(trainable, start)):
        if _has_improved(first_losses, losses, frequencies):
            return (
                f"The objectives improved without limit, and the parameters reached "
                f"{size:.1g}. Check each objective's sign (see maximize=), or add bounds."
            )
        return f"The parameters ran away to {size:.1g} {where}. Try {smaller}.{hint}"

    fault = _fault(names, losses, has_gradient)
    if fault:
        return (
            f"{fault} at a point reached {where}.{hint} Keep the parameters where it is defined, "
            f"with bounds or a projection, or write it in a stable form; or try {smaller}."
        )
    return _cause_in_step(names, seen, where, hint, smaller)


def _run_until_failure(
    problem: CheckedProblem,
    solver: Solver,
    carry: Carry,
    trainable: Group,
    draws: int,
    iterations: int,
) -> Lane:
    """Returns the watched lane after the stretch that leaves it non-finite, or after the last."""
    lane, shared = carry
    with feeding(problem, draws, range(iterations)) as feed:
        for stretch in stretches.stretches(0, iterations, feed.intervals, timed=True):
            fed, shared = feed.ready(problem, shared, stretch)
            lane, shared = _advance(fed, solver, (lane, shared), np.int32(len(stretch)))
            if not np.isfinite(_largest(trainable, lane.params)):
                break
    return lane


def _largest(trainable: Group, params: Params) -> float:
    """Returns the largest magnitude among the trainable parameters, or NaN if one is NaN."""
    leaves = jax.tree.leaves(trainable.take(params, 0))
    magnitudes = (np.abs(np.asarray(leaf)).astype(float) for leaf in leaves)
    largest = [magnitude.max(initial=0) for magnitude in magnitudes]
    return float(np.max(largest))


def _has_improved(first_losses: np.ndarray, losses: np.ndarray, frequencies: Array) -> bool:
    """Returns whether the sum of the losses, weighted by the frequencies, has fallen."""
    is_used = np.asarray(frequencies) > 0
    change = np.where(is_used, losses.astype(float) - first_losses, 0)
    return sum((change * frequencies).tolist()) < 0


def _smaller_step(period: int) -> str:
    advice = "a smaller step size"
    if period > 1:
        advice += f" (a cycle of {period} steps moves about {period} times as far as one step)"
    return advice


def _cause_in_step(
    names: Sequence[str], seen: _LastStep, where: str, hint: str, smaller: str
) -> str:
    """Returns the cause of a failure at a point where all is finite on all rows."""
    fault = _fault(names, np.asarray(seen.losses), has_gradient=np.ones(len(names), bool))
    if fault or not seen.has_gradient:
        fault = fault or "A gradient is not finite"
        return (
            f"{fault} on one minibatch {where}, though finite on all rows, as when a mean is taken "
            f"over a group that the batch lacks.{hint} Use larger batches, or guard the division."
        )
    return (
        f"All objectives and gradients were finite {where}, so the optimiser, its schedule or the "
        f"projection made the fault.{hint} Check those, or try {smaller}."
    )


def _fault(names: Sequence[str], losses: np.ndarray, has_gradient: np.ndarray) -> str | None:
    """Returns a clause that names the objectives whose value or gradient is not finite, if any."""
    for what, is_fine in (("value", np.isfinite(losses)), ("gradient", has_gradient)):
        if not is_fine.all():
            culprits = " and ".join(repr(names[k]) for k in np.flatnonzero(~is_fine)[:4])
            return f"The {what} of objective {culprits} is not finite"
    return None
