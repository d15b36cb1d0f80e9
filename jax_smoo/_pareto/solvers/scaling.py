"""A diagonal preconditioner: how sharply each objective curves along each parameter.

Features in raw units put these curvatures many decades apart, further than quasi-Newton steps can
learn in single precision. They are found by Ruiz's equilibration (2001) of the Hessian, from its
products with random signs: all parameters are perturbed at once, and each one's perturbation is
resized until all entries of the gradient respond alike.

Shapes are given for n parameters, q objectives and c constraints.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from jax_smoo._pareto.region import Region
from jax_smoo._pareto.solvers.rounds import LaneOutput

# (points, the objective of each, the objectives' scale) -> their values and gradients
Evaluate: TypeAlias = Callable[[np.ndarray, np.ndarray, np.ndarray], LaneOutput]

# Random perturbations in a pass, and the most passes. They end once no size changes twofold.
PERTURBATIONS = 7
PASSES = 10
# A perturbation is sized to change an objective by this share of its scale.
EFFECT = 0.05
# The most that one pass shrinks or grows it.
SHRINKING = 0.03
GROWING = 10
# It no longer grows once an objective changes by this share of its scale: where that saturates, its
# gradient responds ever less to ever more.
SATURATED = 0.3
# Its limits, in first perturbations: the least, and the most between bounds and without them.
SMALLEST = 1e-12
LARGEST_BOUNDED = 5
LARGEST = 1e12
# Nor is it under so many units of a parameter's last digit, or rounding would hide it.
LEAST_ULPS = 30
# A linear objective counts as if its gradient changed by this share under a perturbation.
LINEAR = 1e-3
# A loss this far below its first change is zero up to rounding, and has no size of its own.
AS_ZERO = 1e-9
# A constraint's scale is its change over so many perturbations that all push the same way.
CONSTRAINT_REACH = 3
# A parameter without bounds may move so many times as far as changes an objective by its scale.
FREE_REACH = 10


class Curvatures(NamedTuple):
    # Each has a row per objective and a column per parameter.
    diagonal: np.ndarray
    perturbation: np.ndarray
    # The typical sizes of the objectives and of the constraints.
    loss_scale: np.ndarray
    constraint_scale: np.ndarray
    # The most that a perturbation did to each objective.
    largest_changes: np.ndarray
    # Those at the start, unless these are.
    first: "Curvatures | None"

    @property
    def at_the_start(self) -> "Curvatures":
        return self if self.first is None else self.first

    def step_scale(self, weights: np.ndarray, region: Region) -> np.ndarray:
        """Returns the move in each parameter that changes a weighted sum by about 1.

        `weights` has shape (rows, q), and the result (rows, n).
        """
        n = self.perturbation.shape[1]
        widths = region.high - region.low
        free_reach = FREE_REACH * self.perturbation.max(axis=0) * np.sqrt(n / EFFECT)
        reach = np.where(region.is_bounded & (widths > 0), widths, free_reach)
        return 1 / np.sqrt(weights @ self.diagonal + 1 / reach**2)


class _Probes(NamedTuple):
    """What one pass finds for each objective: at the point itself, then at its perturbations.

    Each has shape (q, 1 + PERTURBATIONS, ...), with a last axis of n, q and c in turn.
    """

    gradients: np.ndarray
    losses: np.ndarray
    constraint_values: np.ndarray


def measure_curvatures(
    evaluate: Evaluate,
    x: np.ndarray,
    scale: np.ndarray,
    region: Region,
    earlier: Curvatures | None,
    rng: np.random.Generator,
) -> Curvatures:
    """Returns the curvatures at the point `x` (n,).

    `scale` (q,) is a first guess at the objectives' sizes, and may be zero.
    """
    q = len(scale)
    n = len(x)
    usual = EFFECT * region.widths(x[None].astype(float))
    sizes = np.tile(usual, (q, 1)) if earlier is None else earlier.perturbation
    least, most = _limits(x, usual, region)

    for number in range(PASSES):
        divisor = np.where(scale > 0, scale, 1.0)
        probes = _probe(evaluate, x, sizes, divisor, region, rng)
        change = _typical_change(probes.losses).diagonal()
        if number == 0:
            first_change = change
        stand_in = np.where(first_change > 0, first_change, 1)
        scale = np.where(scale > AS_ZERO * first_change, scale, stand_in)

        response = divisor[:, None] * _response(probes.gradients)
        diagonal = response / sizes
        factors = _resizing(probes, response, sizes, change, scale)
        resized = np.clip(sizes * factors, least, most)
        if np.abs(np.log(resized / sizes)).max() < np.log(2):
            break
        sizes = resized

    constraint_scale = _constraint_scale(probes.constraint_values, n)
    last_changes = _typical_change(probes.losses).max(axis=0)
    return Curvatures(
        diagonal=diagonal,
        perturbation=sizes,
        loss_scale=scale,
        constraint_scale=constraint_scale,
        largest_changes=np.maximum(first_change, last_changes),
        first=None if earlier is None else earlier.at_the_start,
    )


def _limits(x: np.ndarray, usual: np.ndarray, region: Region) -> tuple[np.ndarray, np.ndarray]:
    """Returns the least and the largest perturbation (n,) of each parameter."""
    least = LEAST_ULPS * np.finfo(x.dtype).eps * np.abs(x) + SMALLEST * usual
    most = np.where(region.is_bounded, LARGEST_BOUNDED, LARGEST) * usual
    return least, np.maximum(least, most)


def _probe(
    evaluate: Evaluate,
    x: np.ndarray,
    sizes: np.ndarray,
    divisor: np.ndarray,
    region: Region,
    rng: np.random.Generator,
) -> _Probes:
    """Returns what is found at `x`, and at `sizes` (q, n) from it with random signs.

    The gradients are those of the objectives divided by `divisor` (q,).
    """
    q, n = sizes.shape
    count = PERTURBATIONS + 1
    is_perturbed = np.arange(count) > 0
    signs = rng.choice([-1.0, 1.0], (q, count, n)) * is_perturbed[:, None]
    points = region.clip(x + signs * sizes[:, None]).reshape(-1, n)
    objectives = np.arange(q).repeat(count)
    found = evaluate(points, objectives, divisor)

    def by_objective(array: np.ndarray) -> np.ndarray:
        return array.astype(float).reshape(q, count, -1)

    return _Probes(
        gradients=by_objective(found.first_gradient),
        losses=by_objective(found.losses),
        constraint_values=by_objective(found.constraint_values),
    )


def _response(gradients: np.ndarray) -> np.ndarray:
    """Returns how much a perturbation changes each entry (q, n) of the objectives' gradients."""
    slopes = _finite(np.abs(gradients[:, 0]))
    return _typical_change(gradients) + LINEAR * slopes


def _resizing(
    probes: _Probes, response: np.ndarray, sizes: np.ndarray, change: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    """Returns the factors (q, n) on the perturbations that give each parameter the same effect.

    `change` (q,) is what the perturbations of these `sizes` did to their own objectives.
    """
    n = sizes.shape[1]
    wanted = EFFECT * scale[:, None] / n
    effect = np.where(response > 0, response * sizes, wanted)
    factors = np.sqrt(wanted / effect)
    growing = np.where(change < SATURATED * scale, GROWING, 1)
    factors = np.clip(factors, SHRINKING, growing[:, None])

    is_finite = np.isfinite(probes.losses[:, 1:]).all(axis=2)
    is_lost = ~is_finite.any(axis=1)
    return np.where(is_lost[:, None], SHRINKING, factors)


def _constraint_scale(values: np.ndarray, n: int) -> np.ndarray:
    """Returns the typical size (c,) of each constraint, from its values in the last pass."""
    changes = _typical_change(values)
    least_change = np.where(changes > 0, changes, np.inf).min(axis=0)
    reach = CONSTRAINT_REACH * np.sqrt(n) * _finite(least_change)
    at_the_point = _finite(np.abs(values[0, 0]))
    scale = np.maximum(reach, at_the_point)
    return np.where(scale > 0, scale, 1.0)


def _finite(array: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(array), array, 0)


def _typical_change(found: np.ndarray) -> np.ndarray:
    """Returns the root mean square of the finite changes from the unperturbed point.

    `found` has shape (q, 1 + PERTURBATIONS, k), and the result (q, k).
    """
    changes = found[:, 1:] - _finite(found[:, :1])
    counts = np.maximum(np.isfinite(changes).sum(axis=1), 1)
    return np.sqrt((_finite(changes) ** 2).sum(axis=1) / counts)
