"""Algorithm 1, for one lane or for many in step, and its variants."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jax_smoo._algorithm import tiles
from jax_smoo._algorithm.lane import begin_iteration, take_step
from jax_smoo._algorithm.parts import Setup, Solver, Step
from jax_smoo._algorithm.state import Carry, Lane, Shared
from jax_smoo._base import checks
from jax_smoo._base.shuffling import is_tied_to_batch
from jax_smoo._base.trees import lane_shapes, take
from jax_smoo._base.types import Count, Params, Tree
from jax_smoo._compiling.cache import default_platform
from jax_smoo._problem.blocks import Group, Partition
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.models.model import with_leaves
from jax_smoo._problem.objectives import Sample
from jax_smoo._problem.orders import Position, block_at


class Algorithm1:
    """The control flow is common to all lanes, and only the arithmetic is mapped over them.

    Mapping a branch whose index differs by lane would run every branch, and copy the minibatch
    to every lane.
    """

    outer_loop, jacobi = "blocks", False

    def run(self, carry: Carry, iterations: Count) -> Carry:
        """For t = 0, ..., T - 1."""

        def outer_iteration(_: Count, carry: Carry) -> Carry:
            lanes, shared = self.visit_blocks(self.begin(carry), 0, carry[1].period)
            return lanes, shared._replace(iteration=shared.iteration + 1)

        return lax.fori_loop(0, iterations, outer_iteration, carry)

    def visit_blocks(self, carry: Carry, first_step: Count, steps: Count) -> Carry:
        """For i = 1, ..., s: the block whose turn it is."""
        partition, order = self.setup.partition, self.setup.solver.method.block_order

        def visit(turn: Count, carry: Carry) -> Carry:
            _, shared = carry
            at = Position(shared.iteration, jnp.int32(turn), jnp.int32(first_step))
            block = block_at(order, partition.size, shared.seed, at)
            # Branching here, outside the innermost loop, gives each block its own backward pass.
            cycle = functools.partial(self.cycle, block, at, steps)
            return partition.for_bundle(block, cycle, carry)

        return repeat(partition.size, visit, carry)

    def cycle(
        self, block: Count, at: Position, steps: Count, bundle: Partition, carry: Carry
    ) -> Carry:
        """For j = 1, ..., p: a step of that block on a fresh minibatch."""

        def step(j: Count, carry: Carry) -> Carry:
            lanes, shared = carry
            sample, shared = self.draw(shared)
            here = Step(shared, sample, at._replace(step=at.step + jnp.int32(j)))
            return self.take_steps(here, bundle, block, lanes), shared

        return repeat(steps, step, carry)

    def __init__(self, setup: Setup, lanes: Lane) -> None:
        self.setup, self.is_mapped = setup, lanes.counts.ndim == 2
        # Whether the lanes are on the same objective in every step.
        self.is_in_unison = self.is_mapped and setup.solver.frequencies is not None
        self.tiling = _tiling(setup, lanes) if self.is_mapped else None

    def begin(self, carry: Carry) -> Carry:
        (lanes, shared), samples = carry, []
        for _ in range(self.setup.solver.method.weighting.draws):
            sample, shared = self.draw(shared)
            samples.append(sample)
        if samples and self.tiling == tiles.Tiling(1):
            return lax.map(lambda x: begin_iteration(self.setup, shared, samples, x), lanes), shared
        return self.each(begin_iteration, shared, samples)(lanes), shared

    def take_steps(self, step: Step, bundle: Partition, block: Count, lanes: Lane) -> Lane:
        if self.tiling is None and not self.is_in_unison:
            return self.each(take_step, step, bundle, block)(lanes)
        setup = dataclasses.replace(self.setup, width=1)

        def on(objective: jax.Array | None, lane: Lane) -> Lane:
            return take_step(setup, step._replace(objective=objective), bundle, block, lane)

        if self.tiling is None:
            # One branch serves all lanes, so the other objectives are not computed at all.
            k = setup.solver.method.direction.objective(setup, step, take(lanes, 0))
            return jax.vmap(functools.partial(on, k))(lanes)
        if not self.tiling.is_sorted:
            return lax.map(functools.partial(on, None), lanes)
        due = self.each(setup.solver.method.direction.objective, step)(lanes)
        return tiles.by_objective(on, due, setup.problem.objectives.count, self.tiling.width, lanes)

    def each(self, rule: Callable[..., Tree], *common: object) -> Callable[..., Tree]:
        rule = functools.partial(rule, self.setup, *common)
        return jax.vmap(rule) if self.is_mapped else rule

    def draw(self, shared: Shared) -> tuple[Sample, Shared]:
        sample, key, cursors = self.setup.problem.draw(
            shared.seed, shared.key, shared.cursors, self.is_mapped and self.tiling is None
        )
        return sample, shared._replace(key=key, cursors=cursors)


def _tiling(setup: Setup, lanes: Lane) -> tiles.Tiling | None:
    """None for all lanes at once."""
    if any(map(is_tied_to_batch, jax.tree.leaves(lanes))):
        return tiles.Tiling(1)
    may_differ = setup.solver.method.direction.alternates and setup.solver.frequencies is None
    count, width = setup.problem.objectives.count if may_differ else 1, len(lanes.counts)
    tiling = tiles.tiling_for(setup.problem.profile(), count, width, default_platform())
    return None if tiling.width == width else tiling


def _one_lane(lanes: Lane) -> Params:
    return lane_shapes(lanes.params) if lanes.counts.ndim == 2 else lanes.params


def repeat(count: Count, body: Callable[[Count, Carry], Carry], carry: Carry) -> Carry:
    if isinstance(count, int) and count == 1:
        return body(0, carry)
    return lax.fori_loop(0, count, body, carry)


def advance(
    problem: CheckedProblem,
    solver: Solver,
    lanes: Lane,
    shared: Shared,
    iterations: Count,
) -> Carry:
    """A stretch of outer iterations. `lanes` is one lane, or many along a leading axis."""
    width = len(lanes.counts) if lanes.counts.ndim == 2 else 1
    loop = solver.method.loop(Setup.of(problem, solver, _one_lane(lanes), width), lanes)
    return loop.run((lanes, shared), iterations)


class Inverted(Algorithm1):
    """Each objective of the cycle takes one step on every block."""

    outer_loop = "objectives"

    def visit_blocks(self, carry: Carry, first_step: Count, steps: Count) -> Carry:
        visit = super().visit_blocks
        return repeat(steps, lambda j, carry: visit(carry, j, 1), carry)

    def cycle(
        self, block: Count, at: Position, steps: Count, bundle: Partition, carry: Carry
    ) -> Carry:
        # One order of the objectives serves all blocks.
        return super().cycle(block, at._replace(turn=jnp.int32(0)), steps, bundle, carry)


class Jacobi(Algorithm1):
    """Every block starts from the same point, not from the blocks moved before it."""

    jacobi = True

    def visit_blocks(self, carry: Carry, first_step: Count, steps: Count) -> Carry:
        self.origin = carry[0].params
        lanes, shared = super().visit_blocks(carry, first_step, steps)
        return self.each(_reconciled)(lanes), shared

    def cycle(
        self, block: Count, at: Position, steps: Count, bundle: Partition, carry: Carry
    ) -> Carry:
        lanes, shared = carry
        origin = with_leaves(self.origin, self.setup.problem.model.state(lanes.params))
        start = lanes._replace(params=origin), shared
        moved, shared = super().cycle(block, at, steps, bundle, start)
        return self.each(_merged, bundle, block)(moved, lanes.params), shared


class InvertedJacobi(Inverted, Jacobi):
    pass


def _merged(setup: Setup, bundle: Partition, block: Count, moved: Lane, params: Params) -> Lane:
    """Of all that a cycle did, only its own block and the model's state count."""

    def merge(group: Group, params: Params) -> Params:
        return group.put(params, block, group.take(moved.params, block))

    params = with_leaves(params, setup.problem.model.state(moved.params))
    return moved._replace(params=bundle.for_group(block, merge, params))


def _reconciled(setup: Setup, lane: Lane) -> Lane:
    """Blocks that are feasible one at a time need not be so together."""
    return lane._replace(params=setup.constrained(lane.params))


def loop_for(outer_loop: str, jacobi: bool) -> type[Algorithm1]:
    loops = {"blocks": (Algorithm1, Jacobi), "objectives": (Inverted, InvertedJacobi)}
    return loops[checks.one_of("outer_loop", outer_loop, loops)][checks.flag("jacobi", jacobi)]
