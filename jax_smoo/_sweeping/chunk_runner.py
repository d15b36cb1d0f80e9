"""One chunk of lanes from start to end, stretch by stretch.

Each compiled part takes and returns (what lanes share, a piece of lanes).
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from jax_smoo._algorithm import loop, stretches
from jax_smoo._algorithm.lane import first_lane, with_settings
from jax_smoo._algorithm.parts import Solver, draws_per_iteration
from jax_smoo._algorithm.state import Lane, Returned, Shared
from jax_smoo._algorithm.stretches import Feed, feeding
from jax_smoo._algorithm.to_limits import Standing
from jax_smoo._base.counting import ceil_div
from jax_smoo._base.shuffling import is_tied_to_batch
from jax_smoo._base.tracing import Static
from jax_smoo._base.trees import take, with_keys
from jax_smoo._base.types import Count, Params, PyTree
from jax_smoo._compiling.memory import over_lanes
from jax_smoo._compiling.placement import Placement
from jax_smoo._front.history import History
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.evaluation import lanes_to_evaluate, on_all_rows
from jax_smoo._sweeping import lifecycle
from jax_smoo._sweeping.job import Job
from jax_smoo._sweeping.stopping import Goals, Stopping, StoppingState
from jax_smoo._sweeping.watching import Watcher, for_part

if TYPE_CHECKING:
    from jax_smoo._sweeping.checkpoint import Checkpoint


class Chunk(NamedTuple):
    """The results of a chunk's lanes, on the host."""

    params: PyTree
    values: np.ndarray
    ok: np.ndarray
    iterations: np.ndarray | None
    history: History | None
    standing: Standing | None
    # For each lane, the outer iterations that its chunk has run.
    done: np.ndarray


@dataclasses.dataclass
class Underway:
    """Where a chunk stands between two stretches."""

    # The lanes' numbers in the job, and their pieces.
    numbers: range
    lanes: list[Lane]
    shared: Shared
    # The outer iterations that lie behind.
    done: int = 0
    # The values for the history, each of shape (lanes, q).
    records: list[np.ndarray] = dataclasses.field(default_factory=list)
    stops: StoppingState | None = None
    # The iteration that the checkpoint holds.
    saved: int = 0

    @property
    def count(self) -> int:
        return len(self.numbers)

    @property
    def have_all_stopped(self) -> bool:
        return self.stops is not None and bool(self.stops.is_done.all())


class ChunkRunner:
    """Runs the chunks of one job. `report` is told of the iterations done, summed over lanes."""

    def __init__(
        self,
        job: Job,
        placement: Placement,
        shared: Shared,
        budget: int,
        checkpoint: "Checkpoint | None",
        report: Callable[[int], object],
    ) -> None:
        self.job = job
        self.placement = placement
        self.first_shared = shared
        self.budget = budget
        self.checkpoint = checkpoint
        self.report = report

        self.evaluating = placement.for_large_arrays()
        self.solver, self.key = placement.share((job.solver, job.key))
        self.placed = {id(problem): placement.share(problem) for problem in job.problems}
        self.problem = self.placed[id(job.problem)]
        self.draws = int(draws_per_iteration(job.problem, job.solver, job.total))
        self.params_like: PyTree = None
        self.snapshots: dict[int, Params] = {}
        self.is_cut_short = False

    def run(
        self, numbers: range, meanwhile: Callable[[], object], watcher: Watcher[Chunk] | None
    ) -> Chunk:
        """Returns the results of the lanes with these numbers.

        `meanwhile` is called before the first step, if there is compiling to be done.
        """
        lanes = self.started(numbers)
        # What is needed after the run compiles on other cores, while Python traces the loop.
        if self.evaluating.prepare(finish, self._ending, lanes):
            meanwhile()
        chunk = self.trained(numbers, lanes, for_part(watcher, self._finished))
        return self._finished(chunk)

    def started(self, numbers: range) -> list[Lane]:
        """Returns the pieces of these lanes before their first step."""
        job = self.job
        inputs = (job.start_numbers, job.frequencies, job.limits, job.starts, job.tuning)
        in_chunk = slice(numbers.start, numbers.stop)
        pieces = self.placement.scatter(take(inputs, in_chunk))
        _, lanes = self.placement.call(start, (self.problem, self.solver, self.key), pieces)
        self.params_like = jax.tree.map(_type_alone, lanes[0].params)
        return lanes

    def trained(
        self, numbers: range, lanes: list[Lane], watcher: Watcher[Underway] | None
    ) -> Underway:
        """Runs a chunk from its start, or from its checkpoint, and returns it after its last step.

        Args:
          numbers: the lanes' numbers in the job.
          lanes: their pieces, as `started` returns them. The list is updated in place, so that
            the caller does not keep the first ones in memory.
          watcher: is shown the chunk on the way, but not at its end. If it ends the run,
            `is_cut_short` is set.
        """
        job = self.job
        chunk = Underway(numbers, lanes, self.first_shared)
        first_params = self._watched_params(chunk)
        self._record_if_due(chunk)
        self._judge_if_due(chunk)
        self._resume_if_saved(chunk)
        chunk.shared = self.placement.share(chunk.shared)

        looks = watcher.looks(job.iterations, job.every) if watcher else range(0)
        if chunk.done == 0:
            self._show_if_due(chunk, watcher, looks)

        end = chunk.done if self._is_over(chunk) else job.iterations
        remaining = range(chunk.done, end)
        with feeding(job.problem, self.draws, remaining, self.placement.share) as feed:
            for stretch in self._stretches(remaining, feed, looks):
                self._advance(chunk, stretch, feed)
                self._snapshot_if_halfway(chunk, first_params)
                self._record_if_due(chunk)
                self._judge_if_due(chunk)
                self._save_if_due(chunk)
                self.report(len(stretch) * chunk.count)
                self._show_if_due(chunk, watcher, looks)
                if self._is_over(chunk):
                    break

        skipped = job.iterations - chunk.done
        self.report(skipped * chunk.count)
        return chunk

    def _is_over(self, chunk: Underway) -> bool:
        return self.is_cut_short or chunk.have_all_stopped or chunk.done == self.job.iterations

    def _stretches(self, remaining: range, feed: Feed, looks: range) -> Iterator[range]:
        """Cuts the remaining iterations wherever the host has something to do."""
        job = self.job
        save_every = self.checkpoint.every if self.checkpoint else 0
        show_every = looks.step if looks else 0
        periods = [x for x in (job.every, save_every, show_every, self._halfway) if x]
        return stretches.stretches(
            remaining.start,
            remaining.stop,
            intervals=periods + feed.intervals,
            timed=not self.placement.is_distributed,
            stops=job.stopping.looks if job.stopping else (),
        )

    def _advance(self, chunk: Underway, stretch: range, feed: Feed) -> None:
        """Runs the compiled loop over one stretch, on every piece."""
        problem, chunk.shared = feed.ready(self.problem, chunk.shared, stretch)
        common = (problem, self.solver, chunk.shared, np.int32(len(stretch)))
        chunk.shared, pieces = self.placement.call(advance_piece, common, chunk.lanes)
        chunk.lanes[:] = pieces
        chunk.done = stretch.stop

    def _snapshot_if_halfway(self, chunk: Underway, first_params: dict[int, Params]) -> None:
        """Keeps the watched lanes' parameters at the start and now, for the convergence check."""
        if chunk.done == self._halfway:
            params = self._watched_params(chunk)
            self.snapshots |= jax.tree.map(lambda *pair: np.stack(pair), first_params, params)

    def _record_if_due(self, chunk: Underway) -> None:
        job = self.job
        if not job.every:
            return
        is_last = chunk.done == job.iterations
        if is_last or chunk.done % job.every == 0:
            chunk.records.append(self.recorded_values(chunk))

    def recorded_values(self, chunk: Underway) -> np.ndarray:
        return self._values(self.job.recorded, chunk.lanes, chunk.count)

    def _judge_if_due(self, chunk: Underway) -> None:
        stopping = self.job.stopping
        if stopping is not None and chunk.done in stopping.looks:
            chunk.stops = self.judged(chunk, stopping)

    def judged(self, chunk: Underway, stopping: Stopping) -> StoppingState:
        """Scores the lanes for `best_on`, and tests them for `tol`."""
        job = self.job
        goals = self._goals(chunk.numbers)
        returned = self._returned(chunk)
        stops = chunk.stops or stopping.init(returned, goals.weights)

        if chunk.done in stopping.scores:
            losses = self._losses(job.validation, chunk)
            with np.errstate(all="ignore"):
                stops = stopping.scored(stops, chunk.done, returned, losses, goals)
        if chunk.done in stopping.tests:
            losses = self._losses(job.problem, chunk)
            with np.errstate(all="ignore"):
                stops = stopping.tested(stops, chunk.done, returned, losses, goals)
        return stops

    def _returned(self, chunk: Underway) -> Returned:
        return self.placement.gather([piece.returned() for piece in chunk.lanes], chunk.count)

    def _show_if_due(
        self, chunk: Underway, watcher: Watcher[Underway] | None, looks: range
    ) -> None:
        """Calls the watcher. If that ends the run, by its result or by an error, all is saved."""
        if watcher is None or chunk.done not in looks or self._is_over(chunk):
            return
        try:
            self.is_cut_short = watcher.ends(chunk)
        except BaseException:
            # Saving takes all processes, and the others may have had no error.
            if not self.placement.is_distributed:
                self._save(chunk)
            raise
        if self.is_cut_short:
            self._save(chunk)

    def _save_if_due(self, chunk: Underway) -> None:
        if self.checkpoint and (self._is_over(chunk) or chunk.done % self.checkpoint.every == 0):
            self._save(chunk)

    def _save(self, chunk: Underway) -> None:
        if self.checkpoint and chunk.saved < chunk.done:
            chunk.saved = chunk.done
            gathered = self.placement.gather(chunk.lanes, chunk.count)
            self.checkpoint.save(
                chunk.numbers,
                chunk.done,
                gathered,
                chunk.shared,
                chunk.records,
                chunk.stops,
            )

    def _resume_if_saved(self, chunk: Underway) -> None:
        if not self.checkpoint:
            return
        saved = self.checkpoint.restore(chunk.numbers, chunk.lanes[0], chunk.shared, chunk.stops)
        if saved is None:
            return
        chunk.done, restored, chunk.shared, chunk.records, chunk.stops = saved
        chunk.saved = chunk.done
        chunk.lanes[:] = self.placement.scatter(restored)
        self.report(chunk.done * chunk.count)

    def _finished(self, chunk: Underway) -> Chunk:
        """Returns the results that the lanes have if their run ends here."""
        job = self.job
        count = chunk.count
        lanes = chunk.lanes
        stops = chunk.stops
        if job.stopping is not None and stops is not None:
            stops = job.stopping.interrupted(stops, chunk.done, self._returned(chunk))
            params = with_keys(stops.returned.params, self.params_like)
            kept = self.placement.scatter(stops.returned._replace(params=params))
            lanes = [piece.returning(own) for piece, own in zip(lanes, kept, strict=True)]
        _, found = self.evaluating.call(finish, self._ending, lanes)
        params, values, ok, standing = self.placement.gather(found, count)
        if job.problem.stream is not None:
            values = self._values(job.problem, lanes, count)

        history = self._history(chunk, lanes) if chunk.records else None
        iterations = None if stops is None else np.asarray(stops.iterations)
        if standing is not None:
            losses = np.where(job.problem.maximize, -values, values)
            standing = standing._replace(losses=np.asarray(losses, standing.losses.dtype))
            if job.stopping is not None and stops is not None:
                standing = job.stopping.judged_on(stops, standing)
        done = np.full(count, chunk.done)
        return Chunk(params, values, ok, iterations, history, standing, done)

    def _history(self, chunk: Underway, lanes: list[Lane]) -> History:
        """Returns the chunk's history. `lanes` are its pieces, with what they return.

        A lane that has stopped shows, from there on, the values of what it returns.
        """
        job = self.job
        assert job.every is not None
        records = np.stack(chunk.records, axis=1)
        stops = chunk.stops
        if stops is None or not stops.is_done.any():
            return History(lifecycle.record_points(chunk.done, job.every), records)

        ends = np.where(stops.is_done, stops.stopped, job.iterations + 1)
        points = lifecycle.record_points(min(chunk.done, ends.max()), job.every)
        columns = np.minimum(np.arange(len(points)), records.shape[1] - 1)
        records = records[:, columns]
        returned = self._values(job.recorded, lanes, len(records))
        has_stopped = points >= ends[:, None]
        return History(points, np.where(has_stopped[..., None], returned[:, None], records))

    def _watched_params(self, chunk: Underway) -> dict[int, Params]:
        """Returns copies of the parameters of this chunk's watched lanes, by their numbers."""
        numbers = chunk.numbers
        watched = [number for number in self.job.watched if number in numbers]
        if not watched:
            return {}
        params = self.placement.gather([piece.params for piece in chunk.lanes], chunk.count)

        def copy_of(lane: int) -> Params:
            return jax.tree.map(lambda x: x[lane].copy(), params)

        return {number: copy_of(number - numbers.start) for number in watched}

    def _goals(self, numbers: range) -> Goals:
        factors = 1 if self.first_shared.factors is None else np.asarray(self.first_shared.factors)
        in_chunk = slice(numbers.start, numbers.stop)
        frequencies, limits = take((self.job.frequencies, self.job.limits), in_chunk)
        return Goals(frequencies.astype(float) * factors, limits)

    def _losses(self, problem: CheckedProblem | None, chunk: Underway) -> np.ndarray:
        values = self._values(problem, chunk.lanes, chunk.count)
        return np.where(self.job.problem.maximize, -values, values)

    def _values(self, problem: CheckedProblem | None, lanes: list[Lane], count: int) -> np.ndarray:
        """Returns the lanes' values on all rows of `problem`, of shape (count, q)."""

        def measure(part: CheckedProblem) -> np.ndarray:
            placed = self.placed[id(part)] if part is problem else self.placement.share(part)
            _, found = self.evaluating.call(record, (placed, self._at_once(part)), lanes)
            return self.placement.gather(found, count)

        assert problem is not None
        return np.asarray(on_all_rows(problem, measure))

    @property
    def _halfway(self) -> int:
        """The iteration of the snapshots, or 0 if no lane is watched."""
        return ceil_div(self.job.iterations, 2) if self.job.watched else 0

    @functools.cached_property
    def _ending(self) -> PyTree:
        """What all pieces share in `finish`."""
        factors = self.placement.share(self.first_shared.factors)
        return self.problem, self.solver, factors, self._at_once(self.job.problem)

    def _at_once(self, problem: CheckedProblem) -> Static[int]:
        return lanes_to_evaluate(problem, self.job.problem.shapes(), self.placement, self.budget)


def _type_alone(leaf: jax.Array) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype)


def start(common: tuple[CheckedProblem, Solver, jax.Array], inputs: PyTree) -> tuple[None, Lane]:
    """Returns a piece before its first step. `inputs` are what differs by lane in the `Job`."""
    problem, solver, key = common

    def start_lane(given: PyTree) -> Lane:
        number, frequencies, limits, params, tuning = given
        params = problem.start(key, number) if params is None else params
        lane = first_lane(problem, solver, params, frequencies, limits)
        return with_settings(solver.optimizer, lane, tuning)

    at_once = 1 if is_tied_to_batch(key) else len(inputs[0])
    return None, over_lanes(start_lane, inputs, at_once)


def advance_piece(
    common: tuple[CheckedProblem, Solver, Shared, Count], lanes: Lane
) -> tuple[Shared, Lane]:
    """Runs a piece for some outer iterations. A single lane runs without its lane axis."""
    problem, solver, shared, iterations = common
    if len(lanes.counts) > 1:
        lanes, shared = loop.advance(problem, solver, lanes, shared, iterations)
        return shared, lanes
    lane = jax.tree.map(lambda x: x[0], lanes)
    lane, shared = loop.advance(problem, solver, lane, shared, iterations)
    return shared, jax.tree.map(lambda x: x[None], lane)


def record(common: tuple[CheckedProblem, Static[int]], lanes: Lane) -> tuple[None, jax.Array]:
    problem, at_once = common
    return None, over_lanes(lambda lane: problem.values(lane.output()), lanes, at_once.value)


def finish(
    common: tuple[CheckedProblem, Solver, jax.Array | None, Static[int]], lanes: Lane
) -> tuple[None, lifecycle.Finished]:
    problem, solver, factors, at_once = common
    finish_lane = functools.partial(lifecycle.finish, problem, solver, factors=factors)
    return None, over_lanes(finish_lane, lanes, at_once.value)
