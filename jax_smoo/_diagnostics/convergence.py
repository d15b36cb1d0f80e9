"""The check: which lanes to descend from, and what the points found prove."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_smoo._algorithm.parts import Setup, draws_per_iteration
from jax_smoo._base.trees import lane_shapes, on_host, raw, with_keys
from jax_smoo._base.types import Params
from jax_smoo._diagnostics import causes
from jax_smoo._diagnostics.causes import Findings, Hole, Lanes, extent
from jax_smoo._diagnostics.descents import Aims, Prober
from jax_smoo._diagnostics.lbfgs import Trail
from jax_smoo._front.front import Front
from jax_smoo._front.metrics import nondominated
from jax_smoo._sweeping.job import Course, Job

# In units of the front's extent: how far the whole front may lie behind the points found, which
# costs about twice that share of the hypervolume, and how far a single lane may lag.
FRONT_LIMIT, LANE_LIMIT = 0.005, 0.08
# How much it counts if the front only falls short at an end, where little volume lies.
AT_AN_END = 0.25
# A front lacks its middle if no lane is as balanced as the middle of a flat front, and a point is
# found whose worst objective is lower than theirs by this share of its range.
HOLE = 0.2
MAX_ENDS = 4


class Verdict(NamedTuple):
    converged: np.ndarray | None
    warning: str | None = None


def watched(rows: np.ndarray) -> np.ndarray:
    """The lanes nearest to the middle of the weights and to their ends."""
    shares = rows / rows.sum(axis=1, keepdims=True)
    middle = np.linalg.norm(shares - shares.mean(axis=0), axis=1).argmin()
    ends = np.unique(np.linspace(0, rows.shape[1] - 1, MAX_ENDS).round().astype(int))
    return np.array([middle, *shares[:, ends].argmax(axis=0)])


def judge(job: Job, front: Front, course: Course) -> Verdict:
    # A proximal map stands for a term whose value is not known.
    if job.solver.method.proximal is not None or not job.iterations:
        return Verdict(None)
    if not front.ok.any():
        return Verdict(front.ok.copy())
    with np.errstate(all="ignore"):
        findings = _Check(job, front, course).findings()
    converged = front.ok.copy()
    converged[front.ok] = ~findings.is_off
    return Verdict(converged, causes.warning(findings, job, front))


class _Check:
    def __init__(self, job: Job, front: Front, course: Course) -> None:
        self.job, self.course, self.numbers = job, course, np.flatnonzero(front.ok)
        self.params = on_host(job.problem.model.arrays(front.params))
        self.scale = np.ones(len(front.names)) if front.scale is None else front.scale
        self.rows = front.frequencies[front.ok].astype(float)
        precision = 4 * float(jnp.finfo(front.values.dtype).eps)
        is_sum = job.solver.method.follows_weights
        self.lanes = Lanes(front._costs()[front.ok], self.rows / self.scale, is_sum, precision)
        # With noise, or with other frozen parameters, a lane can look better and prove nothing.
        self.are_rivals = not job.problem.is_noisy and self._share_frozen()

    def _share_frozen(self) -> bool:
        trainable = Setup.of(self.job.problem, self.job.solver, lane_shapes(self.params)).partition
        leaves = [raw(leaf) for leaf in jax.tree.leaves(self.params)]
        frozen = (x for i, x in enumerate(leaves) if i not in trainable.trainable.leaves)
        return all((np.asarray(x) == np.asarray(x)[:1]).all() for x in frozen)

    def _of(self, lanes: np.ndarray) -> Params:
        return jax.tree.map(lambda x: x[self.numbers[lanes]], self.params)

    @functools.cached_property
    def prober(self) -> Prober:
        job, width = self.job, len(watched(self.rows)) + 1
        steps = job.iterations * int(draws_per_iteration(job.problem, job.solver, job.total))
        like = self._of(np.zeros(width, int))
        return Prober(job.problem, job.solver, like, len(job.rows) * steps)

    @functools.cached_property
    def start(self) -> np.ndarray:
        """The costs at the problem's own start, wherever this run began."""
        job, width = self.job, len(watched(self.rows)) + 1
        if job.starts is None and self.course.snapshots:
            snapshot = next(iter(self.course.snapshots.values()))
            first = with_keys(jax.tree.map(lambda x: x[[0] * width], snapshot), self.params)
        else:
            one = on_host(job.problem.start(job.key, 0))
            first = jax.tree.map(lambda x: x[None][np.zeros(width, int)], one)
        return self.prober.costs_at(first)[0]

    def _descend(self, start: np.ndarray, aims: Aims) -> Trail:
        costs = self.lanes.costs[start]
        return self.prober.run(self._of(start), costs, aims, self.lanes.precision)

    def findings(self) -> Findings:
        lanes, start = self.lanes, self.start
        rough = extent(lanes, lanes.costs, start, np.zeros(len(start)))
        rivalled = lanes.best_of(lanes.rivals, rough) if self.are_rivals else lanes.costs
        chosen = watched(self.rows)
        others = lanes.gain_from(rivalled, rough)
        others[chosen] = -1
        chosen = np.append(chosen, others.argmax())

        probed = lanes.take(chosen)
        weights = probed.weights / (probed.weights @ rough)[:, None]
        weights = weights if lanes.is_sum else (probed.weights > 0) / rough
        trail = self._descend(
            chosen, Aims(weights, probed.costs, np.full(len(chosen), lanes.is_sum))
        )
        passed = np.where(np.isfinite(trail.costs), trail.costs, probed.costs)
        found = passed.reshape(-1, len(start))

        def best(span: np.ndarray) -> np.ndarray:
            if self.are_rivals:
                return lanes.best_of(np.concatenate([lanes.rivals, found]), span)
            own = lanes.costs.copy()
            own[chosen] = np.where(
                probed.gain_from(passed[-1], span)[:, None] > 0, passed[-1], own[chosen]
            )
            return own

        # What the probes still gained at their end could be all that sets their results apart.
        late = np.abs(passed[-1] - passed[len(passed) * 2 // 3])
        unsure = 2 * np.where(probed.weights > 0, late, 0).max(axis=0)
        span = extent(lanes, best(rough), start, unsure)
        targets = best(span)
        gains = lanes.gain_from(targets, span)
        # A lane that another lane beats leaves no gap in the front.
        unique = np.unique(chosen)
        behind = np.maximum(gains - lanes.gain_from(rivalled, span), 0)[unique]
        is_end = (self.rows[unique] == 0).any(axis=1)
        level = max(
            share * behind[part].mean()
            for share, part in ((1, ~is_end), (AT_AN_END, is_end))
            if part.any()
        )
        limit = FRONT_LIMIT if level > FRONT_LIMIT else LANE_LIMIT
        is_off = gains > limit
        return Findings(
            gains=gains,
            is_off=is_off,
            lanes=lanes,
            targets=targets,
            span=span,
            imbalance=span / self.scale,
            start_gains=lanes.gain_from(np.broadcast_to(start, targets.shape), span),
            is_local=bool(
                is_off[chosen].any()
                and (probed.gain_from(passed[-1], span) < 0.1 * gains[chosen])[is_off[chosen]].all()
            ),
            is_descending=self._is_descending(chosen, trail, is_off[chosen]),
            unevenness=trail.unevenness,
            pilot_gain=self._pilot_gain(np.concatenate([lanes.rivals, found]), span),
            hole=None if is_off.any() else self._hole(chosen, rough),
        )

    def _is_descending(self, chosen: np.ndarray, trail: Trail, is_off: np.ndarray) -> bool:
        """Pflug's test: going on as in the run's second half still leads downhill, if it is slow.

        With noise, or at a fixed point beside the optimum, it does not.
        """
        votes = []
        for row, lane in enumerate(self.numbers[chosen]):
            if lane not in self.course.snapshots or not (is_off[row] or not is_off[:-1].any()):
                continue
            first, halfway = self.prober.layout.host_vector(self.course.snapshots[lane])
            slope, end = trail.first.gradient[row], trail.first.x[row]
            left = abs(slope @ (end - trail.last.x[row]))
            early, late = slope @ (first - halfway), slope @ (halfway - end)
            votes.append(late > 0.01 * min(abs(early), left))
        return 2 * sum(votes) >= len(votes)

    def _pilot_gain(self, points: np.ndarray, span: np.ndarray) -> float:
        if (pilots := self.course.pilots) is None:
            return 0.0
        costs, weights = (np.asarray(x, float) for x in pilots)
        if not np.isfinite(costs).all():
            return np.inf
        lanes = self.lanes._replace(costs=costs, weights=weights, is_sum=True)
        return float(lanes.gain_from(lanes.best_of(points, span), span).max())

    def _hole(self, chosen: np.ndarray, rough: np.ndarray) -> Hole | None:
        """Lanes that are each right can still miss all of the front between its ends."""
        lanes, count = self.lanes, self.rows.shape[1]
        shares = self.rows / self.rows.sum(axis=1, keepdims=True)
        is_spread = len(np.unique(shares, axis=0)) > count + 2 and (shares.max(axis=0) > 0.6).all()
        if not (lanes.is_sum and self.are_rivals and is_spread and 1 < count <= MAX_ENDS):
            return None
        ends, flat_middle = lanes.costs[shares.argmax(axis=0)], 1 - 1 / count
        if (shares.max(axis=0) < 1).any():
            # Distinct lanes have a middle of their own.
            moved = np.ptp(lanes.costs, axis=0) / np.abs(self.start - ends).max(axis=0)
            if (moved > 0.02).all() and self._lowest(ends)[0] < flat_middle:
                return None
            alone = np.eye(count)[np.arange(len(chosen)) % count]
            start = shares.argmax(axis=0)[np.arange(len(chosen)) % count]
            aims = Aims(alone / rough, lanes.costs[start], np.ones(len(chosen), bool))
            passed = self._descend(start, aims).costs[:, :count]
            ends, late = passed[-1], np.abs(passed[-1] - passed[len(passed) * 2 // 3]).max(axis=0)
            # An objective without a least value has no end.
            if not (late < 0.01 * np.ptp(ends, axis=0)).all():
                return None
        # Among three objectives or more, the worst values need not lie at the ends.
        ends = np.concatenate([ends, lanes.costs[nondominated(lanes.costs)]])
        low, whole = ends.min(axis=0), np.ptp(ends, axis=0)
        reached, nearest = self._lowest(ends)
        fall = np.abs(self.start - low)
        if (
            not reached > flat_middle
            or (whole <= 1e-3 * fall + 100 * lanes.precision * abs(low)).any()
        ):
            return None
        start = np.resize(np.append(nearest, chosen), len(chosen))
        weights, origin = (np.tile(row, (len(start), 1)) for row in (1 / whole, low))
        middles = self._descend(start, Aims(weights, origin, np.zeros(len(start), bool))).costs[-1]
        levels = np.nan_to_num(((middles - low) / whole).max(axis=1), nan=np.inf)
        if levels.min() > reached - HOLE:
            return None
        return Hole(middles[levels.argmin()], whole / self.scale)

    def _lowest(self, ends: np.ndarray) -> tuple[float, int]:
        """The most balanced lane's worst objective, from 0 to 1 between the ends, and that lane."""
        levels = ((self.lanes.costs - ends.min(axis=0)) / np.ptp(ends, axis=0)).max(axis=1)
        return float(levels.min()), int(levels.argmin())
