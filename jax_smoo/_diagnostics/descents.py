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
PER_CALL = 6e-4
PER_HOST_PASS = 1e-9
# A descent may take so many seconds, or this share of the run's time if that is more.
ALLOWANCE = 0.07
SHARE_OF_RUN = 0.04
# Its evaluations. If fewer than `WANTED` fit, it uses only some of the rows.
FEWEST = 8
WANTED = 10
MOST = 400
# The pairs that L-BFGS remembers: as many as hold so many numbers, within this range.
NUMBERS_IN_PAIRS = 2**22
PAIRS = (3, 12)
# No lane descends if the fewest evaluations would take more seconds and a larger share of the run.
MOST_SECONDS = 2.0
LARGEST_SHARE = 0.05
# With fewer entries in its arrays, a program takes longer to optimise than that saves.
FEW_ENTRIES = 6000
# An entry and its derivative take so many bytes. Descents may hold LEAST_BYTES under any budget.
BYTES_PER_ENTRY = 8
LEAST_BYTES = 2**26
# Of the smooth maximum, in units of the front's extent.
TEMPERATURE = 0.01
# The noise that a descent sees, and noise that it was not fitted to. Reported values use 0.
FITTED_SEED = 1
OTHER_SEEDS = (0, 2, 3, 4)


class Scalarisation(NamedTuple):
    """The sum of `weights * (losses - reference)`, or else its smooth maximum (Chebyshev's)."""

    weights: np.ndarray
    reference: np.ndarray
    is_sum: Static[bool]
    # Under limits, the terms that are added up before the maximum is taken.
    is_added: np.ndarray | None = None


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
    """Returns what `width` descents at once may do, each in `size` variables."""
    cost = problem.cost(CheckedProblem.training_losses)
    rows = sum(problem.rows)
    seconds = speed_of().seconds(cost, width)
    batches_in_all = problem.batches_per_evaluation
    # A step of the run may compute just one of the objectives.
    run_seconds = lane_steps / batches_in_all * seconds / width / problem.objectives.count
    allowed = max(ALLOWANCE, SHARE_OF_RUN * run_seconds)

    pairs = int(np.clip(NUMBERS_IN_PAIRS // (width * size), *PAIRS))
    # The two-loop recursion makes 8 passes for each pair, and the rest of a step about 40.
    host_seconds = PER_CALL + PER_HOST_PASS * width * size * (8 * pairs + 40)

    entries = width * (cost.entries + size)
    # Values that are added up in batches hold only one of those.
    share_held = problem.mean_rows / max(1, *problem.rows) or 1
    held = BYTES_PER_ENTRY * entries * min(1, share_held)
    room = max(LEAST_BYTES, resources.budget)
    most_bytes = max(LEAST_BYTES, resources.limit)

    thinning = 1
    excess = max(WANTED * seconds / allowed, held / room)
    # Batches that hold row numbers cannot be thinned.
    if excess > 1 and rows and not problem.is_in_order:
        # The other half of the allowance is for judging the result on all rows.
        power_of_two = 2 ** math.ceil(math.log2(2 * excess))
        thinning = min(power_of_two, int(batches_in_all))
    if thinning > 1:
        problem = _thinned(problem, thinning)
        allowed = allowed / 2

    affordable = allowed / (seconds / thinning + host_seconds)
    is_quick = FEWEST * seconds / thinning <= max(MOST_SECONDS, LARGEST_SHARE * run_seconds)
    fits = min(held, BYTES_PER_ENTRY * entries / thinning) <= most_bytes
    return _Budget(
        problem=problem,
        evaluations=int(np.clip(affordable, FEWEST, MOST)),
        pairs=pairs,
        compiles_quickly=entries < FEW_ENTRIES,
        is_affordable=is_quick and fits,
    )


def _thinned(problem: CheckedProblem, thinning: int) -> CheckedProblem:
    """Returns the problem on one row in `thinning`, with at least a batch of each data set."""
    counts = [
        rows // min(thinning, rows // batch) if batch else 0
        for rows, batch in zip(problem.rows, problem.sizes, strict=True)
    ]
    data = batches.subsample(problem.data, counts, lambda: np.random.default_rng(0))
    return dataclasses.replace(problem, data=data)


class Descents:
    """Runs L-BFGS from `width` lanes at once, within a budget that the run's `lane_steps` set."""

    def __init__(
        self,
        problem: CheckedProblem,
        solver: Solver,
        width: int,
        lane_steps: float,
        resources: Resources,
    ) -> None:
        problem = dataclasses.replace(problem, objectives=problem.objectives.as_written())
        self.problem = problem
        self.width = width
        self.resources = resources
        shapes = problem.shapes()

        # Without the optimiser, so that a new one compiles nothing here.
        self.solver = solver.without_steps()
        trainable = Setup.of(problem, self.solver, shapes).partition.trainable
        self.layout = Layout.of(problem, trainable.leaves)
        self.dtype = self.layout.dtype

        ones = np.ones((width, problem.objectives.count), self.dtype)
        is_sum = Static(solver.method.follows_weights)
        is_added = ones > 0 if solver.method.direction.has_limits else None
        self._any_goal = Scalarisation(ones, ones, is_sum, is_added)
        self.budget = _budget(problem, width, self.layout.size, lane_steps, resources)

    @functools.cached_property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """The bounds in the parameters' own dtypes, as the solver clips to them."""
        shapes = self.problem.shapes()
        bounds = self.problem.bounds
        if bounds:
            bounds = jax.tree.map(_rounded, bounds, (shapes, shapes))
        return self.layout.host_bounds(dataclasses.replace(self.problem, bounds=bounds))

    @property
    def show_each_step(self) -> bool:
        """Whether a trajectory has the losses after each step, and not only at its two ends."""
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
        fixed = (self.budget.problem, self.solver, carried, self._any_goal)
        self._program.prepare(*fixed, x, np.int32(0))

    @property
    def _program(self) -> compiled[tuple[jax.Array, ...]]:
        options = QUICK_COMPILING if self.budget.compiles_quickly else LIGHT_COMPILING
        return compiled(_evaluate, on_cpu(options))

    def _evaluator(self, params: Params, goals: Scalarisation) -> Callable[..., Iterates]:
        """Returns a function that evaluates `goals` at points of shape (width, variables).

        All that a descent does not move is taken from the lanes' `params`.
        """
        carried = jax.device_put(self.layout.carried(params))
        given = goals._replace(
            weights=goals.weights.astype(self.dtype), reference=goals.reference.astype(self.dtype)
        )
        program = self._program
        fixed = (self.budget.problem, self.solver, carried, given)

        def evaluate(x: np.ndarray, seed: int = FITTED_SEED) -> Iterates:
            *found, is_projected = program(*fixed, x.astype(self.dtype), np.int32(seed))
            x, losses, value, gradient = (np.asarray(array).astype(float) for array in found)
            gradient = np.where(np.isfinite(gradient), gradient, 0)
            return Iterates(x, losses, value, gradient, np.asarray(is_projected))

        return evaluate

    def losses_at(self, params: Params) -> np.ndarray:
        """Returns the lanes' losses (width, q); roughly, if the descents use only some rows.

        If no descent is affordable, it returns those of the first lane alone.
        """
        if not self.budget.is_affordable:
            return self._on_all_rows(take(params, slice(1)), CheckedProblem.losses)
        evaluate = self._evaluator(params, self._any_goal)
        return evaluate(self.layout.host_vector(params), seed=0).losses

    def run(
        self, params: Params, losses: np.ndarray, goals: Scalarisation, precision: float
    ) -> Trajectory:
        """Returns the trajectory down `goals` from `params`, whose `losses` have shape (width, q).

        Its losses are on all rows, and owe nothing to one draw of the noise.
        """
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
            found = losses + _worst_change(evaluate, x, path.last.x)
        else:
            return path
        return path._replace(losses=np.array([losses, found, found]))

    def _on_all_rows(
        self, params: Params, measure: evaluation.Measure = CheckedProblem.training_losses
    ) -> np.ndarray:
        found = evaluation.evaluate(self.problem, params, measure, budget=self.resources.budget)
        return found.astype(float)


def _worst_change(
    evaluate: Callable[..., Iterates], start: np.ndarray, end: np.ndarray
) -> np.ndarray:
    """Returns the change in the losses (width, q), under the noise that favours each lane least."""
    ends = [(evaluate(start, seed), evaluate(end, seed)) for seed in OTHER_SEEDS]
    worst = np.argmax([last.value - first.value for first, last in ends], axis=0)
    changes = np.array([last.losses - first.losses for first, last in ends])
    return changes[worst, np.arange(len(start))]


def _rounded(bound: Array, like: Array) -> np.ndarray:
    return np.asarray(bound, None if is_key(like) else like.dtype)


@exact_products()
def _evaluate(
    problem: CheckedProblem,
    solver: Solver,
    carried: Carried,
    goals: Scalarisation,
    x: jax.Array,
    seed: jax.Array,
) -> tuple[jax.Array, ...]:
    """Returns the fields of `Iterates` at the points `x` (width, variables), once constrained."""
    setup = Setup.of(problem, solver, problem.shapes())
    layout = Layout.of(problem, setup.partition.trainable.leaves)

    def of_lane(carried: Carried, x: jax.Array, goal: Scalarisation) -> tuple[jax.Array, ...]:
        def value_at(x: jax.Array) -> tuple[jax.Array, jax.Array]:
            losses = problem.training_losses(layout.params(x, carried), seed)
            terms = goal.weights * (losses.astype(x.dtype) - goal.reference)
            if goal.is_sum.value:
                return terms.sum(), losses
            if goal.is_added is not None:
                terms = jnp.where(goal.is_added, terms.sum(where=goal.is_added), terms)
            counted = jnp.where(goal.weights > 0, terms, -np.inf)
            return TEMPERATURE * jax.nn.logsumexp(counted / TEMPERATURE), losses

        asked = layout.params(x, carried)
        allowed = setup.constrained(asked)
        if solver.method.projection is not None:
            # From afar, a projection's rounding can leave the point well outside the set.
            allowed = setup.constrained(allowed)
        inside = layout.vector(allowed)
        (value, losses), gradient = jax.value_and_grad(value_at, has_aux=True)(inside)

        is_projected = jnp.bool_(False)
        if solver.method.projection is not None:
            clipped = layout.vector(setup.clipped(asked, frozen=asked))
            is_projected = jnp.abs(inside - clipped).max() > 1e-6 * jnp.abs(clipped).max()
        return inside, losses, value, gradient, is_projected

    try:
        return jax.vmap(of_lane)(carried, x, goals)
    except NotImplementedError:
        # What JAX raises for an operation that cannot be mapped.
        return jax.lax.map(lambda row: of_lane(*row), (carried, x, goals))
