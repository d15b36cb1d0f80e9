"""A diagonal preconditioner: how sharply each objective curves along each parameter.

Features in raw units put these curvatures many decades apart, further than quasi-Newton steps can
learn in single precision. They are found by Ruiz's equilibration (2001) of the Hessian, from its
products with random signs: all parameters are perturbed at once, and each one's perturbation is
resized until all entries of the gradient respond alike.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from jax_smoo._pareto.region import Region
from jax_smoo._pareto.solvers.rounds import LaneOutput

# (points, the objective of each, the objectives' scale) -> their values and gradients
Evaluate: TypeAlias = Callable[[np.ndarray, np.ndarray, np.ndarray], LaneOutput]

# Random perturbations in a pass, and the most passes. They end once no size changes twofold.
PERTURBATIONS, PASSES = 7, 10
# A perturbation is sized to change an objective by this share of its scale.
EFFECT = 0.05
# The most that one pass shrinks or grows it. It no longer grows once an objective changes by the
# last share of its scale: where that saturates, its gradient responds ever less to ever more.
SHRINKING, GROWING, SATURATED = 0.03, 10, 0.3
# Its limits, in first perturbations: the least, and the most between bounds and without them.
SMALLEST, LARGEST_BOUNDED, LARGEST = 1e-12, 5, 1e12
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

    def step_scale(self, weights: np.ndarray, region: Region) -> np.ndarray:
        """For each row of weights, the move in each parameter that changes their sum by about 1."""
        size, widths = self.perturbation.shape[1], region.high - region.low
        free = FREE_REACH * self.perturbation.max(axis=0) * np.sqrt(size / EFFECT)
        reach = np.where(region.is_bounded & (widths > 0), widths, free)
        return 1 / np.sqrt(weights @ self.diagonal + 1 / reach**2)


def measure_curvatures(
    evaluate: Evaluate,
    x: np.ndarray,
    scale: np.ndarray,
    region: Region,
    earlier: Curvatures | None,
    rng: np.random.Generator,
) -> Curvatures:
    """At the point `x`. `scale` is a first guess at the objectives' sizes, and may be zero."""
    q, n, count = len(scale), len(x), PERTURBATIONS + 1
    usual = EFFECT * region.widths(x[None].astype(float))
    sizes, changes = np.tile(usual, (q, 1)) if earlier is None else earlier.perturbation, []
    least = LEAST_ULPS * np.finfo(x.dtype).eps * np.abs(x) + SMALLEST * usual
    most = np.maximum(least, np.where(region.is_bounded, LARGEST_BOUNDED, LARGEST) * usual)
    for _ in range(PASSES):
        # For each objective, the point itself and then its perturbations.
        signs = rng.choice([-1.0, 1.0], (q, count, n)) * (np.arange(count) > 0)[:, None]
        known = np.where(scale > 0, scale, 1.0)
        points = region.clip(x + signs * sizes[:, None]).reshape(-1, n)
        found = evaluate(points, np.arange(q).repeat(count), known)
        gradients, losses, constraint_values = (
            array.astype(float).reshape(q, count, -1)
            for array in (found.first_gradient, found.losses, found.constraint_values)
        )
        changes.append(_typical_change(losses).diagonal())
        scale = np.where(
            scale > AS_ZERO * changes[0], scale, np.where(changes[0] > 0, changes[0], 1)
        )
        response = _typical_change(gradients) + LINEAR * _finite(np.abs(gradients[:, 0]))
        response, wanted = known[:, None] * response, EFFECT * scale[:, None] / n
        diagonal = response / sizes
        factors = np.sqrt(wanted / np.where(response > 0, response * sizes, wanted))
        growing = np.where(changes[-1] < SATURATED * scale, GROWING, 1)
        factors = np.clip(factors, SHRINKING, growing[:, None])
        is_lost = ~np.isfinite(losses[:, 1:]).all(axis=2).any(axis=1)
        resized = np.clip(sizes * np.where(is_lost[:, None], SHRINKING, factors), least, most)
        if np.abs(np.log(resized / sizes)).max() < np.log(2):
            break
        sizes = resized

    moved = _typical_change(constraint_values)
    moved = CONSTRAINT_REACH * np.sqrt(n) * _finite(np.where(moved > 0, moved, np.inf).min(axis=0))
    constraint_scale = np.maximum(moved, _finite(np.abs(constraint_values[0, 0])))
    constraint_scale = np.where(constraint_scale > 0, constraint_scale, 1.0)
    largest = np.maximum(changes[0], _typical_change(losses).max(axis=0))
    first = earlier and (earlier.first or earlier)
    return Curvatures(diagonal, sizes, scale, constraint_scale, largest, first)


def _finite(array: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(array), array, 0)


def _typical_change(found: np.ndarray) -> np.ndarray:
    """The root mean square of the finite changes from the unperturbed point."""
    changes = found[:, 1:] - _finite(found[:, :1])
    counts = np.maximum(np.isfinite(changes).sum(axis=1), 1)
    return np.sqrt((_finite(changes) ** 2).sum(axis=1) / counts)
