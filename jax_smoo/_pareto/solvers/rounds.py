"""Running a round of aimed lanes: one compiled program, from their starts to their best points."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_smoo._algorithm.lane import first_lane
from jax_smoo._algorithm.parts import Setup, Solver
from jax_smoo._algorithm.state import Lane, Shared
from jax_smoo._base.shuffling import key_for
from jax_smoo._base.tracing import Static
from jax_smoo._base.trees import is_key
from jax_smoo._base.types import Count, Params, PyTree
from jax_smoo._compiling.cache import compiled
from jax_smoo._compiling.memory import lanes_within, over_lanes
from jax_smoo._compiling.options import QUICK_COMPILING, on_cpu
from jax_smoo._compiling.placement import Placement, Sharded
from jax_smoo._pareto.solvers.descent import Aimed, outcome
from jax_smoo._pareto.solvers.merit import Aim
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.layout import Carried, Layout
from jax_smoo._sweeping import chunk_runner
from jax_smoo._sweeping.job import Resources

# Lanes that hold less than this between them take a step faster than threads can share it out.
SMALL_ROUND_BYTES = 2**21


class Launch(NamedTuple):
    """A round's lanes as they start. Here and in `Landing`, every array has a row per lane."""

    x: np.ndarray
    carried: Carried
    aim: Aim
    heritage: PyTree


class Landing(NamedTuple):
    """Each lane's best point, with values on all of the data, and what it learned on the way."""

    x: np.ndarray
    carried: Carried
    costs: np.ndarray
    limits: np.ndarray
    is_met: np.ndarray
    pull: np.ndarray
    multipliers: np.ndarray
    strain: np.ndarray
    slope: np.ndarray
    legacy: PyTree


class _Common(NamedTuple):
    problem: CheckedProblem
    solver: Solver
    key: jax.Array
    number: Count
    steps: Count
    # Whether the values on the last minibatch will do, as they do for probing.
    is_rough: np.bool_
    # Whether constraints get the problem's tolerance, whose Jacobian takes a while to compile.
    is_tolerant: Static[bool]
    # How many lanes are measured on all of the data at once.
    at_once: Static[int]


def _round(common: _Common, launch: Launch) -> tuple[None, Landing]:
    problem, solver, layout = common.problem, common.solver, Layout.of(common.problem)
    direction = solver.method.direction
    assert isinstance(direction, Aimed)

    def start(row: Launch) -> Lane:
        params = layout.params(row.x, row.carried)
        params = Setup.of(problem, solver, params).constrained(params)
        lane = first_lane(problem, solver, params, jnp.ones(problem.objectives.count, np.int32))
        return lane._replace(direction=direction.aimed(row.x, row.aim, row.heritage))

    def finish(lane: Lane) -> Landing:
        state, carried = lane.direction, layout.carried(lane.params)
        x, costs, limits = state.best[:3]
        params = layout.params(x, carried)
        if direction.rule.is_noisy:
            judged = dataclasses.replace(problem, objectives=problem.reported or problem.objectives)
            read = functools.partial(outcome, judged)
            found = jax.lax.cond(
                common.is_rough,
                lambda: jnp.concatenate(state.best[1:3]),
                lambda: problem.on_all_data(read, params),
            )
            costs, limits = jnp.split(found, [len(costs)])
        is_met: PyTree = problem.violations(params)[1] if common.is_tolerant.value else limits <= 0
        return Landing(
            x, carried, costs, limits, is_met, state.pull, state.aim.multipliers, state.strain,
            state.slope, direction.rule.legacy(state.rule),
        )  # fmt: skip

    shared = Shared.first(problem, key_for(common.key, common.number), Static(1), common.steps)
    lanes = over_lanes(start, launch, len(launch.x))
    _, lanes = chunk_runner.advance((problem, solver, shared, common.steps, None), lanes)
    return None, over_lanes(finish, lanes, common.at_once.value)


def _first_params(
    common: tuple[CheckedProblem, jax.Array], lanes: jax.Array
) -> tuple[None, Params]:
    problem, key = common
    return None, over_lanes(lambda lane: problem.start(key, lane), lanes, len(lanes))


def first_params(problem: CheckedProblem, key: jax.Array, count: int) -> Params:
    """`count` draws of an `init` that is a function, or the one fixed start, along a lane axis."""
    if not isinstance(problem.init, Static):
        return jax.tree.map(lambda x: x[None] if is_key(x) else np.asarray(x)[None], problem.init)
    draw = compiled(_first_params, on_cpu(QUICK_COMPILING))
    return draw((problem, key), np.arange(count, dtype=np.int32))[1]


def _one_step(problem: CheckedProblem, params: Params) -> PyTree:
    layout, shared = Layout.of(problem), Shared.first(problem, jax.random.key(0), Static(1), 1)
    sample, carried = (
        problem.draw(shared.seed, shared.key, shared.cursors)[0],
        layout.carried(params),
    )
    return jax.grad(lambda x: outcome(problem, layout.params(x, carried), sample).sum())(
        layout.vector(params)
    )


class Rounds:
    """Runs launches of any number of lanes, in chunks of one size.

    Args:
      lanes: the size of most launches.
      own_bytes: what the rule holds for each lane.
      most_bytes: an upper limit on what the objectives need for each lane.
    """

    def __init__(
        self,
        problem: CheckedProblem,
        solver: Solver,
        key: jax.Array,
        resources: Resources,
        *,
        lanes: int,
        own_bytes: int,
        most_bytes: float,
        compiles_quickly: bool,
    ) -> None:
        devices, budget = resources.devices, resources.budget
        # Asking what fits means tracing the objectives again, which a small problem is spared.
        is_small = lanes * (own_bytes + most_bytes) <= budget
        chunk = at_once = lanes
        if not is_small:
            shapes = problem.shapes()
            each = budget / lanes_within(budget, _one_step, (problem,), shapes) + own_bytes
            chunk = max(1, int(budget / each)) * len(devices or [None])
            at_once = lanes_within(budget, CheckedProblem.costs, (problem,), shapes)
        chunk = min(lanes, resources.chunk_size or chunk)
        self.chunk = -(-lanes // -(-lanes // chunk))
        if devices is not None:
            self.placement: Placement = Sharded(self.chunk, devices)
        elif self.chunk * (own_bytes + most_bytes) < SMALL_ROUND_BYTES:
            self.placement = Placement(self.chunk, self.chunk, 0)
            self.placement.options += on_cpu(QUICK_COMPILING) if compiles_quickly else ()
        else:
            self.placement = Placement(self.chunk, flops=problem.profile().cost.total)
        at_once = min(self.placement.width, max(1, at_once // self.placement.pieces))
        problem, solver, key = self.placement.share((problem, solver, key))
        self.common = _Common(problem, solver, key, 0, 0, np.False_, Static(False), Static(at_once))
        self.dtype, self.count = Layout.of(problem).dtype, 0

    def __call__(
        self, launch: Launch, steps: int, is_tolerant: bool, is_rough: bool = False
    ) -> Landing:
        def narrowed(array: np.ndarray) -> np.ndarray:
            return array.astype(self.dtype, copy=False) if array.dtype.kind == "f" else array

        launch, self.count = jax.tree.map(narrowed, launch), self.count + 1
        common = self.common._replace(
            number=np.int32(self.count),
            steps=np.int32(steps),
            is_rough=np.bool_(is_rough),
            is_tolerant=Static(is_tolerant),
        )
        placement, landings = self.placement, []
        for first in range(0, len(launch.x), self.chunk):
            chunk = jax.tree.map(lambda x, first=first: x[first : first + self.chunk], launch)
            pieces = placement.call(_round, common, placement.scatter(chunk))[1]
            landings.append(placement.gather(pieces, len(chunk.x)))
        return jax.tree.map(lambda *xs: np.concatenate(xs) if len(xs) > 1 else xs[0], *landings)
