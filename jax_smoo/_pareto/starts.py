"""The points that a search starts from: draws of the problem's `init`, or the user's `start`."""

import jax
import numpy as np

from jax_smoo._base.tracing import Static
from jax_smoo._base.trees import is_key, on_host
from jax_smoo._base.types import Params
from jax_smoo._compiling.cache import QUICK_COMPILING, compiled, on_cpu
from jax_smoo._compiling.memory import over_lanes
from jax_smoo._front.front import Front
from jax_smoo._front.solution import Solution
from jax_smoo._pareto.archive import Points
from jax_smoo._pareto.region import Region
from jax_smoo._pareto.subproblems import LEAST_WEIGHT
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.layout import Layout
from jax_smoo._problem.names import shared_order
from jax_smoo._problem.problem import Problem, checked_of
from jax_smoo._problem.weights import shares


def draw_inits(problem: CheckedProblem, key: jax.Array, count: int) -> Params:
    """Returns `count` draws of `init` along a lane axis, or just one lane if `init` is fixed."""
    if not isinstance(problem.init, Static):
        return jax.tree.map(lambda x: x[None] if is_key(x) else np.asarray(x)[None], problem.init)
    draw = compiled(_inits, on_cpu(QUICK_COMPILING))
    return draw(problem, key, np.arange(count, dtype=np.int32))


def _inits(problem: CheckedProblem, key: jax.Array, lanes: jax.Array) -> Params:
    return over_lanes(lambda lane: problem.start(key, lane), lanes, len(lanes))


def as_points(problem: Problem, region: Region, params: Params, start: object) -> Points:
    """Returns the lanes of `params` as points whose losses and constraints are yet to be evaluated.

    `start` is the user's argument. If that is a result, it also tells their normals.
    """
    checked = checked_of(problem)
    layout = Layout.of(checked)
    x = region.rounded(layout.host_vector(params)).astype(layout.dtype)
    normal = _normals(start, problem.names, len(x))
    per_constraint = (len(x), len(checked.is_equality))
    return Points(
        x=x,
        carried=on_host(layout.carried(params)),
        # Only the shape of the losses counts so far.
        losses=normal,
        violations=np.zeros(per_constraint),
        is_met=np.zeros(per_constraint, bool),
        normal=normal,
        multipliers=np.zeros(per_constraint),
    )


def _normals(start: object, names: tuple[str, ...], count: int) -> np.ndarray:
    """Returns the `(count, q)` weights of a result on these objectives, or else NaN."""
    unknown = np.full((count, len(names)), np.nan)
    if not isinstance(start, Front | Solution):
        return unknown
    trained_on = start._aims.names or start.names
    if set(trained_on) != set(names):
        return unknown
    aims = start._aims.reordered(shared_order(trained_on, names))
    if aims.rows.shape != unknown.shape:
        return unknown
    return np.maximum(shares(np.asarray(aims.rows)), LEAST_WEIGHT) / aims.scales
