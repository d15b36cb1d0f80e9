"""Pilot runs that find where a front lies and how large its objectives are.

They depend on the key alone, so up to rounding every lane of a sweep, however it is chunked, sees
the same result as a lone `solve`. Every quantity here scales with its objective,
which makes the runs that follow independent of the objectives' units.
"""

import dataclasses
import functools
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from jax_smoo._algorithm.lane import first_lane
from jax_smoo._algorithm.loop import advance
from jax_smoo._algorithm.parts import Scale, Setup, Solver
from jax_smoo._algorithm.state import Lane, Shared
from jax_smoo._algorithm.weightings import for_fractions
from jax_smoo._base.shuffling import derive
from jax_smoo._base.tracing import Static, is_traced
from jax_smoo._base.trees import norm
from jax_smoo._base.types import Count, Params, PyTree
from jax_smoo._compiling.placement import across_devices
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.layout import Layout

# An objective that hardly conflicts with the others has a range of mere noise. Its range is
# taken to be at least this share of its fall from the start.
MIN_SPAN = 1e-3
# How much the other objectives count at a corner.
CORNER_SLACK = 0.05
# The steps towards the direction of largest curvature.
POWER_ITERATIONS = 8
# Differences of gradients are taken over this share of the parameters' norm.
DIFFERENCE = 0.05
# What the objectives' gradients are multiplied by; `Static("auto")` to have pilot runs find that.
Factors: TypeAlias = np.ndarray | Static[str] | None


def run_pilots(
    setup: Setup, lanes: Lane, shared: Shared, length: Count
) -> tuple[Params, jax.Array]:
    """Returns the lanes' parameters after `length` outer iterations, and losses (lanes, q)."""
    at_once, mesh = setup.pilot_placement
    shared = shared._replace(horizon=jnp.int32(length))
    common = (setup.problem, setup.solver, shared)

    def run(common: tuple[CheckedProblem, Solver, Shared], lanes: Lane) -> tuple[None, PyTree]:
        problem, solver, shared = common
        iterations = length if isinstance(length, int) else shared.horizon

        def ends(lanes: Lane) -> Params:
            lanes, _ = advance(problem, solver, lanes, shared, iterations)
            return lanes.params

        runs_together = 1 < len(lanes.counts) <= at_once
        params = ends(lanes) if runs_together else lax.map(ends, lanes)
        losses = lax.map(problem.losses, params)
        return None, (params, losses)

    if mesh is None:
        return run(common, lanes)[1]
    return across_devices(run, mesh, common, lanes)


def span_of(start: jax.Array, ideal: jax.Array, nadir: jax.Array, fallback: jax.Array) -> jax.Array:
    """Returns each objective's range, or `fallback` where it has none. All shapes are (q,)."""
    span = jnp.fmax(nadir - ideal, MIN_SPAN * (start - ideal))
    return jnp.where((span > 0) & jnp.isfinite(span), span, fallback)


def curvatures(
    problem: CheckedProblem, solver: Solver, shared: Shared, params: Params, fallback: float = 1
) -> jax.Array:
    """Returns about half of each objective's largest curvature near `params`; 1 for x**2.

    The result has shape (q,). It comes from a power iteration on differences of gradients, so that
    no second derivative is needed.
    """
    setup = Setup.of(problem, solver, params)
    whole = setup.whole(params)
    sample, _, _ = problem.draw(shared.seed, shared.key, shared.cursors)
    layout = Layout.of(problem, whole.group.leaves)
    origin = layout.vector(params)
    carried = layout.carried(params)
    length = functools.partial(norm, dtype=layout.dtype)
    size = jnp.maximum(1, jnp.linalg.norm(origin))

    def of_objective(k: jax.Array) -> jax.Array:
        def gradient_at(point: Params) -> jax.Array:
            gradient = problem.objectives.gradient(whole._replace(params=point), sample, k, 1)
            return layout.vector(whole.put(optax.tree.conj(gradient)))

        def iterate(direction: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            moved = origin + DIFFERENCE * size * direction / length(direction)
            point = setup.constrained(layout.params(moved, carried))
            change = gradient_at(point) - gradient
            curvature = length(change) / length(layout.vector(point) - origin)
            return change, jnp.where(jnp.isfinite(curvature), curvature, 0)

        gradient = gradient_at(params)
        bits = derive(shared.seed, jnp.arange(origin.size))
        noise = bits.astype(np.int32).astype(layout.dtype)
        _, estimates = lax.scan(iterate, noise, length=POWER_ITERATIONS)
        curvature = estimates.max()
        # A linear objective has no curvature, and only its gradient to go by.
        found = jnp.fmax(curvature, length(gradient) / (10 * size)) / 2
        return jnp.where((found > 0) & jnp.isfinite(found), found, fallback)

    numbers = jnp.arange(problem.objectives.count, dtype=np.int32)
    return lax.stop_gradient(lax.map(of_objective, numbers))


class Pilots(NamedTuple):
    """The losses where each pilot run ended, and its weights, by their names in a checkpoint."""

    costs: jax.Array
    weights: jax.Array


def check_scale(scale: Scale, problem: CheckedProblem, solver: Solver, length: Count) -> Factors:
    """Returns the factors for `scale=`, which the objectives are divided by while optimised."""
    scale = solver.method.weighting.check_run(length, scale)
    count = problem.objectives.count
    if scale is None:
        return None
    if isinstance(scale, str) and scale == "auto":
        return Static("auto")
    if is_traced(scale):
        raise TypeError(
            "scale cannot be traced; pass it as NumPy numbers, and trace weights= instead."
        )

    numbers = np.asarray(scale)
    is_vector = numbers.dtype.kind in "iuf" and numbers.shape == (count,)
    if not is_vector or not (np.isfinite(numbers) & (numbers > 0)).all():
        raise ValueError(
            f"scale must be 'auto' or {count} positive numbers, one per objective; got {scale!r}."
        )
    return 1 / numbers.astype(np.float64)


def check_scales(
    scale: Scale, problem: CheckedProblem, solver: Solver, length: Count, lanes: int
) -> Factors:
    """As `check_scale`, but `scale` may have a row for each lane, as a joined front's has."""
    if not (isinstance(scale, np.ndarray) and scale.ndim == 2 and len(scale) == lanes):
        return check_scale(scale, problem, solver, length)
    rows = [check_scale(row, problem, solver, length) for row in scale]
    return None if rows[0] is None else np.array(rows)


def find_factors(
    setup: Setup, shared: Shared, key: jax.Array, length: Count
) -> tuple[Shared, Pilots]:
    """Returns `shared` with factors that give all objectives one range, and the pilots' results.

    The factors' common size gives the steepest objective the curvature of x**2, so a step size that
    suits x**2 is stable.
    """
    problem = setup.problem
    solver = setup.solver.method.direction.for_one_model(setup.solver)
    solver = for_fractions(solver)
    count = problem.objectives.count
    start = problem.start(key, 0)
    at_start = curvatures(problem, solver, shared, start)

    # With no weight at all, a parameter that only another objective uses would stay untrained.
    corners = jnp.where(np.eye(count, dtype=bool), 1, CORNER_SLACK).astype(np.float32)

    def pilot(k: jax.Array) -> Lane:
        return first_lane(problem, solver, problem.start(key, k), corners[k])

    lanes = lax.map(pilot, jnp.arange(count, dtype=np.int32))
    even = shared._replace(factors=1 / at_start)
    pilot_setup = dataclasses.replace(setup, solver=solver)
    anchors, values = run_pilots(pilot_setup, lanes, even, length)
    values = jnp.where(jnp.isfinite(values), values, np.nan).astype(at_start.dtype)

    start_values = problem.losses(start).astype(at_start.dtype)
    ideal = jnp.nanmin(values, axis=0)
    nadir = jnp.nanmax(values, axis=0)
    span = span_of(start_values, ideal, nadir, fallback=at_start)

    curvatures_at = functools.partial(curvatures, problem, solver, shared, fallback=0)
    at_anchors = lax.map(curvatures_at, anchors)
    largest = jnp.maximum(at_start, at_anchors.max(axis=0))
    steepest = jnp.max(largest / span)

    pilots = Pilots(costs=values, weights=corners.astype(values.dtype) / at_start[None])
    return shared._replace(factors=1 / (span * steepest)), pilots
