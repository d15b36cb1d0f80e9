"""What each lane begins with: its frequencies, weights or limits, and its `start`."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
import numpy.typing as npt

from jax_smoo._algorithm.assembly import check_fit, check_solver
from jax_smoo._algorithm.parts import Solver
from jax_smoo._algorithm.to_limits import for_limits
from jax_smoo._algorithm.weightings import for_both, for_fractions, for_weights
from jax_smoo._base.tracing import is_traced
from jax_smoo._base.types import Array, Count, LimitsByObjective, Params
from jax_smoo._diagnostics.gradients import warn_of_objectives
from jax_smoo._front.aims import Aims
from jax_smoo._front.front import Front
from jax_smoo._front.solution import Solution
from jax_smoo._problem.names import in_order, shared_order
from jax_smoo._problem.problem import Problem, checked_of
from jax_smoo._problem.weights import (
    check_both,
    check_frequencies,
    check_frequency_grid,
    check_weights,
    cycle_for,
    shares,
)
from jax_smoo._sweeping.limits import as_rows, check_limits, limits_of


class TradeOffs(NamedTuple):
    """Frequencies, weights or limits: a vector for each lane, or a single one."""

    # As the result reports them, and as the lanes hold them.
    given: Array
    running: Array
    total: Count
    are_weights: bool
    # With the weighting that follows them.
    solver: Solver
    # Whether none were passed, so that they are those of `start`.
    are_the_starts: bool = False
    # As `Lane.limits`. Beside them, the weights are all equal.
    limits: Array | None = None
    # The names of the objectives that have one.
    limited: tuple[str, ...] = ()


def check_trade_offs(
    problem: Problem,
    solver: Solver,
    frequencies: npt.ArrayLike | None,
    weights: npt.ArrayLike | None,
    ndim: int,
    start: object = None,
    limits: LimitsByObjective | None = None,
) -> TradeOffs:
    """Returns the checked trade-offs, of shape (q,) if `ndim` is 1, and (lanes, q) if it is 2.

    Without frequencies, weights and limits, they are those of the result that is the `start`.
    """
    if limits is not None:
        if frequencies is not None or weights is not None:
            other = "frequencies" if weights is None else "weights"
            raise TypeError(
                f"got both limits and {other}, but a run to limits finds its weights by itself; "
                f"leave one of the two out. To weight the objectives that have no limit, divide "
                f"them by scale=."
            )
        return _to_limits(problem, solver, check_limits(limits, problem, ndim))
    if frequencies is None and weights is None and isinstance(start, Front | Solution):
        of_start = trade_offs_of(start, problem, solver, ndim)
        return of_start._replace(are_the_starts=True)
    if frequencies is None and weights is None:
        raise TypeError(
            "pass frequencies (whole numbers of steps) or weights= (real numbers); got neither. "
            "In their place, solve and sweep also take limits=."
        )

    solver = check_solver(solver)
    count = len(problem.names)
    ordered = in_order("frequencies", frequencies, problem.names, missing=0, prefix="m_")
    if weights is None:
        check = check_frequencies if ndim == 1 else check_frequency_grid
        vectors = check(ordered, count)
        found = TradeOffs(
            given=vectors, running=vectors, total=_total(vectors), are_weights=False, solver=solver
        )
        return _fitting(problem, found)

    weights = in_order("weights", weights, problem.names, missing=0, prefix="m_")
    weights = check_weights(weights, count, ndim)
    total: Count = cycle_for(count)
    if frequencies is not None:
        steps = check_both(ordered, weights)
        solver = for_both(solver, steps)
        total = _total(steps)
    found = TradeOffs(
        given=weights,
        running=shares(weights),
        total=total,
        are_weights=True,
        solver=for_weights(solver),
    )
    return _fitting(problem, found)


def _to_limits(problem: Problem, solver: Solver, limits: Mapping[str, Array]) -> TradeOffs:
    """Returns the trade-offs of lanes with these checked limits."""
    rows = as_rows(limits, problem)
    count = len(problem.names)
    equal = np.full(rows.shape, 1 / count)
    found = TradeOffs(
        given=equal,
        running=equal,
        total=cycle_for(count),
        are_weights=True,
        solver=for_limits(check_solver(solver)),
        limits=rows,
        limited=tuple(limits),
    )
    return _fitting(problem, found)


def _total(vectors: Array) -> Count:
    if is_traced(vectors):
        return vectors.sum(dtype=np.int32)
    return int(vectors.sum(axis=-1).max())


def trade_offs_of(
    result: Front | Solution, problem: Problem, solver: Solver, ndim: int = 2
) -> TradeOffs:
    """Returns the trade-offs that a result was run with.

    Joined fronts may have no common sum, and their frequencies then count as weights.
    """
    aims = aims_in_order(result, problem)
    if aims.limits:
        return _to_limits(problem, solver, limits_of(aims, problem, ndim))

    vectors = aims.rows[0] if ndim == 1 and len(aims.rows) == 1 else aims.rows
    if aims.are_weights:
        return check_trade_offs(problem, solver, frequencies=None, weights=vectors, ndim=ndim)
    if is_traced(vectors):
        return check_trade_offs(problem, solver, frequencies=vectors, weights=None, ndim=ndim)

    sums = vectors.sum(axis=-1)
    total = round(float(sums.max()))
    if not np.allclose(sums, total, rtol=1e-5):
        return check_trade_offs(problem, solver, frequencies=None, weights=vectors, ndim=ndim)
    if (vectors == np.round(vectors)).all():
        return check_trade_offs(problem, solver, frequencies=vectors, weights=None, ndim=ndim)

    solver = for_fractions(check_solver(solver))
    found = TradeOffs(given=vectors, running=vectors, total=total, are_weights=False, solver=solver)
    return _fitting(problem, found)


def aims_in_order(result: Front | Solution, problem: Problem) -> Aims:
    """Returns the result's aims, with the objectives in the problem's order."""
    aims = result._aims
    count = aims.rows.shape[-1]
    if count != len(problem.names):
        raise ValueError(
            f"the result has {count} objectives and the problem {len(problem.names)}; "
            f"pass frequencies or weights for the problem's."
        )
    rows = aims.rows if is_traced(aims.rows) else np.asarray(aims.rows)
    aims = dataclasses.replace(aims, rows=rows.reshape(-1, count))
    names = aims.names or result.names or problem.names
    order = shared_order(names, problem.names)
    renamed = {names[k]: name for k, name in zip(order, problem.names, strict=True)}
    limits = {renamed.get(name, name): column for name, column in aims.limits.items()}
    return dataclasses.replace(aims.reordered(order), limits=limits, names=())


def _fitting(problem: Problem, found: TradeOffs) -> TradeOffs:
    """Returns `found`, once it is checked against the problem and the solver."""
    check_fit(checked_of(problem), found.solver, found.running)
    if not is_traced(found.running):
        warn_of_objectives(checked_of(problem), problem.names, np.asarray(found.running))
    return found


def for_lanes(starts: Params, lanes: int) -> Params:
    """Returns `starts` with a leading axis of length `lanes`. A single start serves all lanes."""
    count = len(jax.tree.leaves(starts)[0])
    if count not in (1, lanes):
        raise ValueError(
            f"start has {count} lanes, and the run has {lanes}; pass one start for each, or one "
            f"for all. Choose from a front by its lanes, as in start=front[[0, 0, 2]]."
        )
    if count == lanes:
        return starts
    return jax.tree.map(lambda x: x[np.zeros(lanes, int)], starts)
