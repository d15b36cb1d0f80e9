"""Finding the holes in a front, and the frequencies that are likely to fill them."""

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


def largest(front: Front, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies for at most `most` new lanes, and the lane that each starts from."""
    rows, good = front.frequencies.astype(np.float64), np.flatnonzero(front.ok)
    good = good[np.unique(rows[good], axis=0, return_index=True)[1]]
    tree = KDTree(rows[good])
    a, b = good[_neighbours(tree)]
    shares = SHARES[:, None, None]
    candidates = ((1 - shares) * rows[a] + shares * rows[b]).reshape(-1, rows.shape[1])

    losses, is_best = front._losses(), front.nondominated
    levels, first, second = _scaled_values(front.frequencies, losses, is_best, a, b)
    guesses = ((1 - shares) * first + shares * second).reshape(candidates.shape)
    away = np.outer(np.minimum(SHARES, 1 - SHARES), np.linalg.norm(second - first, axis=1)).ravel()
    empty = np.stack(
        [KDTree(x[:, None]).query(guesses[:, [k]])[0] for k, x in enumerate(levels)], axis=1
    )
    empty[candidates == 0] = 0
    matters = np.tile(is_best[a] | is_best[b], len(SHARES))
    # Frequencies that were tried before, and failed, come last.
    rank = np.where(KDTree(rows).query(candidates)[0] > 1e-6, 0.0, -1.0)
    chosen: list[int] = []
    while len(chosen) < min(most, len(a)):
        i = int(np.argmax(rank + matters * (away + EMPTY_WEIGHT * empty.max(axis=1))))
        chosen.append(i)
        away = np.minimum(away, np.linalg.norm(guesses - guesses[i], axis=1))
        empty = np.minimum(empty, np.abs(guesses - guesses[i]))
        rank[np.abs(candidates - candidates[i]).max(axis=1) < 1e-6] = -np.inf
        rank[i % len(a) :: len(a)] = -np.inf

    # The best of the lanes nearby, not their mean: two good models need not be good halfway.
    new = candidates[chosen]
    nearby = good[tree.query(new, k=min(2 * rows.shape[1] - 2, len(good)))[1]]
    losses = losses / (1 if front.scale is None else front.scale)
    weights = new / new.sum(axis=1, keepdims=True) + SLACK
    best = np.einsum("lnk,lk->ln", losses[nearby], weights).argmin(axis=1)
    return new.astype(np.float32), nearby[np.arange(len(nearby)), best]


def _neighbours(tree: KDTree) -> np.ndarray:
    """Two rows of point numbers: the pairs with no other point nearer to their middle."""
    near = tree.query(tree.data, k=min(NEIGHBOURS, tree.n))[1]
    pairs = np.stack([np.repeat(np.arange(tree.n), near.shape[1] - 1), near[:, 1:].ravel()], 1)
    pairs = np.unique(np.sort(pairs, axis=1), axis=0).T
    a, b = tree.data[pairs]
    return pairs[:, tree.query((a + b) / 2)[0] > 0.499 * np.linalg.norm(a - b, axis=1)]


def _scaled_values(
    rows: np.ndarray, losses: np.ndarray, best: np.ndarray, a: np.ndarray, b: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """Each objective's non-dominated values, and the pairs' ends, in units of the front's range.

    An objective with no weight can end anywhere: its own parameters stay untrained. Lanes beside
    such a one would never close the jump, so it counts as no more than a steep stretch.
    """
    distance, levels = np.linalg.norm(rows[a] - rows[b], axis=1), []
    first, second = np.empty((2, len(a), rows.shape[1]))
    for k, (values, has_weight) in enumerate(zip(losses.T, rows.T > 0, strict=True)):
        seen = values[best & has_weight]
        seen = seen if len(np.unique(seen)) > 1 else values[best]
        span = np.ptp(seen) or 1.0
        levels.append(seen / span)
        cap = np.full(len(a), np.inf)
        if (is_known := has_weight[a] & has_weight[b]).any():
            steep = np.quantile((np.abs(values[a] - values[b]) / distance)[is_known], 0.9)
            rise = np.where(has_weight[a] | has_weight[b], steep * distance, 0)
            cap = np.where(is_known, cap, np.minimum(values[a], values[b]) + rise)
        first[:, k], second[:, k] = np.minimum([values[a], values[b]], cap) / span
    return levels, first, second
