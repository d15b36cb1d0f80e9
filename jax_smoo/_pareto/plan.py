"""Choosing the steps by the problem, and how many of them it can afford.

Their work is read off the traced objectives and never off a clock, so that a key gives the same
front on a busy machine.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Var, jaxprs_in_params

from jax_smoo._algorithm.state import Shared
from jax_smoo._base.tracing import Static
from jax_smoo._base.types import Params
from jax_smoo._compiling.jaxprs import size_of, terms_of
from jax_smoo._compiling.retracing import Trace, remembered
from jax_smoo._pareto.solvers import quasi_newton
from jax_smoo._pareto.solvers.adam import Adam, NoisyAdam
from jax_smoo._pareto.solvers.descent import outcome
from jax_smoo._pareto.solvers.merit import Rule
from jax_smoo._pareto.solvers.quasi_newton import Dense, Limited, QuasiNewton
from jax_smoo._problem.batches import subsample
from jax_smoo._problem.checked import EVALUATION_DRAWS, CheckedProblem
from jax_smoo._problem.layout import Layout

# One unit of work is an entry of an array, with its derivative: about a nanosecond on a CPU core.
PRODUCTS_PER_UNIT = 8
# What does not depend on the parameters is done once for about this many lanes.
SHARED_BY = 8
TURNS_OF_A_WHILE = 20
# The compiler folds these into what reads their result.
FREE = {"broadcast_in_dim", "reshape", "squeeze", "transpose"}
# In the units of `work`: all that a search may spend at an effort of 1, and the dearest step at
# which it also looks for other valleys.
BUDGET, CHEAP = 12e9, 4e4
# A step this small is a formula. Much more work than this for each parameter comes from data.
FORMULA, WORK_PER_PARAMETER = 1500, 20
# The product with a matrix of about 15 by 15.
MATRIX = 40
# In operations.
LONG_FORMULA = 110
# Minibatches grow until the budget holds this many steps: a loss that is no mean over rows is
# biased on small ones.
NOISY_STEPS = 50_000
# Quasi-Newton steps on all rows are cheap enough if the budget holds this many, over all lanes.
ENOUGH_STEPS = 7000
# A sample of the rows stands in for all of them if it has this many for each parameter.
ROWS_PER_PARAMETER = 100
# Numbers of parameters, for BFGS and for L-BFGS.
DENSE_ALWAYS, DENSE_AT_MOST, LIMITED_AT_MOST = 100, 1000, 100_000


def _read(params: Params, problem: CheckedProblem) -> jax.Array:
    shared = Shared.first(problem, jax.random.key(0), Static(1), 1) if problem.uses_keys else None
    seed, key = (jax.numpy.uint32(0), None) if shared is None else (shared.seed, shared.key)
    return outcome(problem, params, problem.draw(seed, key, problem.first_cursors())[0])


class Work(NamedTuple):
    total: float
    in_products: float
    # At the top level; the time to compile grows with them.
    operations: int


def work_of_a_step(problem: CheckedProblem) -> Work:
    return remembered(_work_of_a_step, problem)


def _work_of_a_step(problem: CheckedProblem) -> Work:
    shapes = problem.shapes()
    jaxpr = Trace.of(_read, shapes, problem).jaxpr.jaxpr
    count = len(jax.tree.leaves(shapes))
    total, in_products = _work(jaxpr, [i < count for i in range(len(jaxpr.invars))])
    return Work(max(1, total), in_products, len(jaxpr.eqns))


def _work(jaxpr: Jaxpr, differs_by_lane: Sequence[bool]) -> np.ndarray:
    own = {
        v for v, differs in zip(jaxpr.invars[::-1], differs_by_lane[::-1], strict=False) if differs
    }
    total = np.zeros(2)
    for equation in jaxpr.eqns:
        differs = [isinstance(var, Var) and var in own for var in equation.invars]
        if any(differs):
            own.update(equation.outvars)
        inner = [_work(body, differs) for body in jaxprs_in_params(equation.params)]
        if inner:
            turns = TURNS_OF_A_WHILE if equation.primitive.name == "while" else 1
            total += equation.params.get("length", turns) * sum(inner)
        elif equation.primitive.name not in FREE:
            is_product = any(differs) and equation.primitive.name == "dot_general"
            # A product has a derivative for each factor that differs by lane.
            times = sum(differs) if is_product else 1 if any(differs) else 1 / SHARED_BY
            total += times * _own_work(equation) * np.array([1, is_product])
    return total


def _own_work(equation: JaxprEqn) -> float:
    per_unit = PRODUCTS_PER_UNIT if equation.primitive.name == "dot_general" else 2
    return size_of(equation.outvars) * (1 + terms_of(equation) / per_unit)


@dataclasses.dataclass(frozen=True)
class Stage:
    """Rounds with one compiled program."""

    # With the rows that a step sees.
    problem: CheckedProblem
    rule: Rule
    description: str
    work: float
    lanes: int
    # Of a round that searches, and of one that fills holes or polishes the chosen points.
    steps: int
    last_steps: int
    least_rounds: int
    most_rounds: int
    # The share of lanes that look for other valleys.
    exploring: float = 0.0
    # Whether its values are those of a sample of the rows.
    is_sampled: bool = False
    # Whether it is left out if the stage before it settled.
    is_fallback: bool = False
    # Whether optimising its machine code would take longer than all of its steps.
    is_long: bool = False


def stages(
    problem: CheckedProblem,
    is_projected: bool,
    points: int,
    effort: float,
    rng: np.random.Generator,
) -> list[Stage]:
    planner = _Planner(Layout.of(problem), is_projected, points, effort)
    if problem.is_noisy or planner.layout.size > LIMITED_AT_MOST:
        return [planner.noisy(problem, 1.0)]
    rows = problem.rows
    whole = dataclasses.replace(problem, sizes=rows)
    work, in_products, operations = work_of_a_step(whole)
    exact = planner.exact(whole, work, 1.0, " on all rows" if any(rows) else "")
    is_boxed = np.isfinite(planner.layout.host_bounds(problem)).all() and not is_projected
    has_equalities = problem.constraints is not None and problem.constraints.is_equality.any()
    is_formula = not any(rows) and work < min(
        CHEAP, FORMULA + WORK_PER_PARAMETER * planner.layout.size
    )
    # Equalities and matrices tie the parameters together, and Adam moves each one by itself.
    if is_boxed and is_formula and not has_equalities and in_products < MATRIX:
        first = planner.boxed(whole, work, operations > LONG_FORMULA)
        return [first, dataclasses.replace(exact, is_fallback=True)]
    share = effort * BUDGET / exact.work / ENOUGH_STEPS
    # Only a batch size tells that the objectives make sense on some of the rows.
    if share >= 1 or problem.sizes == rows:
        return [exact]
    steps = int(effort * BUDGET / exact.work / points)
    last = dataclasses.replace(
        exact,
        least_rounds=0,
        most_rounds=0,
        last_steps=max(_least_steps(problem) + 4, min(16, steps)),
    )
    if share / 2 * max(rows) >= ROWS_PER_PARAMETER * planner.layout.size:
        sample = _sampled(problem, share / 2, rng)
        first = planner.exact(sample, work * share / 2, 0.5, f" on {max(sample.sizes):,} rows")
        return [dataclasses.replace(first, is_sampled=True), last]
    return [planner.noisy(problem, 0.5), last] if steps >= 16 else [planner.noisy(problem, 1.0)]


def _least_steps(problem: CheckedProblem) -> int:
    """Meeting constraints takes steps of its own."""
    return 8 if problem.constraints is None else 20


def _sampled(problem: CheckedProblem, share: float, rng: np.random.Generator) -> CheckedProblem:
    pairs = zip(problem.rows, problem.sizes, strict=True)
    sizes = tuple(max(size, math.ceil(share * rows)) for rows, size in pairs)
    return dataclasses.replace(
        problem, data=subsample(problem.data, sizes, lambda: rng), sizes=sizes
    )


@dataclasses.dataclass(frozen=True)
class _Planner:
    layout: Layout
    is_projected: bool
    points: int
    effort: float

    def boxed(self, problem: CheckedProblem, work: float, is_long: bool) -> Stage:
        work += 10 * self.layout.size
        # The host's share of a round is the larger one, so lanes that explore are nearly free.
        lanes, exploring = (256, 0.6) if work < FORMULA and not is_long else (128, 0.35)
        return Stage(
            problem, Adam(), "Adam steps from many starts", work, self._lanes(problem, lanes),
            steps=42, last_steps=200, least_rounds=self._scaled(12), most_rounds=self._scaled(40),
            exploring=exploring, is_long=is_long,
        )  # fmt: skip

    def exact(self, problem: CheckedProblem, work: float, share: float, where: str) -> Stage:
        size = self.layout.size
        is_dense = size <= DENSE_ALWAYS or (size <= DENSE_AT_MOST and size**2 <= 2 * work)
        is_cheap = work < CHEAP
        work += 2 * size * (size if is_dense else 2 * quasi_newton.PAIRS) + 30 * size
        total = share * self.effort * BUDGET / work
        lanes, steps = self._lanes(problem, 64 if total > 2e5 else 16), 48
        return Stage(
            problem, QuasiNewton(Dense() if is_dense else Limited(), self.is_projected),
            f"{'BFGS' if is_dense else 'L-BFGS'} steps{where}", work, lanes, steps,
            last_steps=int(np.clip(0.1 * total / self.points, _least_steps(problem), steps)),
            least_rounds=self._scaled(10 if is_cheap else 4),
            most_rounds=self._afforded(total / lanes / steps, 6, 60),
            exploring=0.25 if is_cheap else 0.0,
        )  # fmt: skip

    def noisy(self, problem: CheckedProblem, share: float) -> Stage:
        work, own, budget = (
            work_of_a_step(problem).total,
            20 * self.layout.size,
            share * self.effort * BUDGET,
        )
        growth, rows = max(1, (budget / NOISY_STEPS - own) / work), problem.rows
        sizes = tuple(
            min(n, int(growth * size)) for n, size in zip(rows, problem.sizes, strict=True)
        )
        # Each round ends with the values on all rows, which take about a third of a gradient.
        measuring = (
            work
            * max(
                EVALUATION_DRAWS * (problem.sampler is not None),
                sum(rows) / max(1, sum(problem.sizes)),
            )
            / 3
        )
        work = own + work * (sum(sizes) / sum(problem.sizes) if any(rows) else 1)
        lanes, problem = self._lanes(problem, 16), dataclasses.replace(problem, sizes=sizes)
        steps = int(np.clip(budget / work / lanes / 16, 200, 1000))
        where = f" on batches of {max(sizes):,} rows" if any(rows) else ""
        return Stage(
            problem, NoisyAdam(), f"Adam steps{where}", work, lanes, steps,
            last_steps=steps // 4,
            least_rounds=self._scaled(6),
            most_rounds=self._afforded(budget / lanes / (steps * work + measuring), 6, 40),
        )  # fmt: skip

    def _lanes(self, problem: CheckedProblem, least: int) -> int:
        return max(least, 16 * math.ceil(problem.objectives.count / 4))

    def _afforded(self, rounds: float, least: int, most: int) -> int:
        """A quarter of the budget is left for filling and polishing."""
        return int(np.clip(0.75 * rounds, self._scaled(least), self._scaled(most)))

    def _scaled(self, rounds: int) -> int:
        return max(2, round(self.effort * rounds))
