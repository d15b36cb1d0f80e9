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
BUDGET, FOR_ROUNDS, FOR_POLISHING = 12e9, 0.75, 0.1
# A search that cannot end within so many budgets, which are five minutes, says so.
TOO_LONG = 25
# The dearest step at which a search also looks for other valleys.
CHEAP = 4e4
# A step this small is a formula. Much more work than this for each parameter comes from data.
FORMULA, WORK_PER_PARAMETER = 1500, 20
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
DENSE_ALWAYS, DENSE_AT_MOST, LIMITED_AT_MOST = 100, 1000, 100_000
# The work of a step itself for each parameter: of Adam, of noisy Adam, and of a line search.
ADAM_WORK, NOISY_WORK, LINE_SEARCH_WORK = 10, 20, 30

# Lanes come in multiples of this, each of which serves so many objectives.
LANES, OBJECTIVES_PER_MULTIPLE = 16, 4
# Lanes and the share of restarts, for a short formula and for any other. With a short one the
# host's share of a round is the larger, so lanes that explore are nearly free.
SHORT_FORMULA_LANES, OTHER_FORMULA_LANES = (256, 0.6), (128, 0.35)
# Quasi-Newton rounds get MANY_LANES if the budget holds PLENTY_OF_STEPS, and this share of
# restarts if steps are cheap.
MANY_LANES, PLENTY_OF_STEPS, QUASI_NEWTON_EXPLORING = 64, 2e5, 0.25

# Steps in a round. Many short rounds steer better than a few long ones; only the last are long.
ADAM_STEPS, ADAM_LAST_STEPS, QUASI_NEWTON_STEPS = 42, 200, 48
# The least that polish a point, without constraints and with them, as meeting those takes steps.
LEAST_STEPS, LEAST_CONSTRAINED_STEPS = 8, 20
# Steps that finish a point on all rows, and the more that it needs for having seen only some.
FINISHING_STEPS, SETTLING_IN_STEPS = 16, 4
# Noisy rounds are as long as lets the budget hold so many, within this range, for the noise to
# average out. The last rounds only average, and are so many times shorter.
NOISY_ROUNDS_PLANNED, NOISY_ROUND_STEPS, NOISY_LAST_SHORTER = 16, (200, 1000), 4

# The least rounds that the budget grants, and the most, at an effort of 1.
ADAM_ROUNDS, QUASI_NEWTON_ROUNDS, NOISY_ROUNDS = (12, 40), (6, 60), (6, 40)
# Quasi-Newton rounds before the search may stop: with restarts, which need luck, and without.
EXPLORING_ROUNDS, DESCENDING_ROUNDS = 10, 4
# A penalty cannot meet MANY_EQUALITIES, so those go straight to a solver for constraints. It is
# unreliable with SEVERAL_EQUALITIES, where that solver follows whatever the evidence.
MANY_EQUALITIES, SEVERAL_EQUALITIES = 20, 3
# It also follows with MANY_CONSTRAINTS, where a penalty ends a little behind, if the budget holds
# so many of its iterations on dense matrices.
MANY_CONSTRAINTS, USUAL_ITERATIONS = 20, 500
# Such a solver gets so many subproblems in a round for each ordered pair of objectives, so many
# iterations for each, and this range of rounds.
SOLVES_PER_PAIR, SOLVER_ITERATIONS, SOLVER_ROUNDS = 2, 100, (3, 10)
# A pass in forward mode is worth this share of a gradient, and each parameter takes one.
FORWARD_PASS = 0.5


def stages(problem: CheckedProblem, context: Context, points: int, effort: float) -> list[Stage]:
    """Each stage goes on from the archive of those before it."""
    size, equalities = len(context.region.low), problem.is_equality.sum()
    planner = _Planner(size, points, effort, context.resources.speed.cores)
    if problem.constraints is None or problem.is_noisy or context.projection is not None:
        return _own_steps(problem, context, planner)
    solver = planner.constrained(dataclasses.replace(problem, sizes=problem.rows))
    if equalities >= MANY_EQUALITIES:
        return [solver]
    own = _own_steps(problem, context, planner)
    if own[0].solver is NoisyAdam:
        return own
    constraints = len(problem.is_equality)
    iteration = solver.work * min(size, constraints) + size**2 * (size + constraints) / 4
    is_cheap = USUAL_ITERATIONS * iteration < effort * BUDGET
    has_many = equalities >= SEVERAL_EQUALITIES or (constraints >= MANY_CONSTRAINTS and is_cheap)
    # Rounding knows nothing of constraints, so whole numbers always get the solver too.
    if has_many or problem.integer is not None:
        return [*(stage for stage in own if not stage.is_fallback), solver]
    return [*own, dataclasses.replace(solver, is_fallback=True)]


def too_long(stage: Stage, effort: float, cores: float) -> str | None:
    """The warning for a problem on which even the shortest search is far over the budget."""
    steps = stage.lanes * stage.steps * min(stage.least_rounds, stage.most_rounds)
    work = steps * stage.work / cores
    if stage.is_serial or work < TOO_LONG * max(1, effort) * BUDGET:
        return None
    minutes = work / 60e9
    device = "one CPU core" if cores == 1 else "an accelerator"
    time = f"{minutes:.0f} minutes" if minutes < 120 else f"{minutes / 60:,.0f} hours"
    instead = (
        "Use smoo.sweep with smoo.weighted_sum and a few weights, which takes only the steps that "
        "you give it. To go on here,"
        if stage.problem.constraints is None
        else "To spend less,"
    )
    return (
        f"pareto will take {steps:,} gradient steps or more, which at this size are roughly "
        f"{time} of {device}. {instead} set a time limit with callback=; Ctrl-C also returns "
        f"the front so far."
    )


def _own_steps(problem: CheckedProblem, context: Context, planner: "_Planner") -> list[Stage]:
    size, rows = planner.parameters, problem.rows
    needs_adam = problem.is_noisy or size > LIMITED_AT_MOST or context.validation is not None
    if needs_adam or not all_rows_fit(problem, context.resources):
        return [planner.noisy_adam(problem, 1.0)]
    whole = dataclasses.replace(problem, sizes=rows)
    cost = whole.cost()
    if not whole.is_reversible():
        cost = total([cost], math.ceil(FORWARD_PASS * size))
    exact = planner.quasi_newton(whole, cost.work, 1.0, " on all rows" if any(rows) else "")
    is_boxed = context.region.is_bounded.all() and context.projection is None
    is_small = cost.work < min(CHEAP, FORMULA + WORK_PER_PARAMETER * size)
    # Equalities and matrices tie the parameters together, and Adam moves each one by itself.
    is_coupled = problem.is_equality.any() or cost.multiplications >= MATRIX
    if is_boxed and is_small and not any(rows) and not is_coupled:
        return [planner.adam(whole, cost), dataclasses.replace(exact, is_fallback=True)]
    affordable = planner.budget / exact.work
    # Adam's long steps do not catch on a kink, as those of L-BFGS do.
    for_kinks = dataclasses.replace(planner.noisy_adam(whole, 0.5), is_for_kinks=True)
    # Only a batch size tells that the objectives make sense on some of the rows.
    if affordable >= ENOUGH_STEPS or problem.sizes == rows:
        return [exact, for_kinks]

    # A search on fewer rows gets half of the budget, and then a few steps on all rows finish it.
    steps, share = int(affordable / planner.points), affordable / ENOUGH_STEPS / 2
    finishing = max(_least_steps(problem) + SETTLING_IN_STEPS, min(FINISHING_STEPS, steps))
    last = dataclasses.replace(exact, least_rounds=0, most_rounds=0, last_steps=finishing)
    if share * max(rows) >= ROWS_PER_PARAMETER * size:
        sample = _sampled(problem, share, context.rng)
        first = planner.quasi_newton(
            sample, cost.work * share, 0.5, f" on {max(sample.sizes):,} rows"
        )
        return [dataclasses.replace(first, is_sampled=True), last, for_kinks]
    if steps >= FINISHING_STEPS:
        return [planner.noisy_adam(problem, 0.5), last, for_kinks]
    return [planner.noisy_adam(problem, 1.0)]


def _constrained_solver(
    stage: Stage, context: Context, previous: LocalSolver | None
) -> LocalSolver:
    from jax_smoo._pareto.constrained.solver import ConstrainedSolver  # SciPy is slow to import.

    return ConstrainedSolver(stage, context, previous)


def _least_steps(problem: CheckedProblem) -> int:
    return LEAST_STEPS if problem.constraints is None else LEAST_CONSTRAINED_STEPS


def _sampled(problem: CheckedProblem, share: float, rng: np.random.Generator) -> CheckedProblem:
    pairs = zip(problem.rows, problem.sizes, strict=True)
    sizes = tuple(max(size, math.ceil(share * rows)) for rows, size in pairs)
    return dataclasses.replace(
        problem, data=subsample(problem.data, sizes, lambda: rng), sizes=sizes
    )


@dataclasses.dataclass(frozen=True)
class _Planner:
    """A `share` is that of the budget."""

    parameters: int
    points: int
    effort: float
    cores: float

    @property
    def budget(self) -> float:
        return self.effort * self.cores * BUDGET

    def adam(self, problem: CheckedProblem, cost: Cost) -> Stage:
        work, is_long = cost.work + ADAM_WORK * self.parameters, cost.operations > LONG_FORMULA
        is_short = work < FORMULA and not is_long
        lanes, exploring = SHORT_FORMULA_LANES if is_short else OTHER_FORMULA_LANES
        least, most = map(self._scaled, ADAM_ROUNDS)
        return Stage(
            problem, Adam, "Adam steps from many starts", work, self._lanes(problem, lanes),
            ADAM_STEPS, ADAM_LAST_STEPS, least, most, exploring, compiles_quickly=is_long,
        )  # fmt: skip

    def quasi_newton(self, problem: CheckedProblem, work: float, share: float, where: str) -> Stage:
        size, is_cheap = self.parameters, work < CHEAP
        is_dense = size <= DENSE_ALWAYS or (size <= DENSE_AT_MOST and size**2 <= 2 * work)
        work += 2 * size * (size if is_dense else 2 * PAIRS) + LINE_SEARCH_WORK * size
        affordable, steps = share * self.budget / work, QUASI_NEWTON_STEPS
        lanes = self._lanes(problem, MANY_LANES if affordable > PLENTY_OF_STEPS else LANES)
        last_steps = np.clip(FOR_POLISHING * affordable / self.points, _least_steps(problem), steps)
        solver, name = (BFGS, "BFGS") if is_dense else (LBFGS, "L-BFGS")
        return Stage(
            problem, solver, f"{name} steps{where}", work, lanes, steps, int(last_steps),
            least_rounds=self._scaled(EXPLORING_ROUNDS if is_cheap else DESCENDING_ROUNDS),
            most_rounds=self._afforded(affordable / lanes / steps, *QUASI_NEWTON_ROUNDS),
            exploring=QUASI_NEWTON_EXPLORING if is_cheap else 0.0,
        )  # fmt: skip

    def noisy_adam(self, problem: CheckedProblem, share: float) -> Stage:
        work, own, rows = problem.cost().work, NOISY_WORK * self.parameters, problem.rows
        budget = share * self.budget
        growth = max(1, (budget / NOISY_STEPS - own) / work)
        sizes = tuple(min(n, int(growth * x)) for n, x in zip(rows, problem.sizes, strict=True))
        # Each round ends with the values on all rows, which take about a third of a gradient.
        evaluating = work * problem.batches_per_evaluation / 3
        work = own + work * (sum(sizes) / sum(problem.sizes) if any(rows) else 1)
        lanes, problem = self._lanes(problem, LANES), dataclasses.replace(problem, sizes=sizes)
        steps = int(np.clip(budget / work / lanes / NOISY_ROUNDS_PLANNED, *NOISY_ROUND_STEPS))
        where = f" on batches of {max(sizes):,} rows" if any(rows) else ""
        return Stage(
            problem, NoisyAdam, f"Adam steps{where}", work, lanes, steps,
            last_steps=steps // NOISY_LAST_SHORTER,
            least_rounds=self._scaled(NOISY_ROUNDS[0]),
            most_rounds=self._afforded(budget / lanes / (steps * work + evaluating), *NOISY_ROUNDS),
        )  # fmt: skip

    def constrained(self, problem: CheckedProblem) -> Stage:
        steps, (least, most) = math.ceil(self.effort * SOLVER_ITERATIONS), SOLVER_ROUNDS
        return Stage(
            problem, _constrained_solver, "a solver for constraints", problem.cost().work,
            SOLVES_PER_PAIR * problem.objectives.count**2, steps, steps,
            least, max(least, self._scaled(most)), is_serial=True,
        )  # fmt: skip

    def _lanes(self, problem: CheckedProblem, least: int) -> int:
        return max(least, LANES * math.ceil(problem.objectives.count / OBJECTIVES_PER_MULTIPLE))

    def _afforded(self, rounds: float, least: int, most: int) -> int:
        return int(np.clip(FOR_ROUNDS * rounds, self._scaled(least), self._scaled(most)))

    def _scaled(self, rounds: int) -> int:
        """Settling compares two rounds at least."""
        return max(2, round(self.effort * rounds))
