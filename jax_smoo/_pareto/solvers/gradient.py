"""The host's half of the solvers that descend on a merit function: from subproblems to points.

Shapes are given for n parameters, q objectives and c constraints.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np

from jax_smoo._base.trees import concatenate, take
from jax_smoo._base.types import PyTree
from jax_smoo._pareto.archive import Archive, Points
from jax_smoo._pareto.solvers import stationarity
from jax_smoo._pareto.solvers.descent import NEARLY_FEASIBLE, LaneInput, StepRule
from jax_smoo._pareto.solvers.interface import (
    Context,
    Evidence,
    LocalSolver,
    Stage,
    Stall,
    not_finite,
)
from jax_smoo._pareto.solvers.merit import Merit
from jax_smoo._pareto.solvers.rounds import LaneOutput, RoundRunner
from jax_smoo._pareto.solvers.scaling import Curvatures, measure_curvatures
from jax_smoo._pareto.subproblems import LEAST_WEIGHT, Subproblems
from jax_smoo._problem.layout import Carried, Layout
from jax_smoo._problem.weights import shares

# A penalty parameter rises after a round in which the share MANY of the lanes ended FAR_OUTSIDE its
# scaled constraint, and else it falls.
MANY = 0.25
FAR_OUTSIDE = 3e-3
PENALTY_RISE = 3
PENALTY_FALL = 0.7
PENALTY_RANGE = 1, 1e4
# If many lanes end outside the inequalities by less than this, those leave no room.
HAIR = NEARLY_FEASIBLE / 10
# A lane gives up this much merit to meet its inequalities exactly.
STRICTNESS = 0.05
# A start is moved by this share of a step. It may be a saddle, as zero is for a product, or have
# no gradient, as for a norm.
JITTER = 1e-4
# The curvature is measured anew before these rounds: the front moves most in the first ones.
REMEASURED_AT = 1, 4, 16
# An objective may be flat in most of the box, so its first size is this quantile of its spread.
NEARLY_ALL = 0.98
# Keeps a normal that was lost to NaN from being divided by a sum of zero.
LEAST_NORMAL = 1e-30
# Gradients at so many points near the start show which parameters and objectives have any.
FIRST_GRADIENTS = 4
# An entry of them is mere rounding if it is off by this share when the losses are tripled.
ROUNDING = 0.2
# The lanes have stalled if fewer than this share of those in the last rounds ended feasible.
FEW_FEASIBLE = 0.1
# Each lane draws the share of its whole numbers that stay fixed while the others are relaxed, and
# how far it rounds at random. A draw beyond 0 or 1 counts as that.
FIXED_SHARE = -0.5, 1.5
RANDOM_ROUNDING = -0.5, 1.5


class StepSettings(NamedTuple):
    """What a solver chooses for each lane. `LaneInput` and `Merit` explain the fields."""

    step_scale: np.ndarray
    temperature: np.ndarray
    penalty_parameter: np.ndarray
    restores: np.ndarray
    warm_start: PyTree = None


class Penalties:
    """What a search has learned of the constraints."""

    def __init__(self, is_equality: np.ndarray) -> None:
        self.is_equality = is_equality
        # What each constraint's penalty parameter is multiplied by.
        self.factors = np.ones(len(is_equality))
        # False where inequalities hold only up to rounding, as two that stand for an equality do.
        self.has_room = True

    @property
    def is_tolerant(self) -> bool:
        """Whether the constraints need a tolerance. Else they get none, as users recompute them."""
        return bool(self.is_equality.any() or not self.has_room)

    def violations(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.is_equality, np.abs(values), np.maximum(values, 0))

    def update(self, output: LaneOutput, scale: np.ndarray) -> None:
        """Adapts the factors to where a round's lanes ended. `scale` (c,) is the constraints'."""
        is_far_outside = self.violations(output.unrestored) > FAR_OUTSIDE
        is_weak = is_far_outside.mean(axis=0) > MANY
        change = np.where(is_weak, PENALTY_RISE, PENALTY_FALL)
        self.factors = np.clip(self.factors * change, *PENALTY_RANGE)

        scaled = output.constraint_values / scale
        worst = scaled[:, ~self.is_equality].max(axis=1, initial=0)
        misses_by_a_hair = (worst > 0) & (worst < HAIR)
        if misses_by_a_hair.mean() > MANY:
            self.has_room = False


class GradientSolver(LocalSolver):
    """A subclass gives the compiled `rule`, and the `settings` that suit it."""

    rule: StepRule
    # Added to each weight of a smooth maximum, as the normal that is expected may be far off.
    extra_weight = 0.0
    # Whether it cannot follow a valley with a sharp floor, so that its ends prove nothing there.
    stalls_at_kinks = False

    def __init__(self, stage: Stage, context: Context, previous: LocalSolver | None) -> None:
        super().__init__(stage, context, previous)
        self.penalties = Penalties(stage.problem.is_equality)
        self.curvature: Curvatures | None = None
        # The objectives that had no gradient near the start.
        self.is_flat = np.ones(stage.problem.objectives.count, bool)
        # The parameters that a model with state ignores in training, and that stay as they are.
        self.is_idle = np.zeros(len(context.region.low), bool)
        if isinstance(previous, GradientSolver):
            self.penalties = previous.penalties
            self.curvature = previous.curvature
            self.is_flat = previous.is_flat
            self.is_idle = previous.is_idle
        self.feasible_shares: list[float] = []
        self.layout = Layout.of(stage.problem)
        self._run = RoundRunner(stage, context, self.rule, self.state_size())

    def settings(self, subproblems: Subproblems, is_final: bool) -> StepSettings:
        """Returns how each lane is to step on its subproblem."""
        raise NotImplementedError

    def state_size(self) -> int:
        """Returns how many numbers the rule holds for a lane, beyond a few vectors."""
        return 0

    def cold_start(self, count: int) -> PyTree:
        """Returns the `warm_start` of `count` lanes that have nothing to go by."""
        return None

    def learn(self, subproblems: Subproblems, settings: StepSettings, output: LaneOutput) -> None:
        """Takes from a round what the next one can use."""

    def solve(self, subproblems: Subproblems, steps: int, is_final: bool = False) -> Points:
        region = self.context.region
        is_integer = np.tile(region.is_integer, (len(subproblems.x), 1))
        if region.is_integer.any():
            subproblems = self._relaxed_and_rounded(subproblems, steps, is_final, is_integer)
        output = self._descend(subproblems, steps, is_final, is_fixed=is_integer)
        self.feasible_shares.append(output.is_met.all(axis=1).mean())

        weights = np.nan_to_num(output.weights.astype(float))
        normal = (weights + LEAST_NORMAL) / subproblems.scale
        multipliers = np.nan_to_num(output.multipliers, posinf=0, neginf=0)
        return self._finite_points(output, normal, multipliers / self.context.scales.constraints)

    def _relaxed_and_rounded(
        self, subproblems: Subproblems, steps: int, is_final: bool, is_integer: np.ndarray
    ) -> Subproblems:
        """Returns the subproblems with starts that are whole where `is_integer` (lanes, n) says.

        They come from a descent in which some of the whole numbers move freely.
        """
        rng = self.context.rng
        draws = rng.random(subproblems.x.shape)
        fixed_share = rng.uniform(*FIXED_SHARE, (len(subproblems.x), 1))
        is_fixed = is_integer & (draws < fixed_share)
        # A lane for one objective alone is the only way out of another's minimum.
        is_fixed &= (subproblems.weights > 0).all(axis=1, keepdims=True)

        relaxed = self._rounded(subproblems, subproblems.x, where=is_fixed)
        x = self._descend(relaxed, steps, is_final, is_fixed).x
        return self._rounded(subproblems, x, where=is_integer)

    def _rounded(self, subproblems: Subproblems, x: np.ndarray, where: np.ndarray) -> Subproblems:
        """Returns the subproblems with the starts `x`, rounded at random in the entries `where`."""
        rng = self.context.rng
        reach = np.clip(rng.uniform(*RANDOM_ROUNDING, (len(x), 1)), 0, 1)
        noise = reach * rng.uniform(-0.5, 0.5, x.shape)
        whole = self.context.region.rounded(x + noise)
        return subproblems._replace(x=np.where(where, whole, x))

    def _descend(
        self, subproblems: Subproblems, steps: int, is_final: bool, is_fixed: np.ndarray
    ) -> LaneOutput:
        """Runs a lane on each subproblem, and learns from what they find."""
        constraint_scale = self.context.scales.constraints
        settings = self.settings(subproblems, is_final)
        merit = self._merit(subproblems, settings, constraint_scale)
        strictness = STRICTNESS if self.penalties.has_room else 0.0
        inputs = LaneInput(
            x=self._jittered(subproblems.x, settings.step_scale),
            carried=subproblems.parent.carried,
            merit=merit,
            is_anchored=subproblems.is_anchored,
            step_scale=settings.step_scale,
            restores=settings.restores,
            strictness=np.full(len(subproblems.x), strictness),
            warm_start=settings.warm_start,
            is_fixed=self._mask(is_fixed | self.is_idle),
        )
        output = self._run(inputs, steps, self.penalties.is_tolerant)
        self.learn(subproblems, settings, output)
        self.penalties.update(output, constraint_scale)
        return output

    def _merit(
        self, subproblems: Subproblems, settings: StepSettings, constraint_scale: np.ndarray
    ) -> Merit:
        """Returns the merit functions of the subproblems, with a row for each."""
        is_chebyshev = subproblems.is_chebyshev[:, None]
        extra_weight = np.where(is_chebyshev, self.extra_weight, 0)
        weights = shares(subproblems.weights + extra_weight)
        return Merit(
            reference=subproblems.reference,
            scale=subproblems.scale,
            chebyshev=subproblems.is_chebyshev.astype(float),
            linear_weights=np.where(is_chebyshev, LEAST_WEIGHT, weights),
            log_weights=np.log(np.maximum(weights, LEAST_WEIGHT)),
            temperature=settings.temperature,
            constraint_scale=np.tile(constraint_scale, (len(subproblems.x), 1)),
            penalty_parameters=np.outer(settings.penalty_parameter, self.penalties.factors),
            multipliers=subproblems.parent.multipliers * constraint_scale,
        )

    def _jittered(self, x: np.ndarray, step_scale: np.ndarray) -> np.ndarray:
        """Returns the starts `x` (lanes, n), moved a little in the parameters that are free."""
        region = self.context.region
        jitter = JITTER / np.sqrt(x.shape[1]) * self.context.rng.normal(size=x.shape)
        is_inside = (region.low < x) & (x < region.high)
        is_free = is_inside & ~region.is_still & ~region.is_integer
        return x + is_free * jitter * step_scale

    def evaluate_starts(self, starts: Points) -> Points:
        self._find_gradients(take(starts, slice(1)))
        if self.stage.exploring:
            starts = self._with_random_starts(starts)
        output = self._evaluate(starts.x, starts.carried)
        found = self._finite_points(output, starts.normal, starts.multipliers)
        if not len(found.x):
            first_values = np.concatenate([output.losses[0], output.constraint_values[0]])
            raise not_finite(first_values)

        self._measure_scales(found, output.constraint_values)
        normal = np.where(np.isnan(found.normal), 1 / self.context.scales.losses, found.normal)
        return found._replace(normal=normal)

    def _with_random_starts(self, starts: Points) -> Points:
        """Returns the starts, and random points for the spare lanes of the first round."""
        region = self.context.region
        spare = self.stage.lanes - len(starts.x) % self.stage.lanes
        x = region.rounded(region.draw(self.context.rng, spare, starts.x))
        like_the_first = take(starts, np.zeros(spare, int))
        return concatenate(starts, like_the_first._replace(x=x))

    def _measure_scales(self, starts: Points, constraint_values: np.ndarray) -> None:
        """Sets `context.scales` from the curvature at the first start, or else from all of them."""
        scales = self.context.scales
        if self.rule.needs_curvature:
            first = take(starts, slice(1))
            measured = self._measure_curvature(first, loss_scale=np.abs(starts.losses[0]))
            scales.first_losses = np.maximum(measured.loss_scale, measured.largest_changes)
        else:
            spread = starts.losses - np.median(starts.losses, axis=0)
            scales.losses = _size(spread, quantile=0.5)
            scales.first_losses = _size(spread, quantile=NEARLY_ALL)
            scales.constraints = _size(constraint_values, quantile=0.5)

    def _find_gradients(self, start: Points) -> None:
        """Finds which objectives are flat near one start, and which parameters have no effect."""
        region = self.context.region
        rng = self.context.rng
        q = len(self.is_flat)
        c = len(self.penalties.factors)

        # Each objective alone, and a random sum of the constraints.
        weights = np.eye(q + 1, q + c)
        weights[q, q:] = rng.random(c)
        near = region.near(rng, FIRST_GRADIENTS, start.x[0].astype(float))
        x = near.repeat(q + 1, axis=0)
        weights = np.tile(weights, (FIRST_GRADIENTS, 1))

        if self.stage.problem.model.carried:
            # A batch norm cancels the bias before it. Without curvature that would be sent so far
            # by rounding errors that the running mean could not follow.
            gradients, self.is_idle = self._gradients_and_rounding(x, start.carried, weights)
        else:
            gradients = self._evaluate(x, start.carried, weights, is_rough=True).first_gradient

        has_gradient = (gradients != 0).reshape(FIRST_GRADIENTS, q + 1, -1).any(axis=0)
        self.is_flat = ~has_gradient[:q].any(axis=1)
        region.keep_still(has_gradient.any(axis=0) & ~self.is_idle)

    def _gradients_and_rounding(
        self, x: np.ndarray, carried: Carried, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns the gradients (points, n) at `x`, and which entries (n,) are mere rounding."""
        x_twice = np.vstack([x, x])
        plain_and_tripled = np.vstack([weights, 3 * weights])
        output = self._evaluate(x_twice, carried, plain_and_tripled, is_rough=True)
        gradients, tripled = np.split(output.first_gradient, 2)
        errors = np.abs(tripled / 3 - gradients).sum(axis=0)
        sizes = np.abs(gradients).sum(axis=0)
        return gradients, errors > ROUNDING * sizes

    def normals(self, points: Points, span: np.ndarray) -> np.ndarray:
        region = self.context.region
        is_equality = self.penalties.is_equality
        if len(is_equality) > stationarity.MOST_CONSTRAINTS:
            return points.normal

        def evaluate(x: np.ndarray, weights: np.ndarray | None) -> LaneOutput:
            rows_per_point = len(x) // len(points.x)
            carried = take(points.carried, np.arange(len(x)) // rows_per_point)
            return self._evaluate(x, carried, weights, is_rough=True)

        weights = shares(points.normal * span) / span
        units = self._units(points.x, weights) * ~region.is_integer
        sizes = np.concatenate([span, self.context.scales.constraints])
        return stationarity.fitted_normals(evaluate, points, units, sizes, is_equality, region)

    def _units(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Returns the parameters' scales (rows, n) near the points `x`, under weights (rows, q)."""
        if self.curvature is None:
            return np.tile(self.context.region.widths(x), (len(weights), 1))
        return self.curvature.step_scale(weights, self.context.region)

    def evidence(self, archive: Archive) -> Evidence | None:
        points = stationarity.tested(archive)
        flat = self._flat_objective(archive, points)
        if flat is not None:
            return Evidence(Stall.FLAT, flat)
        if self.context.region.is_integer.any() or self.rule.is_noisy or self.stage.is_sampled:
            return None

        halfway = len(self.feasible_shares) // 2
        feasible_share = max(self.feasible_shares[halfway:])
        if feasible_share < FEW_FEASIBLE:
            return Evidence(Stall.INFEASIBLE_LANES, 1 - feasible_share)
        return self._not_stationary(points, archive.normalisation.span)

    def _flat_objective(self, archive: Archive, points: Points) -> int | None:
        """Returns the first objective with no gradient near the start, nor at any of `points`.

        One that is the same all over the front counts only if all objectives are flat.
        """
        q = len(self.is_flat)
        c = len(self.context.scales.constraints)
        varies = np.ptp(archive.points.losses, axis=0) > 0
        is_suspect = self.is_flat & (varies | self.is_flat.all())
        for k in np.flatnonzero(is_suspect).tolist():
            alone = np.eye(1, q + c, k).repeat(len(points.x), axis=0)
            output = self._evaluate(points.x, points.carried, alone, is_rough=True)
            if not output.first_gradient.any():
                return k
        return None

    def _not_stationary(self, points: Points, span: np.ndarray) -> Evidence | None:
        """Returns what the KKT conditions say against these points, if anything."""

        def evaluate(x: np.ndarray, weights: np.ndarray | None) -> LaneOutput:
            return self._evaluate(x, points.carried, weights, is_rough=True)

        found = stationarity.evidence(
            evaluate,
            units_for=functools.partial(self._units, points.x),
            points=points,
            span=span,
            is_equality=self.penalties.is_equality,
            context=self.context,
        )
        if found is None or found.stall is not Stall.KINK:
            return found
        # A projection leaves a residual too, which is no kink.
        minds_kinks = self.stalls_at_kinks and self.context.projection is None
        return found if minds_kinks else None

    def before_round(self, archive: Archive, number: int) -> None:
        is_due = self.curvature is None or number in REMEASURED_AT
        if self.rule.needs_curvature and is_due:
            worst_losses = archive.normalised.max(axis=1)
            middle = take(archive.points, worst_losses.argsort()[:1])
            loss_scale = archive.normalisation.scale_at(middle.losses[0])
            self._measure_curvature(middle, loss_scale)

    def scale_from_curvature(self, subproblems: Subproblems) -> np.ndarray:
        """Returns the step scale (lanes, n) for these subproblems.

        Fresh starts go by the curvature at the first start, and the rest by the latest.
        """
        assert self.curvature is not None
        region = self.context.region
        weights = subproblems.weights / subproblems.scale
        first = self.curvature.at_the_start.step_scale(weights, region)
        latest = self.curvature.step_scale(weights, region)
        return np.where(subproblems.is_fresh[:, None], first, latest)

    def _measure_curvature(self, at: Points, loss_scale: np.ndarray) -> Curvatures:
        """Returns the curvatures at one point, and keeps them and the scales that they give."""

        def evaluate(x: np.ndarray, objectives: np.ndarray, scale: np.ndarray) -> LaneOutput:
            q = len(scale)
            c = len(self.penalties.factors)
            weights = np.eye(q, q + c) / scale[:, None]
            return self._evaluate(x, at.carried, weights[objectives], is_rough=True)

        found = measure_curvatures(
            evaluate,
            x=at.x[0],
            scale=loss_scale,
            region=self.context.region,
            earlier=self.curvature,
            rng=self.context.rng,
        )
        self.curvature = found
        self.context.scales.losses = found.loss_scale
        self.context.scales.constraints = found.constraint_scale
        return found

    def _evaluate(
        self,
        x: np.ndarray,
        carried: Carried,
        weights: np.ndarray | None = None,
        is_rough: bool = False,
    ) -> LaneOutput:
        """Returns the values at `x` (points, n), and the gradient of a weighted sum of them.

        `weights` (points, q + c) are those of the objectives, and then of the constraints. Unless
        each point has its own `carried`, all get the first. This is a round of one step, and so
        needs no program of its own.
        """
        count = len(x)
        q = len(self.is_flat)
        if weights is None:
            weights = np.zeros((count, q + len(self.penalties.factors)))

        def for_each_point(leaf: np.ndarray) -> np.ndarray:
            return leaf if len(leaf) == count else leaf[[0] * count]

        inputs = LaneInput(
            x=x,
            carried=jax.tree.map(for_each_point, carried),
            merit=_lagrangian(weights[:, :q], multipliers=weights[:, q:]),
            is_anchored=np.ones(count, bool),
            step_scale=np.ones_like(x),
            restores=np.zeros(count, bool),
            strictness=np.ones(count),
            warm_start=self.cold_start(count),
            is_fixed=self._mask(np.zeros(x.shape, bool)),
        )
        return self._run(inputs, 1, self.penalties.is_tolerant, is_rough)

    def _mask(self, is_fixed: np.ndarray) -> np.ndarray | None:
        """Returns `is_fixed`, or None for a problem in which no parameter is ever fixed."""
        may_fix = self.context.region.is_integer.any() or self.stage.problem.model.carried
        return is_fixed if may_fix else None

    def _finite_points(
        self, output: LaneOutput, normal: np.ndarray, multipliers: np.ndarray
    ) -> Points:
        """Returns the points of the lanes whose parameters, losses and violations are finite."""
        losses = output.losses.astype(float)
        violations = self.penalties.violations(output.constraint_values.astype(float))
        found = Points(
            x=output.x,
            carried=output.carried,
            losses=losses,
            violations=violations,
            is_met=output.is_met,
            normal=normal,
            multipliers=multipliers,
        )
        is_finite = [np.isfinite(part).all(axis=1) for part in (output.x, losses, violations)]
        return take(found, np.all(is_finite, axis=0))


def _lagrangian(weights: np.ndarray, multipliers: np.ndarray) -> Merit:
    """Returns merits that are plain sums, under weights (lanes, q) and multipliers (lanes, c)."""
    count = len(weights)
    return Merit(
        reference=0 * weights,
        scale=1 + 0 * weights,
        chebyshev=np.zeros(count),
        linear_weights=weights,
        log_weights=0 * weights,
        temperature=np.ones(count),
        constraint_scale=1 + 0 * multipliers,
        penalty_parameters=0 * multipliers,
        multipliers=multipliers,
    )


def _size(values: np.ndarray, quantile: float) -> np.ndarray:
    """Returns that quantile of the finite, non-zero sizes in each column, or 1 if it has none."""
    columns = np.abs(values.astype(float)).T
    usable = [column[np.isfinite(column) & (column > 0)] for column in columns]
    return np.array([np.quantile(sizes, quantile) if len(sizes) else 1.0 for sizes in usable])
