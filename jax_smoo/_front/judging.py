"""Whether lanes meet a problem's constraints, and lie in its domain of bounds and whole numbers."""

import dataclasses
from typing import TYPE_CHECKING

import jax
import numpy as np

from jax_smoo._base.types import Params
from jax_smoo._problem.bounds import excess_over, fractional_part
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.problem import checked_of

if TYPE_CHECKING:
    from jax_smoo._front.front import Front


def within_constraints(
    front: "Front", names: tuple[str, ...], excess: np.ndarray, is_met: np.ndarray
) -> "Front":
    """Returns the front as judged by these constraints. The arrays are `(lanes, constraints)`."""
    violation = excess.max(axis=1)
    feasible = np.asarray(is_met.all(axis=1))
    if front.limits:
        # Only the run could tell whether a lane is clearly over its limit.
        violation = np.maximum(violation, front.violation)
        feasible = feasible & front.feasible
    return dataclasses.replace(front, violation=violation, feasible=feasible, _constraints=names)


def has_new_domain(front: "Front", problem: CheckedProblem) -> bool:
    """Returns whether the lanes have to be judged against the problem's domain.

    A lane is within the bounds that it was trained under, whatever it holds frozen.
    """
    if problem.integer is not None:
        return True
    if problem.bounds is None:
        return False
    own_bounds = None if front._problem is None else checked_of(front._problem).bounds
    old = jax.tree.leaves(own_bounds)
    new = jax.tree.leaves(problem.bounds)
    is_same = len(old) == len(new) and all(map(np.array_equal, old, new))
    return not (is_same and front.feasible.all())


def within_domain(front: "Front", problem: CheckedProblem, params: Params) -> "Front":
    """Returns the front with each lane's distance from the domain counted in its violation."""
    outside = np.zeros(len(front))
    if problem.bounds is not None:
        outside = excess_over(problem.bounds, params, problem.model.carried)
    if problem.integer is not None:
        outside = np.maximum(outside, fractional_part(problem.integer, params))

    # Without constraints and limits, what is known of the lanes came from another domain.
    is_judged = front._constraints or front.limits
    violation = front.violation if is_judged else 0
    is_met = front.feasible if is_judged else 1
    return dataclasses.replace(
        front, violation=np.maximum(violation, outside), feasible=is_met & (outside == 0)
    )
