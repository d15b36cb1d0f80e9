"""One lane's descent on its merit function, as compiled code.

Each step evaluates the merit and its gradient, asks a `StepRule` where to go, and keeps the best
point seen. A penalty alone does not meet constraints exactly, so the last steps leave the
objectives aside and restore feasibility.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jax_smoo._base.types import Array, Params, Projection, PyTree
from jax_smoo._pareto.solvers.merit import Merit
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.layout import Box, Carried, Layout
from jax_smoo._problem.models.model import with_leaves
from jax_smoo._problem.objectives import Sample

# One step in this many goes to restoring feasibility.
STEPS_PER_RESTORING = 6
# Such a step heads this far inside a scaled inequality, and overshoots by this factor.
MARGIN, OVERSHOOT = 1e-6, 1.2
# Points whose scaled constraints are off by less rank by merit, plus this price on the violation.
NEARLY_FEASIBLE, VIOLATION_PRICE = 1e-4, 1e3
# Once it has met a gradient of NaN, a lane leaves the share STANDOFF of its way to a bound untaken,
# and keeps at least LEAST_STANDOFF of a step away from it.
STANDOFF, LEAST_STANDOFF = 0.01, 1e-9
# The rates of two running means: of noisy losses, and of weights that swing from step to step.
LOSS_RATE, WEIGHT_RATE = 0.05, 0.15


class LaneInput(NamedTuple):
    """A subproblem, and how to step on it."""

    x: Array
    carried: Carried
    merit: Merit
    # Whether the merit's reference point is to be replaced by the losses at the start.
    is_anchored: Array
    # The length of a first step, for each parameter. Gradients and steps are in these units.
    step_scale: Array
    # Whether the last steps restore feasibility, or stand still.
    restores: Array
    # What is added to the merit of a point that misses an inequality by a hair.
    strictness: Array
    warm_start: PyTree
    # The whole numbers that stay as they are, if the problem has any.
    is_fixed: Array | None


class Evaluation(NamedTuple):
    """What a lane finds at one point."""

    x: jax.Array
    # The merit, and how much of it may be rounding.
    value: jax.Array
    rounding: jax.Array
    gradient: jax.Array
    # What the user's projection adds to the gradient, to keep a step within the allowed set.
    correction: jax.Array | None
    multiplier_estimate: Array

    @property
    def projected_gradient(self) -> jax.Array:
        return self.gradient if self.correction is None else self.gradient + self.correction


class Clock(NamedTuple):
    step: jax.Array
    # The steps that the rule has; any later ones restore feasibility.
    steps: jax.Array

    def share_done(self, dtype: jax.typing.DTypeLike) -> jax.Array:
        return self.step.astype(dtype) / self.steps.astype(dtype)


class Move(NamedTuple):
    x: jax.Array
    multipliers: Array
    state: PyTree


class StepRule:
    """The compiled half of a `GradientSolver`. A frozen dataclass, so equal ones compile once."""

    # Whether a step sees a minibatch or fresh noise, so that its values cannot be compared.
    is_noisy = False
    # By this factor the temperature falls over a round, and the penalty parameters rise.
    sharpening = 1.0
    # Whether the step scale comes from measured curvatures.
    needs_curvature = True

    def init(self, given: LaneInput) -> PyTree:
        raise NotImplementedError

    def move(
        self, state: PyTree, here: Evaluation, given: LaneInput, clock: Clock, bounds: Box
    ) -> Move:
        raise NotImplementedError

    def trial_length(self, gradient: jax.Array) -> jax.Array | float:
        """What to multiply a gradient by for a step of a fitting length."""
        return 1.0

    def warm_start(self, state: PyTree) -> PyTree:
        """What a lane of the next round may start with."""
        return None


class Candidate(NamedTuple):
    """Points are ranked by their largest scaled violation first, and then by their merit."""

    x: Array
    losses: Array
    constraint_values: Array
    violation: jax.Array
    value: jax.Array

    def beats(self, other: "Candidate") -> jax.Array:
        is_tie = self.violation == other.violation
        return jnp.where(is_tie, self.value < other.value, self.violation < other.violation)


class DescentState(NamedTuple):
    # With the present point, model state, reference point and multipliers.
    now: LaneInput
    best: Candidate
    # Running means: of the scalarisation's derivative, and of the losses if they are noisy.
    weights: Array
    mean_losses: Array | None
    # The scaled constraint values before feasibility was restored.
    unrestored: Array
    first_gradient: Array
    has_met_nan: jax.Array
    rule: PyTree


@dataclasses.dataclass(frozen=True)
class Descent:
    problem: CheckedProblem
    rule: StepRule
    projection: Projection | None

    @functools.cached_property
    def layout(self) -> Layout:
        return Layout.of(self.problem)

    def start(self, given: LaneInput) -> DescentState:
        """The first step overwrites the best point and the means, which need only their types."""
        x, merit, worst = given.x, given.merit, jnp.full((), np.inf, given.x.dtype)
        return DescentState(
            now=given._replace(x=self._allowed(x, given.carried), warm_start=None),
            best=Candidate(x, merit.reference, merit.multipliers, worst, worst),
            weights=merit.reference,
            mean_losses=merit.reference if self.rule.is_noisy else None,
            unrestored=merit.multipliers,
            first_gradient=x,
            has_met_nan=jnp.bool_(False),
            rule=self.rule.init(given),
        )

    def step(
        self, sample: Sample, number: jax.Array, steps: jax.Array, state: DescentState
    ) -> DescentState:
        problem, rule, layout, now = self.problem, self.rule, self.layout, state.now
        is_equality, is_first = problem.is_equality, number == 0
        is_constrained, x = bool(len(is_equality)), layout.rounded(now.x)
        clock = Clock(number, steps - steps // STEPS_PER_RESTORING if is_constrained else steps)
        is_restoring = number >= clock.steps if is_constrained else False

        # The forward pass through the user's functions, and the merit.
        values, pull_back = self.vjp(
            lambda x: self.outputs(layout.params(x, now.carried), sample), x
        )
        losses, constraint_values = jnp.split(values, [problem.objectives.count])
        smoothed = (
            _mean(state.mean_losses, losses, is_first, LOSS_RATE) if rule.is_noisy else losses
        )
        reference = jnp.where(is_first & now.is_anchored, losses, now.merit.reference)
        merit = now.merit._replace(reference=reference)
        scaled = constraint_values / merit.constraint_scale
        sharpness = rule.sharpening ** clock.share_done(x.dtype)
        value, weights = merit.scalarisation(smoothed, sharpness)
        penalty, estimate = merit.penalty(scaled, is_equality, sharpness)

        # One backward pass: of the merit, or when restoring, of half the squared residuals.
        beyond = jnp.where(scaled > 0, OVERSHOOT * scaled + MARGIN, 0)
        residuals = jnp.where(is_equality, scaled, beyond)
        cotangents = (
            jnp.where(is_restoring, 0, weights) / merit.scale,
            jnp.where(is_restoring, residuals, estimate) / merit.constraint_scale,
        )
        gradient = pull_back(jnp.concatenate(cotangents))[0] * now.step_scale
        if now.is_fixed is not None:
            gradient = jnp.where(now.is_fixed, 0, gradient)
        rounding = 2 * jnp.finfo(x.dtype).eps * (jnp.abs(losses) * weights / merit.scale).sum()
        correction = self._correction(now._replace(x=x), gradient)
        here = Evaluation(x, value + penalty, rounding, gradient, correction, estimate)

        # The next point.
        bounds, has_met_nan = layout.bounds(problem), state.has_met_nan
        goal, multipliers, rule_state = rule.move(state.rule, here, now, clock, bounds)
        if is_constrained:
            restored = _restoring_step(here, residuals, now.step_scale, bounds)
            goal = jnp.where(is_restoring, jnp.where(now.restores, restored, x), goal)
            merit = merit._replace(
                multipliers=jnp.where(is_restoring, merit.multipliers, multipliers)
            )
        if problem.bounds is not None:
            has_met_nan |= jnp.isnan(gradient).any()
            goal = jnp.where(has_met_nan, _off_the_bounds(goal, x, now.step_scale, bounds), goal)
        if self.projection is not None:
            # Projecting from afar leaves rounding errors, which the second projection removes.
            goal = self._allowed(goal, now.carried)
        # Steps add up in `now.x`, of which half-precision parameters are only a rounded copy.
        moved = self._allowed(now.x + (goal - x), now.carried)
        if now.is_fixed is not None:
            moved = jnp.where(now.is_fixed, now.x, moved)

        # Values at different temperatures cannot be compared, nor can noisy ones.
        is_annealed = rule.sharpening > 1
        value = merit.unsmoothed(losses) if is_annealed else value
        candidate = Candidate(x, losses, constraint_values, *_rank(value, scaled, is_equality, now))
        is_better = is_first | rule.is_noisy | candidate.beats(state.best)
        # Under annealing or noise the weights swing, and only their mean is the front's normal.
        rate = WEIGHT_RATE if is_annealed or rule.is_noisy else is_better.astype(x.dtype)
        return DescentState(
            now=now._replace(
                x=moved, carried=self._model_state(x, now.carried, sample), merit=merit
            ),
            best=optax.tree.where(is_better, candidate, state.best),
            weights=_mean(state.weights, weights, is_first, rate),
            mean_losses=smoothed if rule.is_noisy else None,
            unrestored=jnp.where(is_restoring, state.unrestored, scaled),
            first_gradient=jnp.where(is_first, gradient, state.first_gradient),
            has_met_nan=has_met_nan,
            rule=rule_state,
        )

    def outputs(self, params: Params, sample: Sample) -> jax.Array:
        """The losses, and then the constraint values."""
        parts = self.problem.losses_and_constraints(params, sample)
        return jnp.concatenate([part.astype(self.layout.dtype) for part in parts])

    def vjp(
        self, function: Callable[[Array], jax.Array], x: Array
    ) -> tuple[jax.Array, Callable[[jax.Array], tuple[jax.Array]]]:
        """`jax.vjp`, through the whole Jacobian where only forward mode will do."""
        if self.problem.is_reversible():
            return jax.vjp(function, x)
        jacobian, values = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)
        return values, lambda cotangent: ((cotangent[:, None] * jacobian).sum(axis=0),)

    def _allowed(self, x: Array, carried: Carried) -> jax.Array:
        """After the user's projection, and within the bounds."""
        if self.projection is not None:
            wide = self.layout.widened()
            x = wide.vector(
                self.problem.apply(self.projection, wide.params(x, carried), "projection")
            )
        if self.problem.bounds is not None:
            x = jnp.clip(x, *self.layout.bounds(self.problem))
        return jnp.asarray(x)

    def _correction(self, now: LaneInput, gradient: jax.Array) -> jax.Array | None:
        """Found by a trial step, which is unscaled, as a projection is Euclidean."""
        if self.projection is None:
            return None
        size = self.rule.trial_length(gradient) * now.step_scale.min() ** 2 / now.step_scale
        beyond = now.x - size * gradient
        return (beyond - self._allowed(beyond, now.carried)) / size

    def _model_state(self, x: jax.Array, carried: Carried, sample: Sample) -> Carried:
        """After this step's forward pass."""
        if (updates := self.problem.updates) is None:
            return carried
        params = self.layout.params(x, carried)
        changes = updates.of_all(params, sample, jnp.ones(updates.count, bool))
        return self.layout.carried(with_leaves(params, changes))


def _mean(
    old: Array | None, new: jax.Array, is_first: jax.Array, rate: jax.Array | float
) -> jax.Array:
    """A running mean of the values that were finite."""
    assert old is not None
    return jnp.where(is_first, new, jnp.where(jnp.isfinite(new), old + rate * (new - old), old))


def _rank(
    value: jax.Array, scaled: jax.Array, is_equality: np.ndarray, given: LaneInput
) -> tuple[jax.Array, jax.Array]:
    """The violation and the value that a `Candidate` is ranked by."""
    worst = jnp.where(is_equality, jnp.abs(scaled), scaled).max(initial=0)
    is_outside = (~is_equality & (scaled > 0)).any()
    value += VIOLATION_PRICE * worst + jnp.where(is_outside, given.strictness, 0)
    violation = jnp.maximum(worst - NEARLY_FEASIBLE, 0)
    return jnp.where(jnp.isfinite(value + violation), violation, np.inf), value


def _restoring_step(
    here: Evaluation, residuals: jax.Array, step_scale: Array, bounds: Box
) -> jax.Array:
    """Polyak's step on the residuals' norm, which is Newton's for a single constraint."""
    gradient = here.projected_gradient
    is_free = jnp.where(gradient > 0, here.x > bounds[0], here.x < bounds[1])
    gradient = jnp.where(is_free, gradient, 0)
    step = gradient * ((residuals**2).sum() / (gradient**2).sum())
    return here.x - step_scale * jnp.where(jnp.isfinite(step), step, 0)


def _off_the_bounds(goal: jax.Array, x: Array, step_scale: Array, bounds: Box) -> jax.Array:
    """On a bound one infinite derivative, as of a square root, can turn the others to NaN."""
    least = LEAST_STANDOFF * step_scale + 2 * jnp.finfo(x.dtype).eps * jnp.abs(x)
    low, high = ((1 - STANDOFF) * side + STANDOFF * x for side in bounds)
    return jnp.clip(goal, low + least, high - least)
