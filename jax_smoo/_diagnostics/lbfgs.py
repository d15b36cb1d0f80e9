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
    """Points, with what an evaluation found there."""

    # (points, n)
    x: np.ndarray
    # (points, q)
    losses: np.ndarray
    # (points,): the scalarisation that is descended; and its gradient, (points, n).
    value: np.ndarray
    gradient: np.ndarray
    # (points,): whether the solver's projection had to move the point.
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


class _Pair(NamedTuple):
    """A step `s`, its change `y` of the gradient, and `rho = 1 / (s @ y)`. Zeros tell nothing."""

    s: np.ndarray
    y: np.ndarray
    rho: np.ndarray


class _Sizes(NamedTuple):
    """How long each point's next step is. Every field is `(points, 1)`."""

    # The factor on the first guess at the inverse Hessian. NaN if it has yet to be chosen.
    length: np.ndarray
    # The share of the step that is taken, which shrinks while steps are refused.
    share: np.ndarray
    # Only plain gradient steps keep their fixed points under a Euclidean projection, so a point
    # that was projected takes those from then on. Their length is Barzilai and Borwein's.
    is_plain: np.ndarray


class _Trial(NamedTuple):
    """What a step did. `s` and `y` are `(points, n)`, and the rest `(points, 1)`."""

    s: np.ndarray
    y: np.ndarray
    sy: np.ndarray
    # The decrease of the value that the gradient promised, and the rise that came.
    predicted: np.ndarray
    rise: np.ndarray
    # Whether the step is accepted, and whether it also met enough curvature to learn from.
    is_better: np.ndarray
    is_curved: np.ndarray

    def pair(self) -> _Pair:
        y = np.where(self.is_curved, self.y, 0)
        rho = np.where(self.is_curved, _over(1, self.sy, 0), 0)
        return _Pair(self.s, y, rho)


def descend(
    evaluate: Callable[[np.ndarray], Iterates],
    x: np.ndarray,
    box: tuple[np.ndarray, np.ndarray],
    evaluations: int,
    memory: int,
    rounding: np.ndarray,
) -> Trajectory:
    """Descends from several points in step, with one evaluation for each step.

    Args:
      evaluate: moves `(points, n)` into the allowed set, and evaluates them there. Its values are
        in units of the front's extent.
      x: the starts, `(points, n)`.
      box: the lower and the upper bounds, `(n,)` each.
      evaluations: the most calls of `evaluate`.
      memory: how many pairs L-BFGS remembers.
      rounding: how exact each point's value is, `(points,)`.
    """
    first = evaluate(x)
    rounds = min(SCALING_ROUNDS, evaluations // 5)
    curvatures = _curvatures(evaluate, first, rounds)

    here = first
    sizes = _first_sizes(len(x))
    pairs: deque[_Pair] = deque(maxlen=memory)
    losses = [first.losses]
    idle_steps = np.zeros(len(x), int)
    for _ in range(evaluations - rounds - 1):
        # Choose a step, in the variables that no bound holds.
        is_held = _presses_on_bound(here, box) & ~sizes.is_plain
        gradient = np.where(is_held, 0, here.gradient)
        inverse = np.where(sizes.is_plain, 1, np.where(is_held, 0, 1 / curvatures))
        sizes = _with_first_length(sizes, gradient, inverse)
        direction = _direction(gradient, inverse, is_held, sizes, pairs)

        # Try it, learn from it, and keep it if it is better.
        there = evaluate(here.x - sizes.share * direction)
        trial = _judge(here, there, is_held, rounding)
        pairs.append(trial.pair())
        sizes = _adapted(sizes, trial, inverse)
        sizes = _plain_if_projected(sizes, there)
        here = where_lanes(trial.is_better[:, 0], there, here)
        losses.append(here.losses)

        is_moving = np.abs(trial.predicted[:, 0]) > NO_DECREASE
        idle_steps = np.where(is_moving, 0, idle_steps + 1)
        if (idle_steps >= PATIENCE).all():
            # The check reads the last third of the steps, which must show that they have rested.
            losses += [here.losses] * (len(losses) // 2)
            break

    condition_numbers = curvatures.max(axis=1) / curvatures.min(axis=1)
    return Trajectory(first, here, np.array(losses), float(condition_numbers.max()))


def _first_sizes(points: int) -> _Sizes:
    return _Sizes(
        length=np.full((points, 1), np.nan),
        share=np.ones((points, 1)),
        is_plain=np.zeros((points, 1), bool),
    )


def _presses_on_bound(at: Iterates, box: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """Returns, for each variable of each point, whether descending would take it out of the box."""
    low, high = box
    presses_down = (at.x <= low) & (at.gradient > 0)
    presses_up = (at.x >= high) & (at.gradient < 0)
    return presses_down | presses_up


def _with_first_length(sizes: _Sizes, gradient: np.ndarray, inverse: np.ndarray) -> _Sizes:
    """Gives a point without a length the one that changes its value by `FIRST_CHANGE`."""
    slope = _dot(gradient, inverse * gradient)
    first_length = _over(FIRST_CHANGE, slope, 0)
    return sizes._replace(length=np.where(np.isnan(sizes.length), first_length, sizes.length))


def _direction(
    gradient: np.ndarray,
    inverse: np.ndarray,
    is_held: np.ndarray,
    sizes: _Sizes,
    pairs: deque[_Pair],
) -> np.ndarray:
    """Returns the step to subtract: that of L-BFGS if it goes downhill, and else a scaled gradient.

    `inverse` is the diagonal of a first guess at the inverse Hessian, up to the factor `length`.
    """
    diagonal = sizes.length * inverse
    quasi_newton = _two_loops(gradient, diagonal, pairs, is_used=~sizes.is_plain)
    quasi_newton = np.where(is_held, 0, quasi_newton)
    is_downhill = _dot(quasi_newton, gradient) > 0
    return np.where(is_downhill, quasi_newton, diagonal * gradient)


def _two_loops(
    gradient: np.ndarray, diagonal: np.ndarray, pairs: deque[_Pair], is_used: np.ndarray
) -> np.ndarray:
    """Returns the inverse Hessian times the gradient, by Nocedal and Wright's Algorithm 7.4."""
    direction = gradient.copy()
    alphas = []
    for s, y, rho in reversed(pairs):
        alpha = rho * is_used * _dot(s, direction)
        direction -= alpha * y
        alphas.append(alpha)
    direction *= diagonal
    for s, y, rho in pairs:
        beta = rho * is_used * _dot(y, direction)
        direction += (alphas.pop() - beta) * s
    return direction


def _judge(here: Iterates, there: Iterates, is_held: np.ndarray, rounding: np.ndarray) -> _Trial:
    s = there.x - here.x
    y = np.where(is_held, 0, there.gradient - here.gradient)
    sy = _dot(s, y)
    predicted = -_dot(s, here.gradient)
    rise = (there.value - here.value)[:, None]

    # Where values no longer resolve a step, the gradients still do.
    is_better_by_gradients = (rise <= rounding[:, None]) & (sy < 2 * predicted)
    is_better = ((rise < 0) | is_better_by_gradients) & there.is_finite[:, None]
    is_curved = is_better & (sy > LEAST_CURVATURE * np.abs(predicted))
    return _Trial(s, y, sy, predicted, rise, is_better, is_curved)


def _adapted(sizes: _Sizes, trial: _Trial, inverse: np.ndarray) -> _Sizes:
    """Fits the length to an accepted step, and takes a smaller share after a refused one."""
    s, y, sy = trial.s, trial.y, trial.sy
    plain_length = _over(_dot(s, s), sy, sizes.length)
    quasi_newton_length = _over(sy, _dot(y, inverse * y), sizes.length)
    fitted = np.where(sizes.is_plain, plain_length, quasi_newton_length)
    unfitted = np.where(trial.is_better, LENGTHENING * sizes.share * sizes.length, sizes.length)
    length = np.where(trial.is_curved, fitted, unfitted)

    # The least of the parabola through the two values and the first slope.
    to_least = _over(trial.predicted, 2 * (trial.rise + trial.predicted), 0)
    has_moved = s.any(axis=1, keepdims=True)
    factor = np.where(has_moved, np.clip(to_least, *BACKTRACKING), LENGTHENING)
    share = np.where(trial.is_better, 1, factor * sizes.share)
    return sizes._replace(length=length, share=share)


def _plain_if_projected(sizes: _Sizes, there: Iterates) -> _Sizes:
    """Starts anew with plain steps, for each point that was projected for the first time."""
    is_new = there.is_projected[:, None] & ~sizes.is_plain
    return _Sizes(
        length=np.where(is_new, np.nan, sizes.length),
        share=np.where(is_new, 1, sizes.share),
        is_plain=sizes.is_plain | is_new,
    )


def _curvatures(
    evaluate: Callable[[np.ndarray], Iterates], at: Iterates, rounds: int
) -> np.ndarray:
    """Returns `(points, n)` relative curvatures, by Ruiz's equilibration on random steps.

    Features in raw units stall a few dozen quasi-Newton steps just as they stalled the run.
    """
    random = np.random.default_rng(0)
    curvatures = np.ones(at.x.shape)
    size = _root_mean_square(at.x)
    reach = FIRST_PERTURBATION * np.where(size > 0, size, 1)
    for _ in range(rounds):
        roots = np.sqrt(curvatures)
        signs = random.choice([-1.0, 1.0], at.x.shape)
        there = evaluate(at.x + reach * signs / roots)
        change = np.where(there.is_finite[:, None], there.gradient - at.gradient, 0)
        y = np.abs(change) / roots
        typical = _root_mean_square(y)
        # A variable that was held at a bound, or that nothing depends on, tells nothing.
        is_told = (y > 0) & (there.x != at.x)
        curvatures *= np.where(is_told, np.maximum(y / typical, 1e-8), 1)
        reach = np.sqrt(_over(FIRST_CHANGE * reach, typical * at.x.shape[1], reach**2))
    return _beyond_noise(curvatures)


def _beyond_noise(curvatures: np.ndarray) -> np.ndarray:
    """Returns the curvatures over their median, with 1 wherever noise could explain the rest."""
    relative = curvatures / np.median(curvatures, axis=1, keepdims=True)
    low, high, top = np.quantile(relative, [0.1, 0.9, 1], axis=1, keepdims=True)
    is_uneven = (high > NOISE**2 * low) | (top > 2 * NOISE)
    shrunk = relative / np.clip(relative, 1 / EVEN, EVEN)
    return np.where(is_uneven, shrunk, 1)


def _root_mean_square(rows: np.ndarray) -> np.ndarray:
    return np.sqrt(np.mean(rows**2, axis=1, keepdims=True))


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Returns the products of matching rows, as a column."""
    return np.einsum("ij,ij->i", a, b)[:, None]


def _over(a: np.ndarray | float, b: np.ndarray, otherwise: np.ndarray | float) -> np.ndarray:
    """Returns `a / b` where `b` is positive and that is finite."""
    quotient = a / b
    return np.where((b > 0) & np.isfinite(quotient), quotient, otherwise)
