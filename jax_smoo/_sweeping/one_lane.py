"""The parts of a run of one lane, and that run from the host."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jax_smoo._algorithm import stretches
from jax_smoo._algorithm.lane import first_lane, with_settings
from jax_smoo._algorithm.loop import advance
from jax_smoo._algorithm.parts import Solver
from jax_smoo._algorithm.state import Carry, Lane, Shared
from jax_smoo._algorithm.to_limits import Standing
from jax_smoo._base import checks
from jax_smoo._base.progress import progress_bar
from jax_smoo._base.tracing import Length, Static, plain
from jax_smoo._base.types import Array, Params
from jax_smoo._compiling.cache import compiled
from jax_smoo._diagnostics import failures
from jax_smoo._front.history import History
from jax_smoo._front.solution import Solution
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.weights import MAX_SUM
from jax_smoo._sweeping import lifecycle
from jax_smoo._sweeping.watching import Watcher

# A run's result in the problem's inner terms, and where it stands if it has limits.
Found: TypeAlias = tuple[Solution, Standing | None]


class Run(NamedTuple):
    """All that one lane needs to begin, as a pytree."""

    problem: CheckedProblem
    solver: Solver
    start: Params
    frequencies: Array
    key: jax.Array
    # The sum of the frequencies, and the outer iterations.
    total: Length
    iterations: Length
    # As in a `Job`.
    factors: Array | None
    tuning: Mapping[str, Array]
    limits: Array | None = None


@compiled
def begin(run: Run) -> Carry:
    """Returns the lane, and what it would share with others, before the first step."""
    problem = run.problem
    solver = run.solver
    params = problem.start(run.key, 0) if run.start is None else run.start
    params = _spoilt_if_invalid(params, run.frequencies)

    period = solver.method.cycle_length(run.total)
    factors = None if run.factors is None else jnp.asarray(run.factors)
    iterations = plain(run.iterations)
    shared, _ = lifecycle.first_shared(problem, solver, run.key, period, iterations, factors)
    lane = first_lane(problem, solver, params, jnp.asarray(run.frequencies), run.limits)
    return with_settings(solver.optimizer, lane, run.tuning), shared


def _spoilt_if_invalid(params: Params, frequencies: Array) -> Params:
    """Returns the parameters, with NaN for their real numbers if the frequencies are not valid.

    Traced frequencies cannot be refused, so bad ones spoil the run where it shows.
    """
    is_valid = (frequencies >= 0).all() & (frequencies.sum() > 0) & (frequencies.sum() <= MAX_SUM)

    def spoilt(leaf: jax.Array) -> jax.Array:
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf
        return jnp.where(is_valid, leaf, np.nan)

    return jax.tree.map(spoilt, params)


@compiled
def _advance(
    problem: CheckedProblem, solver: Solver, lane: Lane, shared: Shared, count: Length
) -> Carry:
    return advance(problem, solver, lane, shared, plain(count))


@compiled
def advance_in_trace(
    problem: CheckedProblem, solver: Solver, lane: Lane, shared: Shared, count: Length
) -> Carry:
    """Takes outer iterations as `_advance` does.

    Here any length that is not fixed comes from frequencies that the user traces.
    """
    are_fixed = isinstance(count, Static) and isinstance(shared.cycle_length, Static)
    return advance(problem, solver, lane, shared, plain(count), may_be_mapped=not are_fixed)


@compiled
def record(problem: CheckedProblem, lane: Lane) -> jax.Array:
    return problem.values(lane.output())


finish = compiled(lifecycle.finish)


def in_stretches(
    run: Run,
    recorded: CheckedProblem,
    every: int | None,
    names: Sequence[str],
    progress: bool | None,
    watcher: Watcher[Found] | None,
) -> Found:
    """Runs from the host, which can show progress, be interrupted, and explain a failure."""
    problem = run.problem
    solver = run.solver
    lane, first_shared = begin(run)
    count = int(plain(run.iterations))
    lifecycle.warn_of_pilots(solver, first_shared)

    shared = first_shared
    records = [record(recorded, lane)] if every else []
    done = 0

    def so_far() -> Found:
        params, values, ok, standing = finish(problem, solver, lane, shared.factors)
        history = (
            History(lifecycle.record_points(done, every), np.stack(records)) if every else None
        )
        iterations = np.asarray(done)
        return Solution(
            params, values, ok, run.frequencies, history, iterations=iterations
        ), standing

    looks = watcher.looks(count, every) if watcher else range(0)
    intervals = [x for x in (every, looks.step if looks else 0) if x]
    with progress_bar(progress, count, "solve") as report:
        for stretch in stretches.stretches(0, count, intervals, timed=True):
            if watcher and done in looks and watcher.ends(so_far()):
                break
            carry = _advance(problem, solver, lane, shared, len(stretch))
            lane, shared = jax.block_until_ready(carry)
            done = stretch.stop
            if every and (done % every == 0 or done == count):
                records.append(record(recorded, lane))
            report(len(stretch))

    solution, standing = so_far()
    if done == count:
        if watcher:
            watcher.ends((solution, standing))
        solution = dataclasses.replace(solution, iterations=None)
    if not solution.ok:
        _warn_of_failure(run, solution.values, names, first_shared, count)
    return solution, standing


def _warn_of_failure(
    run: Run, values: Array, names: Sequence[str], first_shared: Shared, iterations: int
) -> None:
    message = f"the run turned non-finite (values {np.asarray(values)}), so ok is False. "
    start = run.problem.start(run.key, 0) if run.start is None else run.start
    cause = failures.explain(
        run.problem,
        run.solver,
        names,
        start,
        run.frequencies,
        first_shared,
        iterations,
        run.tuning,
        run.limits,
    )
    checks.warn(message + cause)
