"""From orders to the points that lanes find, with the constraints' penalties kept in tune."""

import dataclasses

import numpy as np

from jax_smoo._methods.aimed.aim import Aim
from jax_smoo._methods.aimed.direction import NEAR_MISS
from jax_smoo._problem.constraints import Constraints
from jax_smoo._problem.layout import Carried
from jax_smoo._running.rounds import Landing, Launch, Rounds
from jax_smoo._search.pareto.aiming import LEAST_WEIGHT, Orders
from jax_smoo._search.pareto.archive import Points, rows
from jax_smoo._search.pareto.tuning import Tuning

# Constraints get stiffer while many lanes end further outside than this, in their sizes.
STRAINED, MANY = 3e-3, 0.25
# A lane gives up this much merit to meet its inequalities exactly.
STRICTNESS = 0.05
# A start is moved by this share of a step. It may be a saddle, as zero is for a product, or have
# no gradient, as for a norm.
JITTER = 1e-4


class Penalties:
    """What a search has learned of the constraints."""

    def __init__(self, constraints: Constraints | None) -> None:
        self.is_equality = np.zeros(0, bool) if constraints is None else constraints.is_equality
        self.sizes, self.stiffening = np.ones((2, len(self.is_equality)))
        # False where inequalities hold only up to rounding, as two that stand for an equality do.
        self.has_room = True

    @property
    def is_tolerant(self) -> bool:
        """Users recompute their constraints, so these get no tolerance unless they need one."""
        return bool(self.is_equality.any() or not self.has_room)

    def excess(self, limits: np.ndarray) -> np.ndarray:
        return np.where(self.is_equality, np.abs(limits), np.maximum(limits, 0))

    def heed(self, landing: Landing) -> None:
        is_strained = (self.excess(landing.strain) > STRAINED).mean(axis=0) > MANY
        self.stiffening = np.clip(self.stiffening * np.where(is_strained, 3, 0.7), 1, 1e4)
        worst = (landing.limits / self.sizes)[:, ~self.is_equality].max(axis=1, initial=0)
        if ((worst > 0) & (worst < NEAR_MISS / 10)).mean() > MANY:
            self.has_room = False


@dataclasses.dataclass(frozen=True)
class Launcher:
    rounds: Rounds
    tuning: Tuning
    penalties: Penalties

    def run(self, orders: Orders, steps: int) -> Points:
        tuning, penalties, bend = self.tuning, self.penalties, orders.bend[:, None]
        settings = tuning.settings(orders)
        weights = settings.weights / settings.weights.sum(axis=1, keepdims=True)
        aim = Aim(
            target=orders.target,
            span=orders.span,
            log_weights=np.log(np.maximum(weights, LEAST_WEIGHT)),
            softness=settings.softness,
            bend=orders.bend,
            slant=bend * LEAST_WEIGHT + (1 - bend) * weights,
            is_anchored=orders.is_anchored,
            sizes=np.tile(penalties.sizes, (len(bend), 1)),
            stiffness=np.outer(settings.stiffness, penalties.stiffening),
            multipliers=orders.parent.multipliers * penalties.sizes,
            strictness=np.full(len(bend), STRICTNESS * penalties.has_room),
            restores=settings.restores,
            unit=settings.unit,
        )
        jitter = JITTER / np.sqrt(orders.x.shape[1]) * tuning.rng.normal(size=orders.x.shape)
        is_inside = (tuning.region.low < orders.x) & (orders.x < tuning.region.high)
        x = orders.x + is_inside * jitter * settings.unit
        launch = Launch(x, orders.parent.carried, aim, settings.heritage)
        landing = self.rounds(launch, steps, penalties.is_tolerant)
        tuning.remember(orders, settings, landing)
        penalties.heed(landing)
        normal = (np.nan_to_num(landing.pull.astype(float)) + 1e-30) / orders.span
        multipliers = np.nan_to_num(landing.multipliers, posinf=0, neginf=0) / penalties.sizes
        return self.points(landing, normal, multipliers, settings.pace)

    def measure(
        self,
        x: np.ndarray,
        carried: Carried,
        objectives: np.ndarray,
        spans: np.ndarray,
        is_rough: bool = False,
    ) -> Landing:
        """The values at these points and the slope of one objective at each, from a single step."""
        ones, each = np.ones(len(x)), np.ones((len(x), len(self.penalties.sizes)))
        slant = np.eye(len(spans))[objectives]
        aim = Aim(
            target=0 * slant, span=np.outer(ones, spans), log_weights=0 * slant, softness=ones,
            bend=0 * ones, slant=slant, is_anchored=ones > 0, sizes=np.inf * each, stiffness=each,
            multipliers=0 * each, strictness=ones, restores=ones < 0, unit=np.ones_like(x),
        )  # fmt: skip
        launch = Launch(x, carried, aim, self.tuning.no_heritage(len(x)))
        return self.rounds(launch, 1, self.penalties.is_tolerant, is_rough)

    def points(
        self, landing: Landing, normal: np.ndarray, multipliers: np.ndarray, pace: np.ndarray
    ) -> Points:
        """Those of the landing that are finite."""
        found = Points(
            landing.x, landing.carried, landing.costs.astype(float),
            self.penalties.excess(landing.limits.astype(float)), landing.is_met, normal,
            multipliers, pace,
        )  # fmt: skip
        finite = [np.isfinite(part).all(axis=1) for part in (found.x, found.costs, found.excess)]
        return rows(found, np.all(finite, axis=0))
