"""One run for all trade-offs: the public edge of Pareto-set learning."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import jax
import numpy as np

from jax_smoo._algorithm import bezier
from jax_smoo._algorithm.assembly import assemble
from jax_smoo._algorithm.parts import Scale, Setup, Solver
from jax_smoo._algorithm.pilots import check_scale
from jax_smoo._base import checks
from jax_smoo._base.progress import progress_bar
from jax_smoo._base.types import Data, FilePath, OptimizerLike
from jax_smoo._compiling import placing
from jax_smoo._compiling.devices import if_out_of_memory
from jax_smoo._compiling.retracing import public_call
from jax_smoo._diagnostics.convergence import RunRecord, weights_to_check
from jax_smoo._diagnostics.gradients import warn_of_objectives
from jax_smoo._front.learned import ParetoSet
from jax_smoo._optax.behaviour import behaviour_of
from jax_smoo._problem.blocks import Labels
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.evaluation import on_held_rows
from jax_smoo._problem.names import in_order
from jax_smoo._problem.problem import Problem, unconstrained
from jax_smoo._problem.weights import simplex_grid
from jax_smoo._sweeping import lifecycle
from jax_smoo._sweeping.chunks import checkpoint_for, prepared
from jax_smoo._sweeping.job import Job, RunOptions
from jax_smoo._sweeping.set_runner import SetRunner
from jax_smoo._sweeping.sweep import can_be_checked, checked_front
from jax_smoo._sweeping.watching import Watcher, for_part, watcher_of

# Each is a copy of the trained parameters, and a term of the compiled step.
MAX_CONTROL_POINTS = 500


@public_call()
def pareto_set(
    problem: Problem,
    optimizer: OptimizerLike,
    *,
    key: jax.Array,
    iterations: int | None = None,
    epochs: float | None = None,
    degree: int = 2,
    best_on: Data = None,
    history: int | None = None,
    history_data: Data = None,
    scale: Scale = None,
    draws: int | None = None,
    memory_budget: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    checkpoint: FilePath | None = None,
    checkpoint_every: int | None = None,
    callback: Callable[[ParetoSet], object] | None = None,
    progress: bool | None = None,
    check: bool = True,
) -> ParetoSet:
    """Trains the parameters for all weights at once, as a smooth function of the weights.

    That function is a Bézier simplex: a weighted mean of a few copies of the parameters, its
    *control points*. Each step draws weights, and descends their weighted sum of the objectives.

    Args:
      problem: a `Problem` with two objectives or more, and without constraints.
      optimizer: an Optax optimiser, a step size, or a function of the step that gives one. It keeps
        a state for each control point. Let the step size decay, as the weights make steps noisy.
      key: the source of all randomness.
      iterations: the number of steps; about 2.5 times those of one lane of a sweep.
      epochs: in place of `iterations`, passes over the data.
      degree: how much the set can bend. With `q` objectives there are C(degree + q - 1, degree)
        control points.
      best_on: validation data; return the set that was best on them, not the last. A set is judged
        as a whole, by the relative change of the weighted sums on a coarse grid of weights.
      history, history_data: as for `sweep`, of the lanes of the set's default `front()`.
      callback: as for `solve`, with the set so far.
      draws: how many weight vectors a step averages over, on one minibatch. One for each device
        by default.
      devices: devices to share the draws among. Each holds all control points.
      scale, memory_budget, checkpoint, checkpoint_every, progress: as for `sweep`.
      check: look for clearly better points afterwards, at a few weights. If there are any, a
        `ConvergenceWarning` says so. It changes no result.

    >>> problem = smoo.Problem([lambda x, _: (x + 1) ** 2, lambda x, _: 3 * (x - 1) ** 2], 0.0)
    >>> learned = smoo.pareto_set(problem, optax.adam(optax.cosine_decay_schedule(0.05, 1000)),
    ...                           key=jax.random.key(0), iterations=1000)
    >>> round(float(learned.at([0.5, 0.5]).params), 2)
    0.5
    """
    checks.not_transformed("pareto_set")
    options = RunOptions(
        memory_budget=memory_budget,
        devices=devices,
        checkpoint=checkpoint,
        checkpoint_every=checkpoint_every,
        progress=progress,
    )
    checked = unconstrained(problem, "pareto_set")
    options = options.beside(checked.devices)
    device_count = len(options.devices) if options.devices else 1
    direction = _check_direction(checked, degree, draws, device_count)
    solver = _check_optimizer(optimizer, direction, checked)
    key = checks.random_key(key)
    steps = int(lifecycle.count_iterations(checked, solver, 1, iterations, epochs))
    factors = check_scale(in_order("scale", scale, problem.names), checked, solver, steps)
    checks.flag("check", check)
    watcher = watcher_of(callback, "set")
    every, recorded = lifecycle.check_history(problem, history, history_data)
    stopping, validation = lifecycle.check_stopping(
        problem, solver, total=1, count=steps, every=every, tol=None, best_on=best_on
    )

    indices = simplex_grid(checked.objectives.count, direction.degree)
    warn_of_objectives(checked, problem.names, indices)
    checked, recorded, validation = lifecycle.each_within_budget(
        options, len(indices), checked, recorded, validation
    )
    job = Job(
        problem=checked,
        solver=solver,
        frequencies=indices,
        total=direction.degree,
        key=key,
        iterations=steps,
        factors=factors,
        every=every,
        recorded=recorded,
        stopping=stopping,
        validation=validation,
        starts_alike=True,
    )
    advice = (
        f"It holds all {len(indices)} control points at once. Pass a lower degree, fewer draws, or "
        f"a Problem with a smaller batch_size."
    )
    with jax.set_mesh(None), if_out_of_memory(advice):
        learned, record = _trained(problem, job.off_the_mesh(), options, watcher)

    if not learned._is_finite:
        checks.warn(
            "the set turned non-finite, so ok is False for all weights. Try a smaller step size. "
            "If that does not help, a short sweep with the same optimiser names the cause."
        )
    elif check and can_be_checked(job) and record.begun is None:
        _check_convergence(learned, job, direction.draws, record, options)
    return learned


def _check_convergence(
    learned: ParetoSet, job: Job, draws: int, record: RunRecord, options: RunOptions
) -> None:
    """Checks the set at a few weights, as if they were the lanes of a sweep."""
    lane_steps = job.iterations * draws
    places = weights_to_check(on_held_rows(job.problem), lane_steps)
    front = learned.front(learned._weights_at(places))
    # The steps are shared out, as the check spends in proportion to those of all lanes.
    share = math.ceil(lane_steps / len(places))
    as_sweep = dataclasses.replace(job, frequencies=front.frequencies, iterations=share)
    checked_front(as_sweep, front, record, options)


def _check_direction(
    problem: CheckedProblem, degree: int, draws: int | None, devices: int
) -> bezier.ControlPoint:
    """Returns the control points' direction, if `degree` and `draws` suit the problem."""
    degree = checks.whole_number("degree", degree)
    count = problem.objectives.count
    draws = devices if draws is None else checks.whole_number("draws", draws)
    if count < 2:
        raise ValueError(
            "the problem has one objective, so nothing is traded off; call smoo.solve."
        )
    points = math.comb(degree + count - 1, degree)
    if points > MAX_CONTROL_POINTS:
        raise ValueError(
            f"degree is {degree}, which with {count} objectives makes {points:,} control points, "
            f"past the limit of {MAX_CONTROL_POINTS}; lower it, or call smoo.sweep."
        )
    if draws % devices:
        raise ValueError(
            f"draws is {draws}, which {devices} devices cannot share evenly; pass a multiple of "
            f"{devices}, or leave it out."
        )
    has_batches = problem.stream is not None or problem.sizes != problem.rows
    return bezier.ControlPoint(degree, draws, devices, is_noisy=has_batches or problem.is_noisy)


def _check_optimizer(
    optimizer: OptimizerLike, direction: bezier.ControlPoint, problem: CheckedProblem
) -> Solver:
    """Returns the solver that trains the control points, if the optimiser can."""
    if isinstance(optimizer, Solver):
        raise TypeError(
            f"optimizer is a {optimizer!r}; pareto_set takes the optimiser itself, such as "
            f"optax.adam(1e-3)."
        )
    one_block = Labels.of(None, is_mask=True)
    shapes = problem.shapes()
    solver = assemble("pareto_set", optimizer, direction, one_block, loop=bezier.BezierLoop)
    whole = Setup.of(problem, solver, shapes).whole(shapes)
    if behaviour_of(solver.optimizer, whole).reads_value:
        raise TypeError(
            "optimizer reads the loss's value, as a line search does, but every step of pareto_set "
            "has other weights and so another loss. Pass one with a step size, such as optax.adam."
        )
    problem.model.warn_of_adapters()
    return solver


def _trained(
    problem: Problem, job: Job, options: RunOptions, watcher: Watcher[ParetoSet] | None
) -> tuple[ParetoSet, RunRecord]:
    count = len(job.frequencies)
    placement = placing.for_control_points(count, options)
    checkpoint = checkpoint_for(job, options, count)
    shared, pilots = prepared(job, placement, at_once=1, checkpoint=checkpoint)
    with progress_bar(options.progress, count * job.iterations, "Pareto set") as report:
        runner = SetRunner(problem, job, placement, shared, options, checkpoint, report)
        of_chunk = for_part(watcher, runner.result)
        chunk = runner.trained(range(count), runner.started(range(count)), of_chunk)

    learned = runner.result(chunk)
    record = RunRecord(shared, pilots, snapshots={})
    if runner.is_cut_short:
        return learned, record._replace(begun=np.arange(count))
    if watcher:
        watcher.ends(learned)
    if job.validation is None:
        learned = dataclasses.replace(learned, iterations=None)
    return learned, record
