"""Measuring, at one point, how sharply each objective curves along each parameter.

Features in raw units put these curvatures many decades apart, further than quasi-Newton steps can
learn in single precision.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from jax_smoo._pareto.solvers.rounds import Landing
from jax_smoo._pareto.subproblems import Region

# (points, the objective of each, the objectives' spans) -> their values and slopes
Measure: TypeAlias = Callable[[np.ndarray, np.ndarray, np.ndarray], Landing]

SHAKES, PASSES = 7, 10
# A shake is sized to change an objective by this share of its span.
EFFECT = 0.05
# A straight objective counts as if its slope changed by this share in a shake.
STRAIGHT = 1e-3
# Since the start, one parameter is believed to have flattened by this much more than the others.
# It may be saturated only where it was probed.
FLATTENING = 0.01


class Probe(NamedTuple):
    # A row per objective and a column per parameter.
    curvatures: np.ndarray
    shakes: np.ndarray
    # Typical sizes of the objectives and of the constraints.
    spans: np.ndarray
    sizes: np.ndarray
    # The most that a shake did to each objective.
    changes: np.ndarray
    # The probe at the start, unless this is it.
    first: "Probe | None"

    def units(self, weights: np.ndarray, region: Region) -> np.ndarray:
        """For each row of weights, the move in each parameter that changes their sum by about 1."""
        free = 10 * self.shakes.max(axis=0) * np.sqrt(self.shakes.shape[1] / EFFECT)
        widths = region.high - region.low
        reach = np.where(region.is_bounded & (widths > 0), widths, free)
        return 1 / np.sqrt(weights @ self.curvatures + 1 / reach**2)


def probe(
    measure: Measure,
    x: np.ndarray,
    spans: np.ndarray,
    region: Region,
    earlier: Probe | None,
    rng: np.random.Generator,
) -> Probe:
    """Shakes all parameters at once, and resizes each one's shake until all slopes respond alike.

    This is Ruiz's equilibration of the Hessian, from its products with random signs.
    """
    q, n = len(spans), len(x)
    usual = EFFECT * region.widths(x[None].astype(float))
    shakes, changes = np.tile(usual, (q, 1)) if earlier is None else earlier.shakes, []
    # Any smaller shake would be lost in rounding.
    least = 30 * np.finfo(x.dtype).eps * np.abs(x) + 1e-12 * usual
    most = np.maximum(least, np.where(region.is_bounded, 5, 1e12) * usual)
    for _ in range(PASSES):
        signs = rng.choice([-1.0, 1.0], (q, SHAKES + 1, n)) * (np.arange(SHAKES + 1) > 0)[:, None]
        known = np.where(spans > 0, spans, 1.0)
        points = region.clip(x + signs * shakes[:, None]).reshape(-1, n)
        found = measure(points, np.arange(q).repeat(SHAKES + 1), known)
        slopes, costs, limits = (
            array.astype(float).reshape(q, SHAKES + 1, -1)
            for array in (found.slope, found.costs, found.limits)
        )
        changes.append(_typical_change(costs).diagonal())
        # An objective that starts at zero, or within rounding of it, has no size of its own yet.
        spans = np.where(spans > 1e-9 * changes[0], spans, np.where(changes[0] > 0, changes[0], 1))
        response = _typical_change(slopes) + STRAIGHT * _finite(np.abs(slopes[:, 0]))
        response, wanted = known[:, None] * response, EFFECT * spans[:, None] / n
        curvatures = response / shakes
        factors = np.sqrt(wanted / np.where(response > 0, response * shakes, wanted))
        # Where an objective saturates, its slopes respond ever less to ever larger shakes.
        factors = np.clip(factors, 0.03, np.where(changes[-1] < 0.3 * spans, 10, 1)[:, None])
        is_lost = ~np.isfinite(costs[:, 1:]).all(axis=2).any(axis=1)
        resized = np.clip(shakes * np.where(is_lost[:, None], 0.03, factors), least, most)
        if np.abs(np.log(resized / shakes)).max() < np.log(2):
            break
        shakes = resized
    moved = _typical_change(limits)
    moved = _finite(np.where(moved > 0, moved, np.inf).min(axis=0))
    sizes = np.maximum(3 * np.sqrt(n) * moved, _finite(np.abs(limits[0, 0])))
    sizes = np.where(sizes > 0, sizes, 1.0)
    largest = np.maximum(changes[0], _typical_change(costs).max(axis=0))
    if earlier is None:
        return Probe(curvatures, shakes, spans, sizes, largest, None)
    first = earlier.first or earlier
    ratios = np.quantile(_finite(curvatures / first.curvatures), 0.9, axis=1, keepdims=True)
    floor = FLATTENING * np.minimum(ratios, 1) * first.curvatures
    return Probe(np.maximum(curvatures, floor), shakes, spans, sizes, largest, first)


def _finite(array: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(array), array, 0)


def _typical_change(found: np.ndarray) -> np.ndarray:
    """The root mean square of the finite changes from the unshaken point."""
    changes = found[:, 1:] - _finite(found[:, :1])
    counts = np.maximum(np.isfinite(changes).sum(axis=1), 1)
    return np.sqrt((_finite(changes) ** 2).sum(axis=1) / counts)
