"""Choosing well-spread points of a front, given as normalised losses."""

import bisect
import functools
import heapq
import math

import numpy as np

from jax_smoo._pareto.normalisation import distances, least_distances, volumes_along_rays

# With two objectives, this share of the points goes by the area between neighbours and the rest by
# their distance. With more, this share goes by hypervolume and the rest into the largest holes.
AREA_SHARE = 0.15
VOLUME_SHARE = 0.6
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
# At a corner the objective that is given up still counts this much, which rules out points that
# lie far behind the front for a gain at the level of rounding.
GIVEN_UP_WEIGHT = 0.01
# Corners are sure of a place only if they and the ends take at most this share of the points.
EXTREMES_SHARE = 0.5


def ends(normalised: np.ndarray) -> np.ndarray:
    """Returns, for each objective, the number of the point that is best in it."""
    tie_breaks = SLIGHT * normalised.sum(axis=1, keepdims=True)
    return (normalised + tie_breaks).argmin(axis=0)


def _corners(normalised: np.ndarray) -> np.ndarray:
    """Returns, for each objective, the number of the point that is best in all the others."""
    others = normalised.sum(axis=1, keepdims=True) - normalised
    return (others + GIVEN_UP_WEIGHT * normalised).argmin(axis=0)


def _extremes(normalised: np.ndarray, count: int) -> list[int]:
    """Returns the numbers of the points that must be among `count`, to keep the front's extent.

    On a surface a whole edge can tie for an end, so the ends alone may leave a corner out.
    """
    objectives = normalised.shape[1]
    extremes = ends(normalised).tolist()
    if objectives > 2 and 2 * objectives <= EXTREMES_SHARE * count:
        extremes += _corners(normalised).tolist()
    return list(dict.fromkeys(extremes))


def thinned(normalised: np.ndarray, count: int) -> np.ndarray:
    """Returns the numbers of at most `count` points. Of two close ones, the one behind goes."""
    size = len(normalised)
    if size <= count:
        return np.arange(size)
    if size > MOST_THINNED > count:
        fewer = np.sort(spread(normalised, MOST_THINNED))
        return fewer[thinned(normalised[fewer], count)]

    heights = LAG * normalised.sum(axis=1).astype(np.float32)
    apart = distances(normalised, normalised) + heights[None] - heights[:, None]
    np.fill_diagonal(apart, np.inf)
    apart[_extremes(normalised, count)] = np.inf

    is_kept = np.ones(size, bool)
    nearest = apart.argmin(axis=1)
    queue = list(zip(apart.min(axis=1).tolist(), range(size), strict=True))
    heapq.heapify(queue)
    for _ in range(size - count):
        _, point = heapq.heappop(queue)
        # An entry is out of date if the point's nearest neighbour has gone since.
        while not is_kept[nearest[point]]:
            row = np.where(is_kept, apart[point], np.inf)
            nearest[point] = row.argmin() if np.isfinite(row).any() else point
            heapq.heappush(queue, (float(row.min()), point))
            _, point = heapq.heappop(queue)
        is_kept[point] = False
    return is_kept.nonzero()[0]


def curve(normalised: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the order of the points along a front of two objectives, and each gap's share of it.

    Their shapes are (points,) and (points - 1,).
    """
    order = np.argsort(normalised[:, 0] - normalised[:, 1])
    steps = np.abs(np.diff(normalised[order], axis=0))
    lengths = np.hypot(*steps.T) + SLIGHT
    areas = np.sqrt(steps.prod(axis=1)) + SLIGHT
    by_length = (1 - AREA_SHARE) * lengths / lengths.sum()
    by_area = AREA_SHARE * areas / areas.sum()
    return order, by_length + by_area


def spread(normalised: np.ndarray, count: int) -> np.ndarray:
    """Returns the numbers of at most `count` points that cover the front evenly, ends included."""
    if len(normalised) <= count:
        return np.arange(len(normalised))

    objectives = normalised.shape[1]
    if count < objectives:
        chosen = _by_volume(normalised, [], count)
    elif objectives == 2:
        chosen = _along_curve(normalised, count)
    else:
        share = min(1, VOLUME_SHARE * max(1, objectives / FEW_OBJECTIVES))
        chosen = _by_volume(normalised, _extremes(normalised, count), round(share * count))

    holes = least_distances(normalised[chosen], normalised)
    while len(chosen) < count and holes.max() > 0:
        farthest = int(holes.argmax())
        chosen.append(farthest)
        from_farthest = distances(normalised[[farthest]], normalised)[0]
        holes = np.minimum(holes, from_farthest)
    return np.array(chosen)


def _along_curve(normalised: np.ndarray, count: int) -> list[int]:
    """Returns the stops of the walk from end to end with the shortest stride that `count` allows.

    Where the front is in pieces, it steps on the last point of each and the first of the next.
    """
    order, shares = curve(normalised)
    way = [0.0, *np.cumsum(shares).tolist()]

    def walk(stride: float) -> list[int]:
        stops = [0]
        while stops[-1] < len(way) - 1 and len(stops) <= count:
            here = stops[-1]
            last_in_reach = bisect.bisect(way, way[here] + stride) - 1
            stops.append(max(here + 1, last_in_reach))
        return stops

    short, long = 0.0, 2.0
    for _ in range(BISECTIONS):
        stride = (short + long) / 2
        if len(walk(stride)) > count:
            short = stride
        else:
            long = stride
    return order[walk(long)].tolist()


def _by_volume(normalised: np.ndarray, chosen: list[int], count: int) -> list[int]:
    """Returns `chosen` and the points that add most hypervolume to them, up to `count` in all.

    This is lazy greedy subset selection: a gain can only fall, so few are redone.
    """
    rays = RAYS * math.ceil(normalised.shape[1] / FEW_OBJECTIVES) ** 2

    @functools.lru_cache(VOLUMES_KEPT)
    def volumes_of(point: int) -> np.ndarray:
        return volumes_along_rays(normalised[point : point + 1], rays)[0]

    covered = np.zeros(rays, np.float32)
    for point in chosen:
        covered = np.maximum(covered, volumes_of(point))

    queue = [(-np.inf, point) for point in range(len(normalised)) if point not in chosen]
    while len(chosen) < count and queue:
        _, point = heapq.heappop(queue)
        volumes = volumes_of(point)
        gain = float(np.maximum(volumes - covered, 0).sum())
        if queue and -gain > queue[0][0]:
            heapq.heappush(queue, (-gain, point))
        elif gain > 0:
            chosen = [*chosen, point]
            covered = np.maximum(covered, volumes)
    return chosen
