"""Algorithm 1, for one lane or for many in step, and its variants. One loop serves all devices.

`schedule.py` lists the steps of the paper's three loops. Here they are taken, a segment at a time.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jax_smoo._algorithm import tiles
from jax_smoo._algorithm.lane import begin_iteration, take_step
from jax_smoo._algorithm.parts import Setup, Solver, Step
from jax_smoo._algorithm.schedule import Bookmark, Schedule, Turn
from jax_smoo._algorithm.state import Carry, Lane, Shared
from jax_smoo._base import checks
from jax_smoo._base.counting import ceil_div
from jax_smoo._base.shuffling import is_tied_to_batch
from jax_smoo._base.tracing import exact_products
from jax_smoo._base.trees import lane_shapes
from jax_smoo._base.types import Count, Params, Tree
from jax_smoo._compiling.cache import default_platform
from jax_smoo._compiling.pacing import Pace
from jax_smoo._optax.needs import needs_of
from jax_smoo._problem.blocks import Group, Partition
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.draws import Draw, Drawer, Source
from jax_smoo._problem.models.model import with_leaves
from jax_smoo._problem.objectives import Sample


class Moving(NamedTuple):
    """What the steps change."""

    lanes: Lane
    # For `Jacobi`: where every block starts from, and the blocks that have moved since.
    origin: Params = None
    merged: Params = None


class _Progress(NamedTuple):
    """What one segment hands to the next."""

    moving: Moving
    source: Source
    bookmark: Bookmark


class Algorithm1:
    """The paper's loop, for one lane or for many along a leading axis.

    The control flow is common to all lanes, and only the arithmetic is mapped over them. Mapping a
    branch whose index differs by lane would run every branch, and copy the minibatch to every lane.
    """

    outer_loop = "blocks"
    jacobi = False

    def __init__(self, setup: Setup, lanes: Lane) -> None:
        self.setup = setup
        self.is_mapped = lanes.counts.ndim == 2
        self.tiling = _tiling(setup, lanes) if self.is_mapped else None

    def run(self, carry: Carry, iterations: Count) -> Carry:
        """For t = 0, ..., T - 1."""
        if not self.setup.solver.method.weighting.draws:
            return self.in_segments(carry, iterations)

        # Such a weighting reads the objectives before each iteration, so no segment spans two.
        def iteration(_: jax.Array, carry: Carry) -> Carry:
            steered = self.steer(carry)
            return self.in_segments(steered, 1)

        return lax.fori_loop(0, iterations, iteration, carry)

    def in_segments(self, carry: Carry, iterations: Count) -> Carry:
        """Runs so many outer iterations: it schedules a segment, takes it, and so on."""
        lanes, shared = carry
        setup = self.setup
        schedule = Schedule(setup, shared, is_inverted=self.outer_loop == "objectives")
        steps = iterations * schedule.steps_per_iteration
        drawer = Drawer.of(setup.problem, setup.pace, setup.width, steps, self.shares_batches)
        is_fixed = isinstance(steps, int)
        may_idle = not (is_fixed and steps % drawer.length == 0)
        stop = shared.iteration + iterations

        def step(moving: Moving, due: tuple[Turn, Draw]) -> Moving:
            turn, draw = due
            return self.step(schedule, turn, drawer.sample(draw), moving)

        def segment(now: _Progress) -> _Progress:
            live = schedule.steps_until(stop, now.bookmark, drawer.length)
            turns = schedule.turns(now.bookmark, drawer.length, now.moving.lanes)
            draws, source = drawer.ahead(shared.seed, now.source, live)
            moving = setup.pace.scan(step, now.moving, (turns, draws), live if may_idle else None)
            bookmark = schedule.advanced(now.bookmark, live)
            return _Progress(moving, source, bookmark)

        lanes = lanes._replace(shares=lanes.weights(float))
        source = Source(shared.key, shared.cursors)
        bookmark = Bookmark(shared.iteration, step=jnp.int32(0))
        now = _Progress(self.moving(lanes), source, bookmark)
        if is_fixed:
            # Reverse-mode differentiation needs a loop of a known length.
            segments = ceil_div(steps, drawer.length)
            now = lax.fori_loop(0, segments, lambda _, x: segment(x), now)
        else:
            now = lax.while_loop(lambda x: x.bookmark.iteration < stop, segment, now)

        shared = shared._replace(iteration=now.bookmark.iteration, **now.source._asdict())
        lanes = now.moving.lanes._replace(shares=None)
        return lanes, shared

    @property
    def shares_batches(self) -> bool:
        """Whether many lanes read a minibatch at once."""
        return self.is_mapped and self.tiling is None

    def moving(self, lanes: Lane) -> Moving:
        return Moving(lanes)

    def step(self, schedule: Schedule, turn: Turn, sample: Sample, moving: Moving) -> Moving:
        """One block moves in every lane, along a gradient on one minibatch."""
        setup = self.setup
        lanes = moving.lanes
        shared = schedule.shared._replace(iteration=turn.at.iteration)
        if not setup.solver.method.weighting.draws:
            begin = self.each(begin_iteration, shared, ())
            is_first = schedule.has_one_step or turn.opens_iteration
            lanes = setup.pace.when(is_first, begin, lanes)

        objectives = turn.objectives
        if objectives is None and turn.place is not None:
            objectives = schedule.objectives(lanes.counts, turn.place)

        here = Step(shared, sample, turn.at, objectives)
        move = functools.partial(self.take_steps, here, turn.block)
        lanes = setup.for_bundle(turn.block, move, lanes)
        return moving._replace(lanes=lanes)

    def take_steps(self, step: Step, block: Count, bundle: Partition, lanes: Lane) -> Lane:
        """Moves `block` in every lane. `step.objective` is one for all lanes, or one for each."""
        setup = self.setup
        due = step.objective
        is_own = due is not None and due.ndim == 1
        is_common = due is not None and not is_own
        if self.tiling is not None or is_common:
            # One branch then serves the lanes at hand, and no other objective is computed.
            setup = dataclasses.replace(setup, width=1)

        def on(objective: jax.Array | None, lane: Lane) -> Lane:
            return take_step(setup, step._replace(objective=objective), bundle, block, lane)

        if not self.is_mapped:
            return on(due, lanes)
        if self.tiling is None:
            return jax.vmap(on, in_axes=(0 if is_own else None, 0))(due, lanes)
        if not is_own:
            return lax.map(functools.partial(on, due), lanes)
        assert due is not None
        if not self.tiling.is_sorted:
            return lax.map(lambda pair: on(*pair), (due, lanes))
        count = setup.problem.objectives.count
        return tiles.by_objective(on, due, count, self.tiling.width, lanes)

    def steer(self, carry: Carry) -> Carry:
        """Begins an iteration for a weighting that has minibatches of its own."""
        lanes, shared = carry
        samples: list[Sample] = []
        for _ in range(self.setup.solver.method.weighting.draws):
            sample, key, cursors = self.setup.problem.draw(
                shared.seed, shared.key, shared.cursors, self.shares_batches
            )
            samples.append(sample)
            shared = shared._replace(key=key, cursors=cursors)

        if self.tiling == tiles.Tiling(1):
            lanes = lax.map(lambda lane: begin_iteration(self.setup, shared, samples, lane), lanes)
        else:
            lanes = self.each(begin_iteration, shared, samples)(lanes)
        return lanes, shared

    def each(self, rule: Callable[..., Tree], *common: object) -> Callable[..., Tree]:
        """Returns a function that calls `rule(setup, *common, lane)` for each lane."""
        rule = functools.partial(rule, self.setup, *common)
        return jax.vmap(rule) if self.is_mapped else rule


def _tiling(setup: Setup, lanes: Lane) -> tiles.Tiling | None:
    """Returns how many lanes take a step together, or None if all do."""
    if any(map(is_tied_to_batch, jax.tree.leaves(lanes))):
        return tiles.Tiling(1)
    may_differ = setup.solver.method.direction.alternates and setup.solver.frequencies is None
    count = setup.problem.objectives.count if may_differ else 1
    width = len(lanes.counts)
    tiling = tiles.tiling_for(setup.problem.profile(), count, width, default_platform())
    return None if tiling.width == width else tiling


def advance(
    problem: CheckedProblem,
    solver: Solver,
    lanes: Lane,
    shared: Shared,
    iterations: Count,
    may_be_mapped: bool = False,
) -> Carry:
    """Runs a stretch of outer iterations. `lanes` is one lane, or many along a leading axis.

    `may_be_mapped` says that the user's own `vmap` may give each run a cycle of another length.
    """
    is_mapped = lanes.counts.ndim == 2
    width = len(lanes.counts) if is_mapped else 1
    shapes = lane_shapes(lanes.params) if is_mapped else lanes.params

    setup = Setup.of(problem, solver, shapes)
    pace = Pace(may_be_mapped=may_be_mapped)
    branches = pace.is_worth_a_branch(problem.profile().cost, width)
    needs = needs_of(solver.optimizer, setup.whole(shapes))
    setup = dataclasses.replace(setup, width=width, pace=pace, branches=branches, needs=needs)

    loop = solver.method.loop(setup, lanes)
    with exact_products(needs.search):
        return loop.run((lanes, shared), iterations)


class Inverted(Algorithm1):
    """Each objective of the cycle takes one step on every block."""

    outer_loop = "objectives"


class Jacobi(Algorithm1):
    """Every block starts from the same point, not from the blocks moved before it."""

    jacobi = True

    def moving(self, lanes: Lane) -> Moving:
        return Moving(lanes, origin=lanes.params, merged=lanes.params)

    def step(self, schedule: Schedule, turn: Turn, sample: Sample, moving: Moving) -> Moving:
        moving = super().step(schedule, turn, sample, moving)
        when = self.setup.pace.when
        moving = when(turn.closes_block, self.each(_set_aside, turn.block), moving)
        return when(turn.closes_pass, self.each(_reconciled), moving)


class InvertedJacobi(Inverted, Jacobi):
    pass


def _set_aside(setup: Setup, block: Count, moving: Moving) -> Moving:
    """Keeps the block that has moved, and takes the lane back to the origin.

    Of all that a cycle did, only its own block and the model's state count.
    """
    lane, origin, merged = moving
    state = setup.problem.model.state(lane.params)

    def merge(group: Group, merged: Params) -> Params:
        return group.put(merged, block, group.take(lane.params, block))

    merged = with_leaves(merged, state)
    merged = setup.for_group(setup.partition, block, merge, merged)
    lane = lane._replace(params=with_leaves(origin, state))
    return Moving(lane, origin, merged)


def _reconciled(setup: Setup, moving: Moving) -> Moving:
    """Moves the lane to the blocks that were set aside, and makes that the new origin."""
    # Blocks that are feasible one at a time need not be so together.
    params = setup.constrained(moving.merged)
    return Moving(moving.lanes._replace(params=params), origin=params, merged=params)


def loop_for(outer_loop: str, jacobi: bool) -> type[Algorithm1]:
    loops = {"blocks": (Algorithm1, Jacobi), "objectives": (Inverted, InvertedJacobi)}
    in_turn, from_one_point = loops[checks.one_of("outer_loop", outer_loop, loops)]
    return from_one_point if checks.flag("jacobi", jacobi) else in_turn
