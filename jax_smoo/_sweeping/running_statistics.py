"""Measuring a model's running statistics across a Pareto set, once it is trained.

In training they follow other weights in every step, and so fit none.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jax_smoo._algorithm.state import Shared
from jax_smoo._base.trees import cast_like, take, unsharded, widen
from jax_smoo._base.types import Params
from jax_smoo._compiling.cache import compiled
from jax_smoo._front.learned import ParetoSet, Statistics
from jax_smoo._problem.calls import Changes
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.evaluation import on_held_rows
from jax_smoo._problem.models.model import with_leaves
from jax_smoo._problem.objectives import Sample
from jax_smoo._problem.weights import farthest, log_grid

# The places where they are measured, for each control point, and the minibatches at each place.
NODES = 3
BATCHES = 48
# The places are chosen from so many weights, whose ratios reach this number.
CANDIDATES = 1000
SPAN = 1e4


def measured(problem: CheckedProblem, learned: ParetoSet, key: jax.Array) -> Statistics | None:
    """Returns the running statistics at some places across the set.

    Returns None for a model whose steps change no real numbers but its parameters.
    """
    changed = problem.updates and problem.updates.changed(problem.shapes(), problem.sample_shapes())
    if not _real(changed or {}):
        return None

    count = problem.objectives.count
    control_points = len(learned._log_coefficients)
    candidates = learned._shares(log_grid(count, CANDIDATES, SPAN))
    ends = learned._shares(np.eye(count))
    nodes = farthest(ends, candidates, NODES * control_points)

    def model_at(node: np.ndarray) -> Params:
        mixed = learned._mixed(node[None])
        return take(problem.model.arrays(mixed), 0)

    with jax.set_mesh(None):
        problem, key = unsharded((on_held_rows(problem), key))
        rates = _rates(problem, model_at(nodes[0]))
        # One at a time, as a single model may be all that fits.
        found = [_settled(problem, model_at(node), rates, key) for node in nodes]
    stacked = jax.tree.map(lambda *at_nodes: np.stack(at_nodes), *found)
    return Statistics(nodes, stacked)


def _real(changes: Changes) -> Changes:
    return {i: x for i, x in changes.items() if jnp.issubdtype(x.dtype, jnp.floating)}


@compiled
def _settled(problem: CheckedProblem, params: Params, rates: Changes, key: jax.Array) -> Changes:
    """Returns where the statistics would come to rest, without waiting for their momentum."""
    shared = Shared.first(problem, key, period=1, iterations=1)

    def step(carry: tuple[Params, Shared], n: jax.Array) -> tuple[tuple[Params, Shared], None]:
        params, shared = carry
        sample, key, cursors = problem.draw(shared.seed, shared.key, shared.cursors)
        new = _changes(problem, params, sample)
        old = jax.tree.leaves(params)
        for i, rate in rates.items():
            # A mean that favours the later batches, as a layer may depend on the statistics below.
            gain = jnp.where(rate > 0, 2 / (n + 2).astype(rate.dtype) / rate, 1)
            mean = widen(old[i]) + gain * (widen(new[i]) - widen(old[i]))
            new[i] = cast_like(mean, old[i])
        params = with_leaves(params, new)
        shared = shared._replace(key=key, cursors=cursors)
        return (params, shared), None

    (params, _), _ = lax.scan(step, (params, shared), jnp.arange(BATCHES))
    leaves = jax.tree.leaves(params)
    return {i: leaves[i] for i in rates}


def _changes(problem: CheckedProblem, params: Params, sample: Sample) -> Changes:
    assert problem.updates is not None
    every_objective = jnp.ones(problem.objectives.count, bool)
    return problem.updates.of_all(params, sample, every_objective)


@compiled
def _rates(problem: CheckedProblem, params: Params) -> Changes:
    """Returns 1 - momentum for each entry of a moving average, and 0 for any other state.

    An array is moved, twice as far the second time, to see how much of that a step keeps.
    """
    sample = problem.first_sample()
    at_rest = _real(_changes(problem, params, sample))
    leaves = jax.tree.leaves(params)
    sizes = {i: jnp.abs(widen(leaves[i])) + 1 for i in at_rest}

    def forgotten(probe: jax.Array) -> Changes:
        """Returns the share of a move that a step undoes. `probe` is (array number, distance)."""
        moves = {i: (probe[0] == i) * probe[1] for i in at_rest}
        moved = {}
        for i, size in sizes.items():
            shifted = widen(leaves[i]) + moves[i].astype(size.dtype) * size
            moved[i] = cast_like(shifted, leaves[i])

        new = _changes(problem, with_leaves(params, moved), sample)
        undone = {}
        for i in at_rest:
            kept = widen(new[i]) - widen(at_rest[i])
            move = widen(moved[i]) - widen(leaves[i])
            undone[i] = 1 - kept / move
        return undone

    probes = np.array(list(itertools.product(at_rest, (1, 2))), np.int32)
    found = lax.map(forgotten, probes)
    rates = {}
    for n, i in enumerate(at_rest):
        near, far = found[i][2 * n], found[i][2 * n + 1]
        is_average = (near > 1e-4) & (near < 1.01) & (jnp.abs(far - near) < 0.01 * near)
        rates[i] = jnp.where(is_average, near, 0)
    return rates
