"""What lanes take over from the lanes that they go on from, beside their parameters."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jax_smoo._algorithm.parts import Solver
from jax_smoo._base import checks
from jax_smoo._base.tracing import is_traced
from jax_smoo._base.types import Array
from jax_smoo._front.front import Front
from jax_smoo._front.solution import Solution
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.problem import Problem
from jax_smoo._problem.weights import shares
from jax_smoo._sweeping.by_lane import settings_of
from jax_smoo._sweeping.job import SEED
from jax_smoo._sweeping.trade_offs import TradeOffs, aims_in_order

# Weights that differ by less than this share are the same ones, in another dtype.
SAME_WEIGHTS = 1e-5


class Inheritance(NamedTuple):
    """As in `Aims`."""

    scale: Array | None
    settings: Mapping[str, Array]


NOTHING = Inheritance(None, {})


def inheritance(start: object, problem: Problem, wanted: TradeOffs) -> Inheritance:
    """A scale and settings are part of what weights mean, so they hold while those are the same."""
    if not isinstance(start, Front | Solution) or (start.scale is None and not start.by_lane):
        return NOTHING
    if np.shape(start.frequencies)[-1] != len(problem.names):
        return NOTHING
    aims = aims_in_order(start, problem)
    scale = aims.scale if wanted.solver.method.weighting.follows_weights else None
    if wanted.are_the_starts:
        return Inheritance(scale, aims.settings)
    rows = wanted.given.reshape(-1, len(problem.names))
    if is_traced((rows, aims.rows)):
        return _where_same(Inheritance(scale, aims.settings), aims.rows, rows)
    if len(rows) != len(aims.rows) and 1 not in (len(rows), len(aims.rows)):
        return NOTHING
    before, now = shares(aims.rows.astype(float)), shares(rows.astype(float))
    is_same = np.allclose(before, now, rtol=SAME_WEIGHTS, atol=0)
    return Inheritance(scale, aims.settings) if is_same else NOTHING


def _where_same(found: Inheritance, before: Array, now: Array) -> Inheritance:
    """The same decision at run time. A seed changes no aim, and stays."""
    old, new = (shares(jnp.asarray(rows, float)) for rows in (before, now))
    is_same = jnp.allclose(old, new, rtol=SAME_WEIGHTS, atol=0)
    scale = None if found.scale is None else jnp.where(is_same, jnp.asarray(found.scale, float), 1)
    settings = {
        name: column if name == SEED else jnp.where(is_same, jnp.asarray(column, float), np.nan)
        for name, column in found.settings.items()
    }
    return Inheritance(scale, settings)


def usable_settings(
    settings: Mapping[str, Array], problem: CheckedProblem, solver: Solver, argument: str
) -> dict[str, Array]:
    """Those that this solver has. `argument` names the result that they come from."""
    given = {n: x for n, x in settings.items() if is_traced(x) or not np.isnan(x).all()}
    known = settings_of(problem, solver) if given else []
    if lost := [name for name in given if name not in known]:
        checks.warn(
            f"{argument} has the settings {checks.listing(lost)} by lane, which this solver lacks, "
            f"so the run goes on without them. Pass the solver that it was swept with; or, if that "
            f"is meant, dataclasses.replace({argument}, by_lane=None)."
        )
    return {name: column for name, column in given.items() if name in known}
