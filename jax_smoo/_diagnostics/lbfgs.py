"""The check's L-BFGS (Nocedal and Wright, *Numerical Optimization*, 2006, chapter 7), on the host.

It runs a few points in step, within bounds or a projection. SciPy's would run them one after the
other, and knows no projection. The one in `pareto` is compiled into a loop with the objectives,
which a sweep's first call would have to wait for.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jax_smoo._base.trees import where_lanes

# Rounds that even out the variables' scales. Each takes the root of what is left of their spread.
SCALING_ROUNDS = 5
# Curvatures within this factor of the median are taken as equal, since their estimates are noisy.
EVEN = 4.0
# Estimates of equal curvatures stray by up to about this factor, and would do harm.
NOISE = 15.0
# The first perturbation for them, as a share of the parameters' size.
FIRST_PERTURBATION = 1e-3
# A first step, and any later perturbation, is sized to change the value by this much.
FIRST_CHANGE = 0.01
# A step gives a pair (s, y) if s @ y is at least this share of its predicted decrease.
LEAST_CURVATURE = 1e-3
# The factor on a step that met no curvature or went nowhere, and its range after a refused one.
LENGTHENING, BACKTRACKING = 8, (0.02, 0.5)
# A point is done after so many steps in a row that predict less than this decrease.
PATIENCE, NO_DECREASE = 6, 1e-8


class Iterates(NamedTuple):
    """Every field has a row per point."""

    x: np.ndarray
    losses: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    # Whether the solver's projection had to move the point.
    is_projected: np.ndarray

    @property
    def is_finite(self) -> np.ndarray:
        return np.isfinite(self.losses).all(axis=1) & np.isfinite(self.value)


class Trajectory(NamedTuple):
    first: Iterates
    last: Iterates
    # (steps, points, q): the losses where each point stood after each step.
    losses: np.ndarray
    # The ratio of the largest curvature along a variable to the smallest.
    condition_number: float


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", a, b)[:, None]


def _over(a: np.ndarray | float, b: np.ndarray, otherwise: np.ndarray | float) -> np.ndarray:
    return np.where((b > 0) & np.isfinite(a / b), a / b, otherwise)


def descend(
    evaluate: Callable[[np.ndarray], Iterates],
    x: np.ndarray,
    box: tuple[np.ndarray, np.ndarray],
    evaluations: int,
    memory: int,
    rounding: np.ndarray,
) -> Trajectory:
    """Values are in units of the front's extent, and `rounding` is how exact they are."""
    first = here = evaluate(x)
    rounds = min(SCALING_ROUNDS, evaluations // 5)
    curvatures = _curvatures(evaluate, first, rounds)
    pairs: deque[tuple[np.ndarray, np.ndarray, np.ndarray]] = deque(maxlen=memory)
    # Only plain gradient steps keep their fixed points under a Euclidean projection. Their
    # length is Barzilai and Borwein's.
    is_plain, idle = np.zeros((len(x), 1), bool), np.zeros(len(x), int)
    length, share, losses = np.full((len(x), 1), np.nan), np.ones((len(x), 1)), [first.losses]
    for _ in range(evaluations - rounds - 1):
        is_below, is_above = here.x <= box[0], here.x >= box[1]
        is_held = ~is_plain & ((is_below & (here.gradient > 0)) | (is_above & (here.gradient < 0)))
        gradient = np.where(is_held, 0, here.gradient)
        inverse = np.where(is_plain, 1, np.where(is_held, 0, 1 / curvatures))
        length = np.where(
            np.isnan(length), _over(FIRST_CHANGE, _dot(gradient, inverse * gradient), 0), length
        )
        direction = _two_loops(gradient, length * inverse, pairs, ~is_plain)
        direction = np.where(is_held, 0, direction)
        direction = np.where(_dot(direction, gradient) > 0, direction, length * inverse * gradient)
        there = evaluate(here.x - share * direction)

        s, y = there.x - here.x, np.where(is_held, 0, there.gradient - here.gradient)
        predicted, sy = -_dot(s, here.gradient), _dot(s, y)
        rise = (there.value - here.value)[:, None]
        # Where values no longer resolve a step, the gradients still do.
        is_better = (rise < 0) | ((rise <= rounding[:, None]) & (sy < 2 * predicted))
        is_better &= there.is_finite[:, None]
        is_curved = is_better & (sy > LEAST_CURVATURE * np.abs(predicted))
        pairs.append((s, np.where(is_curved, y, 0), np.where(is_curved, _over(1, sy, 0), 0)))
        fitted = np.where(
            is_plain, _over(_dot(s, s), sy, length), _over(sy, _dot(y, inverse * y), length)
        )
        length = np.where(
            is_curved, fitted, np.where(is_better, LENGTHENING * share * length, length)
        )
        back = np.clip(_over(predicted, 2 * (rise + predicted), 0), *BACKTRACKING)
        is_stuck = ~s.any(axis=1, keepdims=True)
        share = np.where(is_better, 1, np.where(is_stuck, LENGTHENING, back) * share)

        is_new = there.is_projected[:, None] & ~is_plain
        length, share = np.where(is_new, np.nan, length), np.where(is_new, 1, share)
        is_plain |= is_new
        here = where_lanes(is_better[:, 0], there, here)
        losses.append(here.losses)
        idle = np.where(np.abs(predicted[:, 0]) > NO_DECREASE, 0, idle + 1)
        if (idle >= PATIENCE).all():
            losses += losses[-1:] * (len(losses) // 2)
            break
    condition_number = float(np.max(curvatures.max(axis=1) / curvatures.min(axis=1)))
    return Trajectory(first, here, np.array(losses), condition_number)


def _two_loops(
    gradient: np.ndarray,
    inverse: np.ndarray,
    pairs: deque[tuple[np.ndarray, np.ndarray, np.ndarray]],
    is_used: np.ndarray,
) -> np.ndarray:
    direction, parts = gradient.copy(), []
    for s, y, rho in reversed(pairs):
        parts.append(rho * is_used * _dot(s, direction))
        direction -= parts[-1] * y
    direction *= inverse
    for s, y, rho in pairs:
        direction += (parts.pop() - rho * is_used * _dot(y, direction)) * s
    return direction


def _curvatures(
    evaluate: Callable[[np.ndarray], Iterates], at: Iterates, rounds: int
) -> np.ndarray:
    """Relative curvatures along the variables, by Ruiz's equilibration on random steps.

    Features in raw units stall a few dozen quasi-Newton steps just as they stalled the run.
    """
    random, curvatures = np.random.default_rng(0), np.ones(at.x.shape)
    size = np.sqrt(np.mean(at.x**2, axis=1, keepdims=True))
    reach = FIRST_PERTURBATION * np.where(size > 0, size, 1)
    for _ in range(rounds):
        roots = np.sqrt(curvatures)
        there = evaluate(at.x + reach * random.choice([-1.0, 1.0], at.x.shape) / roots)
        y = np.abs(np.where(there.is_finite[:, None], there.gradient - at.gradient, 0)) / roots
        typical = np.sqrt(np.mean(y**2, axis=1, keepdims=True))
        # A variable that was held at a bound, or that nothing depends on, tells nothing.
        is_told = (y > 0) & (there.x != at.x)
        curvatures *= np.where(is_told, np.maximum(y / typical, 1e-8), 1)
        reach = np.sqrt(_over(FIRST_CHANGE * reach, typical * at.x.shape[1], reach**2))
    relative = curvatures / np.median(curvatures, axis=1, keepdims=True)
    low, high, top = np.quantile(relative, [0.1, 0.9, 1], axis=1, keepdims=True)
    is_uneven = (high > NOISE**2 * low) | (top > 2 * NOISE)
    return np.where(is_uneven, relative / np.clip(relative, 1 / EVEN, EVEN), 1)
