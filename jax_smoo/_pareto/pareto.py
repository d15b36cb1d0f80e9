"""A front in one call: the public edge of the search."""

import functools
import math
import numbers
from collections.abc import Sequence

import jax
import numpy as np

from jax_smoo._base import checks
from jax_smoo._base.checks import ConvergenceWarning
from jax_smoo._base.progress import progress_bar
from jax_smoo._base.trees import on_host
from jax_smoo._base.types import Params, Projection
from jax_smoo._compiling.retracing import public_call
from jax_smoo._front.front import Front
from jax_smoo._pareto import plan
from jax_smoo._pareto.archive import Points, rows
from jax_smoo._pareto.search import Search
from jax_smoo._pareto.solvers.descent import aimed_solver
from jax_smoo._pareto.solvers.quasi_newton import QuasiNewton
from jax_smoo._pareto.solvers.rounds import Rounds, first_params
from jax_smoo._pareto.subproblems import Region
from jax_smoo._problem.accumulation import in_memory
from jax_smoo._problem.layout import Layout
from jax_smoo._problem.problem import Problem, checked_of
from jax_smoo._sweeping.job import Resources
from jax_smoo._sweeping.sweep import refuse_transformation

# An objective has no least value if it, and a parameter, reach this many times their first sizes.
ENDLESS = 1e10


@public_call()
def pareto(
    problem: Problem,
    *,
    key: jax.Array,
    points: int = 100,
    effort: float = 1.0,
    projection: Projection | None = None,
    start: Front | Params = None,
    memory_budget: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Front:
    """The problem's Pareto front, with no solver, step size, scale or grid to choose.

    Every lane of the result is feasible and non-dominated, and they are spread evenly from end to
    end. Printing it tells which steps were taken. A `ConvergenceWarning` says if the search had
    not settled, or found nothing feasible. Ctrl-C returns the best front so far.

    Args:
      problem: objectives with gradients, and any bounds, constraints and data.
      key: the same key gives the same front.
      points: the most lanes to return.
      effort: a factor on the work that the search may do.
      projection: a function `params -> params` onto the allowed set, applied after every step.
      start: a `Front`, or parameters with a leading lane axis, to go on from.
      memory_budget, devices, chunk_size, progress: as for `sweep`.

    >>> problem = smoo.Problem([lambda x, _: (x + 1) ** 2, lambda x, _: (x - 1) ** 2], 0.0)
    >>> front = smoo.pareto(problem, key=jax.random.key(0), points=3)
    >>> print(np.round(front.values, 1))
    [[0. 4.]
     [1. 1.]
     [4. 0.]]
    """
    refuse_transformation("pareto")
    checked, key = in_memory(checked_of(problem), "pareto"), checks.random_key(key)
    points, effort = checks.whole_number("points", points), _check_effort(effort)
    checks.optional_function("projection", projection, "params -> params")
    resources = Resources(chunk_size, memory_budget, devices)
    layout = Layout.of(checked)
    if start is not None:
        _check_start(_params_of(start, problem), layout)
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    stages = plan.stages(checked, projection is not None, points, effort, rng)
    # Lanes that cannot afford to explore share one start, so that they stay in one valley.
    seeds = first_params(checked, key, stages[0].lanes if stages[0].exploring else 1)
    region = Region(*layout.host_bounds(checked), layout.host_vector(seeds))
    starts = _starts(problem, layout, seeds if start is None else start)
    search, story, is_cut_short = Search(starts, region, points, effort, rng), [], False

    total = sum(stage.most_rounds for stage in stages if not stage.is_fallback)
    with progress_bar(progress, total, "pareto") as report, np.errstate(all="ignore"):
        try:
            for stage in stages:
                if stage.is_fallback and search.settling.is_settled:
                    break
                story.append(stage.description)
                rounds = _rounds(stage, layout, projection, key, resources)
                search.run(stage, rounds, functools.partial(report, not stage.is_fallback))
        except KeyboardInterrupt:
            if search.archive is None:
                raise
            is_cut_short = True
        front = front_of(problem, search, story, is_cut_short)
        doubt = doubt_of(problem, search, is_cut_short)
    if doubt:
        checks.warn(doubt, ConvergenceWarning)
    return front


def _rounds(
    stage: plan.Stage,
    layout: Layout,
    projection: Projection | None,
    key: jax.Array,
    resources: Resources,
) -> Rounds:
    rule, own = stage.rule, 16 * layout.size
    if isinstance(rule, QuasiNewton):
        own += 4 * sum(
            x.size for x in jax.tree.leaves(rule.curvature.blank(layout.size, layout.dtype))
        )
    return Rounds(
        stage.problem, aimed_solver(rule, projection), key, resources, lanes=stage.lanes,
        compiles_quickly=stage.is_long,
        own_bytes=own * layout.dtype.itemsize,
        most_bytes=math.inf if rule.is_noisy else 4 * layout.dtype.itemsize * stage.work,
    )  # fmt: skip


def _starts(problem: Problem, layout: Layout, start: Front | Params) -> Points:
    """Their costs and constraints are still to be measured."""
    checked = checked_of(problem)
    params = _params_of(start, problem)
    x = layout.host_vector(params)
    q, c = len(problem.names), 0 if checked.constraints is None else len(checked.constraints.names)
    normal = np.full((len(x), q), np.nan)
    if isinstance(start, Front) and start.names == problem.names:
        weights = start.frequencies / start.frequencies.sum(axis=1, keepdims=True)
        normal = np.maximum(weights, 1e-4) / (1 if start.scale is None else start.scale)
    zeros = np.zeros((len(x), c))
    carried = on_host(layout.carried(params))
    return Points(x, carried, normal, zeros, zeros > 0, normal, zeros, np.full(len(x), 0.3))


def _params_of(start: Front | Params, problem: Problem) -> Params:
    params = start.params if isinstance(start, Front) else start
    return checked_of(problem).model.arrays(params, "start")


def _check_start(params: Params, layout: Layout) -> None:
    leaves, structure = jax.tree.flatten(params)
    found, expected = [np.shape(x) for x in leaves], [x.shape for x in layout.leaves]
    counts = {shape[0] if shape else 0 for shape in found}
    if (
        structure != layout.structure
        or [shape[1:] for shape in found] != expected
        or len(counts) > 1
        or 0 in counts
    ):
        raise ValueError(
            f"start must be a Front with lanes, or parameters with one more leading axis than the "
            f"problem's, which are {layout.structure!r:.120} of shapes {expected!r:.120}; got "
            f"{structure!r:.120} of shapes {found!r:.120}. For a single start, pass "
            f"jax.tree.map(lambda x: x[None], params)."
        )


def _check_effort(effort: object) -> float:
    if isinstance(effort, bool) or not isinstance(effort, numbers.Real):
        raise TypeError(
            f"effort must be a number, such as 2 for twice the work; got {effort!r:.60}."
        )
    if not 0 < float(effort) < math.inf:
        raise ValueError(f"effort must be positive and finite, got {effort!r}.")
    return float(effort)


def front_of(problem: Problem, search: Search, story: list[str], is_cut_short: bool) -> Front:
    checked, archive = checked_of(problem), search.archive
    assert archive is not None
    layout = Layout.of(checked)
    points = rows(archive.spread(search.points), slice(None if archive.is_feasible else 0))
    points = rows(points, np.lexsort(points.costs.T[::-1]))
    weights = points.normal * archive.chart.span
    settling = search.settling
    is_settled = settling.is_settled
    ending = "settled" if is_settled else "had not settled"
    front = Front(
        checked.model.whole(layout.params(points.x, points.carried)),
        (points.costs * np.where(problem.maximize, -1, 1)).astype(layout.dtype),
        np.ones(len(points.x), bool),
        weights / weights.sum(axis=1, keepdims=True),
        names=problem.names,
        maximize=problem.maximize,
        scale=archive.chart.span,
        converged=None if is_cut_short else is_settled | settling.has_rested(archive, points.costs),
        violation=points.excess.max(axis=1, initial=0),
        _constraints=() if checked.constraints is None else checked.constraints.names,
        _note=(
            f"pareto took {', then '.join(story)}, and "
            f"{'was interrupted' if is_cut_short else ending} after {search.rounds_done} rounds."
        ),
        _has_weights=True,
        _problem=problem,
    )
    if search.is_sampled:
        front = front.evaluate(problem)
        return front[front.nondominated]
    return front


def doubt_of(problem: Problem, search: Search, is_cut_short: bool) -> str | None:
    archive, constraints = search.archive, checked_of(problem).constraints
    assert archive is not None
    if constraints is not None and not archive.is_feasible:
        excess, is_met = archive.points.excess[0], archive.points.is_met[0]
        worst = np.where(is_met, -1, excess / search.penalties.sizes).argmax()
        return (
            f"pareto found no feasible point{' before it was interrupted' * is_cut_short}, so the "
            f"front is empty. At the nearest point {constraints.names[worst]} fails most, by "
            f"{excess[worst]:.3g}. Check that constraints are written as g <= 0 and can all be "
            f"met within the bounds, or pass a feasible start=."
        )
    if is_cut_short:
        return (
            "pareto was interrupted, and returns its best front so far; pass it as start= to go on."
        )
    has_fled = np.abs(archive.points.x) > ENDLESS * search.region.widths(search.region.seeds)
    if has_fled.any() and (is_endless := archive.chart.ideal < -ENDLESS * search.first_spans).any():
        return (
            f"pareto found no end to the front: {problem.names[is_endless.argmax()]} improves "
            f"without limit. Give the problem bounds or constraints, and check its sign."
        )
    if search.settling.is_settled:
        return None
    return (
        f"pareto had not settled when its budget ended: its last rounds still added "
        f"{min(search.settling.gain, 1):.1%} to the hypervolume. Pass "
        f"effort={4 * search.effort:g}, or this front as start=."
    )
