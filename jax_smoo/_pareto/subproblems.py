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
LANES_PER_END = 6
LANES_PER_EXTENSION = 3

# A lane on the rim lets the objectives that it gives up rise to RIM_LEVEL of their ranges. One in
# so many seeks a corner, where that range may be BEYOND_THE_NADIR times as large as is known.
LANES_PER_CORNER = 4
BEYOND_THE_NADIR = 1e4
RIM_LEVEL = (0.6, 0.9)
# A corner that seems reached counts as lacking this much, since its range may be larger than known.
CORNER_FLOOR = 0.05
# A smooth maximum must be sharp, as for this distance, to bring objectives to their very least.
RIM_DISTANCE = 0.05
# Holes in a surface are the largest of so many candidates for each lane, which lie this share of
# the way to a neighbour. Their sizes are blurred, so that one that cannot be filled is let go.
CANDIDATES_PER_LANE = 4
CANDIDATE_SHARE = (0.2, 0.6)
CANDIDATE_BLUR = (0.3, 1)
# Polishing takes its step size from the distance to one of so many nearest points.
NEAR_NEIGHBOURS = 4

# How far a lane may have to go where there is no neighbour to tell: in normalised losses, and in
# widths of the region. Between neighbours it is at least LEAST_DISTANCE.
LONE_DISTANCE = 0.3
LONE_STRIDE = (1e-3, 0.3)
LEAST_DISTANCE = 1e-3

# One random number decides how a restart begins. Up to these values: anywhere, with one parameter
# drawn anew, or with one nudged. Above them it is a uniform crossover with another point.
FRESH_UP_TO = 0.25
REDRAWN_UP_TO = 0.45
NUDGED_UP_TO = 0.85
# A nudge, as a share of that parameter's width.
NUDGE = 0.03, 0.3
# The other parameters had better stay in their valleys, and so take steps this much shorter; except
# in the share ALL_MOVING of the lanes, as they may have to make up for the mutation.
STAYING = 0.03
ALL_MOVING = 0.4
# How far a restart may have to go, in normalised losses; and in widths if mutated, and if fresh.
RESTART_DISTANCE = (0.03, 0.5)
MUTATED_STRIDE = (0.005, 0.1)
FRESH_STRIDE = (0.03, 0.5)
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
        """Returns subproblems for each objective alone, and weighted sums for the other lanes."""
        q = self.archive.normalised.shape[1]
        weights = log_uniform(self.rng, *FIRST_WEIGHTS, (count, q))
        alone = np.arange(max(q, count // 2) if explores else q)
        weights[alone] = np.eye(q)[alone % q]
        sums = self._weighted_sums(weights)
        if not explores:
            return sums
        is_fresh = (np.arange(count) >= q) & (self.rng.random(count) < FIRST_FRESH)
        return self._afresh(sums, is_fresh)._replace(distance=np.ones(count))

    def later_round(self, count: int, exploring: float, seeks_rim: bool) -> Subproblems:
        """Returns `count` subproblems of all kinds, of which the share `exploring` are restarts."""
        q = self.archive.normalised.shape[1]
        restarts = round(exploring * count)
        left = count - restarts
        ends = max(q, left // LANES_PER_END)
        left -= ends
        # With more objectives, ever more of a front is its rim.
        rim = left * max(q - 2, 0) // (q + 2) if seeks_rim else 0
        left -= rim
        extensions = left // LANES_PER_EXTENSION
        holes = left - extensions
        return concatenate(
            self._weighted_sums(self._end_weights(ends)),
            self.holes(holes),
            self._extensions(extensions),
            self._rim(rim),
            self.restarts(restarts),
        )

    def holes(self, count: int) -> Subproblems:
        """Returns subproblems with reference points in the largest holes of the front."""
        normalised = self.archive.normalised
        if normalised.shape[1] == 2 and len(normalised) > 1:
            first, second, share = self._gaps_in_curve(count)
            return self._between(first, second, share)

        candidates = CANDIDATES_PER_LANE * count
        first = self.rng.integers(len(normalised), size=candidates)
        second = self._neighbours(first)
        share = self.rng.uniform(*CANDIDATE_SHARE, candidates)

        # A lane moves along the diagonal, so holes are measured across it.
        across = normalised - normalised.mean(axis=1, keepdims=True)
        middles = across[first] + share[:, None] * (across[second] - across[first])
        sizes = distances(middles, across).min(axis=1)
        blurred = sizes * self.rng.uniform(*CANDIDATE_BLUR, candidates)
        largest = np.argsort(-blurred)[:count]
        return self._between(first[largest], second[largest], share[largest])

    def edges(self, count: int) -> Subproblems:
        """Returns weighted sums that each leave one objective out. No hole leads to the edges."""
        q = self.archive.normalised.shape[1]
        weights = self.rng.dirichlet(np.ones(q), count)
        weights[np.arange(count), np.arange(count) % q] = 0
        return self._weighted_sums(np.maximum(shares(weights), LEAST_WEIGHT))

    def polishing(self, chosen: np.ndarray) -> Subproblems:
        """Returns each chosen point as its own reference point, to improve all of its losses."""
        neighbours = self._neighbours(chosen, NEAR_NEIGHBOURS)
        in_place = self._between(chosen, neighbours, np.zeros(len(chosen)))
        return in_place._replace(is_anchored=np.ones(len(chosen), bool))

    def _extensions(self, count: int) -> Subproblems:
        """Returns subproblems: half improve a point in place, half go away from a neighbour."""
        first = self.rng.integers(len(self.archive), size=count)
        share = np.minimum(self.rng.uniform(-1, 1, count), 0)
        return self._between(first, self._neighbours(first), share)

    def _rim(self, count: int) -> Subproblems:
        """Returns subproblems that each give up a few objectives, to make all the others least.

        Giving up one leads to a corner of the front, and two to an edge. A lane starts from the
        point that has already given up most of them.
        """
        archive = self.archive
        rng = self.rng
        q = archive.normalised.shape[1]

        given_up = log_uniform(rng, 2, max(2, q / 2), (count, 1)).astype(int)
        corners = count // LANES_PER_CORNER
        given_up[:corners] = 1
        is_corner = given_up == 1
        is_free = rng.random((count, q)).argsort(axis=1) < given_up
        is_free[:corners] = np.eye(q, dtype=bool)[self._wanting_corners(corners)]

        levels = np.where(is_free[:, None], archive.normalised[None], np.inf).min(axis=2)
        first = levels.argmax(axis=1)
        rim = self._between(first, self._neighbours(first), np.zeros(count))

        stretch = np.where(is_free & is_corner, BEYOND_THE_NADIR, 1)
        allowed = is_free * stretch * rng.uniform(*RIM_LEVEL, (count, 1))
        rim = rim._replace(
            reference=archive.normalisation.ideal + allowed * archive.normalisation.span,
            scale=rim.scale * stretch,
            weights=np.full((count, q), 1 / q),
            distance=np.full(count, RIM_DISTANCE),
        )
        # No way may lead from the known points to a corner, so half of those lanes start anywhere.
        is_fresh = is_corner[:, 0] & (rng.random(count) < 0.5)
        return self._afresh(rim, is_fresh)

    def _wanting_corners(self, count: int) -> np.ndarray:
        """Returns the objective that each of `count` lanes gives up, to reach its corner.

        A corner gets more lanes the further the other objectives still are from their least there.
        """
        normalised = self.archive.normalised
        others = normalised.sum(axis=1, keepdims=True) - normalised
        wanting = np.maximum(others.min(axis=0), 0) + CORNER_FLOOR
        return self.rng.choice(len(wanting), count, p=wanting / wanting.sum())

    def restarts(self, count: int) -> Subproblems:
        """Returns subproblems that start from mutated or random points.

        They find the other pieces of a front, and the better of several valleys.
        """
        rng = self.rng
        x = self.archive.points.x
        widths = self.region.widths(x)
        first, second = rng.integers(len(x), size=(2, count))
        plain = self._between(first, second, np.zeros(count))

        kind = rng.random((count, 1))
        luck = rng.random((count, x.shape[1]))
        is_mutated = luck == luck.min(axis=1, keepdims=True)
        is_crossed = (kind > NUDGED_UP_TO) & (luck < 0.5)

        nudge_sizes = widths * log_uniform(rng, *NUDGE, (count, 1))
        nudge = nudge_sizes * rng.normal(size=luck.shape)
        mutated = np.where(kind < REDRAWN_UP_TO, self.region.draw(rng, count, x), plain.x + nudge)
        starts = np.where(is_mutated, mutated, plain.x)
        starts = np.where(is_crossed, x[second], starts)
        starts = np.where(self.region.is_still, plain.x, starts)

        moves_all = rng.random((count, 1)) < ALL_MOVING
        moving = np.where(is_mutated | moves_all, 1, STAYING)
        restarts = plain._replace(
            x=self.region.clip(starts),
            is_anchored=rng.random(count) < RESTART_ANCHORED,
            distance=log_uniform(rng, *RESTART_DISTANCE, count),
            stride=widths * moving * log_uniform(rng, *MUTATED_STRIDE, (count, 1)),
        )
        return self._afresh(restarts, is_fresh=kind[:, 0] < FRESH_UP_TO)

    def _end_weights(self, count: int) -> np.ndarray:
        """Returns weights (count, q) for the ends, and with more lanes for the edges between."""
        q = self.archive.normalised.shape[1]
        weights = log_uniform(self.rng, LEAST_WEIGHT, 1, (count, q))
        weights[: max(q, count // 2)] = LEAST_WEIGHT
        weights[np.arange(count), np.arange(count) % q] = 1
        return weights

    def _afresh(self, subproblems: Subproblems, is_fresh: np.ndarray) -> Subproblems:
        """Returns `subproblems` with random starts in the lanes that `is_fresh` (lanes,) marks."""
        count = len(is_fresh)
        x = self.archive.points.x
        stride = self.region.widths(x) * log_uniform(self.rng, *FRESH_STRIDE, (count, 1))
        starts = self.region.draw(self.rng, count, x)
        return subproblems._replace(
            x=np.where(is_fresh[:, None], starts, subproblems.x),
            stride=np.where(is_fresh[:, None], stride, subproblems.stride),
            is_fresh=is_fresh,
        )

    def _weighted_sums(self, weights: np.ndarray) -> Subproblems:
        """Returns a weighted sum for each row of `weights`, from the best point for it so far."""
        weights = shares(weights)
        best = (weights @ self.archive.normalised.T).argmin(axis=1)
        in_place = self._between(best, self._neighbours(best), np.zeros(len(best)))
        return in_place._replace(weights=weights, is_chebyshev=np.zeros(len(best), bool))

    def _gaps_in_curve(self, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns, for each lane, a gap's nearer and farther end and its share of the way across.

        Gaps get lanes by their length, under D'Hondt's rule.
        """
        order, lengths = spreading.curve(self.archive.normalised)
        # The lengths sum to 1, so no gap can win more lanes than this.
        quotas = np.ceil(lengths * (count + len(lengths))).astype(int)
        most = np.minimum(quotas, count)

        # A gap bids once for each lane that it might win, and less at each turn.
        gaps = np.repeat(np.arange(len(lengths)), most)
        first_bids = np.cumsum(most) - most
        turns = np.arange(len(gaps)) - np.repeat(first_bids, most)
        bids = lengths[gaps] / (turns + 1)
        winners = np.argsort(-bids, kind="stable")[:count]

        gap = gaps[winners]
        lanes_in_gap = np.bincount(gap)[gap]
        share = (turns[winners] + 1) / (lanes_in_gap + 1)
        is_late = share > 0.5
        nearer = order[np.where(is_late, gap + 1, gap)]
        farther = order[np.where(is_late, gap, gap + 1)]
        return nearer, farther, np.minimum(share, 1 - share)

    def _neighbours(self, points: np.ndarray, most: int | None = None) -> np.ndarray:
        """Returns the number of another point for each of the numbers `points`.

        It is mostly a near one, and now and then any of the `most` nearest.
        """
        normalised = self.archive.normalised
        size = len(self.archive)
        highest_rank = min(most or size, size)
        ranks = log_uniform(self.rng, 1, highest_rank, len(points))
        ranks = np.minimum(ranks.astype(int), size - 1)
        rows = zip(distances(normalised[points], normalised), ranks, strict=True)
        return np.array([np.argpartition(row, rank)[rank] for row, rank in rows], int)

    def _between(self, first: np.ndarray, second: np.ndarray, share: np.ndarray) -> Subproblems:
        """Returns subproblems with reference points `share` of the way from `first` to `second`.

        All three have the shape (lanes,), and the points are numbers in the archive. A negative
        share leads away from the second point.
        """
        archive = self.archive
        count = len(first)
        a = take(archive.points, first)
        b = take(archive.points, second)
        share = share[:, None]
        reference = a.losses + share * (b.losses - a.losses)
        scale = archive.normalisation.scale_at(np.where(share > 0, reference, a.losses))

        stride = np.abs(b.x - a.x)
        is_alone = ~stride.any(axis=1, keepdims=True)
        widths = self.region.widths(archive.points.x)
        lone_stride = widths * log_uniform(self.rng, *LONE_STRIDE, (count, 1))
        distance = np.abs(archive.normalised[first] - archive.normalised[second]).max(axis=1)
        distance = np.maximum(distance, LEAST_DISTANCE)

        return Subproblems(
            x=self.region.clip(a.x + share * (b.x - a.x)),
            parent=a,
            reference=reference,
            scale=scale,
            is_chebyshev=np.ones(count, bool),
            weights=np.maximum(_normals(a, b, share, scale), LEAST_WEIGHT),
            is_anchored=np.zeros(count, bool),
            distance=np.where(is_alone[:, 0], LONE_DISTANCE, distance),
            stride=np.where(is_alone, lone_stride, stride),
            is_fresh=np.zeros(count, bool),
        )


def _normals(a: Points, b: Points, share: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Returns the front's normals (lanes, q), at `share` (lanes, 1) of the way from `a` to `b`."""
    first = shares(a.normal * scale)
    second = shares(b.normal * scale)
    reported = first + np.maximum(share, 0) * (second - first)
    if scale.shape[1] != 2:
        return reported
    # A lane that stopped at a kink, or short of the front, reports a wrong one.
    across_chord = np.abs(b.losses - a.losses)[:, ::-1]
    of_chord = shares(across_chord * scale + np.finfo(float).tiny)
    return np.where(share > 0, (reported + of_chord) / 2, reported)
