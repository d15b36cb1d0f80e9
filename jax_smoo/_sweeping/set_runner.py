"""The run of a Pareto set's control points, recorded and judged by the models that they mix."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import numpy as np

from jax_smoo._algorithm.state import Returned, Shared
from jax_smoo._base.trees import take, with_keys
from jax_smoo._compiling.placement import Placement
from jax_smoo._front.evaluating import Target
from jax_smoo._front.history import History
from jax_smoo._front.learned import ParetoSet, default_weights
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.names import signs_of
from jax_smoo._problem.problem import Problem, base_of
from jax_smoo._problem.weights import shares, simplex_grid
from jax_smoo._sweeping import lifecycle
from jax_smoo._sweeping.chunk_runner import ChunkRunner, Underway
from jax_smoo._sweeping.job import Job, RunOptions
from jax_smoo._sweeping.running_statistics import measured
from jax_smoo._sweeping.stopping import Goals, Stopping, StoppingState

if TYPE_CHECKING:
    from jax_smoo._sweeping.checkpoint import Checkpoint

# `best_on` judges a set on an even grid of weights with this sum, or on the default one if smaller.
JUDGED_PARTS = 4


class SetRunner(ChunkRunner):
    """Runs the control points as the lanes of one chunk."""

    def __init__(
        self,
        problem: Problem,
        job: Job,
        placement: Placement,
        shared: Shared,
        options: RunOptions,
        checkpoint: "Checkpoint | None",
        report: Callable[[int], object],
    ) -> None:
        super().__init__(job, placement, shared, options.budget, checkpoint, report)
        self.users_problem = problem
        self.memory_budget = options.memory_budget

    def result(self, chunk: Underway) -> ParetoSet:
        """Returns the set that the run gives if it ends here, with its `iterations`."""
        job = self.job
        if chunk.stops is None:
            learned = self._set_of(self._points(chunk))
            iterations = chunk.done
        else:
            learned = self._set_of(take(chunk.stops.returned, 0))
            iterations = int(chunk.stops.iterations[0])
        history = None
        if job.every is not None:
            points = lifecycle.record_points(chunk.done, job.every)
            history = History(points, np.stack(chunk.records, axis=1))
        return dataclasses.replace(learned, history=history, iterations=iterations)

    def recorded_values(self, chunk: Underway) -> np.ndarray:
        weights = default_weights(self.job.problem.objectives.count)
        return self._values_at(weights, self._points(chunk), self.job.recorded)

    def judged(self, chunk: Underway, stopping: Stopping) -> StoppingState:
        """Scores the whole set as one lane, whose losses are those of its models side by side."""
        count = self.job.problem.objectives.count
        weights = min(shares(simplex_grid(count, JUDGED_PARTS)), default_weights(count), key=len)
        points = self._points(chunk)
        values = self._values_at(weights, points, self.job.validation)
        losses = values.astype(float) * signs_of(self.users_problem.maximize)

        scale = self.job.scale(self.first_shared)
        weights = np.asarray(weights, float) / (1 if scale is None else scale)
        returned = jax.tree.map(lambda x: x[None], points)
        stops = chunk.stops or stopping.init(returned, weights.reshape(1, -1))
        with np.errstate(all="ignore"):
            votes = _one_vote_each(weights, losses, np.reshape(stops.best, losses.shape))
            goals = Goals(votes.reshape(1, -1), limits=None)
            by_sum = dataclasses.replace(stopping, is_sum=True)
            return by_sum.scored(stops, chunk.done, returned, losses.reshape(1, -1), goals)

    def _points(self, chunk: Underway) -> Returned:
        """Returns the control points and their coefficients on the host, with keys as bits."""
        pieces = [Returned(piece.params, piece.direction) for piece in chunk.lanes]
        return self.placement.gather(pieces, chunk.count)

    def _set_of(self, points: Returned) -> ParetoSet:
        job = self.job
        problem = self.users_problem
        params, coefficients = points
        learned = ParetoSet(
            names=problem.names,
            maximize=problem.maximize,
            degree=job.total,
            scale=job.scale(self.first_shared),
            _points=job.problem.model.whole(with_keys(params, self.params_like)),
            _log_coefficients=coefficients.log,
            _problem=problem,
            _base=base_of(problem),
            _memory_budget=self.memory_budget,
        )
        if not learned._is_finite:
            return learned
        return dataclasses.replace(learned, _statistics=measured(job.problem, learned, job.key))

    def _values_at(
        self, weights: np.ndarray, points: Returned, rows: CheckedProblem | None
    ) -> np.ndarray:
        assert rows is not None
        problem = self.users_problem
        target = Target(problem, rows, problem.maximize)
        return self._set_of(points)._front(weights, target).values


def _one_vote_each(weights: np.ndarray, losses: np.ndarray, best: np.ndarray) -> np.ndarray:
    """Returns the rows of `weights`, divided by the size of their weighted sums.

    Each model then counts by its relative change, so one in large units does not decide for all.
    """
    both = np.abs(losses) + np.abs(best)
    known = np.where(np.isfinite(both), both, np.abs(losses))
    sizes = np.nan_to_num((weights * known).sum(axis=1, keepdims=True), posinf=0)
    return weights / np.where(sizes > 0, sizes, 1)
