"""One trade-off: `solve`, and the `init` and `step` that it repeats."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jax_smoo._algorithm import stretches
from jax_smoo._algorithm.assembly import check_solver
from jax_smoo._algorithm.lane import first_lane, with_settings
from jax_smoo._algorithm.loop import advance
from jax_smoo._algorithm.parts import Solver
from jax_smoo._algorithm.state import Carry, Lane, Shared, State
from jax_smoo._algorithm.weightings import for_weights
from jax_smoo._base import checks
from jax_smoo._base.progress import progress_bar
from jax_smoo._base.tracing import Length, Static, is_traced, plain, under_transformation
from jax_smoo._base.trees import raw, take, with_keys
from jax_smoo._base.types import Array, Count, Data, Frequencies, Params, PyTree, Weights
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
from jax_smoo._sweeping.stopping import Stopping, StoppingState
from jax_smoo._sweeping.sweep import warn_of_failures
from jax_smoo._sweeping.trade_offs import check_trade_offs, for_lanes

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
      start: a `Solution` or parameters to begin at, in place of the problem's `init`. A solution's
        frequencies are the default, and while those stay, so do its scale and settings. The
        optimiser's state and its schedule begin anew.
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
    checked, key = unconstrained(problem, "solve"), checks.random_key(key)
    wanted = check_trade_offs(problem, solver, frequencies, weights, 1, start)
    given, vector, total, are_weights, solver, _ = wanted
    scale, settings = inheritance(start, problem, wanted)
    starts = None if start is None else for_lanes(check_start(start, checked), 1)
    settings = usable_settings(settings, checked, solver, "start")
    if SEED in settings:
        key, starts = seeded(checked, key, starts, settings[SEED][0])
    start, by_lane = take((starts, settings), 0)
    tuning = {name: value for name, value in by_lane.items() if name != SEED}
    factors = None if scale is None else 1 / scale
    count = lifecycle.count_iterations(checked, solver, total, iterations, epochs)
    every, recorded = lifecycle.check_history(problem, history, history_data)
    stopping, validation = lifecycle.check_stopping(
        problem, solver, total, count, every, tol, best_on
    )
    checked, recorded, validation = lifecycle.each_within_budget(
        Resources(), 1, checked, recorded, validation
    )
    is_streamed = any(x and x.stream for x in (checked, recorded, validation))
    if under_transformation():
        if is_streamed:
            raise TypeError("solve cannot be transformed with a stream, which is read on the host.")
        if every is not None and stopping is not None:
            raise TypeError("under jit or vmap, history cannot be combined with tol or best_on.")
        if every is not None and is_traced(count):
            raise TypeError("history with traced frequencies needs iterations=, not epochs=.")
        lengths = _fixed(total), _fixed(count)
        run = _Run(checked, solver, start, vector, key, *lengths, factors, tuning)
        given = jnp.asarray(given)
        if stopping is None:
            found = _traced(run, recorded, Static(every))
        else:
            found = _traced_with_stopping(run, validation, Static(stopping))
    elif stopping is None and not is_streamed:
        run = _Run(checked, solver, start, vector, key, int(total), int(count), factors, tuning)
        found = _in_stretches(run, recorded, every, problem.names, progress)
    else:
        # A sweep knows how to stop early and to read streams, so this is a sweep of one lane.
        job = Job(
            problem=checked,
            solver=solver,
            frequencies=np.asarray(vector)[None],
            total=int(total),
            key=key,
            iterations=int(count),
            factors=None if factors is None else np.asarray(factors),
            every=every,
            recorded=recorded,
            starts=starts,
            weights=np.asarray(given)[None] if are_weights else None,
            by_lane={name: np.asarray(settings[name]) for name in tuning},
            stopping=stopping,
            validation=validation,
        )
        front, record = run_job(problem, job, RunOptions(chunk_size=1, progress=progress))
        warn_of_failures(job, front, record)
        return dataclasses.replace(front[0], violation=None, feasible=None, by_lane=by_lane or None)
    return dataclasses.replace(
        found, params=checked.model.whole(found.params, base=base_of(problem)), frequencies=given,
        names=problem.names, maximize=problem.maximize, _held=checked.model.held,
        scale=scale, by_lane=by_lane or None,
    )  # fmt: skip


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
    checked, key = unconstrained(problem, "solve"), checks.random_key(key)
    _, vector, total, are_weights, solver, _ = check_trade_offs(
        problem, solver, frequencies, weights, 1
    )
    if checked.stream is not None:
        raise ValueError(
            "the problem has a stream, which init and step cannot read; call solve or sweep, or "
            "write your own loop with smoo.alternate."
        )
    solver.method.weighting.check_run(iterations, None)
    count = lifecycle.count_iterations(checked, solver, total, iterations or 0, None)
    run = _Run(checked, solver, None, vector, key, _fixed(total), _fixed(count), None, {})
    return State(*_begin(run), are_weights, checked.model, base_of(problem))


def step(problem: Problem, solver: Solver, state: State) -> State:
    """One outer iteration. `problem` and `solver` are those given to `init`.

    Like a function under `jit`, it keeps what it has traced, until `init` is called again.
    """
    if not isinstance(state, State):
        raise TypeError(f"state must come from smoo.init or smoo.step, got {state!r:.80}.")
    solver = for_weights(check_solver(solver)) if state._has_weights else check_solver(solver)
    with public_call(_latest_run):
        lane, shared = _advance_in_trace(
            checked_of(problem), solver, state._lane, state._shared, Static(1)
        )
    return dataclasses.replace(state, _lane=lane, _shared=shared)


def _fixed(length: Count) -> Length:
    return Static(length) if isinstance(length, int) else length


class _Run(NamedTuple):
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


@compiled
def _begin(run: _Run) -> Carry:
    problem, solver, params, vector, key, total, count, factors, tuning = run
    params = problem.start(key, 0) if params is None else params
    # Traced frequencies cannot be refused, so bad ones spoil the run where it shows.
    valid = (vector >= 0).all() & (vector.sum() > 0) & (vector.sum() <= MAX_SUM)
    params = jax.tree.map(
        lambda x: jnp.where(valid, x, np.nan) if jnp.issubdtype(x.dtype, jnp.floating) else x,
        params,
    )
    period = solver.method.cycle_length(total)
    own = None if factors is None else jnp.asarray(factors)
    shared, _ = lifecycle.first_shared(problem, solver, key, period, plain(count), own)
    lane = first_lane(problem, solver, params, jnp.asarray(vector))
    return with_settings(solver.optimizer, lane, tuning), shared


@compiled
def _advance(
    problem: CheckedProblem, solver: Solver, lane: Lane, shared: Shared, count: Length
) -> Carry:
    return advance(problem, solver, lane, shared, plain(count))


@compiled
def _advance_in_trace(
    problem: CheckedProblem, solver: Solver, lane: Lane, shared: Shared, count: Length
) -> Carry:
    """The same where any length that is not fixed comes from frequencies that the user traces."""
    are_fixed = isinstance(count, Static) and isinstance(shared.cycle_length, Static)
    return advance(problem, solver, lane, shared, plain(count), may_be_mapped=not are_fixed)


@compiled
def _record(problem: CheckedProblem, lane: Lane) -> jax.Array:
    return problem.values(lane.output())


_finish = compiled(lifecycle.finish)


def _in_stretches(
    run: _Run, recorded: CheckedProblem, every: int | None, names: Sequence[str],
    progress: bool | None,
) -> Solution:  # fmt: skip
    """From the host, which can show progress, be interrupted, and explain a failure."""
    problem, solver, start, vector = run[:4]
    (lane, began), count = _begin(run), int(plain(run.iterations))
    lifecycle.warn_of_pilots(solver, began)
    shared, records = began, [_record(recorded, lane)] if every else []
    with progress_bar(progress, count, "solve") as report:
        for stretch in stretches.stretches(0, count, [every] if every else [], timed=True):
            carry = _advance(problem, solver, lane, shared, len(stretch))
            lane, shared = jax.block_until_ready(carry)
            if every and (stretch.stop % every == 0 or stretch.stop == count):
                records.append(_record(recorded, lane))
            report(len(stretch))
    params, values, ok = _finish(problem, solver, lane)
    if not ok:
        message = f"the run turned non-finite (values {np.asarray(values)}), so ok is False. "
        start = problem.start(run.key, 0) if start is None else start
        cause = failures.explain(problem, solver, names, start, vector, began, count, run.tuning)
        checks.warn(message + cause)
    past = History(lifecycle.record_points(count, every), np.stack(records)) if every else None
    return Solution(params, values, ok, vector, past)


@compiled
def _traced(run: _Run, recorded: CheckedProblem, interval: Static[int | None]) -> Solution:
    """The whole run as one computation, with every length fixed that `grad` needs fixed."""
    problem, solver, count, carry = run.problem, run.solver, run.iterations, _begin(run)
    if (every := interval.value) is None:
        lane, _ = _advance_in_trace(problem, solver, *carry, count)
        return Solution(*_finish(problem, solver, lane), run.frequencies)

    def stretch(carry: Carry, length: int) -> tuple[Carry, jax.Array]:
        before = _record(recorded, carry[0])
        return _advance_in_trace(problem, solver, *carry, Static(length)), before

    assert isinstance(count, Static)
    whole, rest = divmod(count.value, every)
    carry, values = lax.scan(lambda c, _: stretch(c, every), carry, length=whole)
    if rest:
        carry, before = stretch(carry, rest)
        values = jnp.concatenate([values, before[None]])
    values = jnp.concatenate([values, _record(recorded, carry[0])[None]])
    past = History(lifecycle.record_points(count.value, every), values)
    return Solution(*_finish(problem, solver, carry[0]), run.frequencies, past)


@compiled
def _traced_with_stopping(
    run: _Run, validation: CheckedProblem | None, rule: Static[Stopping]
) -> Solution:
    """The same with `tol` or `best_on`. Its length depends on its values, so `grad` fails."""
    problem, solver, stopping, (lane, shared) = run.problem, run.solver, rule.value, _begin(run)
    weights = lane.weights(float)[None]
    if shared.factors is not None:
        weights *= shared.factors.astype(float)[None]

    def seen(lane: Lane) -> Params:
        return jax.tree.map(lambda x: raw(x)[None], lane.output())

    def look(carry: PyTree) -> PyTree:
        number, lane, shared, state = carry
        at = jnp.asarray(stopping.looks, np.int32)[number]
        lane, shared = advance(problem, solver, lane, shared, at - shared.iteration)

        def judged(judge: Callable[..., StoppingState], on: CheckedProblem) -> StoppingState:
            return judge(state, at, seen(lane), on.losses(lane.output())[None], weights)

        if validation is not None:
            state = judged(stopping.scored, validation)
        if stopping.tests:
            is_due = jnp.asarray(np.isin(stopping.looks, stopping.tests))[number]
            state = lax.cond(is_due, lambda: judged(stopping.tested, problem), lambda: state)
        return number + 1, lane, shared, state

    first, looks = (jnp.int32(0), lane, shared, stopping.init(seen(lane), weights)), stopping.looks
    *_, state = lax.while_loop(lambda c: (c[0] < len(looks)) & ~c[3].is_done[0], look, first)
    params = with_keys(jax.tree.map(lambda x: x[0], state.params), lane.params)
    found = _finish(problem, solver, lane._replace(params=params, kept=None))
    return Solution(*found, run.frequencies, iterations=state.iterations[0])
