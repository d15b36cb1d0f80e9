"""The course of a search: evaluate the starts, run rounds until they settle, fill, and polish."""

import dataclasses
import math
from collections.abc import Generator, Iterator

import numpy as np

from jax_smoo._base.progress import progress_bar
from jax_smoo._base.trees import concatenate, take
from jax_smoo._pareto.archive import Archive, Points
from jax_smoo._pareto.far_points import FarPoints
from jax_smoo._pareto.settling import Settling
from jax_smoo._pareto.solvers.interface import Context, Evidence, LocalSolver, Stage, Stall
from jax_smoo._pareto.subproblems import Decomposition, Subproblems
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.evaluation import evaluate
from jax_smoo._problem.layout import Layout

# The archive holds so many points between rounds, as the host's work grows with their square. For
# a large model it holds only NUMBERS_KEPT numbers, but at least LEAST_CAPACITY points.
CAPACITY = 400
NUMBERS_KEPT = 2**26
LEAST_CAPACITY = 16
# For an even spread, filling seeks so many points for each that is returned, with so many lanes.
CHOICES_PER_POINT = 2
FILLING_LANES_PER_POINT = 3
# Serial solves give up on a curve's holes once fewer than this share of them adds a point.
FEW_ADDED = 0.2
# On a surface, so many of them for each point go to its edges, where much of the hypervolume lies.
EDGE_SHARE = 0.5
# The share of them that start elsewhere while the front is a single point.
STUCK_RESTARTS = 0.5
# The most rounds for far points.
FAR_ROUNDS = 4


class Search:
    """The state of one search for a front.

    `archive` is the result at any moment; it is None until a first point has been evaluated.
    With validation data it holds the losses on those, so that lanes go on from the points that
    are best there, as in population based training (Jaderberg et al., 2017).
    """

    def __init__(self, context: Context, starts: Points, points: int, effort: float) -> None:
        self.context = context
        self.starts = starts
        self.points = points
        self.effort = effort
        fitting = NUMBERS_KEPT // starts.x.shape[1]
        self.capacity = min(CAPACITY, max(points, LEAST_CAPACITY, fitting))

        self.archive: Archive | None = None
        # Whether the archive's values are those of a sample of the rows.
        self.is_sampled = False
        self.settling = Settling(objectives=starts.losses.shape[1])
        self.rounds_done = 0
        self.solvers: list[LocalSolver] = []
        self.evidence: Evidence | None = None
        # For each constraint, whether a lane has ever ended outside of it.
        self.was_broken = np.zeros(starts.violations.shape[1], bool)
        # Why a solver that was due could not be used.
        self.missing: ImportError | None = None

    @property
    def is_settled(self) -> bool:
        return self.settling.is_settled and self.evidence is None

    def rounds(self, stages: list[Stage], progress: bool | None) -> Generator[None, None, None]:
        """Runs the stages, and pauses after each round."""
        for stage in stages:
            if not self._is_due(stage):
                continue
            total = stage.most_rounds + math.ceil(2 * self.points / stage.lanes)
            with progress_bar(progress, total, "pareto") as report:
                start = self.archive.spread(1) if self.archive else take(self.starts, slice(1))
                context = dataclasses.replace(self.context, start=start, report=report)
                previous = self.solvers[-1] if self.solvers else None
                try:
                    solver = stage.solver(stage, context, previous)
                except ImportError as error:
                    if self.archive is None:
                        raise
                    self.missing = error
                    return
                self.solvers.append(solver)
                yield from self._run(stage, solver)

    def _is_due(self, stage: Stage) -> bool:
        stall = self.evidence.stall if self.evidence else None
        if stage.is_for_kinks:
            return stall is Stall.KINK
        if not stage.is_fallback:
            return True
        # No solver can do without gradients.
        return not self.is_settled and stall is not Stall.FLAT

    def _run(self, stage: Stage, solver: LocalSolver) -> Iterator[None]:
        """Runs one stage: it searches, fills and polishes, and then asks for evidence."""
        if self.archive is None:
            starts = solver.evaluate_starts(self.starts)
            self._add(stage, self._validated(starts))

        if stage.most_rounds:
            earlier = self.settling if self.is_settled else None
            yield from self._search(stage, solver)
            if earlier and stage.is_serial and solver.evidence(self._decomposition().archive):
                # A second opinion that fails, as it does at kinks, says nothing against the first.
                self.settling = earlier
                return
            self._bring_in(stage, solver)
            yield from self._fill(stage, solver)

        archive = self._polish(stage, solver)
        is_minimal = archive.is_feasible and self.context.validation is None
        self.evidence = solver.evidence(archive) if is_minimal else None
        if archive.is_feasible:
            self.archive = self._with_checked_normals(archive, stage, solver)
        yield

    def _search(self, stage: Stage, solver: LocalSolver) -> Iterator[None]:
        """Runs rounds until they stall, or until the stage has none left."""
        self.settling = Settling(
            objectives=self.settling.objectives,
            is_exact=stage.is_serial,
            is_validated=self.context.validation is not None,
        )
        for done in range(stage.most_rounds):
            decomposition = self._decomposition()
            solver.before_round(decomposition.archive, done)
            subproblems = _subproblems(decomposition, stage, done)
            archive = self._add(stage, self._solve(solver, subproblems, stage.steps), self.capacity)
            self.settling.record(archive)
            self.rounds_done += 1
            yield

            if done + 1 >= min(stage.least_rounds, stage.most_rounds):
                self.settling.measure(archive, self.context.scales)
                if self.settling.has_stalled(self.effort):
                    self.context.report(stage.most_rounds - done - 1)
                    return

    def _bring_in(self, stage: Stage, solver: LocalSolver) -> None:
        """Runs rounds for the far points of a surface. Exact solves leave none."""
        if stage.is_serial or self.context.validation is not None or not self._is_surface():
            return
        for _ in range(FAR_ROUNDS):
            far = FarPoints(self._decomposition())
            if not len(far.numbers):
                return
            found = self._solve(solver, far.subproblems(stage.lanes), stage.steps, is_final=True)
            self._add(stage, found, without=far.are_replaced(found))

    def _fill(self, stage: Stage, solver: LocalSolver) -> Iterator[None]:
        """Adds points until there are enough to choose from, or its lanes run out."""
        # Serial solves are dear, and on a curve they land where they are sent. So those are
        # planned all at once, and no more of them than there are points missing.
        is_planned = stage.is_serial and self.settling.objectives == 2
        wanted = self.points if is_planned else self.points * CHOICES_PER_POINT
        # An earlier stage's points may all lie in one part of the front, so they do not count.
        solved = stage.lanes * len(self.settling.fronts)
        most_solved = solved + FILLING_LANES_PER_POINT * self.points

        if stage.is_serial and self._is_surface():
            edges = self._decomposition().edges(math.ceil(EDGE_SHARE * self.points))
            self._add(stage, self._solve(solver, edges, stage.last_steps, is_final=True))
            yield

        while solved < most_solved:
            decomposition = self._decomposition()
            archive = decomposition.archive
            size_before = len(archive)
            missing = wanted - min(size_before, solved)
            if not archive.is_feasible or size_before == 1 or missing <= 0:
                return

            count = missing if is_planned else stage.lanes
            holes = decomposition.holes(count)
            solved += count
            for first in range(0, count, stage.lanes):
                some = take(holes, slice(first, first + stage.lanes))
                found = self._solve(solver, some, stage.last_steps, is_final=True)
                archive = self._add(stage, found)
                yield
            if is_planned and len(archive) - size_before < FEW_ADDED * count:
                return

    def _polish(self, stage: Stage, solver: LocalSolver) -> Archive:
        """Improves the points that would be returned now."""
        decomposition = self._decomposition()
        chosen = decomposition.archive.chosen(self.points)
        rounds = math.ceil(len(chosen) / stage.lanes)
        if not stage.is_serial:
            # The spare lanes of the last round cost nothing.
            chosen = np.resize(chosen, rounds * stage.lanes)
        found = [
            self._solve(solver, decomposition.polishing(some), stage.last_steps, is_final=True)
            for some in np.array_split(chosen, rounds)
        ]
        return self._add(stage, concatenate(*found))

    def _with_checked_normals(self, archive: Archive, stage: Stage, solver: LocalSolver) -> Archive:
        """Returns the archive once the solver has corrected the normals of the chosen points.

        Those become the lanes' weights, under which a sweep may go on from them.
        """
        chosen = archive.chosen(self.points)
        normal = archive.points.normal.copy()
        rounds = math.ceil(len(chosen) / stage.lanes)
        for some in np.array_split(chosen, rounds):
            normal[some] = solver.normals(take(archive.points, some), archive.normalisation.span)
        return dataclasses.replace(archive, points=archive.points._replace(normal=normal))

    def _solve(
        self, solver: LocalSolver, subproblems: Subproblems, steps: int, is_final: bool = False
    ) -> Points:
        if self.context.validation is not None:
            # A reference point among the validation losses means nothing to the training losses.
            subproblems = subproblems._replace(is_anchored=np.ones(len(subproblems.x), bool))
        found = solver.solve(subproblems, steps, is_final)
        self.was_broken |= ~found.is_met.all(axis=0)
        return self._validated(found)

    def _validated(self, found: Points) -> Points:
        """Returns the points with their losses on the validation data, if there are such data.

        Points at which those losses are not finite are left out.
        """
        problem = self.context.validation
        if problem is None or not len(found.x):
            return found
        params = Layout.of(problem).params(found.x, found.carried)
        budget = self.context.resources.budget
        losses = evaluate(problem, params, CheckedProblem.losses, budget=budget).astype(float)
        is_finite = np.isfinite(losses).all(axis=1)
        if self.archive is None and not is_finite.any():
            raise ValueError(
                f"the objectives are {losses[0].tolist()} on best_on at the start; drop the rows "
                f"that they cannot take."
            )
        return take(found._replace(losses=losses), is_finite)

    def _is_surface(self) -> bool:
        return self.settling.objectives > 2 and self._decomposition().archive.is_feasible

    def _decomposition(self) -> Decomposition:
        assert self.archive is not None
        return Decomposition(self.archive, self.context.region, self.context.rng)

    def _add(
        self,
        stage: Stage,
        found: Points,
        capacity: int | None = None,
        without: np.ndarray | None = None,
    ) -> Archive:
        """Merges `found` into the archive, and returns it. `without` marks old points to drop."""
        # Values on a sample of the rows cannot be compared with those on all of them.
        if self.archive is not None and self.is_sampled == stage.is_sampled:
            old = self.archive.points if without is None else take(self.archive.points, ~without)
            found = concatenate(old, found)
        elif self.archive is not None:
            self.settling.fronts = [found.losses[:0]]
        if not len(found.x):
            raise ValueError(
                "the objectives are finite on a sample of the rows, and not on all of them; drop "
                "the rows that they cannot take."
            )
        archive = Archive.of(found, capacity, self.context.scales, self.context.region.is_integer)
        self.archive = archive
        self.is_sampled = stage.is_sampled
        return archive


def _subproblems(decomposition: Decomposition, stage: Stage, number: int) -> Subproblems:
    """Returns the subproblems of the stage's round with this `number`, counted from 0."""
    archive = decomposition.archive
    q = archive.normalised.shape[1]
    if number == 0:
        # Serial solves begin with the ends alone, which tell the objectives' ranges.
        count = q if stage.is_serial else stage.lanes
        return decomposition.first_round(count, explores=stage.exploring > 0)
    if stage.is_serial and not archive.is_feasible:
        return decomposition.restarts(q)

    # A lone point may be a local minimum of every objective.
    is_stuck = stage.is_serial and len(archive) == 1
    exploring = STUCK_RESTARTS if is_stuck else stage.exploring
    # Lanes that take a few dear steps do more good in the holes than on the rim.
    seeks_rim = stage.is_serial or exploring > 0
    return decomposition.later_round(stage.lanes, exploring, seeks_rim)
