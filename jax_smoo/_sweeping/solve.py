"""One trade-off: `solve`, and the `init` and `step` that it repeats."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jax_smoo._algorithm import stretches
from jax_smoo._algorithm.assembly import check_solver
from jax_smoo._algorithm.lane import first_lane, with_settings
from jax_smoo._algorithm.loop import advance
from jax_smoo._algorithm.parts import Solver
from jax_smoo._algorithm.state import Carry, Lane, Returned, Shared, State
from jax_smoo._algorithm.to_limits import Standing, with_open_end
from jax_smoo._algorithm.weightings import for_weights
from jax_smoo._base import checks
from jax_smoo._base.progress import progress_bar
from jax_smoo._base.tracing import Length, Static, is_traced, plain, under_transformation
from jax_smoo._base.trees import raw, take, with_keys
from jax_smoo._base.types import Array, Count, Data, Frequencies, LimitsByObjective, Params, Weights
from jax_smoo._compiling.cache import compiled
from jax_smoo._compiling.memory import Resources
from jax_smoo._compiling.retracing import public_call
from jax_smoo._diagnostics import failures
from jax_smoo._front.history import History
from jax_smoo._front.solution import Solution
from jax_smoo._front.starts import check_start
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.problem import Problem, base_of, checked_of, unconstrained
from jax_smoo._problem.weights import MAX_SUM
from jax_smoo._sweeping import lifecycle
from jax_smoo._sweeping.chunks import run_job
from jax_smoo._sweeping.groups import seeded
from jax_smoo._sweeping.inheritance import inheritance, usable_settings
from jax_smoo._sweeping.job import SEED, Job, RunOptions
from jax_smoo._sweeping.limits import result_fields, warn_of_limits
from jax_smoo._sweeping.stopping import Goals, Stopping, StoppingState
from jax_smoo._sweeping.sweep import warn_of_failures
from jax_smoo._sweeping.trade_offs import TradeOffs, check_trade_offs, for_lanes

# Stands for the steps since the last `init`.
_latest_run = object()
# A run's result in the problem's inner terms, and where it stands if it has limits.
_Found: TypeAlias = tuple[Solution, Standing | None]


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
      progress: show a progress bar; by default only on long runs in a terminal or notebook.

    >>> problem = smoo.Problem([lambda x, _: (x + 1) ** 2, lambda x, _: (x - 1) ** 2], 0.0)
    >>> solution = smoo.solve(problem, smoo.weighted_sum(0.1), (1, 3), key=jax.random.key(0),
    ...                       iterations=100)
    >>> print(np.round(solution.values, 3))
    [2.25 0.25]
    """
    checked = unconstrained(problem, "solve")
    key = checks.random_key(key)
    wanted = check_trade_offs(
        problem, solver, frequencies, weights, ndim=1, start=start, limits=limits
    )
    solver = wanted.solver if tol is None else with_open_end(wanted.solver)

    scale, settings = inheritance(start, problem, wanted)
    starts = None if start is None else for_lanes(check_start(start, checked), lanes=1)
    settings = usable_settings(settings, checked, solver, "start")
    if SEED in settings:
        key, starts = seeded(checked, key, starts, settings[SEED][0])
    start, by_lane = take((starts, settings), 0)
    tuning = {name: value for name, value in by_lane.items() if name != SEED}
    factors = None if scale is None else 1 / scale

    count = lifecycle.count_iterations(checked, solver, wanted.total, iterations, epochs)
    every, recorded = lifecycle.check_history(problem, history, history_data)
    stopping, validation = lifecycle.check_stopping(
        problem, solver, wanted.total, count, every, tol, best_on
    )
    checked, recorded, validation = lifecycle.each_within_budget(
        Resources(), lanes=1, problem=checked, recorded=recorded, validation=validation
    )
    monitoring = _Monitoring(every, recorded, stopping, validation)
    run = _Run(
        problem=checked,
        solver=solver,
        start=start,
        frequencies=wanted.running,
        key=key,
        total=_fixed(wanted.total),
        iterations=_fixed(count),
        factors=factors,
        tuning=tuning,
        limits=wanted.limits,
    )

    given = wanted.given
    is_streamed = any(x and x.stream for x in (checked, recorded, validation))
    if under_transformation():
        _check_traceable(monitoring, count, is_streamed)
        given = jnp.asarray(given)
        if stopping is None:
            found, standing = _traced(run, recorded, Static(every))
        else:
            found, standing = _traced_with_stopping(run, validation, Static(stopping))
    elif stopping is None and not is_streamed:
        # Left unfixed, these lengths can change without anything being compiled anew.
        run = run._replace(total=int(wanted.total), iterations=int(count))
        found, standing = _in_stretches(run, recorded, every, problem.names, progress)
    else:
        # A sweep knows how to stop early and to read streams, so this is a sweep of one lane.
        job = _job_of_one_lane(run, monitoring, wanted, starts, settings)
        front, record = run_job(problem, job, RunOptions(chunk_size=1, progress=progress))
        warn_of_failures(job, front, record)
        warn_of_limits(record.standing, problem, is_validated=validation is not None)
        solution = dataclasses.replace(front[0], by_lane=by_lane or None)
        if wanted.limits is None:
            solution = dataclasses.replace(solution, violation=None, feasible=None)
        return solution

    solution = dataclasses.replace(
        found,
        params=checked.model.whole(found.params, base=base_of(problem)),
        frequencies=given,
        names=problem.names,
        maximize=problem.maximize,
        _held=checked.model.held,
        scale=scale,
        by_lane=by_lane or None,
    )
    if standing is None or wanted.limits is None:
        return solution
    if not under_transformation():
        warn_of_limits(standing, problem, is_validated=False)
    fields = result_fields(standing, wanted.limits, wanted.limited, problem)
    return dataclasses.replace(solution, **fields)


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

    run = _Run(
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
    lane, shared = _begin(run)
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
        lane, shared = _advance_in_trace(
            checked_of(problem), solver, state._lane, state._shared, Static(1)
        )
    return dataclasses.replace(state, _lane=lane, _shared=shared)


def _fixed(length: Count) -> Length:
    return Static(length) if isinstance(length, int) else length


class _Run(NamedTuple):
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
    run: _Run,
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


@compiled
def _begin(run: _Run) -> Carry:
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
def _advance_in_trace(
    problem: CheckedProblem, solver: Solver, lane: Lane, shared: Shared, count: Length
) -> Carry:
    """Takes outer iterations as `_advance` does.

    Here any length that is not fixed comes from frequencies that the user traces.
    """
    are_fixed = isinstance(count, Static) and isinstance(shared.cycle_length, Static)
    return advance(problem, solver, lane, shared, plain(count), may_be_mapped=not are_fixed)


@compiled
def _record(problem: CheckedProblem, lane: Lane) -> jax.Array:
    return problem.values(lane.output())


_finish = compiled(lifecycle.finish)


def _in_stretches(
    run: _Run,
    recorded: CheckedProblem,
    every: int | None,
    names: Sequence[str],
    progress: bool | None,
) -> _Found:
    """Runs from the host, which can show progress, be interrupted, and explain a failure."""
    problem = run.problem
    solver = run.solver
    lane, first_shared = _begin(run)
    count = int(plain(run.iterations))
    lifecycle.warn_of_pilots(solver, first_shared)

    shared = first_shared
    records = [_record(recorded, lane)] if every else []
    intervals = [every] if every else []
    with progress_bar(progress, count, "solve") as report:
        for stretch in stretches.stretches(0, count, intervals, timed=True):
            carry = _advance(problem, solver, lane, shared, len(stretch))
            lane, shared = jax.block_until_ready(carry)
            if every and (stretch.stop % every == 0 or stretch.stop == count):
                records.append(_record(recorded, lane))
            report(len(stretch))

    params, values, ok, standing = _finish(problem, solver, lane, shared.factors)
    if not ok:
        _warn_of_failure(run, values, names, first_shared, count)
    history = History(lifecycle.record_points(count, every), np.stack(records)) if every else None
    return Solution(params, values, ok, run.frequencies, history), standing


def _warn_of_failure(
    run: _Run, values: Array, names: Sequence[str], first_shared: Shared, iterations: int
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


@compiled
def _traced(run: _Run, recorded: CheckedProblem, interval: Static[int | None]) -> _Found:
    """Does the whole run as one computation, with every length fixed that `grad` needs fixed."""
    problem = run.problem
    solver = run.solver
    every = interval.value
    lane, shared = _begin(run)
    if every is None:
        lane, _ = _advance_in_trace(problem, solver, lane, shared, run.iterations)
        params, values, ok, standing = _finish(problem, solver, lane, shared.factors)
        return Solution(params, values, ok, run.frequencies), standing

    def stretch(carry: Carry, length: int) -> tuple[Carry, jax.Array]:
        lane, shared = carry
        before = _record(recorded, lane)
        return _advance_in_trace(problem, solver, lane, shared, Static(length)), before

    assert isinstance(run.iterations, Static)
    count = run.iterations.value
    whole, rest = divmod(count, every)
    carry, records = lax.scan(lambda carry, _: stretch(carry, every), (lane, shared), length=whole)
    if rest:
        carry, before = stretch(carry, rest)
        records = jnp.concatenate([records, before[None]])
    lane, _ = carry
    last = _record(recorded, lane)
    records = jnp.concatenate([records, last[None]])

    history = History(lifecycle.record_points(count, every), records)
    params, values, ok, standing = _finish(problem, solver, lane, shared.factors)
    return Solution(params, values, ok, run.frequencies, history), standing


# The number of the next look, and where the run stands.
_Looking: TypeAlias = tuple[jax.Array, Lane, Shared, StoppingState]


@compiled
def _traced_with_stopping(
    run: _Run, validation: CheckedProblem | None, rule: Static[Stopping]
) -> _Found:
    """Does a run with `tol` or `best_on` as one computation.

    Its length depends on its values, so `grad` fails.
    """
    problem = run.problem
    solver = run.solver
    stopping = rule.value
    lane, shared = _begin(run)
    weights = lane.weights(float)[None]
    if shared.factors is not None:
        weights *= shared.factors.astype(float)[None]
    goals = Goals(weights, None if lane.limits is None else lane.limits[None])

    def goes_on(carry: _Looking) -> jax.Array:
        number, _, _, state = carry
        return (number < len(stopping.looks)) & ~state.is_done[0]

    def look(carry: _Looking) -> _Looking:
        number, lane, shared, state = carry
        at = jnp.asarray(stopping.looks, np.int32)[number]
        lane, shared = advance(problem, solver, lane, shared, at - shared.iteration)

        def judged(judge: Callable[..., StoppingState], on: CheckedProblem) -> StoppingState:
            losses = on.losses(lane.output())[None]
            return judge(state, at, _with_lane_axis(lane.returned()), losses, goals)

        if validation is not None:
            state = judged(stopping.scored, validation)
        if stopping.tests:
            is_test = np.isin(stopping.looks, stopping.tests)
            is_due = jnp.asarray(is_test)[number]
            state = lax.cond(is_due, lambda: judged(stopping.tested, problem), lambda: state)
        return number + 1, lane, shared, state

    number = jnp.int32(0)
    state = stopping.init(_with_lane_axis(lane.returned()), weights)
    *_, state = lax.while_loop(goes_on, look, (number, lane, shared, state))

    kept = jax.tree.map(lambda x: x[0], state.returned)
    lane = lane.returning(with_keys(kept, lane.returned()))
    params, values, ok, standing = _finish(problem, solver, lane, shared.factors)
    if standing is not None and validation is not None:
        standing = standing._replace(losses=state.best[0].astype(standing.losses.dtype))
    return Solution(params, values, ok, run.frequencies, iterations=state.iterations[0]), standing


def _with_lane_axis(returned: Returned) -> Returned:
    """Returns what one lane returns as a `StoppingState` holds it, with keys as their bits."""
    return jax.tree.map(lambda x: raw(x)[None], returned)
