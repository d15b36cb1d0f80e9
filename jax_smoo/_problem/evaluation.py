"""How many lanes fit in memory at once, and their objectives on all of the data."""

import functools
from collections.abc import Callable
from typing import TypeAlias

import jax

from jax_smoo._base.tracing import Static
from jax_smoo._base.trees import lane_shapes
from jax_smoo._base.types import Params, PyTree
from jax_smoo._compiling.memory import default_budget, lanes_within, over_lanes
from jax_smoo._compiling.placement import Placement
from jax_smoo._problem.checked import CheckedProblem

# More lanes than this on all rows only push each other out of a CPU's cache.
MAX_AT_ONCE_CPU = 32


def lanes_to_evaluate(
    problem: CheckedProblem, shapes: Params, placement: Placement, budget: int
) -> Static[int]:
    if placement.width == 1 or problem.profile().cost.runs_alone(placement.platform):
        return Static(1)
    share = budget // placement.pieces
    fitting = lanes_within(share, CheckedProblem.values, (problem,), shapes)
    most = MAX_AT_ONCE_CPU if placement.platform == "cpu" else fitting
    return Static(min(placement.width, fitting, most))


Measure: TypeAlias = Callable[[CheckedProblem, Params], PyTree]


def _measured(
    common: tuple[CheckedProblem, Static[Measure], Static[int]], params: Params
) -> tuple[None, PyTree]:
    problem, measure, at_once = common
    return None, over_lanes(functools.partial(measure.value, problem), params, at_once.value)


def evaluate(
    problem: CheckedProblem, params: Params, measure: Measure = CheckedProblem.values
) -> PyTree:
    count = len(jax.tree.leaves(params)[0])
    placement, budget = Placement(count), default_budget(jax.local_devices()[0])
    problem = placement.share(problem)
    at_once = lanes_to_evaluate(problem, lane_shapes(params), placement, budget)
    common = (problem, Static(measure), at_once)
    return placement.gather(
        placement.for_large_arrays().call(_measured, common, placement.scatter(params))[1], count
    )
