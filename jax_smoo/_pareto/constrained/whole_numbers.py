"""Whole numbers in a nonlinear subproblem, by outer approximation (Duran and Grossmann, 1986).

HiGHS chooses them where the functions are their tangents. A solver for real numbers then fits the
other variables to that choice, and the tangents there join the rest. If the functions are convex,
these turns end at the optimum. One subproblem gets too few to be certain of that, so the next one
goes on from its tangents.
"""

import dataclasses

import numpy as np

from jax_smoo._pareto.constrained import backends
from jax_smoo._pareto.constrained.backends import Backend, Tangent
from jax_smoo._pareto.constrained.scalarised import Scalarised, Solved

# The most turns, and how far from the relaxed solution the tangents are trusted, in units.
TURNS = 6
TRUSTED = 10
# The most points whose tangents are handed on.
REMEMBERED = 40


@dataclasses.dataclass
class OuterApproximation:
    is_integer: np.ndarray
    # The latest point for each choice of whole numbers that was tried, in the problem's own units.
    tried: dict[bytes, np.ndarray] = dataclasses.field(default_factory=dict)

    def solve(
        self, problem: Scalarised, relaxed: np.ndarray, backend: Backend, steps: int
    ) -> Solved:
        """Returns the best point with whole numbers that it finds near the `relaxed` solution.

        If it finds none that is feasible, that solution comes back, as not converged.
        """
        tangents = [Tangent.at(problem, problem.start(x)) for x in self.tried.values()]
        tangents.append(Tangent.at(problem, relaxed))
        if not _are_convex(tangents):
            # Tangents from afar would cut good choices off.
            tangents = tangents[-1:]
            self.tried = {}

        is_whole = np.append(self.is_integer, False)
        reach = np.append(np.full(len(self.is_integer), TRUSTED), np.inf)
        trusted = np.clip([relaxed - reach, relaxed + reach], *problem.bounds)
        best = Solved(relaxed, has_converged=False)
        least_merit = np.inf
        for _ in range(TURNS):
            found = backends.highs(tangents, self.is_integer, trusted)
            if found is None:
                break
            proposal, promised_cost = found
            if promised_cost > least_merit - backends.GAP:
                break

            whole = np.round(proposal) + 0.0
            bounds = np.where(is_whole, whole, problem.bounds)
            fixed = dataclasses.replace(problem, bounds=bounds, best=None)
            y = fixed.start(fixed.x(proposal))
            if not self.is_integer.all():
                y = backend(fixed, y, None, steps).y

            tangents.append(Tangent.at(problem, y))
            self._remember(whole[is_whole].tobytes(), problem.x(y))
            if fixed.best is not None and fixed.best[0] < least_merit:
                least_merit, best_y = fixed.best
                best = Solved(best_y, has_converged=True)
        return best

    def _remember(self, choice: bytes, x: np.ndarray) -> None:
        """Makes `x` the latest of the points that were tried, and forgets the oldest."""
        self.tried.pop(choice, None)
        self.tried[choice] = x
        latest = list(self.tried.items())[-REMEMBERED:]
        self.tried = dict(latest)


def _are_convex(tangents: list[Tangent]) -> bool:
    """Returns whether no inequality's tangent lies above its value at the other points."""
    points = np.array([np.append(each.y, 0) for each in tangents]).T
    first = tangents[0]
    is_inequality = np.isfinite(first.high) & (first.low < first.high)

    def heights(tangent: Tangent) -> np.ndarray:
        return (tangent.matrix @ points - tangent.high[:, None])[is_inequality]

    # Of shape (tangents, inequalities, points). At its own point a tangent has the true value.
    planes = np.array([heights(tangent) for tangent in tangents])
    values = planes.diagonal(axis1=0, axis2=2)
    return bool((planes <= values + backends.GAP).all())
