"""Searching all weights of a Pareto set for the best model within limits.

Metrics such as an accuracy have no gradient, and there are only a few weights. So the search is
SciPy's differential evolution, which evaluates a generation of models in one call.
"""

from collections.abc import Callable

import numpy as np
from scipy import optimize
from scipy.stats import qmc

from jax_smoo._front import ranges
from jax_smoo._front.front import Front
from jax_smoo._front.measures import Measures
from jax_smoo._front.ranges import Limits
from jax_smoo._front.solution import Solution

# The models in a generation, and the most generations, for each free weight and at most.
POPULATION = 16
MOST_POPULATION = 64
GENERATIONS = 40
MOST_GENERATIONS = 160
# The search ends once a generation's values agree to this share of their range over the set.
TOLERANCE = 1e-5
# The search reaches this far past the set's edges, and is put back on them. Otherwise it would
# never try a weight of exactly 0.
OVERHANG = 0.05


class _Search:
    """Evaluates places in the set, and keeps the best model so far."""

    def __init__(
        self, at: Callable[[np.ndarray], Front], grid: Front, objective: object, limits: Limits
    ) -> None:
        self.at = at
        measures = Measures.of(grid)
        self.column = measures.number(objective)
        self.limits = ranges.check_limits(limits, measures)
        is_finite = np.isfinite(measures.values).all(axis=1)
        if not is_finite.any():
            raise ValueError("the set has no finite values on these data, so no model to choose.")
        self.extents = np.ptp(measures.values[is_finite], axis=0)
        self.extents[self.extents == 0] = 1

        self.found: dict[bytes, np.ndarray] = {}
        self.best = grid[:0]
        self.best_scores = (np.inf, np.inf)
        self._scored(grid)

    def excess(self, points: np.ndarray) -> np.ndarray:
        """Returns the excess `(1, models)` over the limits, at points `(free weights, models)`."""
        columns = np.reshape(points, (len(points), -1))
        return self._scores(columns)[None, :, 0]

    def loss(self, points: np.ndarray) -> np.ndarray:
        return self._scores(points)[:, 1]

    def _scores(self, points: np.ndarray) -> np.ndarray:
        """SciPy asks for the excess and then for the loss, and each model is evaluated once."""
        rows = np.clip(points.T, 0, 1)
        new = [row for row in rows if row.tobytes() not in self.found]
        if new:
            # One size of batch, so that it is compiled once.
            batch = np.resize(new, (population(len(points)), len(points)))
            scores = self._scored(self.at(_on_simplex(batch)))
            self.found |= {row.tobytes(): pair for row, pair in zip(batch, scores, strict=True)}
        return np.array([self.found[row.tobytes()] for row in rows]).reshape(len(rows), 2)

    def _scored(self, front: Front) -> np.ndarray:
        """Returns each lane's excess over the limits and its loss, `(lanes, 2)`, in extents."""
        measures = Measures.of(front)
        excess = front.violation * ~front.feasible
        for limit in self.limits:
            excess = excess + np.maximum(limit.excess(measures), 0) / self.extents[limit.column]
        loss = measures.values[:, self.column] * measures.signs[self.column]
        scores = np.column_stack([excess, loss / self.extents[self.column]])
        scores[~front.ok] = np.finfo(np.float32).max

        lane = np.lexsort(scores.T[::-1])[0]
        if tuple(scores[lane]) < self.best_scores:
            self.best = front[[lane]]
            self.best_scores = tuple(scores[lane])
        return scores


def population(free_weights: int) -> int:
    return min(POPULATION * free_weights, MOST_POPULATION)


def _on_simplex(points: np.ndarray) -> np.ndarray:
    """Returns shares `(models, q)` for points of the unit cube `(models, q - 1)`, spread as evenly.

    Each coordinate breaks a piece off what the earlier ones have left.
    """
    powers = 1 / np.arange(points.shape[1], 0, -1)
    left = np.cumprod(points**powers, axis=1)
    ones = np.ones((len(points), 1))
    return np.hstack([ones, left]) - np.hstack([left, 0 * ones])


def best_within(
    at: Callable[[np.ndarray], Front], grid: Front, objective: object, limits: Limits
) -> Solution:
    """Returns the best model, which is no worse than the best lane of `grid`.

    `at` gives a lane for each row of shares, and spreads even rows evenly over the set.
    """
    search = _Search(at, grid, objective, limits)
    free = grid.frequencies.shape[1] - 1
    bounds = [(-OVERHANG, 1 + OVERHANG)] * free
    evenly = qmc.Halton(free, scramble=False).random(population(free))
    optimize.differential_evolution(
        search.loss,
        bounds,
        constraints=optimize.NonlinearConstraint(search.excess, -np.inf, 0),
        init=qmc.scale(evenly, *np.transpose(bounds)),
        maxiter=min(GENERATIONS * free, MOST_GENERATIONS),
        tol=0,
        atol=TOLERANCE,
        seed=np.random.default_rng(0),
        polish=False,
        vectorized=True,
        updating="deferred",
    )

    best = search.best
    if search.best_scores[0] > 0:
        limits_in_words = ranges.in_words(search.limits) or "that the problem's constraints set"
        weights = ", ".join(f"{weight:.3g}" for weight in best.frequencies[0])
        reached = ranges.reached(search.limits, Measures.of(best), 0)
        raise ValueError(
            f"no model of the set meets the limits {limits_in_words}; the nearest has the weights "
            f"({weights}), with {reached or 'a violation'}. Loosen the limits, or train longer."
        )
    return best[0]
