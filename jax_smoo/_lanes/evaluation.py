"""The objectives of many lanes on all of the data, within a memory budget."""

import functools
from collections.abc import Callable
from typing import TypeAlias

import jax
from jax import lax

from jax_smoo._lanes import memory
from jax_smoo._lanes.placement import Placement, padded
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.tracing import Static
from jax_smoo._problem.trees import lane_shapes
from jax_smoo._problem.types import Params, PyTree

# More lanes than this on all rows only push each other out of a CPU's cache.
MAX_AT_ONCE_CPU = 32


def over_lanes(function: Callable[[PyTree], PyTree], lanes: PyTree, at_once: int) -> PyTree:
    """`vmap` in groups of at most `at_once` lanes. Groups of one are not mapped at all."""
    count = len(jax.tree.leaves(lanes)[0])
    if min(at_once, count) == 1:
        return lax.map(function, lanes)
    if at_once >= count:
        return jax.vmap(function)(lanes)
    groups = -(-count // at_once)
    width = -(-count // groups)
    lanes = jax.tree.map(
        lambda x: x.reshape(groups, width, *x.shape[1:]), padded(lanes, groups * width)
    )
    results = lax.map(jax.vmap(function), lanes)
    return jax.tree.map(lambda x: x.reshape(groups * width, *x.shape[2:])[:count], results)


def lanes_to_evaluate(
    problem: CheckedProblem, shapes: Params, placement: Placement, budget: int
) -> Static[int]:
    if placement.width == 1 or problem.profile().cost.runs_alone(placement.platform):
        return Static(1)
    share = budget // placement.pieces
    fitting = memory.lanes_within(share, CheckedProblem.values, (problem,), shapes)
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
    placement, budget = Placement(count), memory.default_budget(jax.local_devices()[0])
    problem = placement.share(problem)
    at_once = lanes_to_evaluate(problem, lane_shapes(params), placement, budget)
    common = (problem, Static(measure), at_once)
    return placement.gather(
        placement.for_large_arrays().call(_measured, common, placement.scatter(params))[1], count
    )
