"""L-BFGS on the host for a few points in step, within bounds or a projection.

SciPy's would run the points one after the other, knows no projection, and takes a third of a
second to import.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# Rounds that even out the variables' scales. Each takes the root of what is left of their spread.
SCALING_ROUNDS = 5
# Curvatures within this factor of the median are taken as equal, since their estimates are noisy.
EVEN = 4.0
# Estimates of equal curvatures stray by up to about this factor, and would do harm.
NOISE = 15.0
# A point is done after this many steps in a row that promise nothing.
PATIENCE = 6


class Points(NamedTuple):
    """Every field has a row per point."""

    x: np.ndarray
    costs: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    # Whether the solver's projection had to move the point.
    is_projected: np.ndarray

    @property
    def is_finite(self) -> np.ndarray:
        return np.isfinite(self.costs).all(axis=1) & np.isfinite(self.value)


class Trail(NamedTuple):
    first: Points
    last: Points
    # (steps, points, q): the costs where each point stood after each step.
    costs: np.ndarray
    # The ratio of the largest curvature along a variable to the smallest.
    unevenness: float


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", a, b)[:, None]


def _over(a: np.ndarray | float, b: np.ndarray, otherwise: np.ndarray | float) -> np.ndarray:
    return np.where((b > 0) & np.isfinite(a / b), a / b, otherwise)


def descend(
    evaluate: Callable[[np.ndarray], Points],
    x: np.ndarray,
    box: tuple[np.ndarray, np.ndarray],
    evaluations: int,
    memory: int,
    rounding: np.ndarray,
) -> Trail:
    """Values are in units of the front's extent, and `rounding` is how exact they are."""
    first = here = evaluate(x)
    rounds = min(SCALING_ROUNDS, evaluations // 5)
    curvatures = _curvatures(evaluate, first, rounds)
    pairs: deque[tuple[np.ndarray, np.ndarray, np.ndarray]] = deque(maxlen=memory)
    # Only plain gradient steps keep their fixed points under a Euclidean projection.
    is_plain, idle = np.zeros((len(x), 1), bool), np.zeros(len(x), int)
    length, share, costs = np.full((len(x), 1), np.nan), np.ones((len(x), 1)), [first.costs]
    for _ in range(evaluations - rounds - 1):
        is_held = ((here.x <= box[0]) & (here.gradient > 0)) | (
            (here.x >= box[1]) & (here.gradient < 0)
        )
        slope = np.where(is_held & ~is_plain, 0, here.gradient)
        inverse = np.where(is_plain, 1, np.where(is_held, 0, 1 / curvatures))
        # The first step aims to gain a hundredth of the extent.
        length = np.where(np.isnan(length), _over(0.01, _dot(slope, inverse * slope), 0), length)
        direction = _two_loops(slope, length * inverse, pairs, ~is_plain)
        direction = np.where(is_held & ~is_plain, 0, direction)
        direction = np.where(_dot(direction, slope) > 0, direction, length * inverse * slope)
        there = evaluate(here.x - share * direction)

        s, y = there.x - here.x, np.where(is_held & ~is_plain, 0, there.gradient - here.gradient)
        promised, bend = -_dot(s, here.gradient), _dot(s, y)
        rise = (there.value - here.value)[:, None]
        # Where values no longer resolve a step, the gradients still do.
        is_better = (rise < 0) | ((rise <= rounding[:, None]) & (bend < 2 * promised))
        is_better &= there.is_finite[:, None]
        is_curved = is_better & (bend > 1e-3 * np.abs(promised))
        pairs.append((s, np.where(is_curved, y, 0), np.where(is_curved, _over(1, bend, 0), 0)))
        fitted = np.where(
            is_plain, _over(_dot(s, s), bend, length), _over(bend, _dot(y, inverse * y), length)
        )
        length = np.where(is_curved, fitted, np.where(is_better, 8 * share * length, length))
        back = np.clip(_over(promised, 2 * (rise + promised), 0), 0.02, 0.5)
        is_stuck = ~s.any(axis=1, keepdims=True)
        share = np.where(is_better, 1, np.where(is_stuck, 8, back) * share)

        is_new = there.is_projected[:, None] & ~is_plain
        length, share = np.where(is_new, np.nan, length), np.where(is_new, 1, share)
        is_plain |= is_new
        here = Points(
            *(
                np.where(is_better.reshape(-1, *[1] * (new.ndim - 1)), new, old)
                for new, old in zip(there, here, strict=True)
            )
        )
        costs.append(here.costs)
        idle = np.where(np.abs(promised[:, 0]) > 1e-8, 0, idle + 1)
        if (idle >= PATIENCE).all():
            costs += costs[-1:] * (len(costs) // 2)
            break
    return Trail(first, here, np.array(costs), float(np.max(curvatures.max(1) / curvatures.min(1))))


def _two_loops(
    slope: np.ndarray,
    inverse: np.ndarray,
    pairs: deque[tuple[np.ndarray, np.ndarray, np.ndarray]],
    is_used: np.ndarray,
) -> np.ndarray:
    direction, parts = slope.copy(), []
    for s, y, rho in reversed(pairs):
        parts.append(rho * is_used * _dot(s, direction))
        direction -= parts[-1] * y
    direction *= inverse
    for s, y, rho in pairs:
        direction += (parts.pop() - rho * is_used * _dot(y, direction)) * s
    return direction


def _curvatures(evaluate: Callable[[np.ndarray], Points], at: Points, rounds: int) -> np.ndarray:
    """Relative curvatures along the variables, by Ruiz's equilibration on random steps.

    Features in raw units stall a few dozen quasi-Newton steps just as they stalled the run.
    """
    random, curvatures = np.random.default_rng(0), np.ones(at.x.shape)
    size = np.sqrt(np.mean(at.x**2, axis=1, keepdims=True))
    reach = 1e-3 * np.where(size > 0, size, 1)
    for _ in range(rounds):
        roots = np.sqrt(curvatures)
        there = evaluate(at.x + reach * random.choice([-1.0, 1.0], at.x.shape) / roots)
        y = np.abs(np.where(there.is_finite[:, None], there.gradient - at.gradient, 0)) / roots
        typical = np.sqrt(np.mean(y**2, axis=1, keepdims=True))
        # A variable that was held at a bound, or that nothing depends on, tells nothing.
        is_told = (y > 0) & (there.x != at.x)
        curvatures *= np.where(is_told, np.maximum(y / typical, 1e-8), 1)
        # The next steps are to raise the value by about a hundredth of the extent.
        reach = np.sqrt(_over(0.01 * reach, typical * at.x.shape[1], reach**2))
    relative = curvatures / np.median(curvatures, axis=1, keepdims=True)
    low, high, top = np.quantile(relative, [0.1, 0.9, 1], axis=1, keepdims=True)
    is_uneven = (high > NOISE**2 * low) | (top > 2 * NOISE)
    return np.where(is_uneven, relative / np.clip(relative, 1 / EVEN, EVEN), 1)
