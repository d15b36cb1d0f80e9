"""`pareto`, from its arguments to its front and its warning. The rounds are in `search.py`."""

import functools
import math
from collections.abc import Sequence

import jax
import numpy as np

from jax_smoo._base import checks
from jax_smoo._base.checks import ConvergenceWarning
from jax_smoo._base.progress import progress_bar
from jax_smoo._base.tracing import Static
from jax_smoo._base.trees import is_key, on_host, take
from jax_smoo._base.types import Params, Projection
from jax_smoo._compiling.cache import QUICK_COMPILING, compiled, on_cpu
from jax_smoo._compiling.memory import Resources, over_lanes
from jax_smoo._compiling.retracing import public_call
from jax_smoo._front.front import Front
from jax_smoo._pareto import plan
from jax_smoo._pareto.archive import Points, Scales
from jax_smoo._pareto.search import Search
from jax_smoo._pareto.solvers.interface import Context
from jax_smoo._pareto.subproblems import LEAST_WEIGHT, Region
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.evaluation import in_memory
from jax_smoo._problem.layout import Layout
from jax_smoo._problem.names import signs_of
from jax_smoo._problem.problem import Problem, checked_of
from jax_smoo._problem.weights import shares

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
    checks.not_transformed("pareto")
    checked, key = in_memory(checked_of(problem), "pareto"), checks.random_key(key)
    points = checks.whole_number("points", points)
    if not 0 < (effort := checks.real_number("effort", effort, "2 for twice the work")) < math.inf:
        raise ValueError(f"effort must be positive and finite, got {effort!r}.")
    checks.optional_function("projection", projection, "params -> params")
    resources = Resources(chunk_size, memory_budget, devices)
    layout = Layout.of(checked)
    if start is not None:
        _check_start(_params_of(start, problem), layout)
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    stages = plan.stages(checked, projection is not None, points, effort, rng)
    # Lanes that cannot afford to explore share one start, so that they stay in one valley.
    inits = _draw_inits(checked, key, stages[0].lanes if stages[0].exploring else 1)
    region = Region(*layout.host_bounds(checked), layout.host_vector(inits))
    q, constraints = len(problem.names), len(checked.is_equality)
    scales = Scales(np.ones(q), np.ones(q), np.ones(constraints))
    context = Context(region, projection, scales, key, rng, resources)
    starts = _starts(problem, layout, inits if start is None else start)
    search, taken, is_interrupted = Search(context, starts, points, effort), [], False

    total = sum(stage.most_rounds for stage in stages if not stage.is_fallback)
    with progress_bar(progress, total, "pareto") as report, np.errstate(all="ignore"):
        try:
            for stage in stages:
                if stage.is_fallback and search.settling.is_settled:
                    break
                taken.append(stage.description)
                search.run(stage, functools.partial(report, not stage.is_fallback))
        except KeyboardInterrupt:
            if search.archive is None:
                raise
            is_interrupted = True
        front = _front_of(problem, search, taken, is_interrupted)
        warning = _warning(problem, search, is_interrupted)
    if warning:
        checks.warn(warning, ConvergenceWarning)
    return front


def _draw_inits(problem: CheckedProblem, key: jax.Array, count: int) -> Params:
    """`count` draws of an `init` that is a function, or the one fixed start, along a lane axis."""
    if not isinstance(problem.init, Static):
        return jax.tree.map(lambda x: x[None] if is_key(x) else np.asarray(x)[None], problem.init)
    draw = compiled(_inits, on_cpu(QUICK_COMPILING))
    return draw(problem, key, np.arange(count, dtype=np.int32))


def _inits(problem: CheckedProblem, key: jax.Array, lanes: jax.Array) -> Params:
    return over_lanes(lambda lane: problem.start(key, lane), lanes, len(lanes))


def _starts(problem: Problem, layout: Layout, start: Front | Params) -> Points:
    """Their losses and constraints are still to be evaluated."""
    checked = checked_of(problem)
    params = _params_of(start, problem)
    x = layout.host_vector(params)
    q, c = len(problem.names), len(checked.is_equality)
    normal = np.full((len(x), q), np.nan)
    if isinstance(start, Front) and start.names == problem.names:
        weights = shares(start.frequencies)
        normal = np.maximum(weights, LEAST_WEIGHT) / (1 if start.scale is None else start.scale)
    zeros = np.zeros((len(x), c))
    carried = on_host(layout.carried(params))
    return Points(x, carried, normal, zeros, zeros > 0, normal, zeros)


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


def _front_of(problem: Problem, search: Search, taken: list[str], is_interrupted: bool) -> Front:
    checked, archive = checked_of(problem), search.archive
    assert archive is not None
    layout = Layout.of(checked)
    points = take(archive.spread(search.points), slice(None if archive.is_feasible else 0))
    points = take(points, np.lexsort(points.losses.T[::-1]))
    weights = points.normal * archive.normalisation.span
    settling, is_settled = search.settling, search.settling.is_settled
    ending = "settled" if is_settled else "had not settled"
    front = Front(
        checked.model.whole(layout.params(points.x, points.carried)),
        (points.losses * signs_of(problem.maximize)).astype(layout.dtype),
        np.ones(len(points.x), bool),
        shares(weights),
        names=problem.names,
        maximize=problem.maximize,
        scale=archive.normalisation.span,
        converged=None
        if is_interrupted
        else is_settled | settling.has_rested(archive, points.losses),
        violation=points.violations.max(axis=1, initial=0),
        _constraints=() if checked.constraints is None else checked.constraints.names,
        _note=(
            f"pareto took {', then '.join(taken)}, and "
            f"{'was interrupted' if is_interrupted else ending} after {search.rounds_done} rounds."
        ),
        _has_weights=True,
        _problem=problem,
    )
    if search.is_sampled:
        front = front.evaluate(problem)
        return front[front.nondominated]
    return front


def _warning(problem: Problem, search: Search, is_interrupted: bool) -> str | None:
    archive, constraints = search.archive, checked_of(problem).constraints
    region, scales = search.context.region, search.context.scales
    assert archive is not None
    if constraints is not None and not archive.is_feasible:
        violations, is_met = archive.points.violations[0], archive.points.is_met[0]
        worst = np.where(is_met, -1, violations / scales.constraints).argmax()
        when = " before it was interrupted" if is_interrupted else ""
        return (
            f"pareto found no feasible point{when}, so the front is empty. "
            f"At the nearest point {constraints.names[worst]} fails most, by "
            f"{violations[worst]:.3g}. Check that constraints are written as g <= 0 and can all be "
            f"met within the bounds, or pass a feasible start=."
        )
    if is_interrupted:
        return (
            "pareto was interrupted, and returns its best front so far; pass it as start= to go on."
        )
    has_fled = np.abs(archive.points.x) > ENDLESS * region.widths(region.inits)
    if (
        has_fled.any()
        and (is_endless := archive.normalisation.ideal < -ENDLESS * scales.first_losses).any()
    ):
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
