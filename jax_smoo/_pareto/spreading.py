"""Choosing well-spread points of a front, given as normalised losses."""

import bisect
import functools
import heapq
import math

import numpy as np

from jax_smoo._pareto.normalisation import distances, least_distances, volumes_along_rays

# With two objectives, this share of the points goes by the area between neighbours and the rest by
# their distance. With more, this share goes by hypervolume and the rest into the largest holes.
AREA_SHARE, VOLUME_SHARE = 0.15, 0.6
# Along so many rays the hypervolume is estimated.
RAYS = 2048
# The most points whose volumes along them are held at once.
VOLUMES_KEPT = 2000
# With more objectives than these, no number of points covers a front evenly. So more of them go by
# hypervolume, which then takes more rays.
FEW_OBJECTIVES = 6
# Halvings in the search for the stride, which then resolves a curve of 100,000 points.
BISECTIONS = 18
# Breaks ties, and keeps sums of nothing from being divided by.
SLIGHT = 1e-9
# How much a point's lying behind its neighbour counts against it, beside their distance.
LAG = 0.8
# Thinning holds the distances between all points, so more than these are first spread evenly.
MOST_THINNED = 2000


def ends(normalised: np.ndarray) -> np.ndarray:
    """For each objective, the point that is best in it."""
    return (normalised + SLIGHT * normalised.sum(axis=1, keepdims=True)).argmin(axis=0)


def thinned(normalised: np.ndarray, count: int) -> np.ndarray:
    """The numbers of `count` points. Of two close ones, the one that lies further behind goes."""
    if len(normalised) <= count:
        return np.arange(len(normalised))
    if len(normalised) > MOST_THINNED > count:
        fewer = np.sort(spread(normalised, MOST_THINNED))
        return fewer[thinned(normalised[fewer], count)]
    heights = LAG * normalised.sum(axis=1).astype(np.float32)
    apart = distances(normalised, normalised) + heights[None] - heights[:, None]
    np.fill_diagonal(apart, np.inf)
    apart[ends(normalised)] = np.inf
    is_kept, nearest = np.ones(len(normalised), bool), apart.argmin(axis=1)
    queue = list(zip(apart.min(axis=1).tolist(), range(len(normalised)), strict=True))
    heapq.heapify(queue)
    for _ in range(len(normalised) - count):
        while not is_kept[nearest[point := heapq.heappop(queue)[1]]]:
            row = np.where(is_kept, apart[point], np.inf)
            nearest[point] = row.argmin() if np.isfinite(row).any() else point
            heapq.heappush(queue, (float(row.min()), point))
        is_kept[point] = False
    return is_kept.nonzero()[0]


def curve(normalised: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For two objectives: the points in order, and each gap's share of the way."""
    order = np.argsort(normalised[:, 0] - normalised[:, 1])
    steps = np.abs(np.diff(normalised[order], axis=0))
    lengths, areas = np.hypot(*steps.T) + SLIGHT, np.sqrt(steps.prod(axis=1)) + SLIGHT
    return order, (1 - AREA_SHARE) * lengths / lengths.sum() + AREA_SHARE * areas / areas.sum()


def spread(normalised: np.ndarray, count: int) -> np.ndarray:
    """The numbers of at most `count` points that cover the front evenly, ends included."""
    if len(normalised) <= count:
        return np.arange(len(normalised))
    if count < normalised.shape[1]:
        chosen = _by_volume(normalised, [], count)
    elif normalised.shape[1] == 2:
        chosen = _along_curve(normalised, count)
    else:
        share = min(1, VOLUME_SHARE * max(1, normalised.shape[1] / FEW_OBJECTIVES))
        chosen = list(dict.fromkeys(ends(normalised).tolist()))
        chosen = _by_volume(normalised, chosen, round(share * count))
    holes = least_distances(normalised[chosen], normalised)
    while len(chosen) < count and holes.max() > 0:
        chosen.append(int(holes.argmax()))
        holes = np.minimum(holes, distances(normalised[chosen[-1:]], normalised)[0])
    return np.array(chosen)


def _along_curve(normalised: np.ndarray, count: int) -> list[int]:
    """The walk from end to end with the shortest stride that `count` points allow.

    Where the front is in pieces, it steps on the last point of each and the first of the next.
    """
    order, shares = curve(normalised)
    way = [0.0, *np.cumsum(shares).tolist()]

    def walk(stride: float) -> list[int]:
        stops = [0]
        while stops[-1] < len(way) - 1 and len(stops) <= count:
            stops.append(max(stops[-1] + 1, bisect.bisect(way, way[stops[-1]] + stride) - 1))
        return stops

    short, long = 0.0, 2.0
    for _ in range(BISECTIONS):
        stride = (short + long) / 2
        short, long = (stride, long) if len(walk(stride)) > count else (short, stride)
    return order[walk(long)].tolist()


def _by_volume(normalised: np.ndarray, chosen: list[int], count: int) -> list[int]:
    """Lazy greedy hypervolume subset selection: a gain can only fall, so few are redone."""
    rays = RAYS * math.ceil(normalised.shape[1] / FEW_OBJECTIVES) ** 2

    @functools.lru_cache(VOLUMES_KEPT)
    def volumes_of(point: int) -> np.ndarray:
        return volumes_along_rays(normalised[point : point + 1], rays)[0]

    covered = functools.reduce(np.maximum, map(volumes_of, chosen), np.zeros(rays, np.float32))
    queue = [(-np.inf, point) for point in range(len(normalised)) if point not in chosen]
    while len(chosen) < count and queue:
        point = heapq.heappop(queue)[1]
        volumes = volumes_of(point)
        gain = float(np.maximum(volumes - covered, 0).sum())
        if queue and -gain > queue[0][0]:
            heapq.heappush(queue, (-gain, point))
        elif gain > 0:
            chosen, covered = [*chosen, point], np.maximum(covered, volumes)
    return chosen
