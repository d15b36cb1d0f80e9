"""The check's descents: from a few lanes on all rows, through one small compiled program.

How much they may do is counted, not timed, so that a check repeats exactly.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_smoo._algorithm.parts import Setup, Solver
from jax_smoo._base.tracing import Static, exact_products
from jax_smoo._base.trees import is_key, take
from jax_smoo._base.types import Array, Params
from jax_smoo._compiling.cache import LIGHT_COMPILING, QUICK_COMPILING, compiled, on_cpu
from jax_smoo._compiling.memory import Resources
from jax_smoo._compiling.speeds import speed_of
from jax_smoo._diagnostics.lbfgs import Iterates, Trajectory, descend
from jax_smoo._problem import batches, evaluation
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.layout import Carried, Layout

# Rough seconds of the host, on any device: for a call, and for one pass over one number.
PER_CALL, PER_HOST_PASS = 6e-4, 1e-9
# A descent may take so many seconds, or this share of the run's time if that is more.
ALLOWANCE, SHARE_OF_RUN = 0.07, 0.04
# Its evaluations. If fewer than `WANTED` fit, it uses only some of the rows.
FEWEST, WANTED, MOST = 8, 10, 400
# The pairs that L-BFGS remembers: as many as hold so many numbers, within this range.
NUMBERS_IN_PAIRS, PAIRS = 2**22, (3, 12)
# No lane descends if the fewest evaluations would take more seconds and a larger share of the run.
MOST_SECONDS, LARGEST_SHARE = 2.0, 0.05
# With fewer entries in its arrays, a program takes longer to optimise than that saves.
FEW_ENTRIES = 6000
# An entry and its derivative take so many bytes. Descents may hold LEAST_BYTES under any budget.
BYTES_PER_ENTRY, LEAST_BYTES = 8, 2**26
# Of the smooth maximum, in units of the front's extent.
TEMPERATURE = 0.01
# The noise that a descent sees, and noise that it was not fitted to. Reported values use 0.
FITTED_SEED, OTHER_SEEDS = 1, (0, 2, 3, 4)


class Scalarisation(NamedTuple):
    """The sum of `weights * (losses - reference)`, or else its smooth maximum (Chebyshev's)."""

    weights: np.ndarray
    reference: np.ndarray
    is_sum: Static[bool]


class _Budget(NamedTuple):
    # The problem itself, or the same on fewer rows.
    problem: CheckedProblem
    evaluations: int
    pairs: int
    compiles_quickly: bool
    is_affordable: bool


def _budget(
    problem: CheckedProblem, width: int, size: int, lane_steps: float, resources: Resources
) -> _Budget:
    """For `width` descents at once, each in `size` variables."""
    cost, rows = problem.cost(CheckedProblem.training_losses), sum(problem.rows)
    seconds = speed_of().seconds(cost, width)
    batches_in_all, entries = problem.batches_per_evaluation, width * (cost.entries + size)
    # A step of the run may compute just one of the objectives.
    run = lane_steps / batches_in_all * seconds / width / problem.objectives.count
    allowed = max(ALLOWANCE, SHARE_OF_RUN * run)
    pairs = int(np.clip(NUMBERS_IN_PAIRS // (width * size), *PAIRS))
    # The two-loop recursion makes 8 passes for each pair, and the rest of a step about 40.
    on_host = PER_CALL + PER_HOST_PASS * width * size * (8 * pairs + 40)

    # Values that are added up in batches hold only one of those.
    held = BYTES_PER_ENTRY * entries * min(1, problem.mean_rows / max(1, *problem.rows) or 1)
    room, most = (max(LEAST_BYTES, limit) for limit in (resources.budget, resources.limit))
    thinning, too_much = 1, max(WANTED * seconds / allowed, held / room)
    # Batches that hold row numbers cannot be thinned.
    if too_much > 1 and rows and not problem.is_in_order:
        # The other half of the allowance is for judging the result on all rows.
        thinning = min(2 ** math.ceil(math.log2(2 * too_much)), int(batches_in_all))
    if thinning > 1:
        parts = zip(problem.rows, problem.sizes, strict=True)
        counts = [n // min(thinning, n // batch) if batch else 0 for n, batch in parts]
        data = batches.subsample(problem.data, counts, lambda: np.random.default_rng(0))
        problem, allowed = dataclasses.replace(problem, data=data), allowed / 2
    evaluations = int(np.clip(allowed / (seconds / thinning + on_host), FEWEST, MOST))
    is_quick = FEWEST * seconds / thinning <= max(MOST_SECONDS, LARGEST_SHARE * run)
    fits = min(held, BYTES_PER_ENTRY * entries / thinning) <= most
    return _Budget(problem, evaluations, pairs, entries < FEW_ENTRIES, is_quick and fits)


class Descents:
    def __init__(
        self, problem: CheckedProblem, solver: Solver, width: int, lane_steps: float,
        resources: Resources,
    ) -> None:  # fmt: skip
        """So many lanes will descend at once; the run took `lane_steps`."""
        problem = dataclasses.replace(problem, objectives=problem.objectives.as_written())
        self.problem, shapes = problem, problem.shapes()
        # Without the optimiser, so that a new one compiles nothing here.
        self.solver = solver.without_steps()
        trainable = Setup.of(problem, self.solver, shapes).partition.trainable
        self.layout = layout = Layout.of(problem, trainable.leaves)
        self.width, self.dtype, self.resources = width, layout.dtype, resources
        ones = np.ones((width, problem.objectives.count), self.dtype)
        self._any_goal = Scalarisation(ones, ones, Static(solver.method.follows_weights))
        self.budget = _budget(problem, width, layout.size, lane_steps, resources)

    @functools.cached_property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """The bounds in the parameters' own dtypes, as the solver clips to them."""
        problem, shapes = self.problem, self.problem.shapes()
        bounds = problem.bounds and jax.tree.map(_rounded, problem.bounds, (shapes, shapes))
        return self.layout.host_bounds(dataclasses.replace(problem, bounds=bounds))

    @property
    def show_each_step(self) -> bool:
        """Otherwise a trajectory has only the losses at its two ends."""
        return self.budget.problem is self.problem and not self.problem.is_noisy

    def prepare(self) -> None:
        """Starts compiling their program."""
        if not self.budget.is_affordable:
            return
        lanes = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct((self.width, *x.shape), x.dtype), self.problem.shapes()
        )
        carried = jax.eval_shape(self.layout.carried, lanes)
        x = jax.ShapeDtypeStruct((self.width, self.layout.size), self.dtype)
        fixed = self.budget.problem, self.solver, carried, self._any_goal
        self._program.prepare(*fixed, x, np.int32(0))

    @property
    def _program(self) -> compiled[tuple[jax.Array, ...]]:
        options = QUICK_COMPILING if self.budget.compiles_quickly else LIGHT_COMPILING
        return compiled(_evaluate, on_cpu(options))

    def _evaluator(self, params: Params, goals: Scalarisation) -> Callable[..., Iterates]:
        carried = jax.device_put(self.layout.carried(params))
        weights, reference = (array.astype(self.dtype) for array in goals[:2])
        given = Scalarisation(weights, reference, goals.is_sum)
        program, fixed = self._program, (self.budget.problem, self.solver, carried, given)

        def evaluate(x: np.ndarray, seed: int = FITTED_SEED) -> Iterates:
            *found, is_projected = program(*fixed, x.astype(self.dtype), np.int32(seed))
            x, losses, value, gradient = (np.asarray(array).astype(float) for array in found)
            gradient = np.where(np.isfinite(gradient), gradient, 0)
            return Iterates(x, losses, value, gradient, np.asarray(is_projected))

        return evaluate

    def losses_at(self, params: Params) -> np.ndarray:
        """Roughly, if the descents use only some of the rows."""
        if not self.budget.is_affordable:
            return self._on_all_rows(take(params, slice(1)), CheckedProblem.losses)
        return self._evaluator(params, self._any_goal)(self.layout.host_vector(params), 0).losses

    def run(
        self, params: Params, losses: np.ndarray, goals: Scalarisation, precision: float
    ) -> Trajectory:
        """Its losses are on all rows, and owe nothing to one draw of the noise."""
        evaluate = self._evaluator(params, goals)
        rounding = precision * (goals.weights * np.abs(losses)).sum(axis=1)
        x = self.layout.host_vector(params).astype(float)
        path = descend(evaluate, x, self.box, self.budget.evaluations, self.budget.pairs, rounding)
        if self.budget.problem is not self.problem:
            moved = self.layout.params(path.last.x, self.layout.carried(params))
            found = self._on_all_rows(moved)
            if self.problem.reported is not None:
                found += losses - self._on_all_rows(params)
        elif self.problem.is_noisy:
            ends = [(evaluate(x, seed), evaluate(path.last.x, seed)) for seed in OTHER_SEEDS]
            worst = np.argmax([last.value - first.value for first, last in ends], axis=0)
            changes = np.array([last.losses - first.losses for first, last in ends])
            found = losses + changes[worst, np.arange(len(x))]
        else:
            return path
        return path._replace(losses=np.array([losses, found, found]))

    def _on_all_rows(
        self, params: Params, measure: evaluation.Measure = CheckedProblem.training_losses
    ) -> np.ndarray:
        found = evaluation.evaluate(self.problem, params, measure, budget=self.resources.budget)
        return found.astype(float)


def _rounded(bound: Array, like: Array) -> np.ndarray:
    return np.asarray(bound, None if is_key(like) else like.dtype)


@exact_products()
def _evaluate(
    problem: CheckedProblem, solver: Solver, carried: Carried, goals: Scalarisation,
    x: jax.Array, seed: jax.Array,
) -> tuple[jax.Array, ...]:  # fmt: skip
    setup = Setup.of(problem, solver, problem.shapes())
    layout = Layout.of(problem, setup.partition.trainable.leaves)

    def of_lane(carried: Carried, x: jax.Array, goal: Scalarisation) -> tuple[jax.Array, ...]:
        def value_at(x: jax.Array) -> tuple[jax.Array, jax.Array]:
            losses = problem.training_losses(layout.params(x, carried), seed)
            terms = goal.weights * (losses.astype(x.dtype) - goal.reference)
            if goal.is_sum.value:
                return terms.sum(), losses
            counted = jnp.where(goal.weights > 0, terms, -np.inf)
            return TEMPERATURE * jax.nn.logsumexp(counted / TEMPERATURE), losses

        asked = layout.params(x, carried)
        inside = layout.vector(setup.constrained(asked))
        (value, losses), gradient = jax.value_and_grad(value_at, has_aux=True)(inside)
        is_projected = jnp.bool_(False)
        if solver.method.projection is not None:
            clipped = layout.vector(setup.clipped(asked, asked))
            is_projected = jnp.abs(inside - clipped).max() > 1e-6 * jnp.abs(clipped).max()
        return inside, losses, value, gradient, is_projected

    try:
        return jax.vmap(of_lane)(carried, x, goals)
    except NotImplementedError:
        # What JAX raises for an operation that cannot be mapped.
        return jax.lax.map(lambda row: of_lane(*row), (carried, x, goals))
