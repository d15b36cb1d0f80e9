"""One subproblem as a scaled nonlinear programme, in the form that all of the solvers take.

With z = (losses - reference) / scale, it minimises `t + weights @ z` subject to z <= t and the
constraints. That is Chebyshev's scalarisation made smooth by one more variable (Pascoletti and
Serafini, 1984). For a weighted sum, t is fixed and the rows z <= t have no bound.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jax_smoo._pareto.constrained.functions import Functions

# Stands for an infinite derivative, as that of a square root on its bound.
STEEPEST = 1e8
# How far a row may be off: well within the tolerance of a front, and above rounding.
FEASIBLE_DOUBLE = 1e-7
FEASIBLE_SINGLE = 1e-5


class Solved(NamedTuple):
    y: np.ndarray
    has_converged: bool
    # Of the rows, if the solver tells.
    multipliers: np.ndarray | None = None


@dataclasses.dataclass
class Scalarised:
    """A subproblem as a nonlinear programme.

    Its variables y are `x / units` and then t, and its rows `(values - offsets) / sizes`.
    """

    functions: Functions
    weights: np.ndarray
    units: np.ndarray
    offsets: np.ndarray
    sizes: np.ndarray
    # Of the variables and of the rows, each as its lower and its upper side.
    bounds: np.ndarray
    row_bounds: np.ndarray
    # The best feasible point that was evaluated, for when a solver goes astray after it.
    best: tuple[float, np.ndarray] | None = None

    def start(self, x: np.ndarray) -> np.ndarray:
        """Returns the variables y for the parameters `x`, with the least t that will do."""
        y = np.clip(np.append(x / self.units, 0), *self.bounds)
        z = self.rows(y)[: self.functions.q]
        t = np.nan_to_num(z.max())
        return np.clip(np.append(y[:-1], t), *self.bounds)

    def x(self, y: np.ndarray) -> np.ndarray:
        return np.clip(y, *self.bounds)[:-1] * self.units

    def cost(self, y: np.ndarray) -> float:
        t = y[-1]
        z = self._scaled(y)[: self.functions.q]
        return float(t + self.weights @ z)

    def gradient(self, y: np.ndarray) -> np.ndarray:
        """Returns the gradient of the cost."""
        q, n = self.functions.q, self.functions.size
        of_objectives = self.jacobian(y)[: q * n].reshape(q, n)
        return np.append(self.weights @ of_objectives, 1)

    def rows(self, y: np.ndarray) -> np.ndarray:
        """Returns z - t and then the scaled constraints, and notes `y` if it is the best so far."""
        rows = self._scaled(y)
        merit = self.merit(y)
        best_merit = np.inf if self.best is None else self.best[0]
        if merit < best_merit:
            self.best = merit, y.copy()
        rows[: self.functions.q] -= y[-1]
        return rows

    def merit(self, y: np.ndarray) -> float:
        """Returns the cost with the least t that will do, or infinity if a constraint fails."""
        q = self.functions.q
        rows = self._scaled(y)
        violations = np.abs(np.clip(rows, *self.row_bounds) - rows)[q:]
        is_met = violations <= self.feasible
        if not (is_met.all() and np.isfinite(rows).all()):
            return np.inf
        z = rows[:q]
        t = np.clip(z.max(), *self.bounds[:, -1])
        return float(t + self.weights @ z)

    @property
    def feasible(self) -> float:
        return FEASIBLE_DOUBLE if self.functions.is_double else FEASIBLE_SINGLE

    @functools.cached_property
    def pattern(self) -> np.ndarray:
        """The rows and columns of the Jacobian's entries, of shape (2, entries)."""
        q, n = self.functions.q, self.functions.size
        of_t = [np.arange(q), np.full(q, n)]
        return np.hstack([self.functions.pattern, of_t])

    def jacobian(self, y: np.ndarray) -> np.ndarray:
        """Returns the entries of the rows' Jacobian at `pattern`."""
        entries = self.functions.jacobian(self.x(y)) * self._factors
        entries = np.where(np.isnan(entries), 0, entries)
        entries = np.clip(entries, -STEEPEST, STEEPEST)
        return np.append(entries, -np.ones(self.functions.q))

    def matrix(self, y: np.ndarray) -> sparse.coo_array:
        """Returns the rows' Jacobian, of shape (rows, variables)."""
        entries = self.jacobian(y)
        return sparse.coo_array((entries, tuple(self.pattern)), shape=(len(self.sizes), len(y)))

    def hessian(self, y: np.ndarray, factor: float, multipliers: np.ndarray) -> np.ndarray:
        """Returns the Hessian of `factor * cost + multipliers @ rows`, at `hessian_pattern`."""
        functions = self.functions
        assert functions.hessian is not None
        weights = multipliers.copy()
        weights[: functions.q] += factor * self.weights
        entries = functions.hessian(self.x(y), weights / self.sizes)
        entries = entries * self.units[functions.hessian_pattern].prod(axis=0)
        return np.nan_to_num(entries, posinf=0, neginf=0)

    @functools.cached_property
    def _factors(self) -> np.ndarray:
        rows, columns = self.functions.pattern
        return self.units[columns] / self.sizes[rows]

    def _scaled(self, y: np.ndarray) -> np.ndarray:
        return (self.functions.values(self.x(y)) - self.offsets) / self.sizes
