"""`pareto`, from its arguments to its front. The rounds are in `search.py`."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Generator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import keystr

from jax_smoo._base import checks
from jax_smoo._base.checks import ConvergenceWarning
from jax_smoo._base.tracing import Static
from jax_smoo._base.trees import is_key, on_host, take
from jax_smoo._base.types import Data, Params, Projection
from jax_smoo._compiling.cache import QUICK_COMPILING, compiled, on_cpu
from jax_smoo._compiling.memory import Resources, over_lanes
from jax_smoo._compiling.retracing import public_call
from jax_smoo._front.front import Front
from jax_smoo._front.outcome import Ending, Searched
from jax_smoo._front.solution import Solution
from jax_smoo._front.starts import check_start
from jax_smoo._pareto import plan, verdict
from jax_smoo._pareto.archive import Points, Scales
from jax_smoo._pareto.region import Region
from jax_smoo._pareto.search import Search
from jax_smoo._pareto.solvers.interface import Context
from jax_smoo._pareto.subproblems import LEAST_WEIGHT
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.evaluation import in_memory, within_budget
from jax_smoo._problem.layout import Layout
from jax_smoo._problem.names import shared_order, signs_of
from jax_smoo._problem.problem import Problem, base_of, checked_of, on_data
from jax_smoo._problem.weights import shares

MOST_POINTS = 100_000


@public_call()
def pareto(
    problem: Problem,
    *,
    key: jax.Array,
    points: int = 100,
    effort: float = 1.0,
    projection: Projection | None = None,
    start: Front | Solution | Params = None,
    callback: Callable[[Front], object] | None = None,
    best_on: Data = None,
    memory_budget: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Front:
    """The problem's Pareto front, with no solver, step size, scale or grid to choose.

    Every lane of the result is feasible and non-dominated, and they are spread evenly from end to
    end. Printing it tells which steps were taken. A `ConvergenceWarning` says if the search had
    not settled, had stalled, or found nothing feasible. Ctrl-C returns the best front so far.

    Args:
      problem: objectives with gradients, and any bounds, constraints, whole numbers and data.
      key: the same key gives the same front.
      points: the most lanes to return, up to 100,000.
      effort: a factor on the work that the search may do.
      projection: a function `params -> params` onto the allowed set, applied after every step.
      start: a `Front`, a `Solution`, or parameters with or without a lane axis, to go on from.
      callback: is called with the front so far after each round. A true result ends the search.
      best_on: validation data. Points are then kept, and the search ends, by their losses on those,
        which a model that can overfit needs. `values` are still those on the problem's own data.
      memory_budget, devices, chunk_size, progress: as for `sweep`.

    >>> problem = smoo.Problem([lambda x, _: (x + 1) ** 2, lambda x, _: (x - 1) ** 2], 0.0)
    >>> front = smoo.pareto(problem, key=jax.random.key(0), points=3)
    >>> print(np.round(front.values, 1))
    [[0. 4.]
     [1. 1.]
     [4. 0.]]
    """
    checks.not_transformed("pareto")
    checked, key = in_memory(checked_of(problem), "pareto"), checks.random_key(key)
    points = _check_points(points)
    if not 0 < (effort := checks.real_number("effort", effort, "2 for twice the work")) < math.inf:
        raise ValueError(f"effort must be positive and finite, got {effort!r}.")
    checks.optional_function("projection", projection, "params -> params")
    checks.optional_function("callback", callback, "front -> whether to stop")
    resources = Resources(chunk_size, memory_budget, devices).beside(checked.devices)
    checked, validation = within_budget(checked, resources, plan.LANES), None
    if best_on is not None:
        validation = in_memory(on_data(problem, best_on, "best_on"), "pareto")
        validation = within_budget(validation, resources, plan.LANES)
    checked.model.warn_of_adapters()
    _check_whole_numbers(checked, projection)
    given = None if start is None else check_start(start, checked)

    layout, q, c = Layout.of(checked), len(problem.names), len(checked.is_equality)
    inits = _draw_inits(checked, key, 1)
    region = Region.of(checked, layout.host_vector(inits))
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    scales = Scales(np.ones(q), np.ones(q), np.ones(c))
    context = Context(region, projection, scales, key, rng, resources, validation)
    stages = plan.stages(checked, context, points, effort)
    if too_long := plan.too_long(stages[0], effort, resources.speed.cores):
        checks.warn(too_long)
    # Lanes that cannot afford to explore share one start, so that they stay in one valley.
    if stages[0].exploring:
        inits = _draw_inits(checked, key, stages[0].lanes)
        region.inits = layout.host_vector(inits)
    starts = _starts(problem, region, inits if given is None else given, start)

    search = Search(context, starts, points, effort)
    ending = _run(problem, search, search.rounds(stages, progress), callback)
    with np.errstate(all="ignore"):
        front = _front_of(problem, search, ending)
        warning = verdict.warning(problem, search, ending)
    if warning:
        checks.warn(warning, ConvergenceWarning)
    return front


def _run(
    problem: Problem,
    search: Search,
    rounds: Generator[None, None, None],
    callback: Callable[[Front], object] | None,
) -> Ending:
    callers = np.geterr()
    try:
        with contextlib.closing(rounds), np.errstate(all="ignore"):
            for _ in rounds:
                if callback is not None:
                    so_far = _front_of(problem, search, Ending.RUNNING)
                    with np.errstate(**callers):
                        if callback(so_far):
                            return Ending.STOPPED
    except KeyboardInterrupt:
        if search.archive is None:
            raise
        return Ending.INTERRUPTED
    if search.is_settled:
        return Ending.SETTLED
    return Ending.STALLED if search.settling.is_settled else Ending.UNSETTLED


def _check_points(points: int) -> int:
    if (points := checks.whole_number("points", points)) > MOST_POINTS:
        raise ValueError(
            f"points is {points:,}, and the limit is {MOST_POINTS:,}, as each point is solved for "
            f"and held. Pass fewer; for a model at any weights, call smoo.pareto_set."
        )
    return points


def _check_whole_numbers(problem: CheckedProblem, projection: Projection | None) -> None:
    if problem.integer is not None and projection is not None:
        raise ValueError(
            "projection would move the parameters that integer= marks off their whole numbers; "
            "state the allowed set as the problem's bounds, constraints and equalities."
        )
    for i, (path, leaf) in enumerate(jax.tree.leaves_with_path(problem.shapes())):
        sides = [np.asarray(jax.tree.leaves(side)[i]) for side in problem.bounds or ()]
        is_variable = np.isfinite(sides).any() and i not in problem.model.carried
        if is_variable and jnp.issubdtype(leaf.dtype, jnp.integer):
            checks.warn(
                f"init{keystr(path)} has bounds, but its dtype is {leaf.dtype}, so pareto leaves "
                f"it at its start. To search it, write that as a float, as in 30.0 for 30, or mark "
                f"it in integer=. If it is a constant, give it None as its bounds."
            )


def _draw_inits(problem: CheckedProblem, key: jax.Array, count: int) -> Params:
    """`count` draws of an `init` that is a function, or the one fixed start, along a lane axis."""
    if not isinstance(problem.init, Static):
        return jax.tree.map(lambda x: x[None] if is_key(x) else np.asarray(x)[None], problem.init)
    draw = compiled(_inits, on_cpu(QUICK_COMPILING))
    return draw(problem, key, np.arange(count, dtype=np.int32))


def _inits(problem: CheckedProblem, key: jax.Array, lanes: jax.Array) -> Params:
    return over_lanes(lambda lane: problem.start(key, lane), lanes, len(lanes))


def _starts(problem: Problem, region: Region, params: Params, start: object) -> Points:
    """Their losses and constraints are still to be evaluated. A result also tells their normals."""
    checked = checked_of(problem)
    layout = Layout.of(checked)
    x = region.rounded(layout.host_vector(params)).astype(layout.dtype)
    q, c = len(problem.names), len(checked.is_equality)
    normal = np.full((len(x), q), np.nan)
    if isinstance(start, Front | Solution) and set(start.names) == set(problem.names):
        aims = start._aims.reordered(shared_order(start.names, problem.names))
        if aims.rows.shape == normal.shape:
            normal = np.maximum(shares(np.asarray(aims.rows)), LEAST_WEIGHT) / aims.scales
    zeros = np.zeros((len(x), c))
    carried = on_host(layout.carried(params))
    return Points(x, carried, normal, zeros, zeros > 0, normal, zeros)


def _front_of(problem: Problem, search: Search, ending: Ending) -> Front:
    checked, archive = checked_of(problem), search.archive
    assert archive is not None
    layout = Layout.of(checked)
    points = (
        archive.spread(search.points) if archive.is_feasible else take(archive.points, slice(1))
    )
    points = take(points, np.lexsort(points.losses.T[::-1]))
    converged = None
    if ending is Ending.UNSETTLED:
        converged = search.settling.has_rested(archive, points.losses)
    elif ending in (Ending.SETTLED, Ending.STALLED):
        converged = np.full(len(points.x), ending is Ending.SETTLED)
    solvers = tuple(solver.description for solver in search.solvers)
    front = Front(
        checked.model.whole(layout.params(points.x, points.carried)),
        (points.losses * signs_of(problem.maximize)).astype(layout.dtype),
        np.ones(len(points.x), bool),
        shares(points.normal * archive.normalisation.span),
        names=problem.names,
        maximize=problem.maximize,
        scale=archive.normalisation.span,
        converged=converged,
        violation=points.violations.max(axis=1, initial=0),
        feasible=np.array(archive.is_feasible),
        _constraints=() if checked.constraints is None else checked.constraints.names,
        _outcome=Searched(solvers, ending, search.rounds_done),
        _has_weights=True,
        _problem=problem,
        _base=base_of(problem),
    )
    is_validated = search.context.validation is not None
    if search.is_sampled or is_validated:
        front = front._evaluated(problem, checked, problem.maximize, search.context.resources)
    if not archive.is_feasible:
        return dataclasses.replace(front[:0], _nearest=front[0])
    if is_validated:
        # A point that is best on validation data is not meant to be at the minimum.
        return dataclasses.replace(front, converged=None)
    return front[front.nondominated] if search.is_sampled else front
