"""One lane's descent on its merit function, as compiled code.

Each step evaluates the merit and its gradient, asks a `StepRule` where to go, and keeps the best
point seen. A penalty alone does not meet constraints exactly, so the last steps leave the
objectives aside and restore feasibility.

Shapes are those of one lane, with n parameters, q objectives and c constraints.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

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

# The backward pass: from a weight for each output of a function to the gradient of their sum.
PullBack: TypeAlias = Callable[[jax.Array], tuple[jax.Array]]

# One step in this many goes to restoring feasibility.
STEPS_PER_RESTORING = 6
# Such a step heads this far inside a scaled inequality, and overshoots by this factor.
MARGIN = 1e-6
OVERSHOOT = 1.2
# Points whose scaled constraints are off by less rank by merit, plus this price on the violation.
NEARLY_FEASIBLE = 1e-4
VIOLATION_PRICE = 1e3
# Once it has met a gradient of NaN, a lane leaves the share STANDOFF of its way to a bound untaken,
# and keeps at least LEAST_STANDOFF of a step away from it.
STANDOFF = 0.01
LEAST_STANDOFF = 1e-9
# The rates of two running means: of noisy losses, and of weights that swing from step to step.
LOSS_RATE = 0.05
WEIGHT_RATE = 0.15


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
    """Where a rule wants to go, with its next multipliers and its own next state."""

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
        """Returns the rule's state before the first step."""
        raise NotImplementedError

    def move(
        self, state: PyTree, here: Evaluation, given: LaneInput, clock: Clock, bounds: Box
    ) -> Move:
        """Returns the move from `here`. The caller brings its point within the allowed set."""
        raise NotImplementedError

    def trial_length(self, gradient: jax.Array) -> jax.Array | float:
        """Returns what to multiply a gradient by for a step of a fitting length."""
        return 1.0

    def warm_start(self, state: PyTree) -> PyTree:
        """Returns what a lane of the next round may start with."""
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


class _Terms(NamedTuple):
    """The terms of the merit at one point, and what they were made from."""

    # With its reference point anchored, if the lane asks for that.
    merit: Merit
    # The losses (q,), and what the scalarisation saw: their running mean if they are noisy.
    losses: jax.Array
    smoothed_losses: jax.Array
    # The constraint values (c,), and the same divided by their scale.
    constraint_values: jax.Array
    scaled_constraints: jax.Array
    # The two terms, each followed by its derivative, of shape (q,) and (c,).
    scalarisation: jax.Array
    weights: jax.Array
    penalty: jax.Array
    multiplier_estimate: jax.Array


@dataclasses.dataclass(frozen=True)
class Descent:
    """The steps of one lane on a problem, under one rule."""

    problem: CheckedProblem
    rule: StepRule
    projection: Projection | None

    @functools.cached_property
    def layout(self) -> Layout:
        return Layout.of(self.problem)

    @functools.cached_property
    def is_equality(self) -> np.ndarray:
        return self.problem.is_equality

    @property
    def is_constrained(self) -> bool:
        return len(self.is_equality) > 0

    @property
    def is_annealed(self) -> bool:
        return self.rule.sharpening > 1

    def start(self, given: LaneInput) -> DescentState:
        """Returns a lane's state before its first step.

        That step overwrites the best point and the means, which need only their types.
        """
        merit = given.merit
        worst = jnp.full((), np.inf, given.x.dtype)
        placeholder = Candidate(
            x=given.x,
            losses=merit.reference,
            constraint_values=merit.multipliers,
            violation=worst,
            value=worst,
        )
        x = self._allowed(given.x, given.carried)
        return DescentState(
            now=given._replace(x=x, warm_start=None),
            best=placeholder,
            weights=merit.reference,
            mean_losses=merit.reference if self.rule.is_noisy else None,
            unrestored=merit.multipliers,
            first_gradient=given.x,
            has_met_nan=jnp.bool_(False),
            rule=self.rule.init(given),
        )

    def step(
        self, sample: Sample, number: jax.Array, steps: jax.Array, state: DescentState
    ) -> DescentState:
        """Returns a lane's state after step `number`, counted from 0, of a round of `steps`."""
        now = state.now
        is_first = number == 0
        x = self.layout.rounded(now.x)
        clock = self._clock(number, steps)
        is_restoring = number >= clock.steps if self.is_constrained else False

        # One forward and one backward pass through the user's functions.
        outputs, pull_back = self._forward(x, now.carried, sample)
        terms = self._merit_terms(x, outputs, state, clock, is_first)
        residuals = _residuals(terms.scaled_constraints, self.is_equality)
        gradient = _backward(pull_back, terms, residuals, now, is_restoring)
        here = self._evaluation(x, terms, gradient, now)

        # The next point.
        bounds = self.layout.bounds(self.problem)
        move = self.rule.move(state.rule, here, now, clock, bounds)
        merit = terms.merit
        if self.is_constrained:
            move = _unless_restoring(move, here, residuals, now, bounds, is_restoring)
            merit = merit._replace(multipliers=move.multipliers)
        goal, has_met_nan = self._avoid_nan(move.x, here, state, bounds)
        moved = self._towards(goal, x, now)

        # The best point so far. Noisy values cannot be compared, so under noise it is the latest.
        candidate = self._candidate(x, terms, now)
        is_better = is_first | self.rule.is_noisy | candidate.beats(state.best)
        weight_rate = self._weight_rate(is_better, x.dtype)
        carried = self._model_state(x, now.carried, sample)
        return DescentState(
            now=now._replace(x=moved, carried=carried, merit=merit),
            best=optax.tree.where(is_better, candidate, state.best),
            weights=_running_mean(state.weights, terms.weights, is_first, weight_rate),
            mean_losses=terms.smoothed_losses if self.rule.is_noisy else None,
            unrestored=jnp.where(is_restoring, state.unrestored, terms.scaled_constraints),
            first_gradient=jnp.where(is_first, gradient, state.first_gradient),
            has_met_nan=has_met_nan,
            rule=move.state,
        )

    def outputs(self, params: Params, sample: Sample) -> jax.Array:
        """Returns the losses and then the constraint values, of shape (q + c,)."""
        parts = self.problem.losses_and_constraints(params, sample)
        return jnp.concatenate([part.astype(self.layout.dtype) for part in parts])

    def vjp(self, function: Callable[[Array], jax.Array], x: Array) -> tuple[jax.Array, PullBack]:
        """Does as `jax.vjp`, but through the whole Jacobian where only forward mode will do."""
        if self.problem.is_reversible():
            return jax.vjp(function, x)

        def twice(x: Array) -> tuple[jax.Array, jax.Array]:
            values = function(x)
            return values, values

        jacobian, values = jax.jacfwd(twice, has_aux=True)(x)

        def pull_back(cotangent: jax.Array) -> tuple[jax.Array]:
            gradient = (cotangent[:, None] * jacobian).sum(axis=0)
            return (gradient,)

        return values, pull_back

    def _clock(self, number: jax.Array, steps: jax.Array) -> Clock:
        """Returns the rule's clock, which leaves out the steps that restore feasibility."""
        if not self.is_constrained:
            return Clock(number, steps)
        restoring_steps = steps // STEPS_PER_RESTORING
        return Clock(number, steps - restoring_steps)

    def _forward(
        self, x: jax.Array, carried: Carried, sample: Sample
    ) -> tuple[jax.Array, PullBack]:
        """Returns the `outputs` at `x`, and their backward pass."""

        def outputs_at(x: Array) -> jax.Array:
            return self.outputs(self.layout.params(x, carried), sample)

        return self.vjp(outputs_at, x)

    def _merit_terms(
        self,
        x: jax.Array,
        outputs: jax.Array,
        state: DescentState,
        clock: Clock,
        is_first: jax.Array,
    ) -> _Terms:
        """Returns the scalarisation and the penalty of the `outputs` at `x`."""
        now = state.now
        losses, constraint_values = jnp.split(outputs, [self.problem.objectives.count])
        smoothed = losses
        if self.rule.is_noisy:
            smoothed = _running_mean(state.mean_losses, losses, is_first, LOSS_RATE)

        reference = jnp.where(is_first & now.is_anchored, losses, now.merit.reference)
        merit = now.merit._replace(reference=reference)
        scaled = constraint_values / merit.constraint_scale
        sharpness = self.rule.sharpening ** clock.share_done(x.dtype)
        scalarisation, weights = merit.scalarisation(smoothed, sharpness)
        penalty, multiplier_estimate = merit.penalty(scaled, self.is_equality, sharpness)
        return _Terms(
            merit=merit,
            losses=losses,
            smoothed_losses=smoothed,
            constraint_values=constraint_values,
            scaled_constraints=scaled,
            scalarisation=scalarisation,
            weights=weights,
            penalty=penalty,
            multiplier_estimate=multiplier_estimate,
        )

    def _evaluation(
        self, x: jax.Array, terms: _Terms, gradient: jax.Array, now: LaneInput
    ) -> Evaluation:
        """Returns all that the rule is told about `x`."""
        magnitudes = jnp.abs(terms.losses) * terms.weights / terms.merit.scale
        rounding = 2 * jnp.finfo(x.dtype).eps * magnitudes.sum()
        correction = self._correction(x, gradient, now)
        return Evaluation(
            x=x,
            value=terms.scalarisation + terms.penalty,
            rounding=rounding,
            gradient=gradient,
            correction=correction,
            multiplier_estimate=terms.multiplier_estimate,
        )

    def _correction(self, x: jax.Array, gradient: jax.Array, now: LaneInput) -> jax.Array | None:
        """Returns what the user's projection adds to the gradient, if there is a projection.

        It is found by a trial step, which is unscaled, as a projection is Euclidean.
        """
        if self.projection is None:
            return None
        size = self.rule.trial_length(gradient) * now.step_scale.min() ** 2 / now.step_scale
        trial = x - size * gradient
        return (trial - self._allowed(trial, now.carried)) / size

    def _avoid_nan(
        self, goal: jax.Array, here: Evaluation, state: DescentState, bounds: Box
    ) -> tuple[jax.Array, jax.Array]:
        """Returns the goal, off the bounds if the lane has met a NaN, and whether it has.

        On a bound one infinite derivative, as of a square root, can turn the others to NaN.
        """
        if self.problem.bounds is None:
            return goal, state.has_met_nan
        has_met_nan = state.has_met_nan | jnp.isnan(here.gradient).any()
        inside = _off_the_bounds(goal, here.x, state.now.step_scale, bounds)
        return jnp.where(has_met_nan, inside, goal), has_met_nan

    def _towards(self, goal: jax.Array, x: jax.Array, now: LaneInput) -> jax.Array:
        """Returns the lane's next point: it steps from `x` to `goal`, as far as is allowed."""
        if self.projection is not None:
            # Projecting from afar leaves rounding errors, which the second projection removes.
            goal = self._allowed(goal, now.carried)
        # Steps add up in `now.x`, of which half-precision parameters are only a rounded copy.
        moved = self._allowed(now.x + (goal - x), now.carried)
        if now.is_fixed is not None:
            moved = jnp.where(now.is_fixed, now.x, moved)
        return moved

    def _allowed(self, x: Array, carried: Carried) -> jax.Array:
        """Returns `x` after the user's projection, and within the bounds."""
        if self.projection is not None:
            wide = self.layout.widened()
            params = wide.params(x, carried)
            projected = self.problem.apply(self.projection, params, "projection")
            x = wide.vector(projected)
        if self.problem.bounds is not None:
            low, high = self.layout.bounds(self.problem)
            x = jnp.clip(x, low, high)
        return jnp.asarray(x)

    def _candidate(self, x: jax.Array, terms: _Terms, now: LaneInput) -> Candidate:
        """Returns `x`, with the violation and the value that it is ranked by."""
        scaled = terms.scaled_constraints
        # Values at different temperatures cannot be compared.
        value = terms.merit.unsmoothed(terms.losses) if self.is_annealed else terms.scalarisation

        worst = jnp.where(self.is_equality, jnp.abs(scaled), scaled).max(initial=0)
        is_outside = (~self.is_equality & (scaled > 0)).any()
        value += VIOLATION_PRICE * worst + jnp.where(is_outside, now.strictness, 0)
        violation = jnp.maximum(worst - NEARLY_FEASIBLE, 0)
        is_finite = jnp.isfinite(value + violation)
        return Candidate(
            x=x,
            losses=terms.losses,
            constraint_values=terms.constraint_values,
            violation=jnp.where(is_finite, violation, np.inf),
            value=value,
        )

    def _weight_rate(self, is_better: jax.Array, dtype: jax.typing.DTypeLike) -> jax.Array | float:
        """Returns the share of the way that the lane's weights move towards this step's."""
        # Under annealing or noise the weights swing, and only their mean is the front's normal.
        if self.is_annealed or self.rule.is_noisy:
            return WEIGHT_RATE
        return is_better.astype(dtype)

    def _model_state(self, x: jax.Array, carried: Carried, sample: Sample) -> Carried:
        """Returns the carried leaves as this step's forward pass leaves them."""
        updates = self.problem.updates
        if updates is None:
            return carried
        params = self.layout.params(x, carried)
        changes = updates.of_all(params, sample, jnp.ones(updates.count, bool))
        return self.layout.carried(with_leaves(params, changes))


def _running_mean(
    old: Array | None, new: jax.Array, is_first: jax.Array, rate: jax.Array | float
) -> jax.Array:
    """Returns the running mean of the values that were finite."""
    assert old is not None
    mean = jnp.where(jnp.isfinite(new), old + rate * (new - old), old)
    return jnp.where(is_first, new, mean)


def _residuals(scaled: jax.Array, is_equality: np.ndarray) -> jax.Array:
    """Returns how much a restoring step is to take off each scaled constraint value."""
    excess = jnp.where(scaled > 0, OVERSHOOT * scaled + MARGIN, 0)
    return jnp.where(is_equality, scaled, excess)


def _backward(
    pull_back: PullBack,
    terms: _Terms,
    residuals: jax.Array,
    now: LaneInput,
    is_restoring: jax.Array | bool,
) -> jax.Array:
    """Returns the gradient (n,) of the merit, or when restoring, of half the squared residuals.

    It is in units of the step scale, and zero for the parameters that are fixed.
    """
    by_losses = jnp.where(is_restoring, 0, terms.weights) / terms.merit.scale
    by_scaled = jnp.where(is_restoring, residuals, terms.multiplier_estimate)
    by_constraints = by_scaled / terms.merit.constraint_scale
    (gradient,) = pull_back(jnp.concatenate([by_losses, by_constraints]))
    gradient = gradient * now.step_scale
    if now.is_fixed is not None:
        gradient = jnp.where(now.is_fixed, 0, gradient)
    return gradient


def _unless_restoring(
    move: Move,
    here: Evaluation,
    residuals: jax.Array,
    now: LaneInput,
    bounds: Box,
    is_restoring: jax.Array | bool,
) -> Move:
    """Returns the rule's move, or in the last steps one that only restores feasibility."""
    restored = _restoring_step(here, residuals, now.step_scale, bounds)
    restored = jnp.where(now.restores, restored, here.x)
    return move._replace(
        x=jnp.where(is_restoring, restored, move.x),
        multipliers=jnp.where(is_restoring, now.merit.multipliers, move.multipliers),
    )


def _restoring_step(
    here: Evaluation, residuals: jax.Array, step_scale: Array, bounds: Box
) -> jax.Array:
    """Returns the point after Polyak's step on the residuals' norm.

    For a single constraint that is Newton's step.
    """
    low, high = bounds
    gradient = here.projected_gradient
    is_free = jnp.where(gradient > 0, here.x > low, here.x < high)
    gradient = jnp.where(is_free, gradient, 0)
    length = (residuals**2).sum() / (gradient**2).sum()
    step = gradient * length
    return here.x - step_scale * jnp.where(jnp.isfinite(step), step, 0)


def _off_the_bounds(goal: jax.Array, x: Array, step_scale: Array, bounds: Box) -> jax.Array:
    """Returns the goal, clipped so that a step from `x` stops short of the bounds."""
    low, high = bounds
    least = LEAST_STANDOFF * step_scale + 2 * jnp.finfo(x.dtype).eps * jnp.abs(x)
    near_low = (1 - STANDOFF) * low + STANDOFF * x
    near_high = (1 - STANDOFF) * high + STANDOFF * x
    return jnp.clip(goal, near_low + least, near_high - least)
