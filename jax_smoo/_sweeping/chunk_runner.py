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
from jax_smoo._algorithm.parts import Solver, Summaries, draws_per_iteration
from jax_smoo._algorithm.state import Lane, Shared
from jax_smoo._algorithm.stretches import feeding
from jax_smoo._base.shuffling import is_tied_to_batch
from jax_smoo._base.tracing import Static
from jax_smoo._base.trees import with_keys
from jax_smoo._base.types import Array, Count, Params, PyTree
from jax_smoo._compiling.memory import over_lanes
from jax_smoo._compiling.placement import Placement
from jax_smoo._front.history import History
from jax_smoo._problem.accumulation import on_all_rows
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.evaluation import lanes_to_evaluate
from jax_smoo._sweeping import lifecycle
from jax_smoo._sweeping.batch_summaries import Ahead, BatchSummaries
from jax_smoo._sweeping.job import Job
from jax_smoo._sweeping.stopping import Ledger

if TYPE_CHECKING:
    from jax_smoo._sweeping.checkpoint import Checkpoint


class Chunk(NamedTuple):
    params: PyTree
    values: np.ndarray
    ok: np.ndarray
    iterations: Array | None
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
        is_tuned = job.problem.objectives.is_hand_tuned
        self.evaluating = placement if is_tuned else placement.for_large_arrays()
        self.solver, self.key = placement.share((job.solver, job.key))
        problems = {id(x): x for x in (job.problem, job.recorded, job.validation) if x is not None}
        self.placed = {number: placement.share(x) for number, x in problems.items()}
        self.problem = self.placed[id(job.problem)]
        self.draws = int(draws_per_iteration(job.problem, job.solver, job.total))
        self.summaries = (
            None if job.problem.stream else BatchSummaries(job.problem, placement, self.draws)
        )
        self.params_like: PyTree = None
        self.snapshots: dict[int, Params] = {}

    def run(self, numbers: range) -> Chunk:
        job, placement, count = self.job, self.placement, len(numbers)
        rows = (job.start_numbers, job.rows, job.starts, job.tuning)
        rows = jax.tree.map(lambda x: x[numbers.start : numbers.stop], rows)
        _, lanes = placement.call(
            start, (self.problem, self.solver, self.key), placement.scatter(rows)
        )
        self.params_like = lanes[0].params
        self.evaluating.prepare(finish, self._ending, lanes)
        done, shared, first = 0, self.first_shared, self._watched(lanes, numbers)
        records = [self._values(job.recorded, lanes, count)] if job.every else []
        ledger = self._looked_at(None, 0, lanes, numbers)
        if self.checkpoint is not None and (
            saved := self.checkpoint.restore(numbers, lanes[0], shared, ledger)
        ):
            done, restored, shared, records, ledger = saved
            lanes = placement.scatter(restored)
            self.report(done * count)

        shared, left = (
            placement.share(shared),
            range(done, done if _is_over(ledger) else job.iterations),
        )
        saving = None if self.checkpoint is None else self.checkpoint.every
        halfway = -(-job.iterations // 2) if job.watched else 0
        made_ahead = self.summaries and self.summaries.iterations
        intervals = [n for n in (job.every, saving, made_ahead, halfway) if n]
        with feeding(job.problem, self.draws, left, placement.share) as feed:
            for stretch in stretches.stretches(
                left.start, left.stop, intervals + feed.intervals, not placement.is_distributed,
                job.stopping.looks if job.stopping else (),
            ):  # fmt: skip
                problem, shared = feed.ready(self.problem, shared, stretch)
                ahead = self.summaries and self.summaries.fill(shared, len(stretch))
                common = (problem, self.solver, shared, np.int32(len(stretch)), ahead)
                shared, lanes = placement.call(advance, common, lanes)
                done, is_last = stretch.stop, stretch.stop == job.iterations
                if done == halfway:
                    for number, params in self._watched(lanes, numbers).items():
                        self.snapshots[number] = jax.tree.map(
                            lambda *x: np.stack(x), first[number], params
                        )
                if job.every and (is_last or done % job.every == 0):
                    records.append(self._values(job.recorded, lanes, count))
                ledger = self._looked_at(ledger, done, lanes, numbers)
                if (
                    self.checkpoint
                    and saving
                    and (is_last or _is_over(ledger) or done % saving == 0)
                ):
                    gathered = placement.gather(lanes, count)
                    self.checkpoint.save(numbers, done, gathered, shared, records, ledger)
                self.report(len(stretch) * count)
                if _is_over(ledger):
                    break
        self.report((job.iterations - done) * count)
        return self._finished(lanes, count, records, ledger)

    def _finished(
        self, lanes: list[Lane], count: int, records: list[np.ndarray], ledger: Ledger | None
    ) -> Chunk:
        job, placement = self.job, self.placement
        if ledger is not None:
            kept = placement.scatter(with_keys(ledger.params, self.params_like))
            lanes = [x._replace(params=p, kept=None) for x, p in zip(lanes, kept, strict=True)]
        params, values, ok = placement.gather(
            self.evaluating.call(finish, self._ending, lanes)[1], count
        )
        if job.problem.stream is not None:
            values = self._values(job.problem, lanes, count)
        history = self._history(lanes, np.stack(records, axis=1), ledger) if records else None
        return Chunk(params, values, ok, None if ledger is None else ledger.iterations, history)

    def _history(self, lanes: list[Lane], records: np.ndarray, ledger: Ledger | None) -> History:
        """A lane that has stopped shows the values of what it returns."""
        job = self.job
        assert job.every is not None
        if ledger is None or not ledger.is_done.any():
            return History(lifecycle.record_points(job.iterations, job.every), records)
        ends = np.where(ledger.is_done, ledger.stopped, job.iterations + 1)
        points = lifecycle.record_points(min(job.iterations, ends.max()), job.every)
        records = records[:, np.minimum(np.arange(len(points)), records.shape[1] - 1)]
        last = self._values(job.recorded, lanes, len(records))[:, None]
        return History(points, np.where((points >= ends[:, None])[..., None], last, records))

    def _looked_at(
        self, ledger: Ledger | None, at: int, lanes: list[Lane], numbers: range
    ) -> Ledger | None:
        job, count = self.job, len(numbers)
        if (stopping := job.stopping) is None or at not in stopping.looks:
            return ledger
        factors = 1 if self.first_shared.factors is None else np.asarray(self.first_shared.factors)
        weights = job.rows[numbers.start : numbers.stop].astype(float) * factors
        params = self.placement.gather([piece.output() for piece in lanes], count)
        ledger = ledger or stopping.opened(params, weights)
        for problem, due, judged in (
            (job.validation, stopping.scores, stopping.scored),
            (job.problem, stopping.tests, stopping.tested),
        ):
            if at in due:
                values = self._values(problem, lanes, count)
                costs = np.where(job.problem.maximize, -values, values)
                with np.errstate(all="ignore"):
                    ledger = judged(ledger, at, params, costs, weights)
        return ledger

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


def _is_over(ledger: Ledger | None) -> bool:
    return ledger is not None and bool(ledger.is_done.all())


def start(common: tuple[CheckedProblem, Solver, jax.Array], rows: PyTree) -> tuple[None, Lane]:
    problem, solver, key = common

    def start_lane(row: tuple[jax.Array, jax.Array, Params, dict[str, jax.Array]]) -> Lane:
        number, frequencies, params, tuning = row
        params = problem.start(key, number) if params is None else params
        return with_settings(
            solver.optimizer, first_lane(problem, solver, params, frequencies), tuning
        )

    return None, over_lanes(start_lane, rows, 1 if is_tied_to_batch(key) else len(rows[0]))


def advance(
    common: tuple[CheckedProblem, Solver, Shared, Count, Ahead | None], lanes: Lane
) -> tuple[Shared, Lane]:
    problem, solver, shared, iterations, ahead = common
    if len(lanes.counts) > 1:
        summaries = None if ahead is None else Summaries(ahead.at, ahead.lanes.value)
        lanes, shared = loop.advance(problem, solver, lanes, shared, iterations, summaries)
        return shared, lanes
    lane = jax.tree.map(lambda x: x[0], lanes)
    lane, shared = loop.advance(problem, solver, lane, shared, iterations)
    return shared, jax.tree.map(lambda x: x[None], lane)


def record(common: tuple[CheckedProblem, Static[int]], lanes: Lane) -> tuple[None, jax.Array]:
    problem, at_once = common
    return None, over_lanes(lambda lane: problem.values(lane.output()), lanes, at_once.value)


def finish(common: tuple[CheckedProblem, Solver, Static[int]], lanes: Lane) -> tuple[None, PyTree]:
    problem, solver, at_once = common
    return None, over_lanes(
        lambda lane: lifecycle.finish(problem, solver, lane), lanes, at_once.value
    )
