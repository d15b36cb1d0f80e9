"""Many trade-offs at once: the public edge of a sweep, from its arguments to its warnings."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jax_smoo._algorithm.parts import Scale, Solver
from jax_smoo._algorithm.pilots import check_scales
from jax_smoo._algorithm.state import Shared
from jax_smoo._algorithm.to_limits import with_open_end
from jax_smoo._base import checks
from jax_smoo._base.checks import ConvergenceWarning
from jax_smoo._base.types import (
    Array,
    Data,
    FilePath,
    Frequencies,
    FrequencyRows,
    LimitsByObjective,
    Params,
    WeightRows,
)
from jax_smoo._compiling.retracing import public_call
from jax_smoo._diagnostics import failures
from jax_smoo._diagnostics.causes import converged_lanes
from jax_smoo._diagnostics.convergence import FinishedSweep, RunRecord, prepare_check, watched
from jax_smoo._front.front import Front
from jax_smoo._front.solution import Solution
from jax_smoo._front.starts import check_start
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.evaluation import fits_in_memory, on_held_rows
from jax_smoo._problem.names import in_order
from jax_smoo._problem.problem import Problem, unconstrained
from jax_smoo._sweeping import lifecycle
from jax_smoo._sweeping.by_lane import ByLane, check_by_lane
from jax_smoo._sweeping.chunks import run_job
from jax_smoo._sweeping.groups import in_groups, of_lanes
from jax_smoo._sweeping.inheritance import inheritance, usable_settings
from jax_smoo._sweeping.job import Job, RunOptions
from jax_smoo._sweeping.limits import warn_of_limits
from jax_smoo._sweeping.trade_offs import check_trade_offs, for_lanes
from jax_smoo._sweeping.watching import watcher_of


@public_call()
def sweep(
    problem: Problem,
    solver: Solver,
    frequencies: FrequencyRows | Frequencies | None = None,
    *,
    key: jax.Array,
    weights: WeightRows | None = None,
    limits: LimitsByObjective | None = None,
    start: Front | Solution | Params = None,
    iterations: int | None = None,
    epochs: float | None = None,
    tol: float | None = None,
    best_on: Data = None,
    by_lane: ByLane = None,
    history: int | None = None,
    history_data: Data = None,
    scale: Scale = None,
    chunk_size: int | None = None,
    memory_budget: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    checkpoint: FilePath | None = None,
    checkpoint_every: int | None = None,
    callback: Callable[[Front], object] | None = None,
    progress: bool | None = None,
    check: bool = True,
) -> Front:
    """Runs `solve` for every vector in `frequencies`, all of them in one compiled loop.

    The run for one vector is a *lane*. Lanes share the minibatches and the block order, and differ
    in their frequencies and, where `problem.init` is a function, in their start.

    Args:
      problem, solver, key, iterations, epochs, tol, best_on, history, history_data: as for `solve`.
      scale, progress: as for `solve`.
      frequencies: one frequency vector per row, all of one sum; see `simplex_grid`.
      weights: in their place, rows of non-negative real numbers with any sums; see `log_grid`.
        Given both, the weights say what each lane minimises, and one vector of frequencies how
        often all lanes step on each objective.
      limits: in place of both, the worst value allowed, by an objective's name or number: one for
        each lane, or one for all. Each lane minimises the sum of the other objectives within its
        limits (the ε-constraint method). The solver is `weighted_sum` or `block_alternate`.
      start: where the lanes begin: a `Front`, or parameters with a leading lane axis; or one
        `Solution` or set of parameters for all. Their rows or limits are the default, and while
        those stay, so do their scale and settings. The optimiser's state and schedule begin anew.
      by_lane: a dictionary of settings with an entry for each lane: `"step_size"` for a solver with
        a plain one, the constants of `optax.inject_hyperparams`, and `"seed"`. A lane with a seed
        runs as with the key `jax.random.fold_in(key, seed)`. A single row serves all entries.
        It replaces the settings of `start` that it names; `{}` drops them all.
      chunk_size: how many lanes run at once. With 1, nothing is passed through `vmap`. By
        default as many as fit in `memory_budget`.
      memory_budget: bytes of working memory per device, beside the data and the results. By
        default 1 GiB on a CPU and half of an accelerator's memory.
      devices: devices to shard the lanes over, such as `jax.devices()`.
      checkpoint: a folder to save progress in and to resume from. Needs Orbax.
      checkpoint_every: outer iterations between saves; a tenth of the run by default.
      callback: as for `solve`, with a `Front` of the lanes that have begun. That is all of them,
        unless they run in several chunks, or differ in their seed or scale.
      check: look for clearly better points afterwards, by descending from a few lanes on all rows.
        If there are any, a `ConvergenceWarning` says why, and `front.converged` says where. It
        changes no result.

    >>> problem = smoo.Problem([lambda x, _: (x + 1) ** 2, lambda x, _: (x - 1) ** 2], 0.0)
    >>> front = smoo.sweep(problem, smoo.weighted_sum(0.1), smoo.simplex_grid(2, 4),
    ...                    key=jax.random.key(0), iterations=100)
    >>> print(np.round(np.asarray(front.params), 3))
    [ 1.   0.5  0.  -0.5 -1. ]
    """
    checks.not_transformed("sweep")
    checked = unconstrained(problem, "sweep")
    wanted = check_trade_offs(
        problem, solver, frequencies, weights, ndim=2, start=start, limits=limits
    )
    solver = wanted.solver if tol is None else with_open_end(wanted.solver)
    total = int(wanted.total)
    settings, lanes = check_by_lane(by_lane, checked, solver, len(wanted.given))
    starts = None if start is None else for_lanes(check_start(start, checked), lanes)

    scale = in_order("scale", scale, problem.names)
    inherited = inheritance(start, problem, wanted)
    scale = inherited.scale if scale is None else scale
    if by_lane is None or settings:
        settings = _with_inherited(settings, inherited.settings, checked, solver, lanes)
    given = _row_for_each(wanted.given, lanes)
    running = _row_for_each(wanted.running, lanes)
    limit_rows = None if wanted.limits is None else _row_for_each(wanted.limits, lanes)

    count = lifecycle.count_iterations(checked, solver, total, iterations, epochs)
    every, recorded = lifecycle.check_history(problem, history, history_data)
    stopping, validation = lifecycle.check_stopping(
        problem, solver, total, count, every, tol, best_on
    )
    options = RunOptions(
        chunk_size=chunk_size,
        memory_budget=memory_budget,
        devices=devices,
        checkpoint=checkpoint,
        checkpoint_every=checkpoint_every,
        progress=progress,
        watcher=watcher_of(callback, "front"),
    )
    at_once = min(lanes, options.chunk_size or lanes)
    checked, recorded, validation = lifecycle.each_within_budget(
        options, at_once, checked, recorded, validation
    )

    job = Job(
        problem=checked,
        solver=solver,
        frequencies=running,
        weights=given if wanted.are_weights else None,
        limits=limit_rows,
        total=total,
        key=checks.random_key(key),
        iterations=int(count),
        factors=check_scales(scale, checked, solver, count, lanes),
        every=every,
        recorded=recorded,
        starts=starts,
        by_lane=settings,
        stopping=stopping,
        validation=validation,
        watched=to_watch(running, check, limit_rows),
    )
    run = functools.partial(run_job, problem, meanwhile=_prepare_check)
    front, record = in_groups(run, job, options)
    warn_of_failures(job, front, record)
    warn_of_limits(record.standing, problem, is_validated=validation is not None)
    if len(front) < lanes:
        checks.warn(
            f"the callback ended the run before {lanes - len(front)} of its {lanes} lanes had "
            f"begun, so the front has the other {len(front)}. With checkpoint=, the same call goes "
            f"on from here."
        )
    is_whole = record.begun is None
    return checked_front(job, front, record, options) if check and is_whole else front


def _with_inherited(
    settings: dict[str, np.ndarray],
    inherited: Mapping[str, Array],
    problem: CheckedProblem,
    solver: Solver,
    lanes: int,
) -> dict[str, np.ndarray]:
    """Returns `settings`, and those of the start that they do not replace and the solver has."""
    others = {name: column for name, column in inherited.items() if name not in settings}
    usable = usable_settings(others, problem, solver, "start")
    return settings | {name: np.broadcast_to(column, lanes) for name, column in usable.items()}


def _row_for_each(rows: Array, lanes: int) -> np.ndarray:
    """Returns rows of shape (lanes, q), from as many rows or from a single one."""
    return np.repeat(rows, lanes // len(rows), axis=0)


def to_watch(
    frequencies: np.ndarray, check: object, limits: np.ndarray | None = None
) -> tuple[int, ...]:
    """Checks `check`, and returns the lanes whose snapshots the convergence check will need."""
    if not checks.flag("check", check):
        return ()
    return tuple(watched(frequencies, limits).tolist())


def can_be_checked(job: Job) -> bool:
    # A lane that is best on validation data is not meant to be at the minimum.
    return job.validation is None and fits_in_memory(job.problem)


def _prepare_check(job: Job, options: RunOptions) -> None:
    if job.watched and can_be_checked(job) and job.solver.method.proximal is None:
        problem = on_held_rows(job.problem)
        prepare_check(problem, job.solver, job.frequencies, job.total, job.iterations, options)


def checked_front(job: Job, front: Front, record: RunRecord, options: RunOptions) -> Front:
    """Runs the convergence check, gives its warning, and returns the front with its verdict."""
    if not can_be_checked(job):
        return front
    length = job.iterations if front.iterations is None else int(front.iterations.max())
    comparable = front._with_aims(front._aims.on_one_scale())
    if job.limits is not None:
        # A lane over its limit has had its warning, and has solved nothing.
        comparable = dataclasses.replace(comparable, ok=front.ok & front.feasible)
    finished = FinishedSweep(
        problem=on_held_rows(job.problem),
        solver=job.solver,
        key=job.key,
        frequencies=job.frequencies,
        total=job.total,
        iterations=length,
        began_at_init=job.starts is None,
        front=comparable,
        record=record,
        resources=options,
        limits=job.limits,
    )
    converged, warning = converged_lanes(finished)
    if warning is not None:
        checks.warn(warning, ConvergenceWarning)
    return dataclasses.replace(front, converged=converged)


def warn_of_failures(job: Job, front: Front, record: RunRecord) -> None:
    """Warns if any lanes turned non-finite, and says why the first did."""
    if front.ok.all():
        return
    first = int(np.argmin(front.ok))
    lane = first if record.begun is None else int(record.begun[first])
    cause = _cause_of_failure(job, lane, front.names, record)
    checks.warn(
        f"{(~front.ok).sum()} of {len(front)} lanes turned non-finite; they have ok == False and "
        f"count in no front. The first was traced. {cause}"
    )


def _cause_of_failure(job: Job, lane: int, names: Sequence[str], record: RunRecord) -> str:
    """Returns why this lane turned non-finite, which is found from how it began."""
    alone = of_lanes(job, np.array([lane]))
    start, frequencies, limits, tuning = jax.tree.map(
        lambda x: x[0], (alone.starts, alone.frequencies, alone.limits, alone.tuning)
    )
    if start is None:
        start = job.problem.start(alone.key, job.start_numbers[lane])

    fresh = Shared.first(job.problem, alone.key, period=1, iterations=1)
    shared = record.shared._replace(seed=fresh.seed, key=fresh.key)
    if job.has_several_scales:
        shared = shared._replace(factors=jnp.asarray(alone.factors))
    return failures.explain(
        job.problem, job.solver, names, start, frequencies, shared, job.iterations, tuning, limits
    )
