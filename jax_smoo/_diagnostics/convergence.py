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
from jax_smoo._base.tracing import Static
from jax_smoo._base.trees import lane_shapes, on_host, raw, take, with_keys
from jax_smoo._base.types import Params
from jax_smoo._compiling.memory import Resources
from jax_smoo._compiling.speeds import speed_of
from jax_smoo._diagnostics.descents import MOST_SECONDS, Descents, Scalarisation
from jax_smoo._diagnostics.gaps import LaneValues
from jax_smoo._diagnostics.lbfgs import Trajectory
from jax_smoo._front.front import Front
from jax_smoo._front.metrics import nondominated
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
# A front lacks its middle if no lane is as balanced as the middle of a flat front, and a point is
# found whose worst objective is lower than theirs by this share of its range.
HOLE = 0.2
# That is asked only of a sweep that gives each objective this share of the weight in some lane.
NEAR_AN_END = 0.6
# Lanes are distinct if they differ by this share of their fall from the start.
DISTINCT = 0.02
# An end has been found once the last third of its descent gains less than this share of the range.
END_FOUND = 0.01
# Objectives conflict if their range exceeds this share of their fall, and so many rounding errors.
CONFLICT, CONFLICT_ROUNDINGS = 1e-3, 100


class RunRecord(NamedTuple):
    """What a sweep keeps of how it went, for finding out what went wrong."""

    # As the run began.
    shared: Shared
    pilots: Pilots | None
    # For the `watched` lanes, the parameters at the start and halfway, along a leading axis.
    snapshots: dict[int, Params]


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


class Hole(NamedTuple):
    # The losses of a balanced point that no lane comes near.
    middle: np.ndarray
    imbalance: np.ndarray


class Findings(NamedTuple):
    """Of the finite lanes. Gaps are in units of the front's extent, `span`."""

    lanes: LaneValues
    # The best point found for each lane, its gap to that, and whether the gap is too large.
    targets: np.ndarray
    gaps: np.ndarray
    is_off: np.ndarray
    span: np.ndarray
    # The objectives' ranges as the solver saw them.
    imbalance: np.ndarray
    gaps_to_start: np.ndarray
    # Whether the better points are other lanes, and none lie downhill.
    is_local: bool = False
    # None if the run kept no snapshots to tell by.
    is_descending: bool | None = None
    condition_number: float = 1.0
    pilots_gap: float = 0.0
    hole: Hole | None = None


def watched(frequencies: np.ndarray) -> np.ndarray:
    """The lanes nearest to the middle of the weights and to their ends."""
    shares = frequencies / frequencies.sum(axis=1, keepdims=True)
    middle = np.linalg.norm(shares - shares.mean(axis=0), axis=1).argmin()
    ends = np.unique(np.linspace(0, shares.shape[1] - 1, MAX_ENDS).round().astype(int))
    return np.array([middle, *shares[:, ends].argmax(axis=0)])


def weights_to_check(problem: CheckedProblem, gradients: int) -> np.ndarray:
    """For a Pareto set: the middle, and for each objective its end, a point near it, and an edge.

    A set can be right at its ends and in its middle, and miss the bends between them. But if their
    values cost too much beside the run's `gradients`, the middle stands for all.
    """
    count = problem.objectives.count
    middle, ends = np.full((1, count), 1 / count), np.eye(count)
    each = [ends, 0.8 * ends + 0.2 * middle, (2 * ends + np.roll(ends, 1, axis=1)) / 3]
    rows = np.vstack([middle, np.stack(each, axis=1).reshape(-1, count)])
    batches = len(rows) * problem.batches_per_evaluation
    is_quick = speed_of().per_work * problem.cost().work * batches <= MOST_SECONDS
    return rows if is_quick or batches <= VALUES_PER_GRADIENT * gradients else middle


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
    """For a sweep with at least one finite lane."""

    def __init__(self, sweep: FinishedSweep) -> None:
        problem, solver, front = sweep.problem, sweep.solver, sweep.front
        self.sweep, self.numbers = sweep, np.flatnonzero(front.ok)
        self.params = on_host(problem.model.arrays(front.params))
        self.scale = np.ones(len(front.names)) if front.scale is None else front.scale
        self.weights = front.frequencies[front.ok].astype(float)
        precision = 4 * float(jnp.finfo(front.values.dtype).eps)
        losses, is_sum = front._losses()[front.ok], solver.method.follows_weights
        self.lanes = LaneValues(losses, self.weights / self.scale, is_sum, precision)
        # With noise, or with other frozen parameters, a lane can look better and prove nothing.
        self.are_rivals = not problem.is_noisy and self._share_frozen()
        # The watched lanes descend, and the one that another lane beats by most.
        self.watched = watched(self.weights)
        is_set = solver.method.direction.degree_of_set() is not None
        if is_set:
            self.watched = np.arange(len(self.weights))[: 1 + 3 * MAX_ENDS]
        width = len(self.watched) + 1
        steps = sweep.iterations * int(draws_per_iteration(problem, solver, sweep.total))
        self.descents = Descents(problem, solver, width, len(front) * steps, sweep.resources)
        self.lane_limit = SET_LIMIT if is_set and self.descents.show_each_step else LANE_LIMIT
        self.start = self._losses_at_init(width)

    def findings(self) -> Findings:
        lanes, start = self.lanes, self.start
        # First the lanes alone give a rough extent, and each lane the best of its rivals.
        rough = lanes.extent(lanes.losses, start, np.zeros(len(start)))
        if not self.descents.budget.is_affordable:
            return self._without_descents(start if lanes.have_vanished(start) else rough)
        rivalled = lanes.best_of(lanes.rivals, rough) if self.are_rivals else lanes.losses
        chosen, others = self.watched, lanes.gaps(rivalled, rough)
        others[chosen] = -1
        chosen = np.append(chosen, others.argmax())

        # Then a few descend, and every point that they pass joins those that are known.
        few = lanes.take(chosen)
        weights = few.weights / (few.weights @ rough)[:, None]
        weights = weights if lanes.is_sum else (few.weights > 0) / rough
        path = self._descend(chosen, weights, few.losses, lanes.is_sum)
        passed = np.where(np.isfinite(path.losses), path.losses, few.losses)
        known = np.concatenate([lanes.rivals, passed.reshape(-1, len(start))])

        def best(span: np.ndarray) -> np.ndarray:
            if self.are_rivals:
                return lanes.best_of(known, span)
            own = lanes.losses.copy()
            own[chosen] = np.where(few.gaps(passed[-1], span)[:, None] > 0, passed[-1], own[chosen])
            return own

        # What the descents still gained at their end could be all that sets their results apart.
        unsure = 2 * np.where(few.weights > 0, _last_third(passed), 0).max(axis=0)
        # Descents that come to rest apart show a conflict, however small the losses are.
        are_apart = (unsure < END_FOUND * np.ptp(passed[-1], axis=0)).all()
        is_conflict = are_apart and self.descents.show_each_step
        is_point = lanes.have_vanished(start) and not is_conflict
        span = lanes.extent(best(rough), start, unsure + (np.inf if is_point else 0))
        targets = best(span)
        gaps = lanes.gaps(targets, span)
        # A lane that another lane beats takes nothing from the front.
        is_off = gaps > self._limit(np.maximum(gaps - lanes.gaps(rivalled, span), 0), chosen)
        is_stuck = (few.gaps(passed[-1], span) < LOCAL * gaps[chosen])[is_off[chosen]]
        return Findings(
            lanes, targets, gaps, is_off, span,
            imbalance=span / self.scale,
            gaps_to_start=lanes.gaps(np.broadcast_to(start, targets.shape), span),
            is_local=bool(is_stuck.size and is_stuck.all()),
            is_descending=self._is_descending(chosen, path, is_off[chosen]),
            condition_number=path.condition_number,
            pilots_gap=self._pilots_gap(known, span),
            hole=None if is_off.any() else self._hole(chosen, rough),
        )  # fmt: skip

    def _without_descents(self, span: np.ndarray) -> Findings:
        """Only the start and the other lanes can show that a lane is off."""
        lanes, start = self.lanes, np.nan_to_num(self.start, nan=np.inf)
        known = np.vstack([start, *(lanes.rivals if self.are_rivals else ())])
        targets = lanes.best_of(known, span)
        gaps, to_start = (
            lanes.gaps(np.broadcast_to(x, targets.shape), span) for x in (targets, start)
        )
        return Findings(lanes, targets, gaps, gaps > LANE_LIMIT, span, span / self.scale, to_start)

    def _share_frozen(self) -> bool:
        setup = Setup.of(self.sweep.problem, self.sweep.solver, lane_shapes(self.params))
        leaves = [raw(leaf) for leaf in jax.tree.leaves(self.params)]
        frozen = (x for i, x in enumerate(leaves) if i not in setup.partition.trainable.leaves)
        return all((np.asarray(x) == np.asarray(x)[:1]).all() for x in frozen)

    def _params_of(self, lanes: np.ndarray) -> Params:
        return take(self.params, self.numbers[lanes])

    def _losses_at_init(self, width: int) -> np.ndarray:
        sweep, copies = self.sweep, np.zeros(width, int)
        if sweep.began_at_init and sweep.record.snapshots:
            snapshot = next(iter(sweep.record.snapshots.values()))
            first = with_keys(take(snapshot, copies), self.params)
        else:
            one = on_host(sweep.problem.start(sweep.key, 0))
            first = jax.tree.map(lambda x: x[None][copies], one)
        return self.descents.losses_at(first)[0]

    def _descend(
        self, lanes: np.ndarray, weights: np.ndarray, reference: np.ndarray, is_sum: bool
    ) -> Trajectory:
        goal = Scalarisation(weights, reference, Static(is_sum))
        losses, precision = self.lanes.losses[lanes], self.lanes.precision
        return self.descents.run(self._params_of(lanes), losses, goal, precision)

    def _limit(self, behind: np.ndarray, chosen: np.ndarray) -> float:
        """The strict one if the front as a whole lies behind, as the chosen lanes tell."""
        chosen = np.unique(chosen)
        is_end = (self.weights[chosen] == 0).any(axis=1)
        parts = (1, chosen[~is_end]), (AT_AN_END, chosen[is_end])
        level = max(share * behind[part].mean() for share, part in parts if len(part))
        return FRONT_LIMIT if level > FRONT_LIMIT else self.lane_limit

    def _is_descending(
        self, chosen: np.ndarray, path: Trajectory, is_off: np.ndarray
    ) -> bool | None:
        """Whether the run's second half still points downhill, in the spirit of Pflug (1983).

        With noise, or at a fixed point beside the optimum, it does not.
        """
        votes, snapshots = [], self.sweep.record.snapshots
        for i, lane in enumerate(self.numbers[chosen]):
            if lane not in snapshots or not (is_off[i] or not is_off[:-1].any()):
                continue
            first, halfway = self.descents.layout.host_vector(snapshots[lane])
            gradient, end = path.first.gradient[i], path.first.x[i]
            left = abs(gradient @ (end - path.last.x[i]))
            early, late = gradient @ (first - halfway), gradient @ (halfway - end)
            votes.append(late > STILL_DESCENDING * min(abs(early), left))
        return bool(2 * sum(votes) >= len(votes)) if votes else None

    def _pilots_gap(self, points: np.ndarray, span: np.ndarray) -> float:
        if (pilots := self.sweep.record.pilots) is None:
            return 0.0
        losses, weights = (np.asarray(x, float) for x in pilots)
        if not np.isfinite(losses).all():
            return np.inf
        lanes = self.lanes._replace(losses=losses, weights=weights, is_sum=True)
        return float(lanes.gaps(lanes.best_of(points, span), span).max())

    def _hole(self, chosen: np.ndarray, rough: np.ndarray) -> Hole | None:
        """Lanes that are each right can still miss all of the front between its ends."""
        lanes, count = self.lanes, self.weights.shape[1]
        shares = self.weights / self.weights.sum(axis=1, keepdims=True)
        is_spread = len(np.unique(shares, axis=0)) > count + 2
        is_spread &= bool((shares.max(axis=0) > NEAR_AN_END).all())
        if not (lanes.is_sum and self.are_rivals and is_spread and 1 < count <= MAX_ENDS):
            return None
        ends, flat_middle = lanes.losses[shares.argmax(axis=0)], 1 - 1 / count
        if (shares.max(axis=0) < 1).any():
            # Distinct lanes have a middle of their own. Otherwise the ends have to be sought.
            moved = np.ptp(lanes.losses, axis=0) / np.abs(self.start - ends).max(axis=0)
            if (moved > DISTINCT).all() and self._most_balanced(ends)[0] < flat_middle:
                return None
            objectives = np.arange(len(chosen)) % count
            starts, alone = shares.argmax(axis=0)[objectives], np.eye(count)[objectives] / rough
            passed = self._descend(starts, alone, lanes.losses[starts], True).losses[:, :count]
            ends = passed[-1]
            # An objective without a least value has no end.
            if not (_last_third(passed).max(axis=0) < END_FOUND * np.ptp(ends, axis=0)).all():
                return None
        # Among three objectives or more, the worst values need not lie at the ends.
        ends = np.concatenate([ends, lanes.losses[nondominated(lanes.losses)]])
        ideal, span = ends.min(axis=0), np.ptp(ends, axis=0)
        reached, nearest = self._most_balanced(ends)
        rounding = CONFLICT_ROUNDINGS * lanes.precision * abs(ideal)
        is_one_point = (span <= CONFLICT * np.abs(self.start - ideal) + rounding).any()
        if is_one_point or not reached > flat_middle:
            return None
        starts = np.resize(np.append(nearest, chosen), len(chosen))
        weights, reference = (np.tile(x, (len(starts), 1)) for x in (1 / span, ideal))
        middles = self._descend(starts, weights, reference, False).losses[-1]
        levels = np.nan_to_num(((middles - ideal) / span).max(axis=1), nan=np.inf)
        if levels.min() > reached - HOLE:
            return None
        return Hole(middles[levels.argmin()], span / self.scale)

    def _most_balanced(self, ends: np.ndarray) -> tuple[float, int]:
        """That lane's worst objective, from 0 to 1 between the ends, and its number."""
        levels = ((self.lanes.losses - ends.min(axis=0)) / np.ptp(ends, axis=0)).max(axis=1)
        return float(levels.min()), int(levels.argmin())


def _last_third(losses: np.ndarray) -> np.ndarray:
    """By how much the last third of a descent's steps changed them."""
    return np.abs(losses[-1] - losses[len(losses) * 2 // 3])
