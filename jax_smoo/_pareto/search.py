"""The course of a search: evaluate the starts, run rounds until they settle, fill, and polish."""

import math
from collections.abc import Callable

import numpy as np

from jax_smoo._base.trees import concatenate, take
from jax_smoo._pareto import spreading
from jax_smoo._pareto.archive import Archive, Points
from jax_smoo._pareto.settling import Settling
from jax_smoo._pareto.solvers.interface import Context, LocalSolver, Stage
from jax_smoo._pareto.subproblems import Decomposition

# The archive holds so many points between rounds, as the host's work grows with their square. For
# a large model it holds only NUMBERS_KEPT numbers, but at least LEAST_CAPACITY points.
CAPACITY, NUMBERS_KEPT, LEAST_CAPACITY = 400, 2**26, 16
# For an even spread, filling seeks so many points for each that is returned, with so many lanes.
CHOICES_PER_POINT, FILLING_LANES_PER_POINT = 2, 3


class Search:
    """`archive` is the result at any moment; it is None until a first point has been evaluated."""

    def __init__(self, context: Context, starts: Points, points: int, effort: float) -> None:
        self.context, self.starts, self.points, self.effort = context, starts, points, effort
        fitting = NUMBERS_KEPT // starts.x.shape[1]
        self.capacity = min(CAPACITY, max(points, LEAST_CAPACITY, fitting))
        self.archive: Archive | None = None
        # Whether the archive's values are those of a sample of the rows.
        self.is_sampled = False
        self.settling, self.rounds_done = Settling(starts.losses.shape[1]), 0
        self._solver: LocalSolver | None = None

    def run(self, stage: Stage, report: Callable[[], object]) -> None:
        """One stage. It goes on from the archive of the stage before it, if there was one."""
        solver = self._solver = stage.solver(stage, self.context, self._solver)
        if self.archive is None:
            self._add(stage, solver.evaluate_starts(self._starts_of(stage)))
        if stage.most_rounds:
            self._run_rounds(stage, solver, report)
            self._fill(stage, solver)
        self._polish(stage, solver)

    def _run_rounds(self, stage: Stage, solver: LocalSolver, report: Callable[[], object]) -> None:
        self.settling = Settling(self.settling.objectives)
        for done in range(stage.most_rounds):
            decomposition = self._decomposition()
            solver.before_round(decomposition.archive, done)
            if done == 0:
                subproblems = decomposition.first_round(stage.lanes, stage.exploring > 0)
            else:
                subproblems = decomposition.later_round(stage.lanes, stage.exploring)
            archive = self._add(stage, solver.solve(subproblems, stage.steps), self.capacity)
            self.settling.record(archive)
            self.rounds_done += 1
            report()
            if done + 1 >= min(stage.least_rounds, stage.most_rounds):
                self.settling.measure(archive, self.context.scales)
                if self.settling.has_stalled(self.effort):
                    return

    def _fill(self, stage: Stage, solver: LocalSolver) -> None:
        """Adds points until there are enough to choose from, or its rounds run out."""
        for _ in range(math.ceil(FILLING_LANES_PER_POINT * self.points / stage.lanes)):
            archive = (decomposition := self._decomposition()).archive
            if not (archive.is_feasible and 1 < len(archive) < CHOICES_PER_POINT * self.points):
                return
            holes = decomposition.holes(stage.lanes)
            self._add(stage, solver.solve(holes, stage.last_steps, is_final=True))

    def _polish(self, stage: Stage, solver: LocalSolver) -> None:
        """Improves the points that would be returned now."""
        decomposition = self._decomposition()
        chosen = spreading.spread(decomposition.archive.normalised, self.points)
        # The spare lanes of the last round cost nothing.
        rounds = np.resize(chosen, (math.ceil(len(chosen) / stage.lanes), stage.lanes))
        found = [
            solver.solve(decomposition.polishing(some), stage.last_steps, is_final=True)
            for some in rounds
        ]
        self._add(stage, concatenate(*found))

    def _starts_of(self, stage: Stage) -> Points:
        """A stage that explores fills its first round up with random points."""
        if not stage.exploring:
            return self.starts
        count = stage.lanes - len(self.starts.x) % stage.lanes
        x = self.context.region.draw(self.context.rng, count, self.starts.x)
        return concatenate(self.starts, take(self.starts, np.zeros(count, int))._replace(x=x))

    def _decomposition(self) -> Decomposition:
        assert self.archive is not None
        return Decomposition(self.archive, self.context.region, self.context.rng)

    def _add(self, stage: Stage, found: Points, capacity: int | None = None) -> Archive:
        # Values on a sample of the rows cannot be compared with those on all of them.
        if self.archive is not None and self.is_sampled == stage.is_sampled:
            found = concatenate(self.archive.points, found)
        elif self.archive is not None:
            self.settling.fronts = [found.losses[:0]]
        if not len(found.x):
            raise ValueError(
                "the objectives are finite on a sample of the rows, and not on all of them; drop "
                "the rows that they cannot take."
            )
        archive = Archive.of(found, capacity, self.context.scales)
        self.archive, self.is_sampled = archive, stage.is_sampled
        return archive
