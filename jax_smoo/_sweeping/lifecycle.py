"""The beginning and the end of a run, common to `solve` and `sweep`."""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_smoo._algorithm.parts import PilotPlacement, Setup, Solver, draws_per_iteration
from jax_smoo._algorithm.pilots import Pilots, find_factors
from jax_smoo._algorithm.state import Lane, Shared
from jax_smoo._algorithm.to_limits import Standing, standing_of
from jax_smoo._base import checks
from jax_smoo._base.counting import ceil_div
from jax_smoo._base.tracing import Length, Static
from jax_smoo._base.types import Count, Data, Params, PyTree
from jax_smoo._compiling.memory import Resources
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.evaluation import within_budget
from jax_smoo._problem.objectives import flipped
from jax_smoo._problem.problem import Problem, checked_of, on_data
from jax_smoo._sweeping.stopping import Stopping, stopping_for

MAX_ITERATIONS = 2**31 - 1
ONE_BY_ONE = Static(PilotPlacement())


def count_iterations(
    problem: CheckedProblem,
    solver: Solver,
    total: Count,
    iterations: int | None,
    epochs: float | None,
) -> Count:
    """Returns the length of a run in outer iterations.

    It is traced only for `epochs` with a traced `total`.
    """
    draws = draws_per_iteration(problem, solver, total)
    if (iterations is None) == (epochs is None):
        raise ValueError(
            f"give exactly one of iterations and epochs; got iterations={iterations!r} and "
            f"epochs={epochs!r}."
        )
    if iterations is not None:
        count: Count = checks.whole_number("iterations", iterations, minimum=0)
    else:
        batches = _batches_in(epochs, problem)
        count = ceil_div(batches, draws)
    if isinstance(count, int) and count > MAX_ITERATIONS:
        raise ValueError(f"the run has {count:,} iterations; the limit is {MAX_ITERATIONS:,}.")
    return count


def _batches_in(epochs: float | None, problem: CheckedProblem) -> int:
    """Checks `epochs`, and returns the minibatches in so many passes, rounded up."""
    if not problem.batches_per_epoch:
        raise ValueError(
            f"epochs={epochs!r} counts passes over data, and this problem has no data; "
            f"pass iterations= instead."
        )
    epochs = checks.real_number("epochs", epochs, "20")
    if not 0 <= epochs < math.inf:
        raise ValueError(f"epochs must be finite and not negative, got {epochs!r}.")
    # Rounded first, or 0.1 * 30 would be a little over 3 and count as 4.
    return math.ceil(round(epochs * problem.batches_per_epoch, 9))


def check_history(
    problem: Problem, history: int | None, history_data: PyTree
) -> tuple[int | None, CheckedProblem]:
    """Returns the interval between records, and the problem that they evaluate."""
    if history is None:
        if history_data is not None:
            raise ValueError("history_data is given without history; pass history=1, for example.")
        return None, checked_of(problem)
    every = checks.whole_number("history", history)
    recorded = checked_of(problem) if history_data is None else on_data(problem, history_data)
    return every, recorded


def check_stopping(
    problem: Problem,
    solver: Solver,
    total: Count,
    count: Count,
    every: int | None,
    tol: float | None,
    best_on: Data,
) -> tuple[Stopping | None, CheckedProblem | None]:
    """Returns the rule for `tol` and `best_on`, and the problem on the validation data."""
    if tol is None and best_on is None:
        return None, None
    checked = checked_of(problem)
    validation = None if best_on is None else on_data(problem, best_on, "best_on")
    draws = draws_per_iteration(checked, solver, total)
    stopping = stopping_for(
        checked,
        solver,
        tol,
        is_validated=validation is not None,
        cap=count,
        draws=draws,
        every=every,
    )
    return stopping, validation


def each_within_budget(
    resources: Resources,
    lanes: int,
    problem: CheckedProblem,
    recorded: CheckedProblem,
    validation: CheckedProblem | None,
) -> tuple[CheckedProblem, CheckedProblem, CheckedProblem | None]:
    """Returns the three problems of a run, ready to be evaluated on all of their rows."""
    fit = functools.partial(within_budget, resources=resources, lanes=lanes)
    own = fit(problem)
    recorded = own if recorded is problem else fit(recorded)
    validation = None if validation is None else fit(validation)
    return own, recorded, validation


def record_points(iterations: int, every: int) -> np.ndarray:
    """Returns the iterations of a history: 0, the multiples of `every`, and the last."""
    return np.append(np.arange(0, iterations, every), iterations).astype(np.int32)


def first_shared(
    problem: CheckedProblem,
    solver: Solver,
    key: jax.Array,
    period: Length,
    iterations: Count,
    factors: jax.Array | Static[str] | None,
    pilot_placement: Static[PilotPlacement] = ONE_BY_ONE,
) -> tuple[Shared, Pilots | None]:
    """Returns what lanes share as they start, and the pilots if `factors` are to be found."""
    shared = Shared.first(problem, key, period, iterations)
    setup = Setup.of(problem, solver, problem.shapes())
    setup = dataclasses.replace(setup, pilot_placement=pilot_placement.value)
    if isinstance(factors, Static):
        return find_factors(setup, shared, key, iterations)
    shared = shared._replace(factors=factors)
    shared = solver.method.weighting.prepare(setup, shared, key, iterations)
    return shared, None


def warn_of_pilots(solver: Solver, shared: Shared) -> None:
    warning = solver.method.weighting.warning(shared)
    if warning:
        checks.warn(warning)


class Finished(NamedTuple):
    """One lane's output, its values of shape (q,), and whether all is finite."""

    params: Params
    values: jax.Array
    ok: jax.Array
    standing: Standing | None


def finish(
    problem: CheckedProblem, solver: Solver, lane: Lane, factors: jax.Array | None
) -> Finished:
    params = lane.output()
    values = problem.values(params)
    trainable = Setup.of(problem, solver, params).partition.trainable
    watched = jax.tree.leaves([trainable.take(params, 0), trainable.take(lane.params, 0), values])
    are_finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in watched])
    standing = None
    if lane.limits is not None:
        standing = standing_of(lane, flipped(values, problem.maximize), factors)
    return Finished(params, values, are_finite.all(), standing)
