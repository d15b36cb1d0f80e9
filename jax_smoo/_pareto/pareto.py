"""`pareto`, from its arguments to its front. The rounds are in `search.py`."""

import contextlib
import math
from collections.abc import Callable, Generator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import keystr

from jax_smoo._base import checks
from jax_smoo._base.checks import ConvergenceWarning
from jax_smoo._base.types import Data, Params, Projection
from jax_smoo._compiling.memory import Resources
from jax_smoo._compiling.retracing import public_call
from jax_smoo._front.front import Front
from jax_smoo._front.outcome import Ending
from jax_smoo._front.solution import Solution
from jax_smoo._front.starts import check_start
from jax_smoo._pareto import plan, starts, verdict
from jax_smoo._pareto.archive import Scales
from jax_smoo._pareto.region import Region
from jax_smoo._pareto.result import front_of
from jax_smoo._pareto.search import Search
from jax_smoo._pareto.solvers.interface import Context, Stage
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.evaluation import in_memory, within_budget
from jax_smoo._problem.layout import Layout
from jax_smoo._problem.problem import Problem, checked_of, on_data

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
    checked = in_memory(checked_of(problem), "pareto")
    key = checks.random_key(key)
    points = _check_points(points)
    effort = _check_effort(effort)
    checks.optional_function("projection", projection, "params -> params")
    checks.optional_function("callback", callback, "front -> whether to stop")
    resources = Resources(chunk_size, memory_budget, devices).beside(checked.devices)
    checked = within_budget(checked, resources, plan.LANES)
    validation = _on_validation_data(problem, best_on, resources)
    checked.model.warn_of_adapters()
    _check_whole_numbers(checked, projection)
    given = None if start is None else check_start(start, checked)

    inits = starts.draw_inits(checked, key, 1)
    context = _context(checked, inits, projection, key, resources, validation)
    stages = _plan(checked, context, points, effort)
    # Lanes that cannot afford to explore share one start, so that they stay in one valley.
    if stages[0].exploring:
        inits = starts.draw_inits(checked, key, stages[0].lanes)
        context.region.inits = Layout.of(checked).host_vector(inits)
    first_params = inits if given is None else given
    first_points = starts.as_points(problem, context.region, first_params, start)

    search = Search(context, first_points, points, effort)
    ending = _run(problem, search, search.rounds(stages, progress), callback)

    with np.errstate(all="ignore"):
        front = front_of(problem, search, ending)
        warning = verdict.warning(problem, search, ending)
    if warning:
        checks.warn(warning, ConvergenceWarning)
    return front


def _on_validation_data(
    problem: Problem, best_on: Data, resources: Resources
) -> CheckedProblem | None:
    if best_on is None:
        return None
    validation = in_memory(on_data(problem, best_on, "best_on"), "pareto")
    return within_budget(validation, resources, plan.LANES)


def _context(
    problem: CheckedProblem,
    inits: Params,
    projection: Projection | None,
    key: jax.Array,
    resources: Resources,
    validation: CheckedProblem | None,
) -> Context:
    """Returns what all stages share. Its scales are 1 until the first solver has measured them."""
    unmeasured = Scales(
        losses=np.ones(problem.objectives.count),
        first_losses=np.ones(problem.objectives.count),
        constraints=np.ones(len(problem.is_equality)),
    )
    return Context(
        region=Region.of(problem, Layout.of(problem).host_vector(inits)),
        projection=projection,
        scales=unmeasured,
        key=key,
        rng=np.random.default_rng(np.asarray(jax.random.key_data(key))),
        resources=resources,
        validation=validation,
    )


def _plan(problem: CheckedProblem, context: Context, points: int, effort: float) -> list[Stage]:
    """Returns the stages to run, and warns if even the first will take long."""
    stages = plan.stages(problem, context, points, effort)
    too_long = plan.too_long(stages[0], effort, context.resources.speed.cores)
    if too_long:
        checks.warn(too_long)
    return stages


def _run(
    problem: Problem,
    search: Search,
    rounds: Generator[None, None, None],
    callback: Callable[[Front], object] | None,
) -> Ending:
    """Runs the rounds until they end, the callback stops them, or the user presses Ctrl-C."""
    users_errstate = np.geterr()
    try:
        with contextlib.closing(rounds), np.errstate(all="ignore"):
            for _ in rounds:
                if callback is None:
                    continue
                so_far = front_of(problem, search, Ending.RUNNING)
                with np.errstate(**users_errstate):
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
    points = checks.whole_number("points", points)
    if points > MOST_POINTS:
        raise ValueError(
            f"points is {points:,}, and the limit is {MOST_POINTS:,}, as each point is solved for "
            f"and held. Pass fewer; for a model at any weights, call smoo.pareto_set."
        )
    return points


def _check_effort(effort: float) -> float:
    effort = checks.real_number("effort", effort, "2 for twice the work")
    if not 0 < effort < math.inf:
        raise ValueError(f"effort must be positive and finite, got {effort!r}.")
    return effort


def _check_whole_numbers(problem: CheckedProblem, projection: Projection | None) -> None:
    """Refuses a projection beside `integer=`, and warns of integer arrays that have bounds."""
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
