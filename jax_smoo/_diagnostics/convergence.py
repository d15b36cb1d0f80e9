"""The convergence check. It descends further from a few lanes, and so looks for better points.

A point that beats a lane proves that the lane has not converged; finding none proves nothing. The
limits below were tuned on the runs of `experiments/convergence`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_smoo._algorithm.parts import Setup, Solver, draws_per_iteration
from jax_smoo._algorithm.pilots import Pilots
from jax_smoo._algorithm.state import Shared
from jax_smoo._algorithm.to_limits import Standing
from jax_smoo._base.tracing import Static
from jax_smoo._base.trees import lane_shapes, on_host, raw, take, with_keys
from jax_smoo._base.types import Params
from jax_smoo._compiling.memory import Resources
from jax_smoo._compiling.speeds import speed_of
from jax_smoo._diagnostics.collapse import END_FOUND, Hole, HoleSearch, last_third
from jax_smoo._diagnostics.descents import MOST_SECONDS, Descents, Scalarisation
from jax_smoo._diagnostics.gaps import LaneValues
from jax_smoo._diagnostics.lbfgs import Trajectory
from jax_smoo._front.front import Front
from jax_smoo._problem.checked import CheckedProblem

# In units of the front's extent: how far the whole front may lie behind the points found, which
# costs about twice that share of the hypervolume, and how far a single lane may lag.
FRONT_LIMIT, LANE_LIMIT = 0.005, 0.08
# In a Pareto set, a lane that lags stands for all weights around it. This limit is for problems so
# small that the descents see all rows; a network's ends nearly always lag by more, as in a sweep.
SET_LIMIT = 0.01
# The minibatches that a set may be evaluated on, for each of its run: about a quarter of its time.
VALUES_PER_GRADIENT = 0.75
# How much it counts if the front only falls short at an end, where little volume lies.
AT_AN_END = 0.25
# The ends that are watched, beside the middle, as each is one more descent.
MAX_ENDS = 4
# Lanes are in local minima if descending closes less than this share of their gaps.
LOCAL = 0.1
# A lane still descends if its second half gained this share of its first, or of what is left.
STILL_DESCENDING = 0.01


class RunRecord(NamedTuple):
    """What a sweep keeps of how it went, for finding out what went wrong."""

    # As the run began.
    shared: Shared
    pilots: Pilots | None
    # For the `watched` lanes, the parameters at the start and halfway, along a leading axis.
    snapshots: dict[int, Params]
    # Of all lanes, if they have limits.
    standing: Standing | None = None
    # If a callback ended the run early, the numbers in the job of the lanes that had begun.
    begun: np.ndarray | None = None


class FinishedSweep(NamedTuple):
    problem: CheckedProblem
    solver: Solver
    key: jax.Array
    # As the lanes ran them, with the sum `total`.
    frequencies: np.ndarray
    total: int
    iterations: int
    began_at_init: bool
    front: Front
    record: RunRecord
    resources: Resources
    # As in the `Job`.
    limits: np.ndarray | None = None


class Findings(NamedTuple):
    """What the check found of the finite lanes. Gaps are in units of the front's extent."""

    lanes: LaneValues
    # (lanes, q): the best point found for each lane.
    targets: np.ndarray
    # (lanes,): each one's gap to that point, and whether the gap is too large.
    gaps: np.ndarray
    is_off: np.ndarray
    # (q,): the front's extent, in the objectives' own units and in those that the solver saw.
    span: np.ndarray
    imbalance: np.ndarray
    # (lanes,): by how much the start beats each lane.
    gaps_to_start: np.ndarray
    # Whether the better points are other lanes, and none lie downhill.
    is_local: bool = False
    # None if the run kept no snapshots to tell by.
    is_descending: bool | None = None
    condition_number: float = 1.0
    pilots_gap: float = 0.0
    hole: Hole | None = None


class _Descended(NamedTuple):
    """The few lanes that descended further, and where that took them."""

    # (few,): their places among the finite lanes.
    chosen: np.ndarray
    lanes: LaneValues
    path: Trajectory
    # (steps, few, q): the losses after each step, with a lane's own in place of non-finite ones.
    passed: np.ndarray
    # (points, q): those, and the losses of the lanes that stand as rivals.
    known: np.ndarray

    def gains(self, span: np.ndarray) -> np.ndarray:
        """Returns by how much the end of each descent beats its lane."""
        return self.lanes.gaps(self.passed[-1], span)


def watched(frequencies: np.ndarray, limits: np.ndarray | None = None) -> np.ndarray:
    """Returns the numbers of the lanes nearest to the middle of the weights and to their ends."""
    if limits is not None:
        frequencies = _rough_weights(limits)
    shares = frequencies / frequencies.sum(axis=1, keepdims=True)
    middle = np.linalg.norm(shares - shares.mean(axis=0), axis=1).argmin()
    objectives = np.unique(np.linspace(0, shares.shape[1] - 1, MAX_ENDS).round().astype(int))
    ends = shares[:, objectives].argmax(axis=0)
    return np.array([middle, *ends])


def _rough_weights(limits: np.ndarray) -> np.ndarray:
    """Returns `(lanes, q)` weights that are in the order of the limits: the tighter, the larger."""
    ranks = np.argsort(np.argsort(limits, axis=0), axis=0)
    tightness = 1 - (ranks + 0.5) / len(limits)
    is_minimised = np.isnan(limits)
    looseness = 1 - tightness.mean(axis=1, where=~is_minimised, keepdims=True)
    return np.where(is_minimised, looseness, tightness)


def weights_to_check(problem: CheckedProblem, gradients: int) -> np.ndarray:
    """Returns the weights at which to check a Pareto set, as `(rows, q)`.

    They are the middle, and for each objective its end, a point near it, and one on an edge. A set
    can be right at its ends and in its middle, and miss the bends between them. But if their values
    cost too much beside the run's `gradients`, the middle stands for all.
    """
    count = problem.objectives.count
    middle = np.full((1, count), 1 / count)
    ends = np.eye(count)
    near_ends = 0.8 * ends + 0.2 * middle
    on_edges = (2 * ends + np.roll(ends, 1, axis=1)) / 3
    by_objective = np.stack([ends, near_ends, on_edges], axis=1)
    rows = np.vstack([middle, by_objective.reshape(-1, count)])

    batches = len(rows) * problem.batches_per_evaluation
    seconds = speed_of().per_work * problem.cost().work * batches
    is_affordable = seconds <= MOST_SECONDS or batches <= VALUES_PER_GRADIENT * gradients
    return rows if is_affordable else middle


def prepare_check(
    problem: CheckedProblem,
    solver: Solver,
    frequencies: np.ndarray,
    total: int,
    iterations: int,
    resources: Resources,
) -> None:
    """Starts compiling the descents that `Check` will take after a sweep that runs to its end."""
    steps = len(frequencies) * iterations * int(draws_per_iteration(problem, solver, total))
    Descents(problem, solver, len(watched(frequencies)) + 1, steps, resources).prepare()


class Check:
    """Judges the lanes of a sweep, of which at least one is finite.

    Its arrays have a row for each finite lane, and `numbers` are their places in the front.
    """

    def __init__(self, sweep: FinishedSweep) -> None:
        problem, solver, front = sweep.problem, sweep.solver, sweep.front
        self.sweep = sweep
        self.numbers = np.flatnonzero(front.ok)
        self.params = on_host(problem.model.arrays(front.params))
        self.scale = np.ones(len(front.names)) if front.scale is None else front.scale
        limits = None if sweep.limits is None else sweep.limits[front.ok]
        self.weights = front.frequencies[front.ok].astype(float)
        if limits is not None:
            # A limit counts whatever its multiplier, which may be 0.
            self.weights = np.where(np.isnan(limits), self.weights, 1)
        self.lanes = LaneValues(
            losses=front._losses()[front.ok],
            weights=self.weights / self.scale,
            is_sum=solver.method.follows_weights,
            precision=4 * float(jnp.finfo(front.values.dtype).eps),
            limits=limits,
        )
        # With noise, or with other frozen parameters, a lane can look better and prove nothing.
        self.are_rivals = not problem.is_noisy and self._share_frozen()

        is_set = solver.method.direction.degree_of_set() is not None
        if is_set:
            self.watched = np.arange(len(self.weights))[: 1 + 3 * MAX_ENDS]
        else:
            self.watched = watched(self.weights, limits)
        # The watched lanes descend, and the one that another lane beats by most.
        width = len(self.watched) + 1
        steps = sweep.iterations * int(draws_per_iteration(problem, solver, sweep.total))
        self.descents = Descents(problem, solver, width, len(front) * steps, sweep.resources)
        self.lane_limit = SET_LIMIT if is_set and self.descents.show_each_step else LANE_LIMIT
        self.start = self._losses_at_init(width)

    def findings(self) -> Findings:
        """Returns how far each lane is from the best point found for it, and clues to the cause."""
        lanes = self.lanes

        # First the lanes alone give a rough extent, and each lane the best of its rivals.
        rough = lanes.extent(lanes.losses, self.start, unsure=np.zeros(len(self.start)))
        if not self.descents.budget.is_affordable:
            return self._without_descents(rough)
        rivalled = lanes.best_of(lanes.rivals, rough) if self.are_rivals else lanes.losses

        # Then a few descend, and every point that they pass joins those that are known.
        chosen = self._choose(lanes.gaps(rivalled, rough))
        descended = self._descend_further(chosen, rough)
        span = self._extent(descended, rough)

        # A lane is off if a known point beats it by too much.
        targets = self._targets(descended, span)
        gaps = lanes.gaps(targets, span)
        # A lane that another lane beats takes nothing from the front.
        behind = np.maximum(gaps - lanes.gaps(rivalled, span), 0)
        is_off = gaps > self._limit(behind, chosen)

        return Findings(
            lanes=lanes,
            targets=targets,
            gaps=gaps,
            is_off=is_off,
            span=span,
            imbalance=span / self.scale,
            gaps_to_start=self._gaps_to(self.start, span),
            is_local=self._are_stuck(descended, span, gaps, is_off),
            is_descending=self._is_descending(descended, is_off),
            condition_number=descended.path.condition_number,
            pilots_gap=self._pilots_gap(descended.known, span),
            hole=None if is_off.any() else self._hole(chosen, rough),
        )

    def _without_descents(self, rough: np.ndarray) -> Findings:
        """Returns the findings where only the start and the other lanes can show a lane off."""
        lanes = self.lanes
        span = self.start if lanes.have_vanished(self.start) else rough
        start = np.nan_to_num(self.start, nan=np.inf)
        rivals = lanes.rivals if self.are_rivals else ()
        targets = lanes.best_of(np.vstack([start, *rivals]), span)
        gaps = lanes.gaps(targets, span)
        return Findings(
            lanes=lanes,
            targets=targets,
            gaps=gaps,
            is_off=gaps > LANE_LIMIT,
            span=span,
            imbalance=span / self.scale,
            gaps_to_start=self._gaps_to(start, span),
        )

    def _choose(self, gaps_to_rivals: np.ndarray) -> np.ndarray:
        """Returns the watched lanes, and of the others the one that a rival beats by most."""
        others = gaps_to_rivals.copy()
        others[self.watched] = -1
        return np.append(self.watched, others.argmax())

    def _descend_further(self, chosen: np.ndarray, rough: np.ndarray) -> _Descended:
        """Has each chosen lane descend what it was meant to, in units of the `rough` extent."""
        few = self.lanes.take(chosen)
        if few.is_sum:
            weights = few.weights / (few.weights @ rough)[:, None]
        elif few.limits is None:
            weights = (few.weights > 0) / rough
        else:
            is_minimised = np.isnan(few.limits)
            added = np.where(is_minimised, few.weights, 0)
            weights = np.where(is_minimised, added / (added @ rough)[:, None], 1 / rough)
        path = self._descend(chosen, weights, few.to_beat(rough), few.is_sum)
        passed = np.where(np.isfinite(path.losses), path.losses, few.losses)
        known = np.concatenate([self.lanes.rivals, passed.reshape(-1, len(self.start))])
        return _Descended(chosen, few, path, passed, known)

    def _extent(self, descended: _Descended, rough: np.ndarray) -> np.ndarray:
        """Returns the objectives' ranges over the best points known, of shape `(q,)`."""
        # What the descents still gained at their end could be all that sets their results apart.
        late_gains = np.where(descended.lanes.weights > 0, last_third(descended.passed), 0)
        unsure = 2 * late_gains.max(axis=0)
        # Descents that come to rest apart show a conflict, however small the losses are.
        are_apart = (unsure < END_FOUND * np.ptp(descended.passed[-1], axis=0)).all()
        is_conflict = are_apart and self.descents.show_each_step
        if self.lanes.have_vanished(self.start) and not is_conflict:
            # The front is one point, and no range counts.
            unsure = unsure + np.inf
        return self.lanes.extent(self._targets(descended, rough), self.start, unsure)

    def _targets(self, descended: _Descended, span: np.ndarray) -> np.ndarray:
        """Returns the best point known for each lane, as `(lanes, q)` losses."""
        if self.are_rivals:
            return self.lanes.best_of(descended.known, span)
        has_gained = descended.gains(span)[:, None] > 0
        targets = self.lanes.losses.copy()
        targets[descended.chosen] = np.where(
            has_gained, descended.passed[-1], descended.lanes.losses
        )
        return targets

    def _limit(self, behind: np.ndarray, chosen: np.ndarray) -> float:
        """Returns the largest gap allowed, which is small if the front as a whole lies behind.

        The chosen lanes tell that by `behind`: their gaps, less what other lanes already close.
        """
        chosen = np.unique(chosen)
        is_end = (self.weights[chosen] == 0).any(axis=1)
        parts = (1, chosen[~is_end]), (AT_AN_END, chosen[is_end])
        level = max(share * behind[part].mean() for share, part in parts if len(part))
        return FRONT_LIMIT if level > FRONT_LIMIT else self.lane_limit

    def _gaps_to(self, point: np.ndarray, span: np.ndarray) -> np.ndarray:
        return self.lanes.gaps(np.broadcast_to(point, self.lanes.losses.shape), span)

    def _are_stuck(
        self, descended: _Descended, span: np.ndarray, gaps: np.ndarray, is_off: np.ndarray
    ) -> bool:
        """Returns whether lanes that are off have descended, and none of them got far."""
        chosen = descended.chosen
        is_stuck = descended.gains(span) < LOCAL * gaps[chosen]
        return bool(is_off[chosen].any() and is_stuck[is_off[chosen]].all())

    def _is_descending(self, descended: _Descended, is_off: np.ndarray) -> bool | None:
        """Returns whether the run's second half still points downhill, after Pflug (1983).

        With noise, or at a fixed point beside the optimum, it does not. The watched lanes that are
        off vote on it, or all of them if none is. Without their snapshots the answer is None.
        """
        chosen, path = descended.chosen, descended.path
        snapshots = self.sweep.record.snapshots
        has_vote = is_off[chosen] | ~is_off[self.watched].any()
        votes = []
        for i, lane in enumerate(self.numbers[chosen]):
            if lane not in snapshots or not has_vote[i]:
                continue
            first, halfway = self.descents.layout.host_vector(snapshots[lane])
            end = path.first.x[i]
            gradient = path.first.gradient[i]
            early = gradient @ (first - halfway)
            late = gradient @ (halfway - end)
            left = gradient @ (end - path.last.x[i])
            votes.append(late > STILL_DESCENDING * min(abs(early), abs(left)))
        return bool(2 * sum(votes) >= len(votes)) if votes else None

    def _pilots_gap(self, points: np.ndarray, span: np.ndarray) -> float:
        """Returns the most by which one of these points beats a pilot run."""
        pilots = self.sweep.record.pilots
        if pilots is None:
            return 0.0
        losses, weights = (np.asarray(x, float) for x in pilots)
        if not np.isfinite(losses).all():
            return np.inf
        as_lanes = self.lanes._replace(losses=losses, weights=weights, is_sum=True, limits=None)
        targets = as_lanes.best_of(points, span)
        return float(as_lanes.gaps(targets, span).max())

    def _hole(self, chosen: np.ndarray, rough: np.ndarray) -> Hole | None:
        count = self.weights.shape[1]
        if not (self.lanes.is_sum and self.are_rivals and 1 < count <= MAX_ENDS):
            return None
        shares = self.weights / self.weights.sum(axis=1, keepdims=True)
        return HoleSearch(self.lanes, shares, self.start, self._descend).find(chosen, rough)

    def _descend(
        self, lanes: np.ndarray, weights: np.ndarray, reference: np.ndarray, is_sum: bool
    ) -> Trajectory:
        """Descends from these lanes, each with its own row of `weights` and of `reference`."""
        params = take(self.params, self.numbers[lanes])
        limits = self.lanes.take(lanes).limits
        is_added = None if limits is None else np.isnan(limits)
        goal = Scalarisation(weights, reference, Static(is_sum), is_added)
        return self.descents.run(params, self.lanes.losses[lanes], goal, self.lanes.precision)

    def _share_frozen(self) -> bool:
        """Returns whether all lanes have the same values in what the solver does not train."""
        setup = Setup.of(self.sweep.problem, self.sweep.solver, lane_shapes(self.params))
        trained = setup.partition.trainable.leaves
        leaves = jax.tree.leaves(self.params)
        frozen = (np.asarray(raw(x)) for i, x in enumerate(leaves) if i not in trained)
        return all((x == x[:1]).all() for x in frozen)

    def _losses_at_init(self, width: int) -> np.ndarray:
        """Returns the `(q,)` losses at the start, by the descents' program for `width` points."""
        sweep = self.sweep
        copies = np.zeros(width, int)
        if sweep.began_at_init and sweep.record.snapshots:
            snapshot = next(iter(sweep.record.snapshots.values()))
            starts = with_keys(take(snapshot, copies), self.params)
        else:
            start = on_host(sweep.problem.start(sweep.key, 0))
            starts = jax.tree.map(lambda x: x[None][copies], start)
        return self.descents.losses_at(starts)[0]
