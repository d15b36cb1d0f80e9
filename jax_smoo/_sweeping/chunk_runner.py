"""One chunk of lanes from start to end, stretch by stretch.

Each compiled part takes and returns (what lanes share, a piece of lanes).
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from jax_smoo._algorithm import loop, stretches
from jax_smoo._algorithm.lane import first_lane, with_settings
from jax_smoo._algorithm.parts import Solver, draws_per_iteration
from jax_smoo._algorithm.state import Lane, Shared
from jax_smoo._algorithm.stretches import feeding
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
from jax_smoo._sweeping.stopping import StoppingState

if TYPE_CHECKING:
    from jax_smoo._sweeping.checkpoint import Checkpoint


class Chunk(NamedTuple):
    params: PyTree
    values: np.ndarray
    ok: np.ndarray
    iterations: np.ndarray | None
    history: History | None


class ChunkRunner:
    def __init__(
        self,
        job: Job,
        placement: Placement,
        shared: Shared,
        budget: int,
        checkpoint: "Checkpoint | None",
        report: Callable[[int], object],
    ) -> None:
        self.job, self.placement, self.checkpoint, self.report = job, placement, checkpoint, report
        self.first_shared, self.budget = shared, budget
        self.evaluating = placement.for_large_arrays()
        self.solver, self.key = placement.share((job.solver, job.key))
        self.placed = {id(x): placement.share(x) for x in job.problems}
        self.problem = self.placed[id(job.problem)]
        self.draws = int(draws_per_iteration(job.problem, job.solver, job.total))
        self.params_like: PyTree = None
        self.snapshots: dict[int, Params] = {}

    def run(self, numbers: range, meanwhile: Callable[[], object]) -> Chunk:
        """`meanwhile` is called before the first step, if there is compiling to be done."""
        lanes = self.started(numbers)
        # What is needed after the run compiles on other cores, while Python traces the loop.
        if self.evaluating.prepare(finish, self._ending, lanes):
            meanwhile()
        return self._finished(len(numbers), *self.trained(numbers, lanes))

    def started(self, numbers: range) -> list[Lane]:
        """The pieces of these lanes before their first step."""
        job = self.job
        inputs = (job.start_numbers, job.frequencies, job.starts, job.tuning)
        pieces = self.placement.scatter(take(inputs, slice(numbers.start, numbers.stop)))
        _, lanes = self.placement.call(start, (self.problem, self.solver, self.key), pieces)
        self.params_like = jax.tree.map(_type_alone, lanes[0].params)
        return lanes

    def trained(
        self, numbers: range, lanes: list[Lane]
    ) -> tuple[list[Lane], list[np.ndarray], StoppingState | None]:
        """The pieces after their last step, and what was recorded on the way.

        `lanes` is updated in place, so that the caller does not keep the first ones in memory.
        """
        job, placement, count = self.job, self.placement, len(numbers)
        done, shared, first = 0, self.first_shared, self._watched(lanes, numbers)
        records = [self._values(job.recorded, lanes, count)] if job.every else []
        stops, checkpoint = self._looked_at(None, 0, lanes, numbers), self.checkpoint
        if checkpoint and (saved := checkpoint.restore(numbers, lanes[0], shared, stops)):
            done, restored, shared, records, stops = saved
            lanes[:] = placement.scatter(restored)
            self.report(done * count)

        # The compiled loop runs in stretches, which end wherever the host has something to do.
        shared, end = placement.share(shared), done if _is_over(stops) else job.iterations
        halfway = -(-job.iterations // 2) if job.watched else 0
        periods = job.every, checkpoint.every if checkpoint else 0, halfway
        looks, is_timed = job.stopping.looks if job.stopping else (), not placement.is_distributed
        with feeding(job.problem, self.draws, range(done, end), placement.share) as feed:
            intervals = [n for n in periods if n] + feed.intervals
            for stretch in stretches.stretches(done, end, intervals, is_timed, looks):
                problem, shared = feed.ready(self.problem, shared, stretch)
                common = (problem, self.solver, shared, np.int32(len(stretch)))
                shared, lanes[:] = placement.call(advance_piece, common, lanes)
                done, is_last = stretch.stop, stretch.stop == job.iterations
                if done == halfway:
                    now = self._watched(lanes, numbers)
                    self.snapshots |= jax.tree.map(lambda *x: np.stack(x), first, now)
                if job.every and (is_last or done % job.every == 0):
                    records.append(self._values(job.recorded, lanes, count))
                stops = self._looked_at(stops, done, lanes, numbers)
                if checkpoint and (is_last or _is_over(stops) or done % checkpoint.every == 0):
                    gathered = placement.gather(lanes, count)
                    checkpoint.save(numbers, done, gathered, shared, records, stops)
                self.report(len(stretch) * count)
                if _is_over(stops):
                    break
        self.report((job.iterations - done) * count)
        return lanes, records, stops

    def _finished(
        self, count: int, lanes: list[Lane], records: list[np.ndarray], stops: StoppingState | None
    ) -> Chunk:
        job, placement = self.job, self.placement
        if stops is not None:
            kept = placement.scatter(with_keys(stops.params, self.params_like))
            lanes = [x._replace(params=p, kept=None) for x, p in zip(lanes, kept, strict=True)]
        _, found = self.evaluating.call(finish, self._ending, lanes)
        params, values, ok = placement.gather(found, count)
        if job.problem.stream is not None:
            values = self._values(job.problem, lanes, count)
        history = self._history(lanes, np.stack(records, axis=1), stops) if records else None
        iterations = None if stops is None else np.asarray(stops.iterations)
        return Chunk(params, values, ok, iterations, history)

    def _history(
        self, lanes: list[Lane], records: np.ndarray, stops: StoppingState | None
    ) -> History:
        """A lane that has stopped shows the values of what it returns."""
        job = self.job
        assert job.every is not None
        if stops is None or not stops.is_done.any():
            return History(lifecycle.record_points(job.iterations, job.every), records)
        ends = np.where(stops.is_done, stops.stopped, job.iterations + 1)
        points = lifecycle.record_points(min(job.iterations, ends.max()), job.every)
        records = records[:, np.minimum(np.arange(len(points)), records.shape[1] - 1)]
        last = self._values(job.recorded, lanes, len(records))[:, None]
        return History(points, np.where((points >= ends[:, None])[..., None], last, records))

    def _looked_at(
        self, stops: StoppingState | None, at: int, lanes: list[Lane], numbers: range
    ) -> StoppingState | None:
        job, count = self.job, len(numbers)
        if (stopping := job.stopping) is None or at not in stopping.looks:
            return stops
        factors = 1 if self.first_shared.factors is None else np.asarray(self.first_shared.factors)
        weights = job.frequencies[numbers.start : numbers.stop].astype(float) * factors
        params = self.placement.gather([piece.output() for piece in lanes], count)
        stops = stops or stopping.init(params, weights)
        for problem, due, judged in (
            (job.validation, stopping.scores, stopping.scored),
            (job.problem, stopping.tests, stopping.tested),
        ):
            if at in due:
                values = self._values(problem, lanes, count)
                losses = np.where(job.problem.maximize, -values, values)
                with np.errstate(all="ignore"):
                    stops = judged(stops, at, params, losses, weights)
        return stops

    def _watched(self, lanes: list[Lane], numbers: range) -> dict[int, Params]:
        if not (wanted := [number for number in self.job.watched if number in numbers]):
            return {}
        params = self.placement.gather([piece.params for piece in lanes], len(numbers))
        return {
            number: jax.tree.map(lambda x, i=number - numbers.start: x[i].copy(), params)
            for number in wanted
        }

    def _values(self, problem: CheckedProblem | None, lanes: list[Lane], count: int) -> np.ndarray:
        def measure(part: CheckedProblem) -> np.ndarray:
            placed = self.placed[id(part)] if part is problem else self.placement.share(part)
            found = self.evaluating.call(record, (placed, self._at_once(part)), lanes)[1]
            return self.placement.gather(found, count)

        assert problem is not None
        return np.asarray(on_all_rows(problem, measure))

    @functools.cached_property
    def _ending(self) -> PyTree:
        return self.problem, self.solver, self._at_once(self.job.problem)

    def _at_once(self, problem: CheckedProblem) -> Static[int]:
        return lanes_to_evaluate(problem, self.job.problem.shapes(), self.placement, self.budget)


def _type_alone(leaf: jax.Array) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype)


def _is_over(stops: StoppingState | None) -> bool:
    return stops is not None and bool(stops.is_done.all())


def start(common: tuple[CheckedProblem, Solver, jax.Array], inputs: PyTree) -> tuple[None, Lane]:
    problem, solver, key = common

    def start_lane(given: tuple[jax.Array, jax.Array, Params, dict[str, jax.Array]]) -> Lane:
        number, frequencies, params, tuning = given
        params = problem.start(key, number) if params is None else params
        lane = first_lane(problem, solver, params, frequencies)
        return with_settings(solver.optimizer, lane, tuning)

    return None, over_lanes(start_lane, inputs, 1 if is_tied_to_batch(key) else len(inputs[0]))


def advance_piece(
    common: tuple[CheckedProblem, Solver, Shared, Count], lanes: Lane
) -> tuple[Shared, Lane]:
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


def finish(common: tuple[CheckedProblem, Solver, Static[int]], lanes: Lane) -> tuple[None, PyTree]:
    problem, solver, at_once = common
    finish_lane = functools.partial(lifecycle.finish, problem, solver)
    return None, over_lanes(finish_lane, lanes, at_once.value)
