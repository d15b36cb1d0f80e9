"""Running a checked sweep, in chunks of as many lanes as fit in memory."""

import contextlib
import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_smoo._front.history import History, of_one_length
from jax_smoo._lanes import memory
from jax_smoo._methods.lane import first_lane
from jax_smoo._methods.parts import Setup, Solver, Step
from jax_smoo._methods.state import Shared
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.orders import Position
from jax_smoo._problem.sharding import unsharded
from jax_smoo._problem.tracing import Static
from jax_smoo._problem.trees import with_keys
from jax_smoo._problem.types import Params, PyTree
from jax_smoo._running import lifecycle, preparing, stretches
from jax_smoo._running.chunk_runner import ChunkRunner
from jax_smoo._running.job import Course, Job, Resources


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
            from jax_smoo._running.checkpoint import Checkpoint

            checkpoint = Checkpoint(job, resources, chunk)
            chunk = checkpoint.chunk_size
        placement = preparing.placement_for(job, resources, chunk)
        at_once = max(1, fitting // len(devices or [None]))
        shared, pilots = preparing.prepared(job, placement, at_once, checkpoint)
        lifecycle.warn_of_doubts(job.solver, shared)
        report = stack.enter_context(
            stretches.progress_bar(resources.progress, count * job.iterations, f"{count} lanes")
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
    return memory.lanes_within(budget, _one_step, (problem, solver), problem.shapes())


def _one_step(problem: CheckedProblem, solver: Solver, params: Params) -> PyTree:
    """All that a step holds for one lane."""
    setup = Setup.of(problem, solver, params, memory.MANY_LANES)
    block, shared = setup.whole(params), Shared.first(problem, jax.random.key(0), Static(1), 1)
    # Stands for the frequencies, which differ by lane.
    any_number = jax.tree.leaves(block.take(params))[0].sum().real.astype(np.int32)
    lane = first_lane(problem, solver, params, jnp.full(problem.objectives.count, any_number))
    sample = problem.draw(shared.seed, shared.key, shared.cursors)[0]
    step = Step(shared, sample, Position(*[shared.iteration] * 3))
    descent = solver.method.direction.descent(setup, step, block, lane)
    return lane, descent.gradient, setup.constrained(params)
