"""The part of the loop that reads a lane's merit, asks a rule for a step, and keeps the best."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_smoo._algorithm.assembly import assemble
from jax_smoo._algorithm.parts import Descent, Direction, Setup, Solver, Step
from jax_smoo._algorithm.state import Lane
from jax_smoo._base.types import Array, Params, Projection, PyTree
from jax_smoo._pareto.solvers.merit import Aim, Clock, Reading, Rule
from jax_smoo._pareto.solvers.quasi_newton import choose
from jax_smoo._problem.blocks import Block, Labels
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.layout import Bounds, Layout, carried_mask
from jax_smoo._problem.objectives import Sample

# One step in this many goes to meeting the constraints exactly, which a penalty does not.
RESTORING = 6
# Such a step aims this far inside a scaled inequality, and overshoots by this factor.
MARGIN, OVERSHOOT = 1e-6, 1.2
# Points whose scaled constraints are off by less rank by merit, plus this price on the excess.
NEAR_MISS, EXCESS_PRICE = 1e-4, 1e3
# The share of its way to a bound that a lane leaves untaken, once it has met a slope of NaN.
STANDOFF = 0.01


class Point(NamedTuple):
    x: Array
    costs: Array
    limits: Array
    # Points are ranked by their largest scaled violation first, and then by their merit.
    violation: jax.Array
    merit: jax.Array

    def beats(self, other: "Point") -> jax.Array:
        is_tie = self.violation == other.violation
        return jnp.where(is_tie, self.merit < other.merit, self.violation < other.violation)


class Progress(NamedTuple):
    """`lane.direction`."""

    aim: Aim
    best: Point
    # Recent means: of the merit's slope along each z, and of the costs.
    pull: Array
    level: Array | None
    # The scaled constraints when the rule took its last step, and the slope at the start.
    strain: Array
    slope: Array | None
    is_wary: jax.Array
    rule: PyTree


def outcome(problem: CheckedProblem, params: Params, sample: Sample) -> jax.Array:
    """The costs, and then the constraints."""
    parts = [problem.objectives.values(params, sample)]
    if problem.constraints is not None:
        parts.append(problem.constraints.values(params, sample))
    return jnp.concatenate([part.astype(Layout.of(problem).dtype) for part in parts])


def _equalities(problem: CheckedProblem) -> np.ndarray:
    return np.zeros(0, bool) if problem.constraints is None else problem.constraints.is_equality


@dataclasses.dataclass(frozen=True)
class Aimed(Direction):
    """Its gradient is the whole step, for a step size of 1."""

    rule: Rule

    def aimed(self, x: Array, aim: Aim, heritage: PyTree) -> Progress:
        """The state to start a round with."""
        worst, rule = jnp.full((), np.inf, x.dtype), self.rule
        return Progress(
            aim=aim,
            best=Point(x, aim.target, aim.sizes, worst, worst),
            pull=aim.slant,
            level=aim.target if rule.is_noisy else None,
            strain=aim.sizes,
            slope=x if rule.needs_probe else None,
            is_wary=jnp.bool_(False),
            rule=rule.init(jnp.asarray(x), aim, heritage),
        )

    def descent(self, setup: Setup, step: Step, block: Block, lane: Lane) -> Descent:
        problem, rule, layout = setup.problem, self.rule, Layout.of(setup.problem)
        state, x, carried = lane.direction, layout.vector(lane.params), layout.carried(lane.params)
        is_equality, is_first = _equalities(problem), step.shared.iteration == 0
        spare = step.shared.horizon // RESTORING if len(is_equality) else 0
        clock = Clock(step.shared.iteration, step.shared.horizon - spare)
        is_over = clock.step >= clock.steps if len(is_equality) else False

        found, pull_back = jax.vjp(
            lambda x: outcome(problem, layout.params(x, carried), step.sample), x
        )
        costs, limits = jnp.split(found, [problem.objectives.count])
        level = _mean(state.level, costs, is_first, 0.05) if rule.is_noisy else costs
        aim = state.aim
        aim = aim._replace(target=jnp.where(is_first & aim.is_anchored, costs, aim.target))
        scaled, sharpness = limits / aim.sizes, rule.sharpening ** clock.done(x.dtype)
        merit, pull = aim.merit(level, sharpness)
        penalty, force = aim.penalty(scaled, is_equality, sharpness)
        beyond = jnp.where(scaled > 0, OVERSHOOT * scaled + MARGIN, 0)
        residual = jnp.where(is_equality, scaled, beyond)
        weights = (
            jnp.where(is_over, 0, pull) / aim.span,
            jnp.where(is_over, residual, force) / aim.sizes,
        )
        slope = aim.unit * pull_back(jnp.concatenate(weights))[0]
        rounding = 2 * jnp.finfo(x.dtype).eps * (jnp.abs(costs) * pull / aim.span).sum()
        blocked = _blocked(setup, lane.params, aim.unit, slope, rule.gradient_step(slope))
        here = Reading(x, merit + penalty, rounding, slope, blocked, force)

        bounds, is_wary = layout.bounds(problem), state.is_wary
        goal, multipliers, own = rule.move(state.rule, here, aim, clock, bounds)
        if len(is_equality):
            restored = jnp.where(aim.restores, _restored(here, residual, aim.unit, bounds), x)
            goal = jnp.where(is_over, restored, goal)
        if problem.bounds is not None:
            is_wary |= jnp.isnan(slope).any()
            goal = jnp.where(is_wary, _inside(goal, x, aim.unit, bounds), goal)
        if blocked is not None:
            # Projecting from afar leaves rounding errors, which the loop's own projection removes.
            goal = _projected(setup, goal, lane.params)

        is_sharp = rule.sharpening > 1
        point = _ranked(
            x, costs, limits, aim.hard_merit(costs) if is_sharp else merit, aim, is_equality
        )
        is_better = is_first | rule.is_noisy | point.beats(state.best)
        # The slope of a sharp or noisy merit swings, and only its mean is the front's normal.
        rate = 0.15 if is_sharp or rule.is_noisy else is_better.astype(x.dtype)
        state = Progress(
            aim=aim._replace(multipliers=jnp.where(is_over, aim.multipliers, multipliers)),
            best=choose(is_better, point, state.best),
            pull=_mean(state.pull, pull, is_first, rate),
            level=level if rule.is_noisy else None,
            strain=jnp.where(is_over, state.strain, scaled),
            slope=jnp.where(is_first, slope, state.slope) if rule.needs_probe else None,
            is_wary=is_wary,
            rule=own,
        )
        return Descent(block.take(layout.as_gradient(x - goal, lane.params)), state=state)


def _mean(
    old: jax.Array, new: jax.Array, is_first: jax.Array, rate: jax.Array | float
) -> jax.Array:
    """Of the recent values that were finite."""
    return jnp.where(is_first, new, jnp.where(jnp.isfinite(new), old + rate * (new - old), old))


def _ranked(
    x: jax.Array,
    costs: jax.Array,
    limits: jax.Array,
    merit: jax.Array,
    aim: Aim,
    is_equality: np.ndarray,
) -> Point:
    scaled = limits / aim.sizes
    excess = jnp.where(is_equality, jnp.abs(scaled), scaled).max(initial=0)
    is_outside = (~is_equality & (scaled > 0)).any()
    merit += EXCESS_PRICE * excess + jnp.where(is_outside, aim.strictness, 0)
    violation = jnp.maximum(excess - NEAR_MISS, 0)
    violation = jnp.where(jnp.isfinite(merit + violation), violation, np.inf)
    return Point(x, costs, limits, violation, merit)


def _projected(setup: Setup, x: jax.Array, like: Params) -> jax.Array:
    layout = Layout.of(setup.problem)
    return layout.vector(setup.constrained(layout.params(x, layout.carried(like))))


def _blocked(
    setup: Setup, params: Params, unit: Array, slope: jax.Array, length: jax.Array | float
) -> jax.Array | None:
    """What a projection takes from the slope. The trial step is unscaled, as projections are."""
    if setup.solver.method.projection is None:
        return None
    size = length * unit.min() ** 2 / unit
    beyond = Layout.of(setup.problem).vector(params) - size * slope
    return (beyond - _projected(setup, beyond, params)) / size


def _restored(here: Reading, residual: jax.Array, unit: Array, bounds: Bounds) -> jax.Array:
    """Polyak's step on the squared residuals, which is Newton's for a single constraint."""
    slope = here.slope if here.blocked is None else here.slope + here.blocked
    slope = jnp.where(jnp.where(slope > 0, here.x > bounds[0], here.x < bounds[1]), slope, 0)
    step = slope * ((residual**2).sum() / (slope**2).sum())
    return here.x - unit * jnp.where(jnp.isfinite(step), step, 0)


def _inside(goal: jax.Array, x: jax.Array, unit: Array, bounds: Bounds) -> jax.Array:
    """Off the bounds, where one infinite slope, as of a square root, turns the others to NaN."""
    least = 1e-9 * unit + 2 * jnp.finfo(x.dtype).eps * jnp.abs(x)
    low, high = ((1 - STANDOFF) * side + STANDOFF * x for side in bounds)
    return jnp.clip(goal, low + least, high - least)


def aimed_solver(rule: Rule, projection: Projection | None) -> Solver:
    return assemble("pareto", 1.0, Aimed(rule), Labels.of(carried_mask, is_mask=True), projection)
