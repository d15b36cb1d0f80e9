"""A search's archive as the `Front` that the user gets."""

import dataclasses

import numpy as np

from jax_smoo._base.trees import take
from jax_smoo._front.evaluating import Target, evaluated
from jax_smoo._front.front import Front
from jax_smoo._front.outcome import Ending, Searched
from jax_smoo._pareto.archive import Archive, Points
from jax_smoo._pareto.search import Search
from jax_smoo._problem.layout import Layout
from jax_smoo._problem.names import signs_of
from jax_smoo._problem.problem import Problem, base_of, checked_of
from jax_smoo._problem.weights import shares


def front_of(problem: Problem, search: Search, ending: Ending) -> Front:
    """Returns the search's front so far, with values on all rows of the problem's own data."""
    archive = search.archive
    assert archive is not None
    front = _as_archived(problem, search, archive, ending)

    is_validated = search.context.validation is not None
    if search.is_sampled or is_validated:
        resources = search.context.resources
        front = evaluated(front, Target.of(problem), resources)

    if not archive.is_feasible:
        return dataclasses.replace(front[:0], _nearest=front[0])
    if is_validated:
        # A point that is best on validation data is not meant to be at the minimum.
        return dataclasses.replace(front, converged=None)
    return front[front.nondominated] if search.is_sampled else front


def _as_archived(problem: Problem, search: Search, archive: Archive, ending: Ending) -> Front:
    """Returns evenly spread points with the archive's values, or the least infeasible one."""
    if archive.is_feasible:
        points = archive.spread(search.points)
    else:
        points = take(archive.points, slice(1))
    points = take(points, np.lexsort(points.losses.T[::-1]))

    checked = checked_of(problem)
    layout = Layout.of(checked)
    span = archive.normalisation.span
    solvers = tuple(solver.description for solver in search.solvers)
    return Front(
        params=checked.model.whole(layout.params(points.x, points.carried)),
        values=(points.losses * signs_of(problem.maximize)).astype(layout.dtype),
        ok=np.ones(len(points.x), bool),
        frequencies=shares(points.normal * span),
        names=problem.names,
        maximize=problem.maximize,
        scale=span,
        converged=_converged(search, archive, points, ending),
        violation=points.violations.max(axis=1, initial=0),
        feasible=np.array(archive.is_feasible),
        _constraints=() if checked.constraints is None else checked.constraints.names,
        _outcome=Searched(solvers, ending, search.rounds_done),
        _has_weights=True,
        _problem=problem,
        _base=base_of(problem),
    )


def _converged(
    search: Search, archive: Archive, points: Points, ending: Ending
) -> np.ndarray | None:
    """Returns that for each point, or None for a search that did not run to its end."""
    if ending is Ending.UNSETTLED:
        return search.settling.has_rested(archive, points.losses)
    if ending in (Ending.SETTLED, Ending.STALLED):
        return np.full(len(points.x), ending is Ending.SETTLED)
    return None
