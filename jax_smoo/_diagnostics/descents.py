"""Descending from a few lanes on all rows, through one small compiled program.

How much the probes may do is counted, not timed, so that a check repeats exactly.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params

from jax_smoo._algorithm.parts import Setup, Solver
from jax_smoo._base.tracing import Static
from jax_smoo._base.trees import is_key
from jax_smoo._base.types import Array, Params, PyTree
from jax_smoo._compiling.cache import compiled, traced
from jax_smoo._compiling.jaxprs import size_of, terms_of
from jax_smoo._compiling.options import LIGHT_COMPILING, QUICK_COMPILING, on_cpu
from jax_smoo._compiling.retracing import remembered
from jax_smoo._diagnostics.lbfgs import Points, Trail, descend
from jax_smoo._problem import batches, evaluation
from jax_smoo._problem.checked import EVALUATION_DRAWS, CheckedProblem
from jax_smoo._problem.layout import Carried, Layout

# Costs are in rough seconds of a CPU core.
PER_PRODUCT, PER_ELEMENT, PER_OPERATION, PER_CALL = 4e-11, 2.5e-10, 3e-7, 6e-4
ALLOWANCE, SHARE_OF_RUN = 0.07, 0.04
FEWEST, WANTED, MOST = 8, 10, 400
SLIGHT = 20_000
MAX_MEMORY = 12
# Past this a pass over the rows also holds too much memory.
MAX_ELEMENTS = 2**29
# How far below the largest term a term still counts in the smooth maximum.
SOFTNESS = 0.01
# Noise that a probe was not fitted to. Reported values use 0.
FITTED_SEED, OTHER_SEEDS = 1, (0, 2, 3, 4)


class Plan(NamedTuple):
    # The problem itself, or the same on fewer rows.
    problem: CheckedProblem
    evaluations: int
    memory: int
    # Whether optimising the program would cost more than it saves.
    is_slight: bool


class _Work(NamedTuple):
    seconds: float
    elements: float


def plan(
    problem: CheckedProblem,
    program: Callable[..., PyTree],
    arguments: Sequence[PyTree],
    x: np.ndarray,
    lane_steps: float,
) -> Plan:
    """For calls of `program(problem, *arguments)`."""
    work = remembered(_work_of, Static(program), problem, *arguments)
    rows = sum(problem.rows)
    in_batch = sum(problem.sizes) / rows if rows else 1 / EVALUATION_DRAWS if problem.sampler else 1
    # A step of the run may compute just one of the objectives.
    run = lane_steps * in_batch * work.seconds / len(x) / problem.objectives.count
    allowed = max(ALLOWANCE, SHARE_OF_RUN * run)
    memory = int(np.clip(2**22 // x.size, 3, MAX_MEMORY))
    on_host = PER_CALL + x.size * (8 * memory + 40) * 4 * PER_ELEMENT

    stride = 1
    if (too_much := max(WANTED * work.seconds / allowed, work.elements / MAX_ELEMENTS)) > 1:
        # The other half of the allowance is for judging the result on all rows.
        stride = min(2 ** math.ceil(math.log2(2 * too_much)), int(1 / in_batch) if rows else 1)
    # Batches that hold row numbers cannot be thinned.
    if (stride := 1 if problem.is_in_order else stride) > 1:
        parts = zip(problem.rows, problem.sizes, strict=True)
        counts = [n // min(stride, n // size) if size else 0 for n, size in parts]
        data = batches.subsample(problem.data, counts, lambda: np.random.default_rng(0))
        problem, allowed = dataclasses.replace(problem, data=data), allowed / 2
    evaluations = int(np.clip(allowed / (work.seconds / stride + on_host), FEWEST, MOST))
    return Plan(problem, evaluations, memory, work.elements < SLIGHT)


def _work_of(program: Static[Callable[..., PyTree]], *args: PyTree) -> _Work:
    return _work(traced(program.value, *args).jaxpr.jaxpr)


def _work(jaxpr: Jaxpr) -> _Work:
    total = np.zeros(2)
    for equation in jaxpr.eqns:
        if inner := [_work(called) for called in jaxprs_in_params(equation.params)]:
            total += equation.params.get("length", 1) * np.sum(inner, axis=0)
            continue
        written = size_of(equation.outvars)
        products = written * terms_of(equation)
        read = size_of(equation.invars) if products else 0
        total += PER_OPERATION + PER_PRODUCT * products + PER_ELEMENT * (written + read), written
    return _Work(*total)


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
        self.plan = plan(problem, _slopes, arguments, x, lane_steps)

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
