"""The host's half of the solvers that descend on a merit function: from subproblems to points."""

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
MANY, FAR_OUTSIDE = 0.25, 3e-3
PENALTY_RISE, PENALTY_FALL, PENALTY_RANGE = 3, 0.7, (1, 1e4)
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
FIXED_SHARE, RANDOM_ROUNDING = (-0.5, 1.5), (-0.5, 1.5)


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
        self.is_equality, self.factors = is_equality, np.ones(len(is_equality))
        # False where inequalities hold only up to rounding, as two that stand for an equality do.
        self.has_room = True

    @property
    def is_tolerant(self) -> bool:
        """Users recompute their constraints, so these get no tolerance unless they need one."""
        return bool(self.is_equality.any() or not self.has_room)

    def violations(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.is_equality, np.abs(values), np.maximum(values, 0))

    def update(self, output: LaneOutput, scale: np.ndarray) -> None:
        is_weak = (self.violations(output.unrestored) > FAR_OUTSIDE).mean(axis=0) > MANY
        change = np.where(is_weak, PENALTY_RISE, PENALTY_FALL)
        self.factors = np.clip(self.factors * change, *PENALTY_RANGE)
        worst = (output.constraint_values / scale)[:, ~self.is_equality].max(axis=1, initial=0)
        if ((worst > 0) & (worst < HAIR)).mean() > MANY:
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
            self.penalties, self.curvature = previous.penalties, previous.curvature
            self.is_flat, self.is_idle = previous.is_flat, previous.is_idle
        self.feasible_shares: list[float] = []
        self.layout = Layout.of(stage.problem)
        self._run = RoundRunner(stage, context, self.rule, self.state_size())

    def settings(self, subproblems: Subproblems, is_final: bool) -> StepSettings:
        raise NotImplementedError

    def state_size(self) -> int:
        """How many numbers the rule holds for a lane, beyond a few vectors."""
        return 0

    def cold_start(self, count: int) -> PyTree:
        """The `warm_start` of lanes that have nothing to go by."""
        return None

    def learn(self, subproblems: Subproblems, settings: StepSettings, output: LaneOutput) -> None:
        """Takes from a round what the next one can use."""

    def solve(self, subproblems: Subproblems, steps: int, is_final: bool = False) -> Points:
        region, rng, lanes = self.context.region, self.context.rng, (len(subproblems.x), 1)
        is_fixed = np.tile(region.is_integer, lanes)
        if region.is_integer.any():
            # Relax and round: some whole numbers move freely, then all stay while the rest adapt.
            x = subproblems.x
            some = is_fixed & (rng.random(x.shape) < rng.uniform(*FIXED_SHARE, lanes))
            # A lane for one objective alone is the only way out of another's minimum.
            some &= (subproblems.weights > 0).all(axis=1, keepdims=True)
            x = self._descend(self._rounded(subproblems, x, some), steps, is_final, some).x
            subproblems = self._rounded(subproblems, x, is_fixed)
        output = self._descend(subproblems, steps, is_final, is_fixed)
        self.feasible_shares.append(output.is_met.all(axis=1).mean())
        normal = (np.nan_to_num(output.weights.astype(float)) + LEAST_NORMAL) / subproblems.scale
        multipliers = np.nan_to_num(output.multipliers, posinf=0, neginf=0)
        return self._finite_points(output, normal, multipliers / self.context.scales.constraints)

    def _rounded(self, subproblems: Subproblems, x: np.ndarray, where: np.ndarray) -> Subproblems:
        rng = self.context.rng
        reach = np.clip(rng.uniform(*RANDOM_ROUNDING, (len(x), 1)), 0, 1)
        whole = self.context.region.rounded(x + reach * rng.uniform(-0.5, 0.5, x.shape))
        return subproblems._replace(x=np.where(where, whole, x))

    def _descend(
        self, subproblems: Subproblems, steps: int, is_final: bool, is_fixed: np.ndarray
    ) -> LaneOutput:
        region, scale = self.context.region, self.context.scales.constraints
        settings, x = self.settings(subproblems, is_final), subproblems.x
        is_chebyshev = subproblems.is_chebyshev[:, None]
        weights = shares(subproblems.weights + self.extra_weight * is_chebyshev)
        merit = Merit(
            reference=subproblems.reference,
            scale=subproblems.scale,
            chebyshev=subproblems.is_chebyshev.astype(float),
            linear_weights=np.where(is_chebyshev, LEAST_WEIGHT, weights),
            log_weights=np.log(np.maximum(weights, LEAST_WEIGHT)),
            temperature=settings.temperature,
            constraint_scale=np.tile(scale, (len(x), 1)),
            penalty_parameters=np.outer(settings.penalty_parameter, self.penalties.factors),
            multipliers=subproblems.parent.multipliers * scale,
        )
        jitter = JITTER / np.sqrt(x.shape[1]) * self.context.rng.normal(size=x.shape)
        is_free = (region.low < x) & (x < region.high) & ~region.is_still & ~region.is_integer
        inputs = LaneInput(
            x=x + is_free * jitter * settings.step_scale,
            carried=subproblems.parent.carried,
            merit=merit,
            is_anchored=subproblems.is_anchored,
            step_scale=settings.step_scale,
            restores=settings.restores,
            strictness=np.full(len(x), STRICTNESS * self.penalties.has_room),
            warm_start=settings.warm_start,
            is_fixed=self._mask(is_fixed | self.is_idle),
        )
        output = self._run(inputs, steps, self.penalties.is_tolerant)
        self.learn(subproblems, settings, output)
        self.penalties.update(output, scale)
        return output

    def evaluate_starts(self, starts: Points) -> Points:
        region, scales, rng = self.context.region, self.context.scales, self.context.rng
        self._find_gradients(take(starts, slice(1)))
        if self.stage.exploring:
            # The spare lanes of the first round go to random points.
            count = self.stage.lanes - len(starts.x) % self.stage.lanes
            x = region.rounded(region.draw(rng, count, starts.x))
            starts = concatenate(starts, take(starts, np.zeros(count, int))._replace(x=x))
        output = self._evaluate(starts.x, starts.carried)
        found = self._finite_points(output, starts.normal, starts.multipliers)
        if not len(found.x):
            raise not_finite(np.concatenate([output.losses[0], output.constraint_values[0]]))
        if self.rule.needs_curvature:
            measured = self._measure_curvature(take(found, slice(1)), np.abs(found.losses[0]))
            scales.first_losses = np.maximum(measured.loss_scale, measured.largest_changes)
        else:
            spread = found.losses - np.median(found.losses, axis=0)
            scales.losses, scales.first_losses = _size(spread, 0.5), _size(spread, NEARLY_ALL)
            scales.constraints = _size(output.constraint_values, 0.5)
        return found._replace(
            normal=np.where(np.isnan(found.normal), 1 / scales.losses, found.normal)
        )

    def _find_gradients(self, start: Points) -> None:
        region, rng, q = self.context.region, self.context.rng, len(self.is_flat)
        # Each objective alone, and a random sum of the constraints.
        weights = np.eye(q + 1, q + len(self.penalties.factors))
        weights[q, q:] = rng.random(len(self.penalties.factors))
        x = region.near(rng, FIRST_GRADIENTS, start.x[0].astype(float)).repeat(q + 1, axis=0)
        weights = np.tile(weights, (FIRST_GRADIENTS, 1))
        if self.stage.problem.model.carried:
            # A batch norm cancels the bias before it. Without curvature that would be sent so far
            # by rounding errors that the running mean could not follow.
            both = np.vstack([x, x]), start.carried, np.vstack([weights, 3 * weights])
            found, tripled = np.split(self._evaluate(*both, True).first_gradient, 2)
            errors, sizes = np.abs(tripled / 3 - found).sum(axis=0), np.abs(found).sum(axis=0)
            self.is_idle = errors > ROUNDING * sizes
        else:
            found = self._evaluate(x, start.carried, weights, True).first_gradient
        has_gradient = (found != 0).reshape(FIRST_GRADIENTS, q + 1, -1).any(axis=0)
        self.is_flat = ~has_gradient[:q].any(axis=1)
        region.keep_still(has_gradient.any(axis=0) & ~self.is_idle)

    def normals(self, points: Points, span: np.ndarray) -> np.ndarray:
        region, is_equality = self.context.region, self.penalties.is_equality
        if len(is_equality) > stationarity.MOST_CONSTRAINTS:
            return points.normal

        def evaluate(x: np.ndarray, weights: np.ndarray | None) -> LaneOutput:
            carried = take(points.carried, np.arange(len(x)) // (len(x) // len(points.x)))
            return self._evaluate(x, carried, weights, is_rough=True)

        units = self._units(points.x, shares(points.normal * span) / span) * ~region.is_integer
        sizes = np.concatenate([span, self.context.scales.constraints])
        return stationarity.fitted_normals(evaluate, points, units, sizes, is_equality, region)

    def _units(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The scale of each parameter near the points `x`, under each row of weights."""
        if self.curvature is None:
            return np.tile(self.context.region.widths(x), (len(weights), 1))
        return self.curvature.step_scale(weights, self.context.region)

    def evidence(self, archive: Archive) -> Evidence | None:
        region, scales, q = self.context.region, self.context.scales, len(self.is_flat)
        points = stationarity.tested(archive)

        def evaluate(x: np.ndarray, weights: np.ndarray | None) -> LaneOutput:
            return self._evaluate(x, points.carried, weights, is_rough=True)

        varies = np.ptp(archive.points.losses, axis=0) > 0
        for k in np.flatnonzero(self.is_flat & (varies | self.is_flat.all())).tolist():
            alone = np.eye(1, q + len(scales.constraints), k).repeat(len(points.x), axis=0)
            if not evaluate(points.x, alone).first_gradient.any():
                return Evidence(Stall.FLAT, k)
        if region.is_integer.any() or self.rule.is_noisy or self.stage.is_sampled:
            return None
        if (share := max(self.feasible_shares[len(self.feasible_shares) // 2 :])) < FEW_FEASIBLE:
            return Evidence(Stall.INFEASIBLE_LANES, 1 - share)
        found = stationarity.evidence(
            evaluate,
            functools.partial(self._units, points.x),
            points,
            archive.normalisation.span,
            self.penalties.is_equality,
            self.context,
        )
        # A projection leaves a residual too, which is no kink.
        minds_kinks = self.stalls_at_kinks and self.context.projection is None
        return found if minds_kinks or not (found and found.stall is Stall.KINK) else None

    def before_round(self, archive: Archive, number: int) -> None:
        if self.rule.needs_curvature and (self.curvature is None or number in REMEASURED_AT):
            middle = take(archive.points, archive.normalised.max(axis=1).argsort()[:1])
            self._measure_curvature(middle, archive.normalisation.scale_at(middle.losses[0]))

    def scale_from_curvature(self, subproblems: Subproblems) -> np.ndarray:
        """Fresh starts go by the curvature at the first start, and the rest by the latest."""
        assert self.curvature is not None
        weights, region = subproblems.weights / subproblems.scale, self.context.region
        first = (self.curvature.first or self.curvature).step_scale(weights, region)
        latest = self.curvature.step_scale(weights, region)
        return np.where(subproblems.is_fresh[:, None], first, latest)

    def _measure_curvature(self, at: Points, loss_scale: np.ndarray) -> Curvatures:
        def evaluate(x: np.ndarray, objectives: np.ndarray, scale: np.ndarray) -> LaneOutput:
            weights = np.eye(len(scale), len(scale) + len(self.penalties.factors)) / scale[:, None]
            return self._evaluate(x, at.carried, weights[objectives], is_rough=True)

        context, scales = self.context, self.context.scales
        found = measure_curvatures(
            evaluate, at.x[0], loss_scale, context.region, self.curvature, context.rng
        )
        self.curvature = found
        scales.losses, scales.constraints = found.loss_scale, found.constraint_scale
        return found

    def _evaluate(
        self, x: np.ndarray, carried: Carried, weights: np.ndarray | None = None,
        is_rough: bool = False,
    ) -> LaneOutput:  # fmt: skip
        """The values at these points, and at each the gradient of a weighted sum of them.

        `weights` are those of the objectives, and then of the constraints. Unless each point has
        its own `carried`, all get the first. A round of one step needs no program of its own.
        """
        q, ones = len(self.is_flat), np.ones(len(x))
        if weights is None:
            weights = np.zeros((len(x), q + len(self.penalties.factors)))
        linear, multipliers = weights[:, :q], weights[:, q:]
        merit = Merit(
            reference=0 * linear, scale=1 + 0 * linear, chebyshev=0 * ones,
            linear_weights=linear, log_weights=0 * linear, temperature=ones,
            constraint_scale=1 + 0 * multipliers, penalty_parameters=0 * multipliers,
            multipliers=multipliers,
        )  # fmt: skip
        carried = jax.tree.map(lambda a: a if len(a) == len(x) else a[[0] * len(x)], carried)
        inputs = LaneInput(
            x, carried, merit, is_anchored=ones > 0, step_scale=np.ones_like(x), restores=ones < 0,
            strictness=ones, warm_start=self.cold_start(len(x)),
            is_fixed=self._mask(np.zeros(x.shape, bool)),
        )  # fmt: skip
        return self._run(inputs, 1, self.penalties.is_tolerant, is_rough)

    def _mask(self, is_fixed: np.ndarray) -> np.ndarray | None:
        may_fix = self.context.region.is_integer.any() or self.stage.problem.model.carried
        return is_fixed if may_fix else None

    def _finite_points(
        self, out: LaneOutput, normal: np.ndarray, multipliers: np.ndarray
    ) -> Points:
        losses = out.losses.astype(float)
        violations = self.penalties.violations(out.constraint_values.astype(float))
        found = Points(out.x, out.carried, losses, violations, out.is_met, normal, multipliers)
        is_finite = [np.isfinite(part).all(axis=1) for part in (out.x, losses, violations)]
        return take(found, np.all(is_finite, axis=0))


def _size(values: np.ndarray, quantile: float) -> np.ndarray:
    """That quantile of the sizes in each column, of the entries that have one."""
    sizes = [c[np.isfinite(c) & (c > 0)] for c in np.abs(values.astype(float)).T]
    return np.array([np.quantile(c, quantile) if len(c) else 1.0 for c in sizes])
