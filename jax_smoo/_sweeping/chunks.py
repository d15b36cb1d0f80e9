"""Running a checked sweep, in chunks of as many lanes as fit in memory."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jax_smoo._algorithm.lane import first_lane
from jax_smoo._algorithm.parts import PilotPlacement, Setup, Solver, Step
from jax_smoo._algorithm.pilots import Pilots
from jax_smoo._algorithm.state import Shared
from jax_smoo._base.meshes import current_mesh
from jax_smoo._base.progress import progress_bar
from jax_smoo._base.tracing import Static
from jax_smoo._base.trees import concatenate, take, unsharded, with_keys
from jax_smoo._base.types import Params, PyTree
from jax_smoo._compiling import placing
from jax_smoo._compiling.cache import QUICK_COMPILING, compiled, on_cpu
from jax_smoo._compiling.devices import if_out_of_memory
from jax_smoo._compiling.memory import MANY_LANES, bytes_per_lane
from jax_smoo._compiling.placement import Placement
from jax_smoo._diagnostics.convergence import RunRecord
from jax_smoo._front.front import Front
from jax_smoo._front.history import History, of_one_length
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.draws import bytes_ahead
from jax_smoo._problem.evaluation import bytes_of_a_pass, fits_in_memory, on_held_rows
from jax_smoo._problem.objectives import Sample
from jax_smoo._problem.orders import Position
from jax_smoo._problem.problem import Problem, base_of
from jax_smoo._sweeping import lifecycle
from jax_smoo._sweeping.chunk_runner import Chunk, ChunkRunner
from jax_smoo._sweeping.job import Job, RunOptions
from jax_smoo._sweeping.limits import result_fields
from jax_smoo._sweeping.watching import Watcher, for_part

if TYPE_CHECKING:
    from jax_smoo._sweeping.checkpoint import Checkpoint

# It may start compiling what is needed after a job. A warm run does not call it.
Meanwhile: TypeAlias = Callable[[Job, RunOptions], None]


def run_job(
    problem: Problem, job: Job, options: RunOptions, meanwhile: Meanwhile = lambda *_: None
) -> tuple[Front, RunRecord]:
    """Runs all lanes of the job, and returns their front and a record of how the run went."""
    unsharded_job = job.off_the_mesh()
    options = options.beside(job.problem.devices)
    on_users_mesh = current_mesh()

    def front_of(lanes: Chunk, shared: Shared) -> Front:
        with on_users_mesh():
            return _front_of(problem, job, lanes, shared)

    with jax.set_mesh(None):
        return _run_chunks(unsharded_job, options, meanwhile, front_of)


def _front_of(problem: Problem, job: Job, lanes: Chunk, shared: Shared) -> Front:
    """Returns the front of the job's first lanes."""
    rows = job.frequencies if job.weights is None else job.weights
    rows, by_lane, limits = take((rows, job.by_lane, job.limits), slice(len(lanes.ok)))
    front = Front(
        params=job.problem.model.whole(lanes.params),
        values=lanes.values,
        ok=lanes.ok,
        frequencies=rows,
        names=problem.names,
        maximize=problem.maximize,
        history=lanes.history,
        scale=job.scale(shared),
        iterations=lanes.iterations,
        by_lane={name: by_lane[name] for name in job.by_lane},
        _has_weights=job.weights is not None,
        _problem=problem,
        _base=base_of(problem),
    )
    if lanes.standing is None or limits is None:
        return front
    limited = np.array(problem.names)[~np.isnan(limits).all(axis=0)]
    return dataclasses.replace(front, **result_fields(lanes.standing, limits, limited, problem))


def _run_chunks(
    job: Job, options: RunOptions, meanwhile: Meanwhile, front_of: Callable[[Chunk, Shared], Front]
) -> tuple[Front, RunRecord]:
    """Runs the chunks in turn, and returns the front of all that ran."""
    count = len(job.frequencies)
    budget = options.budget
    fitting = _lanes_per_device(job, options, budget)
    chunk = options.chunk(count, fitting)
    checkpoint = checkpoint_for(job, options, chunk)
    if checkpoint:
        chunk = checkpoint.chunk_size
    placement = placing.for_sweep(
        chunk,
        options,
        job.problem.profile().cost,
        spans_devices=bool(job.problem.devices),
        bytes_of_a_pass=lambda: _bytes_of_largest_pass(job),
    )

    with if_out_of_memory(_advice(chunk, options)):
        shared, pilots = prepared(job, placement, fitting, checkpoint)
        lifecycle.warn_of_pilots(job.solver, shared)
        with progress_bar(options.progress, count * job.iterations, f"{count} lanes") as report:
            runner = ChunkRunner(job, placement, shared, budget, checkpoint, report)

            def so_far(chunks: list[Chunk]) -> Front:
                return front_of(_with_iterations(_joined(chunks, runner)), shared)

            groups = [range(i, min(i + chunk, count)) for i in range(0, count, chunk)]
            watcher = for_part(options.watcher, so_far)
            chunks = _in_turn(runner, groups, lambda: meanwhile(job, options), watcher)

    lanes = _joined(chunks, runner)
    record = RunRecord(shared, pilots, runner.snapshots, lanes.standing)
    if runner.is_cut_short or len(chunks) < len(groups):
        begun = np.arange(len(lanes.ok))
        return front_of(_with_iterations(lanes), shared), record._replace(begun=begun)
    return front_of(lanes, shared), record


def _in_turn(
    runner: ChunkRunner,
    groups: list[range],
    meanwhile: Callable[[], object],
    watcher: Watcher[list[Chunk]] | None,
) -> list[Chunk]:
    """Runs a chunk for each group of lanes, until the watcher ends the run."""
    if watcher is None:
        return [runner.run(numbers, meanwhile, watcher=None) for numbers in groups]

    chunks: list[Chunk] = []

    def with_earlier(chunk: Chunk) -> list[Chunk]:
        return [*chunks, chunk]

    of_chunk = for_part(watcher, with_earlier, len(groups))
    for number, lanes in enumerate(groups):
        chunks.append(runner.run(lanes, meanwhile, of_chunk))
        is_due = runner.job.every or watcher.is_due_after(number, len(groups))
        if runner.is_cut_short or (is_due and watcher.ends(chunks)):
            break
    return chunks


def _joined(chunks: list[Chunk], runner: ChunkRunner) -> Chunk:
    lanes = concatenate(*(part._replace(history=None) for part in chunks))
    history = None if runner.job.every is None else _joined_history(chunks)
    params = runner.placement.spread(with_keys(lanes.params, runner.params_like))
    return lanes._replace(params=params, history=history)


def _with_iterations(lanes: Chunk) -> Chunk:
    """Returns lanes that tell how far they have come, as those of an unfinished run must."""
    return lanes._replace(iterations=lanes.done) if lanes.iterations is None else lanes


def _lanes_per_device(job: Job, options: RunOptions, budget: int) -> int:
    """Returns how many lanes a device takes at once, by the user's chunk size or by the budget."""
    if options.chunk_size is not None:
        return max(1, options.chunk_size // _device_count(options))
    room = budget - bytes_ahead(job.problem, options)
    lane_bytes = max(1, bytes_of_a_lane(job.problem, job.solver))
    return max(1, int(room / lane_bytes))


def _device_count(options: RunOptions) -> int:
    return len(options.devices) if options.devices else 1


def _joined_history(chunks: list[Chunk]) -> History:
    parts = of_one_length([chunk.history for chunk in chunks if chunk.history])
    values = np.concatenate([part.values for part in parts])
    return History(parts[0].iterations, values)


def _advice(chunk: int, options: RunOptions) -> str:
    """Returns the advice for a run that is out of memory with `chunk` lanes at once."""
    if chunk <= _device_count(options):
        return (
            f"It held one lane at a time. Give the Problem a smaller batch_size, or train fewer "
            f"parameters with train=. The values on all rows need less with a smaller "
            f"memory_budget than {options.budget}."
        )
    anew = " A checkpoint keeps its chunks, so pass a new folder too." if options.checkpoint else ""
    return (
        f"It ran {chunk} lanes at once. For fewer, pass chunk_size={chunk // 2}, or a smaller "
        f"memory_budget than {options.budget}.{anew}"
    )


def checkpoint_for(job: Job, options: RunOptions, chunk: int) -> "Checkpoint | None":
    if options.checkpoint is None:
        return None
    from jax_smoo._sweeping.checkpoint import Checkpoint

    return Checkpoint(job, options, chunk)


def bytes_of_a_lane(problem: CheckedProblem, solver: Solver) -> float:
    """Returns an estimate of the bytes that one more lane takes in a step."""
    common = problem, solver, problem.sample_shapes()
    return bytes_per_lane(_held_by_a_step, common, problem.shapes())


def _held_by_a_step(
    problem: CheckedProblem, solver: Solver, sample: Sample, params: Params
) -> PyTree:
    """Returns what a lane holds in a step. It is only traced, to count that memory."""
    setup = Setup.of(problem, solver, params, MANY_LANES)
    block = setup.whole(params)
    shared = Shared.first(problem, jax.random.key(0), period=Static(1), iterations=1)

    # Stands for the frequencies and the objective, which differ by lane.
    first_leaf = jax.tree.leaves(block.take(params))[0]
    any_number = first_leaf.sum().real.astype(np.int32)
    frequencies = jnp.full(problem.objectives.count, any_number)
    limits = frequencies.astype(float) if solver.method.direction.has_limits else None
    lane = first_lane(problem, solver, params, frequencies, limits)
    objective = any_number if solver.method.direction.alternates else None

    position = Position(iteration=shared.iteration, turn=shared.iteration, step=shared.iteration)
    step = Step(shared, sample, position, objective)
    gradient = solver.method.direction.gradient(setup, step, block, lane).grad
    return lane, gradient, setup.constrained(params)


def _bytes_of_largest_pass(job: Job) -> int:
    """Returns what one lane's values hold, on the training or on the validation rows."""
    problems = (on_held_rows(x) if fits_in_memory(x) else x for x in job.problems)
    return max(map(bytes_of_a_pass, problems))


def prepared(
    job: Job, placement: Placement, at_once: int, checkpoint: "Checkpoint | None"
) -> tuple[Shared, Pilots | None]:
    """Returns what the lanes share as they start, and the pilot runs if there are any.

    `at_once` lanes fit on a device.
    """
    method = job.solver.method
    settings = method.cycle_length(job.total), job.iterations, job.factors
    if not (isinstance(job.factors, Static) or method.weighting.has_pilots):
        start = compiled(lifecycle.first_shared, on_cpu(QUICK_COMPILING))
        return start(job.problem, job.solver, job.key, *settings)

    most_pilots = 2 * job.problem.objectives.count
    pilot_placement = Static(PilotPlacement(min(at_once, most_pilots), placement.mesh))
    options = placing.options_for_pilots(most_pilots, job.problem.profile().cost, placement)
    start = compiled(lifecycle.first_shared, options)
    placed = placement.share((on_held_rows(job.problem), job.solver, job.key))
    arguments = *placed, *settings, pilot_placement

    if checkpoint is not None:
        saved = checkpoint.restore_pilots(start.eval_shape(*arguments))
        if saved:
            return saved
    found = unsharded(jax.block_until_ready(start(*arguments)))
    if checkpoint is not None:
        checkpoint.save_pilots(found)
    return found
