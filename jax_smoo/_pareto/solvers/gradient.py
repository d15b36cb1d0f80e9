"""The host's half of the solvers that descend on a merit function: from subproblems to points."""

from typing import NamedTuple

import numpy as np

from jax_smoo._base.trees import take
from jax_smoo._base.types import PyTree
from jax_smoo._pareto.archive import Archive, Points
from jax_smoo._pareto.solvers.descent import NEARLY_FEASIBLE, LaneInput, StepRule
from jax_smoo._pareto.solvers.interface import Context, LocalSolver, Stage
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

    def __init__(self, stage: Stage, context: Context, previous: LocalSolver | None) -> None:
        super().__init__(stage, context, previous)
        self.penalties = Penalties(stage.problem.is_equality)
        self.curvature: Curvatures | None = None
        if isinstance(previous, GradientSolver):
            self.penalties, self.curvature = previous.penalties, previous.curvature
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
        inputs = LaneInput(
            x=x + ((region.low < x) & (x < region.high)) * jitter * settings.step_scale,
            carried=subproblems.parent.carried,
            merit=merit,
            is_anchored=subproblems.is_anchored,
            step_scale=settings.step_scale,
            restores=settings.restores,
            strictness=np.full(len(x), STRICTNESS * self.penalties.has_room),
            warm_start=settings.warm_start,
        )
        output = self._run(inputs, steps, self.penalties.is_tolerant)
        self.learn(subproblems, settings, output)
        self.penalties.update(output, scale)
        normal = (np.nan_to_num(output.weights.astype(float)) + LEAST_NORMAL) / subproblems.scale
        multipliers = np.nan_to_num(output.multipliers, posinf=0, neginf=0) / scale
        return self._finite_points(output, normal, multipliers)

    def evaluate_starts(self, starts: Points) -> Points:
        scales = self.context.scales
        output = self._evaluate(
            starts.x, starts.carried, np.zeros(len(starts.x), int), scales.losses
        )
        found = self._finite_points(output, starts.normal, starts.multipliers)
        if not len(found.x):
            raise ValueError(
                f"the objectives or constraints are not finite at any start; at the first they are "
                f"{np.concatenate([output.losses[0], output.constraint_values[0]]).tolist()}. Pass "
                f"an init, or bounds, where they are."
            )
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
            carried = take(at.carried, np.zeros(len(x), int))
            return self._evaluate(x, carried, objectives, scale, is_rough=True)

        context, scales = self.context, self.context.scales
        found = measure_curvatures(
            evaluate, at.x[0], loss_scale, context.region, self.curvature, context.rng
        )
        self.curvature = found
        scales.losses, scales.constraints = found.loss_scale, found.constraint_scale
        return found

    def _evaluate(
        self, x: np.ndarray, carried: Carried, objectives: np.ndarray, scale: np.ndarray,
        is_rough: bool = False,
    ) -> LaneOutput:  # fmt: skip
        """The values at these points, and the gradient of one objective at each.

        A round of one step gives both, and needs no program of its own.
        """
        ones, each = np.ones(len(x)), np.ones((len(x), len(self.penalties.factors)))
        alone = np.eye(len(scale))[objectives]
        merit = Merit(
            reference=0 * alone, scale=np.outer(ones, scale), chebyshev=0 * ones,
            linear_weights=alone, log_weights=0 * alone, temperature=ones,
            constraint_scale=np.inf * each, penalty_parameters=each, multipliers=0 * each,
        )  # fmt: skip
        inputs = LaneInput(
            x, carried, merit, is_anchored=ones > 0, step_scale=np.ones_like(x), restores=ones < 0,
            strictness=ones, warm_start=self.cold_start(len(x)),
        )  # fmt: skip
        return self._run(inputs, 1, self.penalties.is_tolerant, is_rough)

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
