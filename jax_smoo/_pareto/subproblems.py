"""Where the lanes of the next round start, and what they head for."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jax_smoo._pareto import spreading
from jax_smoo._pareto.archive import Archive, Points, rows, stacked
from jax_smoo._pareto.normalisation import distances

# The least weight of an objective. Without any, a lane at an end would not care for the others.
LEAST_WEIGHT = 1e-4
CANDIDATES_PER_LANE = 4
# A lane that zooms in sees at most this many times its way to an objective's best value.
ZOOM = 30


class Orders(NamedTuple):
    """A row per lane. `Aim` explains the fields that it shares."""

    x: np.ndarray
    # The point whose multipliers, pace and carried leaves the lane takes over.
    parent: Points
    target: np.ndarray
    span: np.ndarray
    weights: np.ndarray
    # 1 to head for the target, and 0 to minimise the weighted sum.
    bend: np.ndarray
    is_anchored: np.ndarray
    # How far the lane may have to go: in the chart, and in each parameter.
    gap: np.ndarray
    stride: np.ndarray
    # Whether it starts far from the front, so that what other lanes learned does not hold for it.
    is_new: np.ndarray


def _shares(weights: np.ndarray) -> np.ndarray:
    return weights / weights.sum(axis=1, keepdims=True)


def log_uniform(
    rng: np.random.Generator, low: float, high: float, shape: int | tuple[int, ...]
) -> np.ndarray:
    return np.exp(rng.uniform(np.log(low), np.log(high), shape))


@dataclasses.dataclass(frozen=True)
class Region:
    """Where starts come from."""

    low: np.ndarray
    high: np.ndarray
    # Draws of the problem's `init`.
    seeds: np.ndarray

    @property
    def is_bounded(self) -> np.ndarray:
        return np.isfinite(self.low) & np.isfinite(self.high)

    def widths(self, x: np.ndarray) -> np.ndarray:
        """Between the bounds, or else a guess from the points `x`."""
        guess = np.maximum(2 * np.ptp(x, axis=0), np.abs(x).max(axis=0))
        widths = np.where(self.is_bounded, self.high - self.low, guess)
        return np.where(widths > 0, widths, 1.0)

    def draw(self, rng: np.random.Generator, count: int, known: np.ndarray) -> np.ndarray:
        shares, widths = rng.random((count, len(self.low))), self.widths(known)
        around = self.seeds[rng.integers(len(self.seeds), size=count)] + (2 * shares - 1) * widths
        return self.clip(np.where(self.is_bounded, self.low + shares * widths, around))

    def clip(self, x: np.ndarray) -> np.ndarray:
        return np.clip(x, self.low, self.high)


@dataclasses.dataclass(frozen=True)
class Aiming:
    archive: Archive
    region: Region
    rng: np.random.Generator

    def opening(self, count: int, exploring: bool) -> Orders:
        """Each objective alone, as their ranges are unknown, and weighted sums over decades."""
        q = self.archive.places.shape[1]
        weights = log_uniform(self.rng, 1e-3, 1, (count, q))
        alone = np.arange(max(q, count // 2 if exploring else q))
        weights[alone] = np.eye(q)[alone % q]
        orders = self._sums(weights)
        if not exploring:
            return orders
        is_fresh = (np.arange(count) >= q) & (self.rng.random(count) < 0.7)
        return self._afresh(orders, is_fresh)._replace(gap=np.ones(count))

    def mixed(self, count: int, exploring: float) -> Orders:
        q = self.archive.places.shape[1]
        far = round(exploring * count)
        outer = max(q, (count - far) // 6)
        near = (count - far - outer) // 3
        return stacked(
            self.ends(outer), self.holes(count - far - outer - near), self.beyond(near),
            self.elsewhere(far),
        )  # fmt: skip

    def ends(self, count: int) -> Orders:
        return self._sums(self._outer_weights(count))

    def holes(self, count: int) -> Orders:
        places, rng = self.archive.places, self.rng
        if places.shape[1] == 2 and len(places) > 1:
            return self._between(*self._stretches(count))
        first = rng.integers(len(places), size=CANDIDATES_PER_LANE * count)
        second, share = self._neighbours(first), rng.uniform(0.2, 0.6, len(first))
        # A lane moves along the diagonal, so that is not where a hole is measured.
        level = places - places.mean(axis=1, keepdims=True)
        middles = level[first] + share[:, None] * (level[second] - level[first])
        sizes = distances(middles, level).min(axis=1) * rng.uniform(0.3, 1, len(first))
        largest = np.argsort(-sizes)[:count]
        return self._between(first[largest], second[largest], share[largest])

    def beyond(self, count: int) -> Orders:
        """From a point straight ahead, or away from a neighbour."""
        first = self.rng.integers(len(self.archive), size=count)
        share = np.minimum(self.rng.uniform(-1, 1, count), 0)
        return self._between(first, self._neighbours(first), share)

    def ahead(self, chosen: np.ndarray) -> Orders:
        """Each of these points, improved in place."""
        orders = self._between(chosen, self._neighbours(chosen, 4), np.zeros(len(chosen)))
        return orders._replace(is_anchored=np.ones(len(chosen), bool))

    def elsewhere(self, count: int) -> Orders:
        """Fresh starts, and points with some parameters drawn anew or taken from another point.

        They find the other pieces of a front, and the better of several valleys.
        """
        rng, x = self.rng, self.archive.points.x
        first, second = rng.integers(len(x), size=(2, count))
        orders, widths = self._between(first, second, np.zeros(count)), self.region.widths(x)
        kind, luck = rng.random((count, 1)), rng.random((count, x.shape[1]))
        is_changed = (luck == luck.min(axis=1, keepdims=True)) | (luck < 0.3 / x.shape[1])
        nudged = orders.x + widths * log_uniform(rng, 0.03, 0.3, (count, 1)) * rng.normal(
            size=luck.shape
        )
        changed = np.where(kind < 0.45, self.region.draw(rng, count, x), nudged)
        starts = np.where(is_changed, changed, orders.x)
        starts = np.where((kind > 0.85) & (luck < 0.5), x[second], starts)
        # The other parameters had better stay in their valleys, unless they must make up for it.
        is_moved = is_changed | (rng.random((count, 1)) < 0.4)
        orders = orders._replace(
            x=self.region.clip(starts),
            is_anchored=rng.random(count) < 0.5,
            gap=log_uniform(rng, 0.03, 0.5, count),
            stride=widths * np.where(is_moved, 1, 0.03) * log_uniform(rng, 0.005, 0.1, (count, 1)),
        )
        is_fresh = kind[:, 0] < 0.25
        is_sum = is_fresh & (rng.random(count) < 0.4)
        weights = np.where(is_sum[:, None], self._outer_weights(count), orders.weights)
        return self._afresh(orders, is_fresh)._replace(weights=weights, bend=1.0 - is_sum)

    def retreated(self, orders: Orders, share: float) -> Orders:
        """That share of the lanes starts part of the way back towards `init`.

        Far from it a softmax or a network saturates, and has no slope to come back by.
        """
        count, seed = len(orders.x), self.region.seeds[0]
        is_back = (self.rng.random(count) < share) & (orders.bend > 0) & ~orders.is_anchored
        back = self.region.clip(
            seed + (orders.x - seed) * log_uniform(self.rng, 0.01, 0.7, (count, 1))
        )
        return orders._replace(
            x=np.where(is_back[:, None], back, orders.x), is_new=orders.is_new | is_back
        )

    def _outer_weights(self, count: int) -> np.ndarray:
        """For the end of each objective, and with more lanes for the edges that join the ends."""
        q = self.archive.places.shape[1]
        weights = log_uniform(self.rng, LEAST_WEIGHT, 1, (count, q))
        weights[: max(q, count // 2)] = LEAST_WEIGHT
        weights[np.arange(count), np.arange(count) % q] = 1
        return weights

    def _afresh(self, orders: Orders, is_fresh: np.ndarray) -> Orders:
        count, x = len(is_fresh), self.archive.points.x
        stride = self.region.widths(x) * log_uniform(self.rng, 0.03, 0.5, (count, 1))
        return orders._replace(
            x=np.where(is_fresh[:, None], self.region.draw(self.rng, count, x), orders.x),
            stride=np.where(is_fresh[:, None], stride, orders.stride),
            is_new=is_fresh,
        )

    def _sums(self, weights: np.ndarray) -> Orders:
        best = (weights @ self.archive.places.T).argmin(axis=1)
        orders = self._between(best, self._neighbours(best), np.zeros(len(best)))
        return orders._replace(weights=_shares(weights), bend=np.zeros(len(best)))

    def _stretches(self, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Places on a curve: each stretch gets lanes by its length, but a jump only a few."""
        order, shares = spreading.curve(self.archive.places)
        most = min(count, max(3, -(-2 * count // len(shares))))
        claims = np.outer(
            shares * self.rng.uniform(0.8, 1, len(shares)), 1 / np.arange(1, most + 1)
        )
        stretch, turn = np.divmod(np.argsort(-claims, axis=None)[:count], most)
        share = (turn + self.rng.uniform(0.8, 1.2, count)) / (np.bincount(stretch)[stretch] + 1)
        is_late = share > 0.5
        return order[stretch + is_late], order[stretch + ~is_late], np.minimum(share, 1 - share)

    def _neighbours(self, points: np.ndarray, most: int | None = None) -> np.ndarray:
        """Another point for each: mostly a near one, and now and then any."""
        places = self.archive.places
        ranks = log_uniform(self.rng, 1, max(1, min(most or len(places), len(places))), len(points))
        order = distances(places[points], places).argsort(axis=1)
        return order[np.arange(len(points)), np.minimum(ranks.astype(int), len(places) - 1)]

    def _normals(self, a: Points, b: Points, share: np.ndarray, span: np.ndarray) -> np.ndarray:
        """A lane that stopped at a kink, or short of the front, reports a wrong normal. So the
        points' own are mixed with the chord's, or for some lanes with equal weights."""
        first, second = _shares(a.normal * span), _shares(b.normal * span)
        told = first + np.maximum(share, 0) * (second - first)
        if span.shape[1] == 2:
            chord = _shares(np.abs(b.costs - a.costs)[:, ::-1] * span + 1e-300)
            return np.where(share > 0, (told + chord) / 2, told)
        return _shares(told + 0.2 * ((share > 0) & (self.rng.random(share.shape) < 0.3)))

    def _between(self, first: np.ndarray, second: np.ndarray, share: np.ndarray) -> Orders:
        """Lanes that head for `share` of the way from each first point to its second."""
        archive, rng, count = self.archive, self.rng, len(first)
        a, b, share = rows(archive.points, first), rows(archive.points, second), share[:, None]
        target = a.costs + share * (b.costs - a.costs)
        span = archive.chart.spans_at(np.where(share > 0, target, a.costs))
        # A tail that goes on for decades can only be followed on its own scale.
        height = np.maximum(a.costs, b.costs) - archive.chart.ideal
        is_zoomed = (rng.random((count, 1)) < 0.5) & (height > archive.negligible)
        span = np.where(is_zoomed, np.minimum(span, ZOOM * height), span)
        weights = self._normals(a, b, share, span)
        # Points of two valleys have nothing good between them.
        is_mixed = (rng.random(count) < 0.75) & (share[:, 0] != 0)
        stride = np.abs(b.x - a.x)
        is_alone = ~stride.any(axis=1, keepdims=True)
        anywhere = self.region.widths(archive.points.x) * log_uniform(rng, 1e-3, 0.3, (count, 1))
        gap = np.abs(archive.places[first] - archive.places[second]).max(axis=1)
        return Orders(
            x=self.region.clip(a.x + is_mixed[:, None] * share * (b.x - a.x)),
            parent=a,
            target=target,
            span=span,
            weights=np.maximum(weights, LEAST_WEIGHT),
            bend=np.ones(count),
            is_anchored=is_mixed & (rng.random(count) < 0.15),
            gap=np.where(is_alone[:, 0], 0.3, np.maximum(gap, 1e-3)),
            stride=np.where(is_alone, anywhere, stride),
            is_new=np.zeros(count, bool),
        )
