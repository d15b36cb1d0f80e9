"""Whole numbers in a nonlinear subproblem, by outer approximation (Duran and Grossmann, 1986).

HiGHS chooses them where the functions are their tangents. A solver for real numbers then fits the
other variables to that choice, and the tangents there join the rest. If the functions are convex,
these turns end at the optimum; they are cut short before that is certain.
"""

import dataclasses

import numpy as np

from jax_smoo._pareto.constrained import backends
from jax_smoo._pareto.constrained.backends import Backend
from jax_smoo._pareto.constrained.scalarised import Scalarised, Solved

# The most turns, and how far from the relaxed solution the tangents are trusted, in units.
TURNS, TRUSTED = 6, 10


def outer_approximation(
    problem: Scalarised, relaxed: np.ndarray, is_integer: np.ndarray, backend: Backend, steps: int
) -> Solved:
    tangents, best, least = [relaxed], Solved(relaxed, False), np.inf
    reach = np.append(np.full(len(is_integer), TRUSTED), np.inf)
    bounds, is_whole = (
        np.clip([relaxed - reach, relaxed + reach], *problem.bounds),
        np.append(is_integer, False),
    )
    for _ in range(TURNS):
        found = backends.highs(problem, tangents, is_integer, bounds)
        if found is None or found[1] > least - backends.GAP:
            break
        fixed = dataclasses.replace(
            problem, bounds=np.where(is_whole, np.round(found[0]), problem.bounds), best=None
        )
        y = fixed.start(fixed.x(found[0]))
        tangents.append(y if is_integer.all() else backend(fixed, y, None, steps).y)
        if fixed.best is not None and fixed.best[0] < least:
            least, best = fixed.best[0], Solved(fixed.best[1], True)
    return best
