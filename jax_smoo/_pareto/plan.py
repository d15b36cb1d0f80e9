"""Choosing the local solver by the problem, and how many steps the search can afford.

The cost of a step is read off the traced objectives and never off a clock, so that a key gives the
same front on a busy machine. It is in the units of `Cost.work`, about a nanosecond of a CPU core.
"""

import dataclasses
import math

import numpy as np

from jax_smoo._compiling.cost import Cost, total
from jax_smoo._pareto.solvers.adam import Adam, NoisyAdam
from jax_smoo._pareto.solvers.interface import Context, LocalSolver, Stage
from jax_smoo._pareto.solvers.quasi_newton import BFGS, LBFGS, PAIRS
from jax_smoo._problem.batches import subsample
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.evaluation import all_rows_fit

# What a stage aims to spend at an effort of 1, for each CPU core that its device is worth. What its
# rounds leave is for filling and polishing.
BUDGET = 12e9
FOR_ROUNDS = 0.75
FOR_POLISHING = 0.1
# A search that cannot end within so many budgets, which are five minutes, says so.
TOO_LONG = 25
# The dearest step at which a search also looks for other valleys.
CHEAP = 4e4
# A step this small is a formula. Much more work than this for each parameter comes from data.
FORMULA = 1500
WORK_PER_PARAMETER = 20
# The multiplications in a product with a matrix of 15 by 15.
MATRIX = 225
# With more operations, optimising a formula's machine code takes longer than all of its steps.
LONG_FORMULA = 110
# Minibatches grow until the budget holds this many steps: a loss that is no mean over rows is
# biased on small ones.
NOISY_STEPS = 50_000
# Quasi-Newton steps on all rows are cheap enough if the budget holds this many, over all lanes.
ENOUGH_STEPS = 7000
# A sample of the rows stands in for all of them if it has this many for each parameter.
ROWS_PER_PARAMETER = 100
# The most parameters for BFGS, for BFGS where its matrix is cheap beside a step, and for L-BFGS.
DENSE_ALWAYS = 100
DENSE_AT_MOST = 1000
LIMITED_AT_MOST = 100_000
# The work of a step itself for each parameter: of Adam, of noisy Adam, and of a line search.
ADAM_WORK = 10
NOISY_WORK = 20
LINE_SEARCH_WORK = 30

# Lanes come in multiples of this, each of which serves so many objectives.
LANES = 16
OBJECTIVES_PER_MULTIPLE = 4
# Lanes and the share of restarts, for a short formula and for any other. With a short one the
# host's share of a round is the larger, so lanes that explore are nearly free.
SHORT_FORMULA_LANES = (256, 0.6)
OTHER_FORMULA_LANES = (128, 0.35)
# Quasi-Newton rounds get MANY_LANES if the budget holds PLENTY_OF_STEPS, and this share of
# restarts if steps are cheap.
MANY_LANES = 64
PLENTY_OF_STEPS = 2e5
QUASI_NEWTON_EXPLORING = 0.25

# Steps in a round. Many short rounds steer better than a few long ones; only the last are long.
ADAM_STEPS = 42
ADAM_LAST_STEPS = 200
QUASI_NEWTON_STEPS = 48
# The least that polish a point, without constraints and with them, as meeting those takes steps.
LEAST_STEPS = 8
LEAST_CONSTRAINED_STEPS = 20
# Steps that finish a point on all rows, and the more that it needs for having seen only some.
FINISHING_STEPS = 16
SETTLING_IN_STEPS = 4
# Noisy rounds are as long as lets the budget hold so many, within this range, for the noise to
# average out. The last rounds only average, and are so many times shorter.
NOISY_ROUNDS_PLANNED = 16
NOISY_ROUND_STEPS = (200, 1000)
NOISY_LAST_SHORTER = 4

# The least rounds that the budget grants, and the most, at an effort of 1.
ADAM_ROUNDS = (12, 40)
QUASI_NEWTON_ROUNDS = (6, 60)
NOISY_ROUNDS = (6, 40)
# Quasi-Newton rounds before the search may stop: with restarts, which need luck, and without.
EXPLORING_ROUNDS = 10
DESCENDING_ROUNDS = 4
# A penalty cannot meet MANY_EQUALITIES, so those go straight to a solver for constraints. It is
# unreliable with SEVERAL_EQUALITIES, where that solver follows whatever the evidence.
MANY_EQUALITIES = 20
SEVERAL_EQUALITIES = 3
# It also follows with MANY_CONSTRAINTS, where a penalty ends a little behind, if the budget holds
# so many of its iterations on dense matrices.
MANY_CONSTRAINTS = 20
USUAL_ITERATIONS = 500
# Such a solver gets so many subproblems in a round for each ordered pair of objectives, so many
# iterations for each, and this range of rounds.
SOLVES_PER_PAIR = 2
SOLVER_ITERATIONS = 100
SOLVER_ROUNDS = (3, 10)
# A pass in forward mode is worth this share of a gradient, and each parameter takes one.
FORWARD_PASS = 0.5


def stages(problem: CheckedProblem, context: Context, points: int, effort: float) -> list[Stage]:
    """Returns the stages of a search. Each goes on from the archive of those before it."""
    planner = _Planner(
        parameters=len(context.region.low),
        points=points,
        effort=effort,
        cores=context.resources.speed.cores,
    )
    if problem.constraints is None or problem.is_noisy or context.projection is not None:
        return _own_steps(problem, context, planner)

    solver = planner.constrained(dataclasses.replace(problem, sizes=problem.rows))
    if problem.is_equality.sum() >= MANY_EQUALITIES:
        return [solver]
    own = _own_steps(problem, context, planner)
    if own[0].solver is NoisyAdam:
        return own

    # Rounding knows nothing of constraints, so whole numbers always get the solver too.
    if _has_many_constraints(problem, solver, planner) or problem.integer is not None:
        without_fallbacks = [stage for stage in own if not stage.is_fallback]
        return [*without_fallbacks, solver]
    return [*own, dataclasses.replace(solver, is_fallback=True)]


def too_long(stage: Stage, effort: float, cores: float) -> str | None:
    """Returns a warning if even the shortest search is far over the budget."""
    steps = stage.lanes * stage.steps * min(stage.least_rounds, stage.most_rounds)
    work = steps * stage.work / cores
    if stage.is_serial or work < TOO_LONG * max(1, effort) * BUDGET:
        return None

    minutes = work / 60e9
    device = "one CPU core" if cores == 1 else "an accelerator"
    time = f"{minutes:.0f} minutes" if minutes < 120 else f"{minutes / 60:,.0f} hours"
    if stage.problem.constraints is None:
        instead = (
            "Use smoo.sweep with smoo.weighted_sum and a few weights, which takes only the steps "
            "that you give it. To go on here,"
        )
    else:
        instead = "To spend less,"
    return (
        f"pareto will take {steps:,} gradient steps or more, which at this size are roughly "
        f"{time} of {device}. {instead} set a time limit with callback=; Ctrl-C also returns "
        f"the front so far."
    )


def _has_many_constraints(problem: CheckedProblem, solver: Stage, planner: "_Planner") -> bool:
    """Returns whether the constraints call for `solver`, however well a penalty seems to do."""
    size = planner.parameters
    constraints = len(problem.is_equality)
    iteration_work = solver.work * min(size, constraints) + size**2 * (size + constraints) / 4
    is_cheap = USUAL_ITERATIONS * iteration_work < planner.effort * BUDGET
    equalities = problem.is_equality.sum()
    return bool(equalities >= SEVERAL_EQUALITIES or (constraints >= MANY_CONSTRAINTS and is_cheap))


def _own_steps(problem: CheckedProblem, context: Context, planner: "_Planner") -> list[Stage]:
    """Returns stages of gradient steps, which meet any constraints by a penalty."""
    size = planner.parameters
    rows = problem.rows
    needs_adam = problem.is_noisy or size > LIMITED_AT_MOST or context.validation is not None
    if needs_adam or not all_rows_fit(problem, context.resources):
        return [planner.noisy_adam(problem, share=1.0)]

    whole = dataclasses.replace(problem, sizes=rows)
    cost = whole.cost()
    if not whole.is_reversible():
        cost = total([cost], math.ceil(FORWARD_PASS * size))
    where = " on all rows" if any(rows) else ""
    exact = planner.quasi_newton(whole, cost.work, share=1.0, where=where)
    if _suits_many_starts(problem, context, cost, size):
        return [planner.adam(whole, cost), dataclasses.replace(exact, is_fallback=True)]

    affordable = planner.budget / exact.work
    # Adam's long steps do not catch on a kink, as those of L-BFGS do.
    for_kinks = dataclasses.replace(planner.noisy_adam(whole, share=0.5), is_for_kinks=True)
    # Only a batch size tells that the objectives make sense on some of the rows.
    if affordable >= ENOUGH_STEPS or problem.sizes == rows:
        return [exact, for_kinks]

    # A search on fewer rows gets half of the budget, and then a few steps on all rows finish it.
    steps_per_point = int(affordable / planner.points)
    last = _finishing(exact, steps_per_point)
    row_share = affordable / ENOUGH_STEPS / 2
    if row_share * max(rows) >= ROWS_PER_PARAMETER * size:
        sample = _sampled(problem, row_share, context.rng)
        where = f" on {max(sample.sizes):,} rows"
        first = planner.quasi_newton(sample, cost.work * row_share, share=0.5, where=where)
        return [dataclasses.replace(first, is_sampled=True), last, for_kinks]
    if steps_per_point >= FINISHING_STEPS:
        return [planner.noisy_adam(problem, share=0.5), last, for_kinks]
    return [planner.noisy_adam(problem, share=1.0)]


def _suits_many_starts(problem: CheckedProblem, context: Context, cost: Cost, size: int) -> bool:
    """Returns whether the problem is a small formula in a box, for Adam from many starts."""
    is_boxed = context.region.is_bounded.all() and context.projection is None
    is_small = cost.work < min(CHEAP, FORMULA + WORK_PER_PARAMETER * size)
    # Equalities and matrices tie the parameters together, and Adam moves each one by itself.
    is_coupled = problem.is_equality.any() or cost.multiplications >= MATRIX
    return bool(is_boxed and is_small and not any(problem.rows) and not is_coupled)


def _finishing(exact: Stage, affordable_steps: int) -> Stage:
    """Returns `exact` without rounds, so that it only polishes what was found on fewer rows."""
    least = _least_steps(exact.problem) + SETTLING_IN_STEPS
    steps = max(least, min(FINISHING_STEPS, affordable_steps))
    return dataclasses.replace(exact, least_rounds=0, most_rounds=0, last_steps=steps)


def _constrained_solver(
    stage: Stage, context: Context, previous: LocalSolver | None
) -> LocalSolver:
    from jax_smoo._pareto.constrained.solver import ConstrainedSolver  # SciPy is slow to import.

    return ConstrainedSolver(stage, context, previous)


def _least_steps(problem: CheckedProblem) -> int:
    return LEAST_STEPS if problem.constraints is None else LEAST_CONSTRAINED_STEPS


def _sampled(problem: CheckedProblem, share: float, rng: np.random.Generator) -> CheckedProblem:
    """Returns the problem on a random `share` of its rows, and on one batch at least."""
    pairs = zip(problem.rows, problem.sizes, strict=True)
    sizes = tuple(max(size, math.ceil(share * rows)) for rows, size in pairs)
    data = subsample(problem.data, sizes, lambda: rng)
    return dataclasses.replace(problem, data=data, sizes=sizes)


@dataclasses.dataclass(frozen=True)
class _Planner:
    """Sizes each kind of stage. A `share` is the part of the budget that the stage may spend."""

    parameters: int
    points: int
    effort: float
    cores: float

    @property
    def budget(self) -> float:
        return self.effort * self.cores * BUDGET

    def adam(self, problem: CheckedProblem, cost: Cost) -> Stage:
        work = cost.work + ADAM_WORK * self.parameters
        is_long = cost.operations > LONG_FORMULA
        is_short = work < FORMULA and not is_long
        lanes, exploring = SHORT_FORMULA_LANES if is_short else OTHER_FORMULA_LANES
        least, most = ADAM_ROUNDS
        return Stage(
            problem=problem,
            solver=Adam,
            description="Adam steps from many starts",
            work=work,
            lanes=self._lanes(problem, lanes),
            steps=ADAM_STEPS,
            last_steps=ADAM_LAST_STEPS,
            least_rounds=self._scaled(least),
            most_rounds=self._scaled(most),
            exploring=exploring,
            compiles_quickly=is_long,
        )

    def quasi_newton(self, problem: CheckedProblem, work: float, share: float, where: str) -> Stage:
        """Returns a stage of BFGS or L-BFGS. `work` is a gradient's, and `where` names the rows."""
        size = self.parameters
        is_cheap = work < CHEAP
        is_dense = size <= DENSE_ALWAYS or (size <= DENSE_AT_MOST and size**2 <= 2 * work)
        solver, name = (BFGS, "BFGS") if is_dense else (LBFGS, "L-BFGS")
        vectors = size if is_dense else 2 * PAIRS
        work += 2 * size * vectors + LINE_SEARCH_WORK * size

        affordable = share * self.budget / work
        steps = QUASI_NEWTON_STEPS
        lanes = self._lanes(problem, MANY_LANES if affordable > PLENTY_OF_STEPS else LANES)
        steps_per_point = FOR_POLISHING * affordable / self.points
        last_steps = int(np.clip(steps_per_point, _least_steps(problem), steps))
        return Stage(
            problem=problem,
            solver=solver,
            description=f"{name} steps{where}",
            work=work,
            lanes=lanes,
            steps=steps,
            last_steps=last_steps,
            least_rounds=self._scaled(EXPLORING_ROUNDS if is_cheap else DESCENDING_ROUNDS),
            most_rounds=self._afforded(affordable / lanes / steps, *QUASI_NEWTON_ROUNDS),
            exploring=QUASI_NEWTON_EXPLORING if is_cheap else 0.0,
        )

    def noisy_adam(self, problem: CheckedProblem, share: float) -> Stage:
        """Returns a stage of Adam on minibatches, which grow as far as the budget allows."""
        gradient_work = problem.cost().work
        own_work = NOISY_WORK * self.parameters
        budget = share * self.budget
        has_rows = any(problem.rows)

        growth = max(1, (budget / NOISY_STEPS - own_work) / gradient_work)
        pairs = zip(problem.rows, problem.sizes, strict=True)
        sizes = tuple(min(rows, int(growth * size)) for rows, size in pairs)
        # Each round ends with the values on all rows, which take about a third of a gradient.
        evaluating = gradient_work * problem.batches_per_evaluation / 3
        grown_by = sum(sizes) / sum(problem.sizes) if has_rows else 1
        work = own_work + gradient_work * grown_by

        lanes = self._lanes(problem, LANES)
        planned_steps = budget / work / lanes / NOISY_ROUNDS_PLANNED
        steps = int(np.clip(planned_steps, *NOISY_ROUND_STEPS))
        rounds = budget / lanes / (steps * work + evaluating)
        where = f" on batches of {max(sizes):,} rows" if has_rows else ""
        return Stage(
            problem=dataclasses.replace(problem, sizes=sizes),
            solver=NoisyAdam,
            description=f"Adam steps{where}",
            work=work,
            lanes=lanes,
            steps=steps,
            last_steps=steps // NOISY_LAST_SHORTER,
            least_rounds=self._scaled(NOISY_ROUNDS[0]),
            most_rounds=self._afforded(rounds, *NOISY_ROUNDS),
        )

    def constrained(self, problem: CheckedProblem) -> Stage:
        steps = math.ceil(self.effort * SOLVER_ITERATIONS)
        least, most = SOLVER_ROUNDS
        return Stage(
            problem=problem,
            solver=_constrained_solver,
            description="a solver for constraints",
            work=problem.cost().work,
            lanes=SOLVES_PER_PAIR * problem.objectives.count**2,
            steps=steps,
            last_steps=steps,
            least_rounds=least,
            most_rounds=max(least, self._scaled(most)),
            is_serial=True,
        )

    def _lanes(self, problem: CheckedProblem, least: int) -> int:
        multiples = math.ceil(problem.objectives.count / OBJECTIVES_PER_MULTIPLE)
        return max(least, LANES * multiples)

    def _afforded(self, rounds: float, least: int, most: int) -> int:
        return int(np.clip(FOR_ROUNDS * rounds, self._scaled(least), self._scaled(most)))

    def _scaled(self, rounds: int) -> int:
        """Returns `rounds` times the effort, and at least the two that settling compares."""
        return max(2, round(self.effort * rounds))
