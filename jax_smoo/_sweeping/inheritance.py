"""What lanes take over from the lanes that they go on from, beside their parameters."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jax_smoo._algorithm.parts import Solver
from jax_smoo._base import checks
from jax_smoo._base.tracing import is_traced
from jax_smoo._base.types import Array
from jax_smoo._front.aims import Aims
from jax_smoo._front.front import Front
from jax_smoo._front.solution import Solution
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.problem import Problem
from jax_smoo._problem.weights import shares
from jax_smoo._sweeping.by_lane import settings_of
from jax_smoo._sweeping.job import SEED
from jax_smoo._sweeping.limits import as_rows
from jax_smoo._sweeping.trade_offs import TradeOffs, aims_in_order

# Weights that differ by less than this share are the same ones, in another dtype.
SAME_WEIGHTS = 1e-5


class Inheritance(NamedTuple):
    """A scale and settings by lane, as in `Aims`."""

    scale: Array | None
    settings: Mapping[str, Array]


NOTHING = Inheritance(None, {})


def inheritance(start: object, problem: Problem, wanted: TradeOffs) -> Inheritance:
    """Returns the scale and the settings that a run for `wanted` takes over from `start`.

    They are part of what weights mean, so they hold while those are the same.
    """
    if not isinstance(start, Front | Solution):
        return NOTHING
    if start.scale is None and not start.by_lane:
        return NOTHING
    if np.shape(start.frequencies)[-1] != len(problem.names):
        return NOTHING

    aims = aims_in_order(start, problem)
    scale = aims.scale if wanted.solver.method.weighting.follows_weights else None
    found = Inheritance(scale, aims.settings)
    if wanted.are_the_starts:
        return found

    if wanted.limits is not None:
        return found if _has_same_limits(aims, problem, wanted.limits) else NOTHING

    rows = wanted.given.reshape(-1, len(problem.names))
    if is_traced((rows, aims.rows)):
        return _where_same(found, aims.rows, rows)
    if len(rows) != len(aims.rows) and 1 not in (len(rows), len(aims.rows)):
        return NOTHING
    before = shares(aims.rows.astype(float))
    now = shares(rows.astype(float))
    is_same = np.allclose(before, now, rtol=SAME_WEIGHTS, atol=0)
    return found if is_same else NOTHING


def _has_same_limits(aims: Aims, problem: Problem, limits: Array) -> bool:
    """Returns whether lanes with these `Lane.limits` are known to go on as they were."""
    if not aims.limits or not aims.limits.keys() <= set(problem.names):
        return False
    if is_traced((aims.limits, limits)):
        raise TypeError(
            "start has a scale or settings by lane, which hold while its limits stay, and traced "
            "limits cannot be compared. Leave out limits= to keep all three, or pass start.params."
        )
    before = as_rows(aims.limits, problem)
    now = np.atleast_2d(limits)
    if len(before) != len(now) and 1 not in (len(before), len(now)):
        return False
    return np.allclose(before, now, rtol=SAME_WEIGHTS, atol=0, equal_nan=True)


def _where_same(found: Inheritance, before: Array, now: Array) -> Inheritance:
    """Returns `found` if the traced rows are the same, and else a scale of 1 and NaN settings.

    A seed changes no aim, and stays.
    """
    old = shares(jnp.asarray(before, float))
    new = shares(jnp.asarray(now, float))
    is_same = jnp.allclose(old, new, rtol=SAME_WEIGHTS, atol=0)

    def if_same(inherited: Array, otherwise: float) -> Array:
        return jnp.where(is_same, jnp.asarray(inherited, float), otherwise)

    scale = None if found.scale is None else if_same(found.scale, 1)
    settings = {
        name: column if name == SEED else if_same(column, np.nan)
        for name, column in found.settings.items()
    }
    return Inheritance(scale, settings)


def usable_settings(
    settings: Mapping[str, Array], problem: CheckedProblem, solver: Solver, argument: str
) -> dict[str, Array]:
    """Returns the settings that this solver has, and warns of the others.

    `argument` names the result that they come from.
    """
    given = {
        name: column
        for name, column in settings.items()
        if is_traced(column) or not np.isnan(column).all()
    }
    known = settings_of(problem, solver) if given else []
    lost = [name for name in given if name not in known]
    if lost:
        checks.warn(
            f"{argument} has the settings {checks.listing(lost)} by lane, which this solver lacks, "
            f"so the run goes on without them. Pass the solver that it was swept with; or, if that "
            f"is meant, dataclasses.replace({argument}, by_lane=None)."
        )
    return {name: column for name, column in given.items() if name in known}
