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
TURNS, TRUSTED = 6, 10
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
        tangents = [Tangent.at(problem, problem.start(x)) for x in self.tried.values()]
        tangents.append(Tangent.at(problem, relaxed))
        if not _are_convex(tangents):
            # Tangents from afar would cut good choices off.
            tangents, self.tried = tangents[-1:], {}
        best, least, is_whole = Solved(relaxed, False), np.inf, np.append(self.is_integer, False)
        reach = np.append(np.full(len(self.is_integer), TRUSTED), np.inf)
        bounds = np.clip([relaxed - reach, relaxed + reach], *problem.bounds)
        for _ in range(TURNS):
            found = backends.highs(tangents, self.is_integer, bounds)
            if found is None or found[1] > least - backends.GAP:
                break
            whole = np.round(found[0]) + 0.0
            fixed = dataclasses.replace(
                problem, bounds=np.where(is_whole, whole, problem.bounds), best=None
            )
            y = fixed.start(fixed.x(found[0]))
            y = y if self.is_integer.all() else backend(fixed, y, None, steps).y
            tangents.append(Tangent.at(problem, y))
            self.tried.pop(choice := whole[is_whole].tobytes(), None)
            self.tried = dict([*self.tried.items(), (choice, problem.x(y))][-REMEMBERED:])
            if fixed.best is not None and fixed.best[0] < least:
                least, best = fixed.best[0], Solved(fixed.best[1], True)
        return best


def _are_convex(tangents: list[Tangent]) -> bool:
    """Whether no inequality's tangent lies above its value at the other points."""
    points, first = np.array([np.append(each.y, 0) for each in tangents]).T, tangents[0]
    rows = np.isfinite(first.high) & (first.low < first.high)
    planes = np.array([(each.matrix @ points - each.high[:, None])[rows] for each in tangents])
    return bool((planes <= planes.diagonal(axis1=0, axis2=2) + backends.GAP).all())
