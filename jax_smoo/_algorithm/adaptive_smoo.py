"""Block-SMOO steered to a preference, after pilot runs that find where the front lies.

A lane of `adaptive_smoo` solves  min t  such that  z_k(x) <= t r_k,  where z are the objectives
with the ideal point at 0 and the nadir point at 1, and r is the lane's ray. That is Pascoletti and
Serafini's scalarisation (1984). The gradient of its augmented Lagrangian (Nocedal and Wright,
*Numerical Optimization*, 2006, chapter 17) is a weighted sum of the objectives' gradients, so its
weights can be handed out as steps. The penalty is what holds a lane on a concave part of the front.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from jax_smoo._algorithm.assembly import assemble
from jax_smoo._algorithm.block_smoo import OneObjective
from jax_smoo._algorithm.lane import first_lane
from jax_smoo._algorithm.parts import Scale, Setup, Solver, Weighting
from jax_smoo._algorithm.pilots import CORNER_SLACK, curvatures, run_pilots, span_of
from jax_smoo._algorithm.state import Lane, Shared
from jax_smoo._algorithm.weightings import apportion
from jax_smoo._base import checks
from jax_smoo._base.tracing import Length, Static
from jax_smoo._base.trees import times
from jax_smoo._base.types import Count, OptimizerLike, Params, Projection, PyTree
from jax_smoo._problem.blocks import Labels
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.objectives import Sample

# Must exceed the front's curvature in normalised units, which is 1 on a sphere.
PENALTY = 4.0
# The share of the way that the multipliers move towards the weights in one outer iteration.
MULTIPLIER_RATE = 0.1
# At the very end of a convex front a multiplier would grow without bound.
MAX_MULTIPLIER = 1e3
# How far towards its start a constrained lane is drawn in one outer iteration, before annealing.
SHRINKING = 1e-3
# How far the rays start towards the middle, and the share of the run in which they move out.
INWARD, OUTWARD_UNTIL = 1.0, 0.4
# The share of its range by which an objective may still fall in the last round of pilots.
SETTLED = 0.25
# A flat grid crowds the rays towards the axes. A factor of pi / 2 would give equal angles.
SPREADING = 1.2
# Short memories: the objective changes with every step and the weights with every iteration.
_ADAPTIVE_DEFAULT = optax.adam(0.02, b1=0.0, b2=0.95, eps=1e-16)


class Lagrangian(NamedTuple):
    ray: jax.Array
    multipliers: jax.Array
    penalty: jax.Array
    # Kept only under constraints; see `shrunk_towards`.
    start: Params


def ray_of(preference: jax.Array) -> jax.Array:
    """Returns the lane's direction from the ideal point, as a unit vector of shape (q,).

    The ray is low where the preference is high.

    A preference is a mix of "care equally about the top j objectives", and each of those stands
    for the ray that is zero on the j and equal on the rest. Unlike 1 / preference, this map of
    the simplex onto itself keeps volumes, so an even grid gives evenly spread rays.
    """
    count = len(preference)
    order = jnp.argsort(-preference)
    ranked = preference[order]
    top = np.arange(1, count, dtype=np.float32)
    shares = (ranked[:-1] - ranked[1:]) * (top / (count - top))
    least = ranked[-1]
    rises = jnp.concatenate([jnp.zeros(1, np.float32), jnp.cumsum(shares)])
    ranked_ray = least + rises

    ray = jnp.zeros_like(preference).at[order].set(ranked_ray)
    ray = jnp.sin(SPREADING * ray / ray.sum())
    return ray / jnp.linalg.norm(ray)


class Steering(NamedTuple):
    """A lane's state, by its names in a checkpoint."""

    owed: jax.Array
    aim: Lagrangian


def first_lagrangian(preference: jax.Array, start: Params) -> Lagrangian:
    ray = ray_of(preference.astype(np.float32))
    multipliers = jnp.ones_like(ray) / ray.sum()
    return Lagrangian(ray, multipliers, penalty=jnp.float32(PENALTY), start=start)


def steer(lagrangian: Lagrangian, z: jax.Array, done: jax.Array) -> tuple[jax.Array, Lagrangian]:
    """Returns this iteration's weights, which sum to 1, and the Lagrangian with new multipliers.

    `z` holds the lane's normalised objectives, and has shape (q,) as the weights do. `done` is the
    share of the run that lies behind.
    """
    # Only the direction of z counts, or the multipliers would wind up far from the front.
    z = z / jnp.maximum(0.1, jnp.max(jnp.abs(z)))

    # Lanes come to the front's edges from its inside. Heading straight for an edge often ends in
    # a corner, where the same objective is least too.
    target = lagrangian.ray + INWARD * jnp.maximum(1 - done / OUTWARD_UNTIL, 0) ** 2
    target /= jnp.linalg.norm(target)

    penalty = lagrangian.penalty * jnp.linalg.norm(lagrangian.multipliers)
    estimate = lagrangian.multipliers + penalty * z
    weights = _weights_at_best_level(estimate, target)
    is_steered = (lagrangian.penalty > 0) & jnp.isfinite(weights).all()
    weights = jnp.where(is_steered, weights, lagrangian.multipliers)

    multipliers = lagrangian.multipliers + MULTIPLIER_RATE * (weights - lagrangian.multipliers)
    multipliers = jnp.minimum(multipliers, MAX_MULTIPLIER)
    return weights / weights.sum(), lagrangian._replace(multipliers=multipliers)


def _weights_at_best_level(estimate: jax.Array, target: jax.Array) -> jax.Array:
    """Returns `max(estimate - level * target, 0)`, at the level of the best t. Shapes are (q,)."""
    weights = estimate
    active = target > 0
    for _ in range(len(estimate)):
        # The best t makes weights . target = 1; each pass drops the constraints that are slack.
        ray = jnp.where(active, target, 0)
        level = (jnp.sum(ray * estimate) - 1) / jnp.sum(ray * ray)
        weights = jnp.maximum(estimate - level * target, 0)
        active &= weights > 0
    return weights


def annealing(done: jax.Array) -> jax.Array:
    """Falls from 1 at the start of a run to 0 when all of it is done."""
    return (0.5 + 0.5 * jnp.cos(np.pi * done)) ** 2


def shrunk_towards(params: Params, start: Params, strength: jax.Array) -> Params:
    """Returns `params`, drawn a little towards `start`.

    The ends of a concave front are often stationary points on the boundary. A lane that overshoots
    onto one has a zero gradient and would stay for good.
    """
    return jax.tree.map(
        lambda x, origin: x + times(SHRINKING * strength, origin - x), params, start
    )


class Reference(NamedTuple):
    """Where the front lies. With noise, objective k is measured from its low `anchors[k]`."""

    ideal: jax.Array
    span: jax.Array
    anchors: Params
    anchor_values: jax.Array
    # False if the last pilots still found much lower values than those before them.
    is_settled: jax.Array | bool = True


class _Corners(NamedTuple):
    """The best pilot so far for each corner, and the estimates that the next round steers by."""

    params: Params
    values: jax.Array
    ideal: jax.Array
    span: jax.Array


def find_reference(setup: Setup, shared: Shared, key: jax.Array, length: Count) -> Shared:
    """Returns `shared` with the ideal point and the ranges that `adaptive_smoo` steers by.

    There is a pilot for each corner that a front can have: one objective is least, or all but one
    are. Round 0 minimises just those objectives, which finds the ideal point but leaves the others
    anywhere. Since a pilot can end in the wrong corner, round 1 is steered there and round 2
    repeats round 0, both from new starts. Round 3 goes on from the best point for each corner, and
    gives the other objectives a little weight, so that none stays needlessly high.
    """
    problem = setup.problem
    start = problem.start(key, 0)
    start_curvatures = curvatures(problem, setup.solver, shared, start)
    dtype = start_curvatures.dtype
    corners = _corner_weights(problem.objectives.count)
    numbers = jnp.arange(len(corners), dtype=np.int32)
    start_values = problem.losses(start).astype(dtype)

    def run_round(found: _Corners, i: jax.Array) -> tuple[_Corners, jax.Array]:
        def pilot(row: tuple[jax.Array, jax.Array, Params]) -> Lane:
            number, corner, best = row
            new_start = problem.start(key, i * len(corners) + number)
            return _pilot(setup, i, corner, new_start, best)

        steered = shared._replace(weighting=_reference_of(problem, found), factors=1 / found.span)
        lanes = lax.map(pilot, (numbers, corners, found.params))
        params, values = run_pilots(setup, lanes, steered, length)
        best = _best_so_far(found, params, values.astype(dtype), corners, start_values, i)
        return best, found.ideal

    at_start = _Corners(
        params=jax.tree.map(lambda x: jnp.broadcast_to(x, (len(corners), *x.shape)), start),
        values=jnp.broadcast_to(start_values, corners.shape),
        ideal=start_values,
        span=start_curvatures,
    )
    rounds = jnp.arange(4, dtype=np.int32)
    found, earlier_ideals = lax.stop_gradient(lax.scan(run_round, at_start, rounds))

    nadir = found.values.max(axis=0)
    span = lax.stop_gradient(span_of(start_values, found.ideal, nadir, fallback=found.span))
    last_fall = earlier_ideals[-1] - found.ideal
    is_settled = (last_fall <= SETTLED * span).all()
    reference = _reference_of(problem, found._replace(span=span))
    reference = reference._replace(is_settled=is_settled)
    return shared._replace(weighting=reference, factors=1 / reference.span)


def _corner_weights(count: int) -> np.ndarray:
    """Returns an array (corners, q), with ones for the objectives that are least at each corner."""
    alone = np.eye(count, dtype=np.float32)
    return np.concatenate([alone, 1 - alone]) if count > 2 else alone


def _reference_of(problem: CheckedProblem, found: _Corners) -> Reference:
    batched_sets = sum(size > 0 for size in problem.sizes)
    is_noisy = problem.uses_keys or problem.batches_per_epoch > batched_sets
    anchors = None
    if is_noisy:
        anchors = jax.tree.map(lambda x: x[: problem.objectives.count], found.params)
    return Reference(found.ideal, found.span, anchors, anchor_values=jnp.diagonal(found.values))


def _pilot(setup: Setup, i: jax.Array, corner: jax.Array, start: Params, best: Params) -> Lane:
    """Returns the lane that heads for `corner` in round `i`, from `start` or the `best` so far."""
    lane = first_lane(setup.problem, setup.solver, start, corner)
    lagrangian = lane.weighting.aim
    by_round = (corner, lagrangian.multipliers, corner, corner + CORNER_SLACK)
    lagrangian = lagrangian._replace(
        multipliers=lax.select_n(i, *by_round),
        penalty=jnp.where(i == 1, lagrangian.penalty, 0),
    )
    params = jax.tree.map(lambda old, new: jnp.where(i == 3, old, new), best, lane.params)
    steering = lane.weighting._replace(aim=lagrangian)
    return lane._replace(weighting=steering, params=params)


def _best_so_far(
    found: _Corners,
    params: Params,
    values: jax.Array,
    corners: np.ndarray,
    start_values: jax.Array,
    i: jax.Array,
) -> _Corners:
    """Returns `found` after round `i`, whose pilots reached `params` and `values` (corners, q)."""
    pool = jnp.concatenate([values, found.values])
    is_finite = jnp.isfinite(pool).all(axis=1, keepdims=True)
    pool = jnp.where(is_finite, pool, np.nan)
    ideal = jnp.fmin(found.ideal, jnp.nanmin(pool, axis=0))

    nearest, span = _nearest_to_corners(pool, corners, start_values, ideal, fallback=found.span)
    # Too small a range would keep the steered round away from a part that was missed.
    span = jnp.where(i == 0, jnp.fmax(span, start_values - ideal), span)
    params = jax.tree.map(lambda a, b: jnp.concatenate([a, b])[nearest], params, found.params)
    return _Corners(params, pool[nearest], ideal, span)


def _nearest_to_corners(
    pool: jax.Array, corners: np.ndarray, start: jax.Array, ideal: jax.Array, fallback: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Returns the number of each corner's best row of `pool`, and the ranges that judged them.

    `pool` holds losses, with shape (pilots, q). The results have shapes (corners,) and (q,).
    """
    excess = pool - ideal[None]
    rough_span = span_of(start, ideal, jnp.nanmax(pool, axis=0), fallback)
    z = excess / rough_span[None]

    # A pilot that another beats, or all but beats, says nothing of the front's range.
    tilted = z + 1e-3 * z.sum(axis=1, keepdims=True)
    is_worse = (tilted[:, None] > tilted[None]).all(axis=2)
    is_beaten = is_worse.any(axis=1, keepdims=True)
    unbeaten = jnp.where(is_beaten, np.nan, pool)
    span = span_of(start, ideal, jnp.nanmax(unbeaten, axis=0), fallback)

    weights = (corners + CORNER_SLACK).astype(pool.dtype) / span[None]
    distances = ((pool - ideal[None])[None] * weights[:, None]).sum(axis=2)
    return jnp.nanargmin(distances, axis=1), span


def adaptive_smoo(
    optimizer: OptimizerLike | None = None,
    *,
    blocks: PyTree = None,
    projection: Projection | None = None,
    steps: int = 8,
) -> Solver:
    """Block-SMOO that steers each lane to its preference, on concave parts of a front too.

    A row of frequencies is read as a preference: the larger its entry, the lower that objective
    ends, in units of the front's own range. Short pilot runs find that range first. Before each
    outer iteration the lane reads all objectives on one minibatch and divides the steps anew.
    The paper's theorems do not cover this method.

    Args:
      optimizer: as for `block_smoo`; it sees objectives scaled to a range of 1. The default is
        Adam without momentum at 0.02, which suits parameters of order one. Whatever is given,
        its steps are annealed to zero over the run.
      blocks: as for `block_smoo`.
      projection: as for `block_smoo`.
      steps: steps on each block in an outer iteration, whatever the rows sum to.

    >>> front = smoo.sweep(smoo.problems.zdt2(), smoo.adaptive_smoo(), smoo.simplex_grid(2, 4),
    ...                    key=jax.random.key(0), iterations=300)
    >>> f1, f2 = front.values.T
    >>> bool(np.allclose(f2, 1 - f1**2, atol=0.01)), len(np.unique(f1.round(1)))
    (True, 5)
    """
    return assemble(
        "adaptive_smoo",
        optimizer=_ADAPTIVE_DEFAULT if optimizer is None else optimizer,
        direction=OneObjective("interleaved"),
        labels=Labels.of(blocks),
        projection=projection,
        block_order="shuffle",
        weighting=Steered(checks.whole_number("steps", steps)),
    )


@dataclasses.dataclass(frozen=True)
class Steered(Weighting):
    """Divides a cycle's steps anew in each outer iteration, by the weights that `steer` gives."""

    steps: int
    draws = 1
    has_pilots = True
    follows_weights = False

    def settings(self) -> Mapping[str, object]:
        return {"steps": self.steps}

    def cycle_length(self, total: Length) -> Length:
        return Static(self.steps)

    def check_run(self, iterations: Count | None, scale: Scale) -> None:
        if iterations is None:
            raise ValueError("adaptive_smoo anneals over the run, so init needs iterations=.")
        is_auto = isinstance(scale, str) and scale == "auto"
        if not (scale is None or is_auto):
            raise ValueError(f"scale is {scale!r}, but adaptive_smoo finds its own; leave it out.")

    def prepare(self, setup: Setup, shared: Shared, key: jax.Array, iterations: Count) -> Shared:
        return find_reference(setup, shared, key, length=(iterations + 2) // 3)

    def warning(self, shared: Shared) -> str | None:
        if shared.weighting.is_settled:
            return None
        return (
            "adaptive_smoo's pilot runs were still descending when they ended, so the lanes cover "
            "only part of the front, or have not reached it. Run longer, or pass an optimizer with "
            "larger steps; the default suits parameters that move a distance of order one."
        )

    def init(self, setup: Setup, params: Params, frequencies: jax.Array) -> Steering:
        is_free = setup.solver.method.projection is None and setup.problem.bounds is None
        start = None if is_free else setup.whole(params).take(params)
        lagrangian = first_lagrangian(frequencies, start)
        return Steering(owed=jnp.zeros(frequencies.shape, np.float32), aim=lagrangian)

    def begin_iteration(
        self, setup: Setup, shared: Shared, samples: Sequence[Sample], lane: Lane
    ) -> Lane:
        z = _normalised(setup.problem, shared.weighting, samples[0], lane.params)
        weights, lagrangian = steer(lane.weighting.aim, z, shared.done)
        if lagrangian.start is not None:
            whole = setup.whole(lane.params)
            strength = annealing(shared.done)
            part = shrunk_towards(whole.take(lane.params), lagrangian.start, strength)
            lane = lane._replace(params=whole.put(part))
        counts, owed = apportion(weights, shared.period, lane.weighting.owed)
        return lane._replace(counts=counts, weighting=Steering(owed, lagrangian))

    def damped(self, shared: Shared, change: Params) -> Params:
        return times(annealing(shared.done), change)


def _normalised(
    problem: CheckedProblem, reference: Reference, sample: Sample, params: Params
) -> jax.Array:
    """Returns the losses (q,) on a minibatch, with the ideal point at 0 and the nadir at 1."""
    objectives = problem.objectives
    values = objectives.losses(params, sample).astype(reference.span.dtype)
    if reference.anchors is not None:
        # Most of a minibatch's noise is the same for any parameters, and cancels against the
        # anchors' values on that minibatch.
        at_anchors = lax.map(lambda x: objectives.losses(x, sample), reference.anchors)
        noisy = jnp.diagonal(at_anchors)
        values = values - noisy.astype(values.dtype) + reference.anchor_values
    z = (values - reference.ideal) / reference.span
    return lax.stop_gradient(z.astype(np.float32))
