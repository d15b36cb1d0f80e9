"""Running a checked sweep, in chunks of as many lanes as fit in memory."""

import contextlib
import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_smoo._algorithm.lane import first_lane
from jax_smoo._algorithm.parts import Crew, Setup, Solver, Step
from jax_smoo._algorithm.pilots import Pilots
from jax_smoo._algorithm.state import Shared
from jax_smoo._base.progress import progress_bar
from jax_smoo._base.tracing import Static
from jax_smoo._base.trees import unsharded, with_keys
from jax_smoo._base.types import Params, PyTree
from jax_smoo._compiling.cache import compiled
from jax_smoo._compiling.memory import MANY_LANES, lanes_within
from jax_smoo._compiling.options import LIGHT_COMPILING, QUICK_COMPILING, default_platform, on_cpu
from jax_smoo._compiling.placement import MIN_LANES_PER_CORE, Placement, Sharded
from jax_smoo._front.history import History, of_one_length
from jax_smoo._problem.accumulation import on_held_rows
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.orders import Position
from jax_smoo._sweeping import lifecycle
from jax_smoo._sweeping.chunk_runner import ChunkRunner
from jax_smoo._sweeping.job import Course, Job, Resources

if TYPE_CHECKING:
    from jax_smoo._sweeping.checkpoint import Checkpoint


class Result(NamedTuple):
    params: PyTree
    values: np.ndarray
    ok: np.ndarray
    iterations: np.ndarray | None
    history: History | None
    scale: np.ndarray | None
    course: Course


def run_job(job: Job, resources: Resources) -> Result:
    """A mesh that the user has set, or put arrays on, has no say in where the lanes run."""
    problem, key, starts, validation = unsharded((job.problem, job.key, job.starts, job.validation))
    recorded = problem if job.recorded is job.problem else unsharded(job.recorded)
    job = dataclasses.replace(
        job, problem=problem, key=key, starts=starts, recorded=recorded, validation=validation
    )
    with jax.set_mesh(None):
        return _run_job(job, resources)


def _run_job(job: Job, resources: Resources) -> Result:
    count, devices, budget = len(job.rows), resources.devices, resources.budget
    fitting = resources.chunk_size or (
        lanes_in_training(job.problem, job.solver, budget) * len(devices or [None])
    )
    # Equal chunks, so that little of the last one is padding.
    chunk = -(-count // -(-count // fitting))

    with contextlib.ExitStack() as stack:
        checkpoint = None
        if resources.checkpoint is not None:
            from jax_smoo._sweeping.checkpoint import Checkpoint

            checkpoint = Checkpoint(job, resources, chunk)
            chunk = checkpoint.chunk_size
        placement = placement_for(job, resources, chunk)
        at_once = max(1, fitting // len(devices or [None]))
        shared, pilots = prepared(job, placement, at_once, checkpoint)
        lifecycle.warn_of_doubts(job.solver, shared)
        report = stack.enter_context(
            progress_bar(resources.progress, count * job.iterations, f"{count} lanes")
        )
        runner = ChunkRunner(job, placement, shared, budget, checkpoint, report)
        chunks = [runner.run(range(i, min(i + chunk, count))) for i in range(0, count, chunk)]

    params, values, ok, iterations = jax.tree.map(
        lambda *xs: np.concatenate(xs), *(chunk[:4] for chunk in chunks)
    )
    history = None
    if job.every is not None:
        parts = of_one_length([chunk.history for chunk in chunks if chunk.history])
        history = History(parts[0].iterations, np.concatenate([part.values for part in parts]))
    is_scaled = job.factors is not None
    scale = 1 / np.asarray(shared.factors, np.float64) if is_scaled else None
    course = Course(shared, pilots, runner.snapshots)
    params = placement.spread(with_keys(params, runner.params_like))
    return Result(params, values, ok, iterations, history, scale, course)


def lanes_in_training(problem: CheckedProblem, solver: Solver, budget: int) -> int:
    return lanes_within(budget, _one_step, (problem, solver), problem.shapes())


def _one_step(problem: CheckedProblem, solver: Solver, params: Params) -> PyTree:
    """All that a step holds for one lane."""
    setup = Setup.of(problem, solver, params, MANY_LANES)
    block, shared = setup.whole(params), Shared.first(problem, jax.random.key(0), Static(1), 1)
    # Stands for the frequencies, which differ by lane.
    any_number = jax.tree.leaves(block.take(params))[0].sum().real.astype(np.int32)
    lane = first_lane(problem, solver, params, jnp.full(problem.objectives.count, any_number))
    sample = problem.draw(shared.seed, shared.key, shared.cursors)[0]
    step = Step(shared, sample, Position(*[shared.iteration] * 3))
    descent = solver.method.direction.descent(setup, step, block, lane)
    return lane, descent.gradient, setup.constrained(params)


def placement_for(job: Job, resources: Resources, chunk: int) -> Placement:
    if resources.devices is not None:
        return Sharded(chunk, resources.devices)
    cost = job.problem.profile().cost
    if cost.runs_alone(default_platform()):
        return Placement(chunk, 1, cost.total).for_large_arrays()
    placement = Placement(chunk, MIN_LANES_PER_CORE, cost.total)
    is_tuned = job.problem.objectives.is_hand_tuned
    return placement.without(*LIGHT_COMPILING) if is_tuned else placement


def prepared(
    job: Job, placement: Placement, at_once: int, checkpoint: "Checkpoint | None"
) -> tuple[Shared, Pilots | None]:
    """What the lanes share as they start. `at_once` lanes fit on a device."""
    method = job.solver.method
    settings = method.cycle_length(job.total), job.iterations, job.factors
    if not (isinstance(job.factors, Static) or method.weighting.has_pilots):
        start = compiled(lifecycle.first_shared, on_cpu(QUICK_COMPILING))
        return start(job.problem, job.solver, job.key, *settings)

    most = 2 * job.problem.objectives.count
    crew = Static(Crew(min(at_once, most), placement.mesh))
    on_one_core = Placement(most, most, job.problem.profile().cost.total)
    start = compiled(lifecycle.first_shared, on_one_core.options if placement.mesh is None else ())
    arguments = *placement.share((on_held_rows(job.problem), job.solver, job.key)), *settings, crew
    if checkpoint is not None and (
        saved := checkpoint.restore_pilots(start.eval_shape(*arguments))
    ):
        return saved
    found = unsharded(jax.block_until_ready(start(*arguments)))
    if checkpoint is not None:
        checkpoint.save_pilots(found)
    return found
