"""Choosing well-spread points of a front, given in the coordinates of its chart."""

import bisect
import heapq

import numpy as np

from jax_smoo._pareto.normalisation import distances, wedges

# With two objectives, this share of the points goes by the area between neighbours and the rest by
# their distance. With more, this share goes by hypervolume and the rest into the largest holes.
AREA_SHARE, VOLUME_SHARE = 0.15, 0.6
RAYS = 2048
# How much a point's lying behind its neighbour counts against it, beside their distance.
LAG = 0.8


def ends(places: np.ndarray) -> np.ndarray:
    """For each objective, the point that is best in it."""
    return (places + 1e-9 * places.sum(axis=1, keepdims=True)).argmin(axis=0)


def thinned(places: np.ndarray, count: int) -> np.ndarray:
    """The numbers of `count` points. Of two close ones, the one that lies further behind goes."""
    if len(places) <= count:
        return np.arange(len(places))
    heights = LAG * places.sum(axis=1).astype(np.float32)
    apart = distances(places, places) + heights[None] - heights[:, None]
    np.fill_diagonal(apart, np.inf)
    apart[ends(places)] = np.inf
    is_kept, nearest = np.ones(len(places), bool), apart.argmin(axis=1)
    queue = list(zip(apart.min(axis=1).tolist(), range(len(places)), strict=True))
    heapq.heapify(queue)
    for _ in range(len(places) - count):
        while not is_kept[nearest[point := heapq.heappop(queue)[1]]]:
            row = np.where(is_kept, apart[point], np.inf)
            nearest[point] = row.argmin() if np.isfinite(row).any() else point
            heapq.heappush(queue, (float(row.min()), point))
        is_kept[point] = False
    return is_kept.nonzero()[0]


def curve(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For two objectives: the points in order, and each stretch's share of the way."""
    order = np.argsort(places[:, 0] - places[:, 1])
    steps = np.abs(np.diff(places[order], axis=0))
    lengths, areas = np.hypot(*steps.T) + 1e-12, np.sqrt(steps.prod(axis=1)) + 1e-12
    return order, (1 - AREA_SHARE) * lengths / lengths.sum() + AREA_SHARE * areas / areas.sum()


def spread(places: np.ndarray, count: int) -> np.ndarray:
    """The numbers of at most `count` points that cover the front evenly, ends included."""
    if len(places) <= count:
        return np.arange(len(places))
    if count < places.shape[1]:
        chosen = _by_volume(places, [], count)
    elif places.shape[1] == 2:
        chosen = _along_curve(places, count)
    else:
        chosen = list(dict.fromkeys(ends(places).tolist()))
        chosen = _by_volume(places, chosen, round(VOLUME_SHARE * count))
    holes = distances(places[chosen], places).min(axis=0)
    while len(chosen) < count and holes.max() > 0:
        chosen.append(int(holes.argmax()))
        holes = np.minimum(holes, distances(places[chosen[-1:]], places)[0])
    return np.array(chosen)


def _along_curve(places: np.ndarray, count: int) -> list[int]:
    """The walk from end to end with the shortest stride that `count` points allow.

    Where the front is in pieces, it steps on the last point of each and the first of the next.
    """
    order, shares = curve(places)
    way = [0.0, *np.cumsum(shares).tolist()]

    def walk(stride: float) -> list[int]:
        stops = [0]
        while stops[-1] < len(way) - 1 and len(stops) <= count:
            stops.append(max(stops[-1] + 1, bisect.bisect(way, way[stops[-1]] + stride) - 1))
        return stops

    short, long = 0.0, 2.0
    for _ in range(18):
        stride = (short + long) / 2
        short, long = (stride, long) if len(walk(stride)) > count else (short, stride)
    return order[walk(long)].tolist()


def _by_volume(places: np.ndarray, chosen: list[int], count: int) -> list[int]:
    """Adds the point that adds most, again and again. A gain can only fall, so few are redone."""
    volumes = wedges(places, RAYS)
    covered = volumes[chosen].max(axis=0, initial=0)
    queue = [(-np.inf, point) for point in range(len(places)) if point not in chosen]
    while len(chosen) < count and queue:
        point = heapq.heappop(queue)[1]
        gain = float(np.maximum(volumes[point] - covered, 0).sum())
        if queue and -gain > queue[0][0]:
            heapq.heappush(queue, (-gain, point))
        elif gain > 0:
            chosen, covered = [*chosen, point], np.maximum(covered, volumes[point])
    return chosen
