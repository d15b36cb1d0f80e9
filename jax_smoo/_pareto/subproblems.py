"""Choosing the subproblems of the next round from the archive.

Most are Wierzbicki's reference point scalarisations: from a point of the archive, a lane heads for
a place on the front that has no point yet. Weighted sums find the ends, and restarts from random or
mutated points find other valleys. A pair of numbers below is a range that each lane draws from.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jax_smoo._base.trees import concatenate, take
from jax_smoo._pareto import spreading
from jax_smoo._pareto.archive import Archive, Points
from jax_smoo._pareto.normalisation import distances
from jax_smoo._pareto.region import Region
from jax_smoo._problem.weights import shares

# The least weight of an objective. Without any, a lane at an end would not care for the others.
LEAST_WEIGHT = 1e-4
# In the first round the objectives' ranges are unknown, so the weights span decades.
FIRST_WEIGHTS = 1e-3, 1
# The share of that round's lanes that start at random, if the search can afford to explore.
FIRST_FRESH = 0.7
# Of the lanes that do not explore, one in so many goes to an end. One in so many of the rest goes
# beyond a point, and the others into holes.
LANES_PER_END, LANES_PER_EXTENSION = 6, 3

# A lane on the rim lets the objectives that it gives up rise to RIM_LEVEL of their ranges. One in
# so many seeks a corner, where that range may be BEYOND_THE_NADIR times as large as is known.
LANES_PER_CORNER, BEYOND_THE_NADIR, RIM_LEVEL = 4, 1e4, (0.6, 0.9)
# A smooth maximum must be sharp, as for this distance, to bring objectives to their very least.
RIM_DISTANCE = 0.05
# Holes in a surface are the largest of so many candidates for each lane, which lie this share of
# the way to a neighbour. Their sizes are blurred, so that one that cannot be filled is let go.
CANDIDATES_PER_LANE, CANDIDATE_SHARE, CANDIDATE_BLUR = 4, (0.2, 0.6), (0.3, 1)
# Polishing takes its step size from the distance to one of so many nearest points.
NEAR_NEIGHBOURS = 4

# How far a lane may have to go where there is no neighbour to tell: in normalised losses, and in
# widths of the region. Between neighbours it is at least LEAST_DISTANCE.
LONE_DISTANCE, LONE_STRIDE, LEAST_DISTANCE = 0.3, (1e-3, 0.3), 1e-3

# One random number decides how a restart begins. Up to these values: anywhere, with one parameter
# drawn anew, or with one nudged. Above them it is a uniform crossover with another point.
FRESH_UP_TO, REDRAWN_UP_TO, NUDGED_UP_TO = 0.25, 0.45, 0.85
# A nudge, as a share of that parameter's width.
NUDGE = 0.03, 0.3
# The other parameters had better stay in their valleys, and so take steps this much shorter; except
# in the share ALL_MOVING of the lanes, as they may have to make up for the mutation.
STAYING, ALL_MOVING = 0.03, 0.4
# How far a restart may have to go, in normalised losses; and in widths if mutated, and if fresh.
RESTART_DISTANCE, MUTATED_STRIDE, FRESH_STRIDE = (0.03, 0.5), (0.005, 0.1), (0.03, 0.5)
# The share of restarts that take their own start as the reference point, and so just descend.
RESTART_ANCHORED = 0.5


class Subproblems(NamedTuple):
    """A row per lane. Each is to minimise a scalarisation of z = (losses - reference) / scale."""

    # Where it starts, and the point whose multipliers and carried leaves it inherits.
    x: np.ndarray
    parent: Points
    reference: np.ndarray
    scale: np.ndarray
    # Chebyshev's scalarisation is the largest z, and the weights are then the normal that the
    # front is expected to have. Otherwise it is the sum of z under these weights.
    is_chebyshev: np.ndarray
    weights: np.ndarray
    # Whether the reference point is to be replaced by the losses at the start.
    is_anchored: np.ndarray
    # How far the lane may have to go: in normalised losses, and in each parameter.
    distance: np.ndarray
    stride: np.ndarray
    # Whether it starts far from the front, so that what other lanes learned does not hold for it.
    is_fresh: np.ndarray


def log_uniform(
    rng: np.random.Generator, low: float, high: float, shape: int | tuple[int, ...]
) -> np.ndarray:
    return np.exp(rng.uniform(np.log(low), np.log(high), shape))


@dataclasses.dataclass(frozen=True)
class Decomposition:
    """The kinds of subproblem that an archive suggests."""

    archive: Archive
    region: Region
    rng: np.random.Generator

    def first_round(self, count: int, explores: bool) -> Subproblems:
        """Each objective alone, and weighted sums."""
        q = self.archive.normalised.shape[1]
        weights = log_uniform(self.rng, *FIRST_WEIGHTS, (count, q))
        alone = np.arange(max(q, count // 2 if explores else q))
        weights[alone] = np.eye(q)[alone % q]
        sums = self._weighted_sums(weights)
        if not explores:
            return sums
        is_fresh = (np.arange(count) >= q) & (self.rng.random(count) < FIRST_FRESH)
        return self._afresh(sums, is_fresh)._replace(distance=np.ones(count))

    def later_round(self, count: int, exploring: float, seeks_rim: bool) -> Subproblems:
        """`exploring` is the share of restarts."""
        restarts, q = round(exploring * count), self.archive.normalised.shape[1]
        ends = max(q, (count - restarts) // LANES_PER_END)
        # With more objectives, ever more of a front is its rim.
        rim = (count - restarts - ends) * max(q - 2, 0) // (q + 2) if seeks_rim else 0
        extensions = (count - restarts - ends - rim) // LANES_PER_EXTENSION
        return concatenate(
            self._weighted_sums(self._end_weights(ends)),
            self.holes(count - restarts - ends - rim - extensions),
            self._extensions(extensions),
            self._rim(rim),
            self.restarts(restarts),
        )

    def holes(self, count: int) -> Subproblems:
        """Reference points in the largest holes of the front."""
        normalised, rng = self.archive.normalised, self.rng
        if normalised.shape[1] == 2 and len(normalised) > 1:
            return self._between(*self._gaps_in_curve(count))
        first = rng.integers(len(normalised), size=CANDIDATES_PER_LANE * count)
        second, share = self._neighbours(first), rng.uniform(*CANDIDATE_SHARE, len(first))
        # A lane moves along the diagonal, so holes are measured across it.
        across = normalised - normalised.mean(axis=1, keepdims=True)
        middles = across[first] + share[:, None] * (across[second] - across[first])
        sizes = distances(middles, across).min(axis=1) * rng.uniform(*CANDIDATE_BLUR, len(first))
        largest = np.argsort(-sizes)[:count]
        return self._between(first[largest], second[largest], share[largest])

    def edges(self, count: int) -> Subproblems:
        """Weighted sums that each leave one objective out. No hole leads to the edges."""
        q = self.archive.normalised.shape[1]
        weights = self.rng.dirichlet(np.ones(q), count)
        weights[np.arange(count), np.arange(count) % q] = 0
        return self._weighted_sums(np.maximum(shares(weights), LEAST_WEIGHT))

    def polishing(self, chosen: np.ndarray) -> Subproblems:
        """Each of these points as its own reference point, to improve all of its losses."""
        neighbours = self._neighbours(chosen, NEAR_NEIGHBOURS)
        in_place = self._between(chosen, neighbours, np.zeros(len(chosen)))
        return in_place._replace(is_anchored=np.ones(len(chosen), bool))

    def _extensions(self, count: int) -> Subproblems:
        """Half of these improve a point where it is, and half go on away from a neighbour."""
        first = self.rng.integers(len(self.archive), size=count)
        share = np.minimum(self.rng.uniform(-1, 1, count), 0)
        return self._between(first, self._neighbours(first), share)

    def _rim(self, count: int) -> Subproblems:
        """Each gives up a few objectives, to make all the others least.

        Giving up one leads to a corner of the front, and two to an edge. A lane starts from the
        point that has already given up most of them.
        """
        archive, rng, q = self.archive, self.rng, self.archive.normalised.shape[1]
        given_up = log_uniform(rng, 2, max(2, q / 2), (count, 1)).astype(int)
        given_up[: count // LANES_PER_CORNER] = 1
        is_free = rng.random((count, q)).argsort(axis=1) < given_up
        levels = np.where(is_free[:, None], archive.normalised[None], np.inf).min(axis=2)
        first = levels.argmax(axis=1)
        rim = self._between(first, self._neighbours(first), np.zeros(count))
        stretch = np.where(is_free & (given_up == 1), BEYOND_THE_NADIR, 1)
        allowed = is_free * stretch * rng.uniform(*RIM_LEVEL, (count, 1))
        rim = rim._replace(
            reference=archive.normalisation.ideal + allowed * archive.normalisation.span,
            scale=rim.scale * stretch,
            weights=np.full((count, q), 1 / q),
            distance=np.full(count, RIM_DISTANCE),
        )
        # No way may lead from the known points to a corner, so half of those lanes start anywhere.
        return self._afresh(rim, (given_up[:, 0] == 1) & (rng.random(count) < 0.5))

    def restarts(self, count: int) -> Subproblems:
        """They find the other pieces of a front, and the better of several valleys."""
        rng, x, widths = self.rng, self.archive.points.x, self.region.widths(self.archive.points.x)
        first, second = rng.integers(len(x), size=(2, count))
        plain = self._between(first, second, np.zeros(count))
        kind, luck = rng.random((count, 1)), rng.random((count, x.shape[1]))
        is_mutated = luck == luck.min(axis=1, keepdims=True)
        nudge = widths * log_uniform(rng, *NUDGE, (count, 1)) * rng.normal(size=luck.shape)
        mutated = np.where(kind < REDRAWN_UP_TO, self.region.draw(rng, count, x), plain.x + nudge)
        starts = np.where(is_mutated, mutated, plain.x)
        starts = np.where((kind > NUDGED_UP_TO) & (luck < 0.5), x[second], starts)
        starts = np.where(self.region.is_still, plain.x, starts)
        moving = np.where(is_mutated | (rng.random((count, 1)) < ALL_MOVING), 1, STAYING)
        restarts = plain._replace(
            x=self.region.clip(starts),
            is_anchored=rng.random(count) < RESTART_ANCHORED,
            distance=log_uniform(rng, *RESTART_DISTANCE, count),
            stride=widths * moving * log_uniform(rng, *MUTATED_STRIDE, (count, 1)),
        )
        return self._afresh(restarts, kind[:, 0] < FRESH_UP_TO)

    def _end_weights(self, count: int) -> np.ndarray:
        """For the end of each objective, and with more lanes for the edges that join the ends."""
        q = self.archive.normalised.shape[1]
        weights = log_uniform(self.rng, LEAST_WEIGHT, 1, (count, q))
        weights[: max(q, count // 2)] = LEAST_WEIGHT
        weights[np.arange(count), np.arange(count) % q] = 1
        return weights

    def _afresh(self, subproblems: Subproblems, is_fresh: np.ndarray) -> Subproblems:
        count, x = len(is_fresh), self.archive.points.x
        stride = self.region.widths(x) * log_uniform(self.rng, *FRESH_STRIDE, (count, 1))
        return subproblems._replace(
            x=np.where(is_fresh[:, None], self.region.draw(self.rng, count, x), subproblems.x),
            stride=np.where(is_fresh[:, None], stride, subproblems.stride),
            is_fresh=is_fresh,
        )

    def _weighted_sums(self, weights: np.ndarray) -> Subproblems:
        """Each from the point of the archive that is best for it."""
        weights = shares(weights)
        best = (weights @ self.archive.normalised.T).argmin(axis=1)
        in_place = self._between(best, self._neighbours(best), np.zeros(len(best)))
        return in_place._replace(weights=weights, is_chebyshev=np.zeros(len(best), bool))

    def _gaps_in_curve(self, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The arguments of `_between`. Gaps get lanes by their length, under D'Hondt's rule."""
        order, lengths = spreading.curve(self.archive.normalised)
        # The lengths sum to 1, so no gap can win more lanes than this.
        most = np.minimum(np.ceil(lengths * (count + len(lengths))).astype(int), count)
        gaps = np.repeat(np.arange(len(lengths)), most)
        turns = np.arange(len(gaps)) - np.repeat(np.cumsum(most) - most, most)
        winners = np.argsort(-lengths[gaps] / (turns + 1), kind="stable")[:count]
        gap, turn = gaps[winners], turns[winners]
        share = (turn + 1) / (np.bincount(gap)[gap] + 1)
        is_late = share > 0.5
        return order[gap + is_late], order[gap + ~is_late], np.minimum(share, 1 - share)

    def _neighbours(self, points: np.ndarray, most: int | None = None) -> np.ndarray:
        """Another point for each: mostly a near one, and now and then any of the `most` nearest."""
        normalised, size = self.archive.normalised, len(self.archive)
        ranks = log_uniform(self.rng, 1, min(most or size, size), len(points))
        ranks = np.minimum(ranks.astype(int), size - 1)
        rows = zip(distances(normalised[points], normalised), ranks, strict=True)
        return np.array([np.argpartition(row, rank)[rank] for row, rank in rows], int)

    def _between(self, first: np.ndarray, second: np.ndarray, share: np.ndarray) -> Subproblems:
        """With reference points at `share` of the way from each first point to its second."""
        archive, rng, count = self.archive, self.rng, len(first)
        a, b, share = take(archive.points, first), take(archive.points, second), share[:, None]
        reference = a.losses + share * (b.losses - a.losses)
        scale = archive.normalisation.scale_at(np.where(share > 0, reference, a.losses))
        stride = np.abs(b.x - a.x)
        is_alone = ~stride.any(axis=1, keepdims=True)
        guess = self.region.widths(archive.points.x) * log_uniform(rng, *LONE_STRIDE, (count, 1))
        distance = np.abs(archive.normalised[first] - archive.normalised[second]).max(axis=1)
        return Subproblems(
            x=self.region.clip(a.x + share * (b.x - a.x)),
            parent=a,
            reference=reference,
            scale=scale,
            is_chebyshev=np.ones(count, bool),
            weights=np.maximum(_normals(a, b, share, scale), LEAST_WEIGHT),
            is_anchored=np.zeros(count, bool),
            distance=np.where(is_alone[:, 0], LONE_DISTANCE, np.maximum(distance, LEAST_DISTANCE)),
            stride=np.where(is_alone, guess, stride),
            is_fresh=np.zeros(count, bool),
        )


def _normals(a: Points, b: Points, share: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The front's normal between two points."""
    first, second = shares(a.normal * scale), shares(b.normal * scale)
    reported = first + np.maximum(share, 0) * (second - first)
    if scale.shape[1] != 2:
        return reported
    # A lane that stopped at a kink, or short of the front, reports a wrong one.
    chord = shares(np.abs(b.losses - a.losses)[:, ::-1] * scale + np.finfo(float).tiny)
    return np.where(share > 0, (reported + chord) / 2, reported)
