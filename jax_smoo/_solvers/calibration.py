"""Pilot runs that find where a front lies and how large its objectives are.

They run one after the other and depend on the key alone, so every lane of a sweep, however it is
chunked, sees the same result as a lone `solve`. Every quantity here scales with its objective,
which makes the runs that follow independent of the objectives' units.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from jax_smoo._core import blocks
from jax_smoo._core.blocks import Block
from jax_smoo._core.objectives import widened
from jax_smoo._core.problem import Task
from jax_smoo._core.shuffling import derive
from jax_smoo._core.tracing import PyTree
from jax_smoo._solvers.lane import LaneRules, first_lane
from jax_smoo._solvers.loop import advance
from jax_smoo._solvers.solvers import Solver
from jax_smoo._solvers.state import Shared
from jax_smoo._solvers.steering import Reference

# An objective that hardly conflicts with the others has a range of mere noise. Its range is
# taken to be at least this share of its fall from the start.
MIN_SPAN = 1e-3
POWER_ITERATIONS = 8


def find_factors(task: Task, solver: Solver, shared: Shared, key: jax.Array, length: Any) -> Shared:
    """Factors that give all objectives one range over the front.

    Their common size gives the steepest objective the curvature of x**2, so a step size that
    suits x**2 is stable.
    """
    count = task.objectives.count
    start = task.start(key, 0)
    at_start = _steepness(task, solver, shared, start)
    shared = shared._replace(factors=1 / at_start)
    pilot = functools.partial(_pilot, task, solver, shared, key, length)
    anchors, values = lax.map(pilot, (jnp.arange(count), jnp.eye(count, dtype=np.int32)))
    span = _locate(task, start, anchors, values, at_start).span
    at_anchors = lax.map(functools.partial(_steepness, task, solver, shared, fallback=0), anchors)
    steepest = jnp.max(jnp.maximum(at_start, at_anchors.max(axis=0)) / span)
    return shared._replace(factors=lax.stop_gradient(1 / (span * steepest)))


def find_reference(
    task: Task, solver: Solver, shared: Shared, key: jax.Array, length: Any
) -> Shared:
    """The ideal point and the ranges that `adaptive_smoo` steers by.

    Minimising one objective alone finds its least value, but leaves the others anywhere. A second
    round therefore steers to the corners of the front, where no objective is needlessly high.
    """
    count = task.objectives.count
    start = task.start(key, 0)
    at_start = _steepness(task, solver, shared, start)
    alone = np.eye(count, dtype=np.int32)
    corners = np.concatenate([alone, 1 - alone]) if count > 2 else alone

    def run_round(reference: Reference, rows: np.ndarray, steered: bool) -> tuple[PyTree, Any]:
        using = shared._replace(reference=reference, factors=1 / reference.span)
        pilot = functools.partial(_pilot, task, solver, using, key, length, steered=steered)
        return lax.map(pilot, (jnp.arange(len(rows)), rows))

    anchors, values = run_round(Reference(jnp.zeros_like(at_start), at_start, None), alone, False)
    rough = _locate(task, start, anchors, values, at_start)
    ends, end_values = run_round(rough, corners, True)
    both = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), (anchors, values), (ends, end_values))
    reference = lax.stop_gradient(_locate(task, start, *both, rough.span, nadir_from=count))
    return shared._replace(reference=reference, factors=1 / reference.span)


def _pilot(
    task: Task,
    solver: Solver,
    shared: Shared,
    key: jax.Array,
    length: Any,
    row: tuple[jax.Array, jax.Array],
    steered: bool = False,
) -> tuple[PyTree, jax.Array]:
    number, preference = row
    lane = first_lane(task, solver, task.start(key, number), preference * shared.period)
    if lane.aim is not None and not steered:
        fixed = lane.aim._replace(multipliers=preference.astype(np.float32), penalty=jnp.float32(0))
        lane = lane._replace(aim=fixed)
    lane, _ = advance(task, solver, lane, shared._replace(horizon=jnp.int32(length)), length)
    values = task.values(lane.params)
    return lane.params, values.astype(widened(values.dtype))


def _locate(
    task: Task,
    start: PyTree,
    params: PyTree,
    values: jax.Array,
    fallback: jax.Array,
    nadir_from: int = 0,
) -> Reference:
    finite = jnp.isfinite(values)
    best = jnp.argmin(jnp.where(finite, values, jnp.inf), axis=0)
    ideal = jnp.diagonal(values[best])
    nadir = jnp.where(finite, values, -jnp.inf)[nadir_from:].max(axis=0)
    fall = task.values(start).astype(values.dtype) - ideal
    span = jnp.fmax(nadir - ideal, MIN_SPAN * fall).astype(fallback.dtype)
    is_noisy = task.uses_keys or task.batches_per_epoch > sum(size > 0 for size in task.sizes)
    return Reference(
        ideal=ideal.astype(fallback.dtype),
        span=jnp.where(span > 0, span, fallback),
        anchors=jax.tree.map(lambda x: x[best], params) if is_noisy else None,
    )


def _steepness(
    task: Task, solver: Solver, shared: Shared, params: PyTree, fallback: float = 1
) -> jax.Array:
    """For each objective, about half of its largest curvature near `params`; 1 for x**2.

    A power iteration on differences of gradients, so that no second derivative is needed.
    """
    partition = blocks.partition(solver.method.labels, params)
    rules = LaneRules(task, solver, partition, 1)
    whole = Block(partition.trainable, 0, params)
    sample = task.draw(shared.seed, shared.key, shared.cursors)[0]
    part = whole.take(params)
    wide = widened(jax.tree.leaves(part)[0].dtype)

    def flat(tree: PyTree) -> jax.Array:
        return ravel_pytree(jax.tree.map(lambda x: x.astype(wide), tree))[0]

    origin, unravel = ravel_pytree(jax.tree.map(lambda x: x.astype(wide), part))
    size = jnp.maximum(1, jnp.linalg.norm(origin))

    def steepness(k: jax.Array) -> jax.Array:
        def gradient_at(point: PyTree) -> jax.Array:
            return flat(task.objectives.gradient(whole._replace(params=point), sample, k, 1))

        def iterate(direction: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            moved = unravel(origin + 0.05 * size * direction / _norm(direction))
            point = rules.constrain(
                whole.put(jax.tree.map(lambda x, like: x.astype(like.dtype), moved, part))
            )
            change = gradient_at(point) - gradient
            curvature = _norm(change) / _norm(flat(whole.take(point)) - origin)
            return change, jnp.where(jnp.isfinite(curvature), curvature, 0)

        gradient = gradient_at(params)
        noise = derive(shared.seed, jnp.arange(origin.size)).astype(np.int32).astype(wide)
        curvature = lax.scan(iterate, noise, length=POWER_ITERATIONS)[1].max()
        # A linear objective has no curvature, and only its slope to go by.
        found = jnp.fmax(curvature, _norm(gradient) / (10 * size)) / 2
        return jnp.where((found > 0) & jnp.isfinite(found), found, fallback)

    return lax.stop_gradient(lax.map(steepness, jnp.arange(task.objectives.count, dtype=np.int32)))


def _norm(vector: jax.Array) -> jax.Array:
    """Does not overflow or underflow where the squares would."""
    largest = jnp.max(jnp.abs(vector))
    return largest * jnp.linalg.norm(vector / jnp.where(largest > 0, largest, 1))
