"""Finding the holes in a front, and the frequencies that are likely to fill them."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from jax_smoo._front.front import Front

NEIGHBOURS = 64
# How far along the way from one lane to its neighbour a new lane may lie.
SHARES = np.array([4, 3, 5, 2, 6]) / 8
# How much a stretch of one objective without any lane counts, beside the distance to other lanes.
EMPTY_WEIGHT = 6
# The weight that every objective has in the choice of a start, so that none is left untrained.
SLACK = 0.05
# Frequencies that are this close count as the same.
SAME_FREQUENCIES = 1e-6


class _Candidates(NamedTuple):
    """Places for new lanes: every pair of neighbours at the first of `SHARES`, then at the next."""

    # Their frequencies, and the scaled losses that they are expected to reach; (candidates, q).
    rows: np.ndarray
    guesses: np.ndarray
    # From the guess to the nearer lane of its pair; (candidates,).
    distance: np.ndarray
    # From the guess to the nearest non-dominated value of each objective; (candidates, q).
    empty: np.ndarray
    # Whether either lane of its pair is non-dominated; (candidates,).
    matters: np.ndarray


def largest(front: Front, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns frequencies for at most `most` new lanes, and the lane that each starts from.

    Their shapes are (new, q) and (new,).
    """
    rows = front.frequencies.astype(np.float64)
    finite = np.flatnonzero(front.ok)
    _, distinct = np.unique(rows[finite], axis=0, return_index=True)
    good = finite[distinct]
    tree = KDTree(rows[good])

    a, b = good[_neighbours(tree)]
    candidates = _candidates(front, rows, a, b)
    chosen = _choose(candidates, tried=rows, pairs=len(a), most=most)
    new = candidates.rows[chosen]

    # The best of the lanes nearby, not their mean: two good models need not be good halfway.
    _, nearest = tree.query(new, k=min(2 * rows.shape[1] - 2, len(good)))
    parents = _best_for(new, good[nearest], front)
    return new.astype(np.float32), parents


def _neighbours(tree: KDTree) -> np.ndarray:
    """Returns the pairs with no other point nearer to their middle, as numbers; (2, pairs)."""
    _, near = tree.query(tree.data, k=min(NEIGHBOURS, tree.n))
    points = np.repeat(np.arange(tree.n), near.shape[1] - 1)
    others = near[:, 1:].ravel()
    pairs = np.stack([points, others], axis=1)
    pairs = np.unique(np.sort(pairs, axis=1), axis=0).T

    a, b = tree.data[pairs]
    clearance, _ = tree.query((a + b) / 2)
    length = np.linalg.norm(a - b, axis=1)
    return pairs[:, clearance > 0.499 * length]


def _candidates(front: Front, rows: np.ndarray, a: np.ndarray, b: np.ndarray) -> _Candidates:
    """Returns the places between the lanes `a` and their neighbours `b`, both of shape (pairs,)."""
    between = _along(rows[a], rows[b])
    losses = front._losses()
    is_best = front.nondominated
    levels, first, second = _scaled_values(front.frequencies, losses, is_best, a, b)
    guesses = _along(first, second)

    nearer_share = np.minimum(SHARES, 1 - SHARES)
    lengths = np.linalg.norm(second - first, axis=1)
    distance = np.outer(nearer_share, lengths).ravel()

    by_objective = []
    for k, values in enumerate(levels):
        to_nearest, _ = KDTree(values[:, None]).query(guesses[:, [k]])
        by_objective.append(to_nearest)
    empty = np.stack(by_objective, axis=1)
    empty[between == 0] = 0

    matters = np.tile(is_best[a] | is_best[b], len(SHARES))
    return _Candidates(between, guesses, distance, empty, matters)


def _along(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Returns the points at `SHARES` of the way between ends of shape (pairs, q), one in a row."""
    shares = SHARES[:, None, None]
    points = (1 - shares) * first + shares * second
    return points.reshape(-1, first.shape[1])


def _choose(candidates: _Candidates, tried: np.ndarray, pairs: int, most: int) -> list[int]:
    """Returns the numbers of at most `most` candidates, each in the largest hole that is left."""
    rows, guesses, distance, empty, matters = candidates
    # Frequencies that were tried before, and failed, come last.
    to_tried, _ = KDTree(tried).query(rows)
    rank = np.where(to_tried > SAME_FREQUENCIES, 0.0, -1.0)

    chosen: list[int] = []
    while len(chosen) < min(most, pairs):
        hole = distance + EMPTY_WEIGHT * empty.max(axis=1)
        best = int(np.argmax(rank + matters * hole))
        chosen.append(best)

        offsets = guesses - guesses[best]
        distance = np.minimum(distance, np.linalg.norm(offsets, axis=1))
        empty = np.minimum(empty, np.abs(offsets))
        has_same_row = np.abs(rows - rows[best]).max(axis=1) < SAME_FREQUENCIES
        of_same_pair = slice(best % pairs, None, pairs)
        rank[has_same_row] = -np.inf
        rank[of_same_pair] = -np.inf
    return chosen


def _best_for(rows: np.ndarray, nearby: np.ndarray, front: Front) -> np.ndarray:
    """Returns for each of the (new, q) `rows` the best lane in its row of `nearby`."""
    scale = 1 if front.scale is None else front.scale
    losses = front._losses() / scale
    weights = rows / rows.sum(axis=1, keepdims=True) + SLACK
    weighted_sums = np.einsum("lnk,lk->ln", losses[nearby], weights)
    best = weighted_sums.argmin(axis=1)
    return nearby[np.arange(len(nearby)), best]


def _scaled_values(
    rows: np.ndarray, losses: np.ndarray, is_best: np.ndarray, a: np.ndarray, b: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """Returns each objective's non-dominated values, and the losses at the ends `a` and `b`.

    All are in units of the front's range. The ends have the shape (pairs, q).
    """
    distance = np.linalg.norm(rows[a] - rows[b], axis=1)
    levels = []
    first, second = np.empty((2, len(a), rows.shape[1]))
    for k, (values, has_weight) in enumerate(zip(losses.T, rows.T > 0, strict=True)):
        seen = values[is_best & has_weight]
        if len(np.unique(seen)) <= 1:
            seen = values[is_best]
        span = np.ptp(seen) or 1.0
        levels.append(seen / span)

        cap = _cap(values, has_weight, a, b, distance)
        ends = np.minimum([values[a], values[b]], cap)
        first[:, k], second[:, k] = ends / span
    return levels, first, second


def _cap(
    values: np.ndarray, has_weight: np.ndarray, a: np.ndarray, b: np.ndarray, distance: np.ndarray
) -> np.ndarray:
    """Returns the most that one objective's values count for at each pair's ends; (pairs,).

    An objective with no weight can end anywhere: its own parameters stay untrained. Lanes beside
    such a one would never close the jump, so it counts as no more than a steep stretch.
    """
    no_cap = np.full(len(a), np.inf)
    is_known = has_weight[a] & has_weight[b]
    if not is_known.any():
        return no_cap
    slopes = np.abs(values[a] - values[b]) / distance
    steep = np.quantile(slopes[is_known], 0.9)
    rise = np.where(has_weight[a] | has_weight[b], steep * distance, 0)
    lower_end = np.minimum(values[a], values[b])
    return np.where(is_known, no_cap, lower_end + rise)
