"""One trade-off: `solve`, and the `init` and `step` that it repeats."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_smoo._algorithm.assembly import check_solver
from jax_smoo._algorithm.parts import Scale, Solver
from jax_smoo._algorithm.pilots import check_scale
from jax_smoo._algorithm.state import State
from jax_smoo._algorithm.to_limits import with_open_end
from jax_smoo._algorithm.weightings import for_weights
from jax_smoo._base import checks
from jax_smoo._base.tracing import Length, Static, is_traced, plain, under_transformation
from jax_smoo._base.trees import take
from jax_smoo._base.types import Array, Count, Data, Frequencies, LimitsByObjective, Params, Weights
from jax_smoo._compiling.cache import compiled
from jax_smoo._compiling.memory import Resources
from jax_smoo._compiling.retracing import public_call
from jax_smoo._front.front import Front
from jax_smoo._front.solution import Solution
from jax_smoo._front.starts import check_start
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.evaluation import on_held_rows
from jax_smoo._problem.names import in_order
from jax_smoo._problem.problem import Problem, base_of, checked_of, unconstrained
from jax_smoo._sweeping import lifecycle, one_lane, traced
from jax_smoo._sweeping.chunks import run_job
from jax_smoo._sweeping.groups import seeded
from jax_smoo._sweeping.inheritance import inheritance, usable_settings
from jax_smoo._sweeping.job import SEED, Job, RunOptions
from jax_smoo._sweeping.limits import result_fields, warn_of_limits
from jax_smoo._sweeping.one_lane import Found, Run
from jax_smoo._sweeping.stopping import Stopping
from jax_smoo._sweeping.sweep import warn_of_failures
from jax_smoo._sweeping.trade_offs import TradeOffs, check_trade_offs, for_lanes
from jax_smoo._sweeping.watching import for_part, watcher_of

# Stands for the steps since the last `init`.
_latest_run = object()


@public_call()
def solve(
    problem: Problem,
    solver: Solver,
    frequencies: Frequencies | None = None,
    *,
    key: jax.Array,
    weights: Weights | None = None,
    limits: LimitsByObjective | None = None,
    start: Solution | Params = None,
    iterations: int | None = None,
    epochs: float | None = None,
    tol: float | None = None,
    best_on: Data = None,
    history: int | None = None,
    history_data: Data = None,
    scale: Scale = None,
    callback: Callable[[Solution], object] | None = None,
    progress: bool | None = None,
) -> Solution:
    """Minimises F_m = sum_k (m_k / p) f_k for one frequency vector m with sum p.

    `jit`, `vmap` and `grad` go through this function.

    Args:
      problem: a `Problem`.
      solver: `block_smoo(...)` or another method.
      frequencies: one non-negative integer per objective.
      key: the source of all randomness.
      weights: in place of `frequencies`, a non-negative real number per objective. Given both,
        the weights say what is minimised, and the frequencies how often each objective is due.
      limits: in place of both, the worst value allowed, by an objective's name or number. The sum
        of the other objectives is minimised within them, and the result's `feasible` says whether
        they were met. They may be traced. The solver is `weighted_sum` or `block_alternate`.
      start: a `Solution` or parameters to begin at, in place of the problem's `init`. A solution's
        frequencies or limits are the default, and while those stay, so do its scale and settings.
        The optimiser's state and its schedule begin anew.
      iterations: the number of outer iterations.
      epochs: in place of `iterations`, passes over the data, rounded up to whole iterations.
      tol: stop once the values have changed by less than this share over the last two fifths of
        the run. `iterations` or `epochs` is then the cap, and the result's `iterations` says when.
      best_on: validation data; return the parameters that were best on them, not the last.
      history: record the values at the start, every this many outer iterations, and at the end.
      history_data: record them on these data, such as a validation set.
      scale: numbers to divide the objectives by while optimising, or `"auto"` to have pilot runs
        find them. Values are reported unscaled.
      callback: is called with the result so far: at each record of `history`, or else about ten
        times, and at the end. Its `iterations` says where it is from, which under `best_on` is the
        best point so far. If it returns something true, the run ends with that result. Otherwise it
        changes nothing.
      progress: show a progress bar; by default only on long runs in a terminal or notebook.

    >>> problem = smoo.Problem([lambda x, _: (x + 1) ** 2, lambda x, _: (x - 1) ** 2], 0.0)
    >>> solution = smoo.solve(problem, smoo.weighted_sum(0.1), (1, 3), key=jax.random.key(0),
    ...                       iterations=100)
    >>> print(np.round(solution.values, 3))
    [2.25 0.25]
    """
    checked = unconstrained(problem, "solve")
    key = checks.random_key(key)
    if callback is not None and under_transformation():
        raise TypeError(
            "callback is called from the host, so it cannot run under jit, vmap or grad. Pass "
            "history= and read the result's, or call solve directly."
        )
    watcher = watcher_of(callback, "solution")
    wanted = check_trade_offs(
        problem, solver, frequencies, weights, ndim=1, start=start, limits=limits
    )
    solver = wanted.solver if tol is None else with_open_end(wanted.solver)

    inherited_scale, settings = inheritance(start, problem, wanted)
    starts = None if start is None else for_lanes(check_start(start, checked), lanes=1)
    settings = usable_settings(settings, checked, solver, "start")
    if SEED in settings:
        key, starts = seeded(checked, key, starts, settings[SEED][0])
    start, by_lane = take((starts, settings), 0)
    tuning = {name: value for name, value in by_lane.items() if name != SEED}

    count = lifecycle.count_iterations(checked, solver, wanted.total, iterations, epochs)
    every, recorded = lifecycle.check_history(problem, history, history_data)
    stopping, validation = lifecycle.check_stopping(
        problem, solver, wanted.total, count, every, tol, best_on
    )
    checked, recorded, validation = lifecycle.each_within_budget(
        Resources(), lanes=1, problem=checked, recorded=recorded, validation=validation
    )
    monitoring = _Monitoring(every, recorded, stopping, validation)
    run = Run(
        problem=checked,
        solver=solver,
        start=start,
        frequencies=wanted.running,
        key=key,
        total=_fixed(wanted.total),
        iterations=_fixed(count),
        factors=None,
        tuning=tuning,
        limits=wanted.limits,
    )
    divisors = inherited_scale if scale is None else _check_scale(scale, problem.names, run)
    if divisors is not None:
        run = run._replace(factors=1 / divisors)

    def solution_of(found: Found) -> Solution:
        inner, standing = found
        solution = dataclasses.replace(
            inner,
            params=checked.model.whole(inner.params, base=base_of(problem)),
            frequencies=jnp.asarray(wanted.given) if under_transformation() else wanted.given,
            names=problem.names,
            maximize=problem.maximize,
            _held=checked.model.held,
            scale=divisors,
            by_lane=by_lane or None,
        )
        if standing is None or wanted.limits is None:
            return solution
        fields = result_fields(standing, wanted.limits, wanted.limited, problem)
        return dataclasses.replace(solution, **fields)

    def only_lane(front: Front) -> Solution:
        solution = dataclasses.replace(front[0], by_lane=by_lane or None)
        if wanted.limits is None:
            return dataclasses.replace(solution, violation=None, feasible=None)
        return solution

    is_streamed = any(x and x.stream for x in (checked, recorded, validation))
    if under_transformation():
        _check_traceable(monitoring, count, is_streamed)
        if stopping is None:
            return solution_of(traced.whole_run(run, recorded, Static(every)))
        return solution_of(traced.run_with_stopping(run, validation, Static(stopping)))

    if stopping is None and not is_streamed:
        # Left unfixed, these lengths can change without anything being compiled anew.
        run = run._replace(total=int(wanted.total), iterations=int(count))
        of_run = for_part(watcher, solution_of)
        found, standing = one_lane.in_stretches(
            run, recorded, every, problem.names, progress, of_run
        )
        warn_of_limits(standing, problem, is_validated=False)
        return solution_of((found, standing))

    # A sweep knows how to stop early and to read streams, so this is a sweep of one lane.
    job = _job_of_one_lane(run, monitoring, wanted, starts, settings)
    of_job = for_part(watcher, only_lane)
    front, record = run_job(
        problem, job, RunOptions(chunk_size=1, progress=progress, watcher=of_job)
    )
    warn_of_failures(job, front, record)
    warn_of_limits(record.standing, problem, is_validated=validation is not None)
    return only_lane(front)


def _check_scale(scale: Scale, names: tuple[str, ...], run: Run) -> Array | None:
    """Returns what the objectives are divided by. For "auto" it makes a sweep's pilot runs."""
    iterations = plain(run.iterations)
    factors = check_scale(in_order("scale", scale, names), run.problem, run.solver, iterations)
    if not isinstance(factors, Static):
        return None if factors is None else 1 / factors

    period = run.solver.method.cycle_length(run.total)
    problem = on_held_rows(run.problem)
    first_shared = compiled(lifecycle.first_shared)
    shared, _ = first_shared(problem, run.solver, run.key, period, iterations, factors)
    assert shared.factors is not None
    return 1 / (shared.factors if under_transformation() else np.asarray(shared.factors, float))


@public_call()
def init(
    problem: Problem,
    solver: Solver,
    frequencies: Frequencies | None = None,
    *,
    key: jax.Array,
    weights: Weights | None = None,
    iterations: int | None = None,
) -> State:
    """The state before the first outer iteration, for a loop of your own over `step`.

    Only `adaptive_smoo` needs `iterations`, the planned length of the run.

    >>> problem = smoo.Problem([lambda x, _: (x + 1) ** 2, lambda x, _: (x - 1) ** 2], 0.0)
    >>> solver = smoo.weighted_sum(0.25)
    >>> state = smoo.init(problem, solver, (0, 1), key=jax.random.key(0))
    >>> for _ in range(2):
    ...     state = smoo.step(problem, solver, state)
    >>> float(state.params), int(state.iteration)
    (0.75, 2)
    """
    global _latest_run
    _latest_run = object()
    checked = unconstrained(problem, "init")
    key = checks.random_key(key)
    wanted = check_trade_offs(problem, solver, frequencies, weights, ndim=1)
    solver = wanted.solver
    if checked.stream is not None:
        raise ValueError(
            "the problem has a stream, which init and step cannot read; call solve or sweep, or "
            "write your own loop with smoo.alternate."
        )
    solver.method.weighting.check_run(iterations, None)
    count = lifecycle.count_iterations(checked, solver, wanted.total, iterations or 0, epochs=None)

    run = Run(
        problem=checked,
        solver=solver,
        start=None,
        frequencies=wanted.running,
        key=key,
        total=_fixed(wanted.total),
        iterations=_fixed(count),
        factors=None,
        tuning={},
    )
    lane, shared = one_lane.begin(run)
    return State(lane, shared, wanted.are_weights, checked.model, base_of(problem))


def step(problem: Problem, solver: Solver, state: State) -> State:
    """One outer iteration. `problem` and `solver` are those given to `init`.

    Like a function under `jit`, it keeps what it has traced, until `init` is called again.
    """
    if not isinstance(state, State):
        raise TypeError(f"state must come from smoo.init or smoo.step, got {state!r:.80}.")
    solver = check_solver(solver)
    if state._has_weights:
        solver = for_weights(solver)
    with public_call(_latest_run):
        lane, shared = one_lane.advance_in_trace(
            checked_of(problem), solver, state._lane, state._shared, Static(1)
        )
    return dataclasses.replace(state, _lane=lane, _shared=shared)


def _fixed(length: Count) -> Length:
    return Static(length) if isinstance(length, int) else length


class _Monitoring(NamedTuple):
    """What is evaluated during a run, for its history and for stopping, as in a `Job`."""

    every: int | None
    recorded: CheckedProblem
    stopping: Stopping | None
    validation: CheckedProblem | None


def _check_traceable(monitoring: _Monitoring, iterations: Count, is_streamed: bool) -> None:
    """Refuses a run that cannot be one computation, as it must be under `jit`, `vmap` or `grad`."""
    if is_streamed:
        raise TypeError("solve cannot be transformed with a stream, which is read on the host.")
    if monitoring.every is not None and monitoring.stopping is not None:
        raise TypeError("under jit or vmap, history cannot be combined with tol or best_on.")
    if monitoring.every is not None and is_traced(iterations):
        raise TypeError("history with traced frequencies needs iterations=, not epochs=.")


def _job_of_one_lane(
    run: Run,
    monitoring: _Monitoring,
    wanted: TradeOffs,
    starts: Params,
    settings: Mapping[str, Array],
) -> Job:
    """Returns the run as a sweep's job. `starts` and `settings` have a lane axis of length 1."""
    return Job(
        problem=run.problem,
        solver=run.solver,
        frequencies=np.asarray(run.frequencies)[None],
        total=int(plain(run.total)),
        key=run.key,
        iterations=int(plain(run.iterations)),
        factors=None if run.factors is None else np.asarray(run.factors),
        every=monitoring.every,
        recorded=monitoring.recorded,
        starts=starts,
        weights=np.asarray(wanted.given)[None] if wanted.are_weights else None,
        limits=None if run.limits is None else np.asarray(run.limits)[None],
        by_lane={name: np.asarray(settings[name]) for name in run.tuning},
        stopping=monitoring.stopping,
        validation=monitoring.validation,
    )
