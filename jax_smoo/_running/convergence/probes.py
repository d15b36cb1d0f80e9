"""Descending from a few lanes on all rows, through one small compiled program."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_smoo._lanes import evaluation
from jax_smoo._methods.parts import Setup, Solver
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.compiling.cache import compiled
from jax_smoo._problem.compiling.options import LIGHT_COMPILING, QUICK_COMPILING, on_cpu
from jax_smoo._problem.layout import Carried, Layout
from jax_smoo._problem.trees import is_key
from jax_smoo._problem.types import Array, Params
from jax_smoo._running.convergence import budget
from jax_smoo._running.convergence.descent import Points, Trail, descend

# How far below the largest term a term still counts in the smooth maximum.
SOFTNESS = 0.01
# Noise that a probe was not fitted to. Reported values use 0.
FITTED_SEED, OTHER_SEEDS = 1, (0, 2, 3, 4)


class Aims(NamedTuple):
    """A probe minimises the sum, or else the largest, of `weights * (costs - origin)`."""

    weights: np.ndarray
    origin: np.ndarray
    is_sum: np.ndarray


class Prober:
    def __init__(
        self, problem: CheckedProblem, solver: Solver, params: Params, lane_steps: float
    ) -> None:
        """`params` are as many lanes as will be probed at once; the run took `lane_steps`."""
        problem = dataclasses.replace(problem, objectives=problem.objectives.for_derivatives())
        self.problem, shapes = problem, problem.shapes()
        # Without the optimiser, so that a new one compiles nothing here.
        self.solver = solver.without_steps()
        trainable = Setup.of(problem, self.solver, shapes).partition.trainable
        self.layout = layout = Layout.of(problem, trainable.leaves)
        x, count, self.dtype = layout.host_vector(params), problem.objectives.count, layout.dtype
        # In the parameters' own dtypes, as the solver clips to them.
        bounds = problem.bounds and jax.tree.map(_rounded, problem.bounds, (shapes, shapes))
        self.box = layout.host_bounds(dataclasses.replace(problem, bounds=bounds))
        ones = np.ones((len(x), count), self.dtype)
        self._no_aims = aims = Aims(ones, ones, np.ones(len(x), bool))
        arguments = (self.solver, layout.carried(params), x, aims, np.int32(0))
        self.plan = budget.plan(problem, _slopes, arguments, x, lane_steps)

    def _evaluator(self, params: Params, aims: Aims) -> Callable[..., Points]:
        slopes = compiled(
            _slopes, on_cpu(QUICK_COMPILING if self.plan.is_slight else LIGHT_COMPILING)
        )
        others = jax.device_put(self.layout.carried(params))
        given = Aims(aims.weights.astype(self.dtype), aims.origin.astype(self.dtype), aims.is_sum)

        def evaluate(x: np.ndarray, seed: int = FITTED_SEED) -> Points:
            arguments = (others, x.astype(self.dtype), given, np.int32(seed))
            *found, is_projected = slopes(self.plan.problem, self.solver, *arguments)
            x, costs, value, slope = (np.asarray(array).astype(float) for array in found)
            slope = np.where(np.isfinite(slope), slope, 0)
            return Points(x, costs, value, slope, np.asarray(is_projected))

        return evaluate

    def costs_at(self, params: Params) -> np.ndarray:
        """Roughly, if the probes use only some of the rows."""
        return self._evaluator(params, self._no_aims)(self.layout.host_vector(params), 0).costs

    def run(self, params: Params, costs: np.ndarray, aims: Aims, precision: float) -> Trail:
        """The trail's costs are on all rows, and owe nothing to one draw of the noise."""
        evaluate = self._evaluator(params, aims)
        rounding = precision * (aims.weights * np.abs(costs)).sum(axis=1)
        x = self.layout.host_vector(params).astype(float)
        trail = descend(evaluate, x, self.box, self.plan.evaluations, self.plan.memory, rounding)
        if self.plan.problem is not self.problem:
            moved = self.layout.params(trail.last.x, self.layout.carried(params))
            found = self._on_all_rows(moved)
            if self.problem.reported is not None:
                found += costs - self._on_all_rows(params)
        elif self.problem.is_noisy:
            ends = [(evaluate(x, seed), evaluate(trail.last.x, seed)) for seed in OTHER_SEEDS]
            worst = np.argmax([last.value - first.value for first, last in ends], axis=0)
            changes = np.array([last.costs - first.costs for first, last in ends])
            found = costs + changes[worst, np.arange(len(x))]
        else:
            return trail
        return trail._replace(costs=np.array([costs, found, found]))

    def _on_all_rows(self, params: Params) -> np.ndarray:
        found = evaluation.evaluate(self.problem, params, CheckedProblem.training_costs)
        return found.astype(float)


def _rounded(bound: Array, like: Array) -> np.ndarray:
    return np.asarray(bound, None if is_key(like) else like.dtype)


def _slopes(
    problem: CheckedProblem, solver: Solver, others: Carried, x: jax.Array,
    aims: Aims, seed: jax.Array,
) -> tuple[jax.Array, ...]:  # fmt: skip
    setup = Setup.of(problem, solver, problem.shapes())
    layout = Layout.of(problem, setup.partition.trainable.leaves)

    def of_lane(others: Carried, x: jax.Array, aim: Aims) -> tuple[jax.Array, ...]:
        def value_at(x: jax.Array) -> tuple[jax.Array, jax.Array]:
            costs = problem.training_costs(layout.params(x, others), seed)
            terms = aim.weights * (costs.astype(x.dtype) - aim.origin)
            counted = jnp.where(aim.weights > 0, terms, -np.inf)
            largest = SOFTNESS * jax.nn.logsumexp(counted / SOFTNESS)
            return jnp.where(aim.is_sum, terms.sum(), largest), costs

        asked = layout.params(x, others)
        inside = layout.vector(setup.constrained(asked))
        clipped = layout.vector(setup.clipped(asked, asked))
        (value, costs), slope = jax.value_and_grad(value_at, has_aux=True)(inside)
        is_projected = jnp.abs(inside - clipped).max() > 1e-6 * jnp.abs(clipped).max()
        return inside, costs, value, slope, is_projected

    try:
        return jax.vmap(of_lane)(others, x, aims)
    except NotImplementedError:
        # What JAX raises for an operation that cannot be mapped.
        return jax.lax.map(lambda row: of_lane(*row), (others, x, aims))
