"""Giving a front's lanes the values of other rows or other objectives, with their errors."""

import dataclasses
import functools
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from jax_smoo._base import checks
from jax_smoo._base.types import Data, Maximize
from jax_smoo._compiling.memory import Resources
from jax_smoo._front import bootstrap, columns, judging
from jax_smoo._problem import evaluation, resampling
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.evaluation import in_memory, on_all_rows, within_budget
from jax_smoo._problem.models.base import AbsentBase, Base, require_same
from jax_smoo._problem.models.frameworks import arrays_of
from jax_smoo._problem.names import directions
from jax_smoo._problem.problem import Problem, checked_of, on_data

if TYPE_CHECKING:
    from jax_smoo._front.front import Front


class Target(NamedTuple):
    """What lanes are evaluated on."""

    problem: Problem
    # Its objectives, on its own rows or on others.
    checked: CheckedProblem
    maximize: tuple[bool, ...]

    @classmethod
    def of(cls, problem: Problem) -> "Target":
        return cls(problem, checked_of(problem), problem.maximize)


class Resamples(NamedTuple):
    number: int
    key: jax.Array


def target_of(
    own: Problem | None, own_maximize: Maximize, on: Problem | Data, maximize: Maximize | None
) -> Target:
    """Checks the arguments `on` and `maximize` for lanes of the problem `own`."""
    columns.refuse_annotator(on)
    if isinstance(on, Problem):
        target = Target.of(on)
    elif own is None:
        raise ValueError(
            "there are no objectives to evaluate, since a file holds no functions; "
            "pass a Problem with the objectives and the data."
        )
    else:
        target = Target(own, on_data(own, on), directions(own_maximize, own.names))
    if maximize is None:
        return target
    return target._replace(maximize=directions(maximize, target.problem.names))


def check_resamples(resamples: int | None, key: jax.Array | None) -> Resamples | None:
    if resamples is None:
        if key is not None:
            raise ValueError("key is given without resamples; pass resamples=200, for example.")
        return None
    number = checks.whole_number("resamples", resamples, minimum=2)
    return Resamples(number, checks.random_key(key))


def evaluated(
    front: "Front", target: Target, resources: Resources, resamples: Resamples | None = None
) -> "Front":
    """Returns the lanes with the target's values, judged by its constraints and its domain."""
    problem = target.problem
    checked = within_budget(target.checked, resources, max(1, len(front)))
    if resamples is not None:
        checked = resampling.with_rows_to_draw(checked)

    base = _base_for(front, problem, checked)
    if base is None and checked.base is None:
        params = arrays_of(checked.model.arrays(front.params))
    else:
        # The lanes are whole models, whichever part of them that problem trains.
        params = arrays_of(front.params)
        base = base or Base({})
    measure = functools.partial(
        evaluation.evaluate, params=params, base=base, budget=resources.budget
    )

    if checked.constraints is not None and len(front):
        rows = in_memory(checked, "judging constraints")
        excess, is_met = measure(rows, measure=CheckedProblem.violations)
        front = judging.within_constraints(front, checked.constraints.names, excess, is_met)
    if len(front) and judging.has_new_domain(front, checked):
        if base is not None:
            params = base.for_lanes(len(front), checked.model.held).put_into(params)
        front = judging.within_domain(front, checked, checked.model.arrays(params))

    no_values = np.zeros((0, len(problem.names)), front.values.dtype)
    front = dataclasses.replace(
        front,
        ok=front.ok | front._lacks_values,
        _lacks_values=np.zeros((), bool),
        values=np.asarray(on_all_rows(checked, measure)) if len(front) else no_values,
        errors=None,
        _bootstrap=None,
        names=problem.names,
        maximize=target.maximize,
        history=None,
        _problem=problem,
        _base=base if base and base.arrays else None,
        **front._aims.beside(front.names, problem.names).as_fields(),
    )
    if resamples is None:
        return front

    values = np.zeros((0, resamples.number, len(problem.names)), np.float32)
    if len(front):
        values = resampling.resampled(checked, measure, *resamples, resources.budget)
    row_counts = resampling.rows_by_objective(checked)
    errors, kept = bootstrap.summarised(values, row_counts, front.ok, front.names)
    return dataclasses.replace(front, errors=errors, _bootstrap=kept)


def _base_for(front: "Front", problem: Problem, checked: CheckedProblem) -> Base | None:
    """Returns the front's base. One that a file left out is taken from the problem."""
    base = front._base
    if not isinstance(base, AbsentBase):
        return base
    whole = Base.within(problem.init, base.digests) if checked.base is None else checked.base
    require_same(base, whole, "the problem", "this front")
    return Base({path: whole.arrays[path] for path in base.digests})
