"""Measuring a model's running statistics across a Pareto set, once it is trained.

In training they follow other weights in every step, and so fit none.
"""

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
NODES, BATCHES = 3, 48
# The places are chosen from so many weights, whose ratios reach this number.
CANDIDATES, SPAN = 1000, 1e4


def measured(problem: CheckedProblem, learned: ParetoSet, key: jax.Array) -> Statistics | None:
    """None for a model whose steps change no real numbers but its parameters."""
    changed = problem.updates and problem.updates.changed(problem.shapes(), problem.sample_shapes())
    if not _real(changed or {}):
        return None
    count, points = problem.objectives.count, len(learned._log_coefficients)
    candidates = learned._shares(log_grid(count, CANDIDATES, SPAN))
    nodes = farthest(learned._shares(np.eye(count)), candidates, NODES * points)

    def model_at(node: np.ndarray) -> Params:
        return take(problem.model.arrays(learned._mixed(node[None])), 0)

    with jax.set_mesh(None):
        problem, key = unsharded((on_held_rows(problem), key))
        rates = _rates(problem, model_at(nodes[0]))
        # One at a time, as a single model may be all that fits.
        found = [_settled(problem, model_at(node), rates, key) for node in nodes]
    return Statistics(nodes, jax.tree.map(lambda *x: np.stack(x), *found))


def _real(changes: Changes) -> Changes:
    return {i: x for i, x in changes.items() if jnp.issubdtype(x.dtype, jnp.floating)}


@compiled
def _settled(problem: CheckedProblem, params: Params, rates: Changes, key: jax.Array) -> Changes:
    """Where the statistics would come to rest, without waiting for their momentum."""
    shared = Shared.first(problem, key, 1, 1)

    def step(carry: tuple[Params, Shared], n: jax.Array) -> tuple[tuple[Params, Shared], None]:
        params, shared = carry
        sample, key, cursors = problem.draw(shared.seed, shared.key, shared.cursors)
        new, old = _changes(problem, params, sample), jax.tree.leaves(params)
        for i, rate in rates.items():
            # A mean that favours the later batches, as a layer may depend on the statistics below.
            gain = jnp.where(rate > 0, 2 / (n + 2).astype(rate.dtype) / rate, 1)
            new[i] = cast_like(widen(old[i]) + gain * (widen(new[i]) - widen(old[i])), old[i])
        return (with_leaves(params, new), shared._replace(key=key, cursors=cursors)), None

    leaves = jax.tree.leaves(lax.scan(step, (params, shared), jnp.arange(BATCHES))[0][0])
    return {i: leaves[i] for i in rates}


def _changes(problem: CheckedProblem, params: Params, sample: Sample) -> Changes:
    assert problem.updates is not None
    return problem.updates.of_all(params, sample, jnp.ones(problem.objectives.count, bool))


@compiled
def _rates(problem: CheckedProblem, params: Params) -> Changes:
    """For each entry of a moving average, 1 - momentum; 0 for state of any other kind.

    An array is moved, twice as far the second time, to see how much of that a step keeps.
    """
    sample = problem.first_sample()
    at_rest, leaves = _real(_changes(problem, params, sample)), jax.tree.leaves(params)
    sizes = {i: jnp.abs(widen(leaves[i])) + 1 for i in at_rest}

    def forgotten(probe: jax.Array) -> Changes:
        moves = {i: (probe[0] == i) * probe[1] for i in at_rest}
        moved = {
            i: cast_like(widen(leaves[i]) + moves[i].astype(x.dtype) * x, leaves[i])
            for i, x in sizes.items()
        }
        new = _changes(problem, with_leaves(params, moved), sample)
        return {
            i: 1 - (widen(new[i]) - widen(at_rest[i])) / (widen(moved[i]) - widen(leaves[i]))
            for i in at_rest
        }

    probes = np.array([(i, distance) for i in at_rest for distance in (1, 2)], np.int32)
    found, rates = lax.map(forgotten, probes), {}
    for n, i in enumerate(at_rest):
        near, far = found[i][2 * n], found[i][2 * n + 1]
        is_average = (near > 1e-4) & (near < 1.01) & (jnp.abs(far - near) < 0.01 * near)
        rates[i] = jnp.where(is_average, near, 0)
    return rates
