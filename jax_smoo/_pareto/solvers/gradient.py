"""From orders to the points that lanes find, with step sizes and penalties that suit each rule."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from jax_smoo._base.types import PyTree
from jax_smoo._pareto.archive import Points, rows
from jax_smoo._pareto.solvers.descent import NEAR_MISS
from jax_smoo._pareto.solvers.merit import Aim
from jax_smoo._pareto.solvers.quasi_newton import Curvature, Heritage
from jax_smoo._pareto.solvers.rounds import Landing, Launch, Rounds
from jax_smoo._pareto.solvers.scaling import Probe
from jax_smoo._pareto.subproblems import LEAST_WEIGHT, Orders, Region, log_uniform
from jax_smoo._problem.constraints import Constraints
from jax_smoo._problem.layout import Carried

# Constraints get stiffer while many lanes end further outside than this, in their sizes.
STRAINED, MANY = 3e-3, 0.25
# A lane gives up this much merit to meet its inequalities exactly.
STRICTNESS = 0.05
# A start is moved by this share of a step. It may be a saddle, as zero is for a product, or have
# no gradient, as for a norm.
JITTER = 1e-4


class Settings(NamedTuple):
    """A row per lane."""

    unit: np.ndarray
    weights: np.ndarray
    softness: np.ndarray
    stiffness: np.ndarray
    restores: np.ndarray
    pace: np.ndarray
    heritage: PyTree = None


@dataclasses.dataclass
class Tuning:
    region: Region
    rng: np.random.Generator
    probe: Probe | None = None
    # Whether the search is over, and lanes only fill and polish.
    is_finishing: bool = False

    def settings(self, orders: Orders) -> Settings:
        raise NotImplementedError

    def no_heritage(self, count: int) -> PyTree:
        return None

    def remember(self, orders: Orders, settings: Settings, landing: Landing) -> None:
        """Takes from a round what the next one can use."""

    def _units(self, orders: Orders) -> np.ndarray:
        assert self.probe is not None
        probes = self.probe.first or self.probe, self.probe
        first, last = (probe.units(orders.weights / orders.span, self.region) for probe in probes)
        return np.where(orders.is_new[:, None], first, last)


class InBox(Tuning):
    """For `Adam`, with every parameter between bounds."""

    def settings(self, orders: Orders) -> Settings:
        rng, count, widths = self.rng, len(orders.x), self.region.widths(orders.x)
        shares = orders.stride / widths
        longest = shares.max(axis=1, keepdims=True)
        # A parameter may matter on a far finer scale than the others, or be stuck in a bad place.
        shares = np.maximum(shares, longest * np.minimum(log_uniform(rng, 1e-3, 30, (count, 1)), 1))
        pace = log_uniform(rng, 0.1, 1.5, count) * np.where(rng.random(count) < 0.25, 0.05, 1)
        gap = orders.gap * pace
        return Settings(
            unit=widths * np.clip(shares * pace[:, None], 1e-12, 0.3),
            weights=np.where(orders.bend[:, None] > 0, orders.weights + 0.05, orders.weights),
            softness=gap * log_uniform(rng, 0.3, 3, count),
            stiffness=log_uniform(rng, 0.3, 10, count)
            / np.sqrt(gap * longest[:, 0] * pace + 1e-12),
            restores=np.ones(count, bool),
            pace=pace,
        )


class OnMinibatches(Tuning):
    """For `NoisyAdam`. Half of the lanes vary the step size that served their parent."""

    def settings(self, orders: Orders) -> Settings:
        rng, (count, size), units = self.rng, orders.x.shape, self._units(orders)
        # A parameter that had no effect where it was probed may well have one later.
        units = np.minimum(units, 10 * np.median(units, axis=1, keepdims=True))
        inherited = orders.parent.pace * log_uniform(rng, 0.4, 2.5, count)
        pace = np.where(rng.random(count) < 0.5, inherited, log_uniform(rng, 0.03, 3, count))
        return Settings(
            unit=units * pace[:, None] / np.sqrt(size) * (0.1 if self.is_finishing else 1),
            weights=orders.weights,
            softness=log_uniform(rng, 0.1, 2, count),
            stiffness=log_uniform(rng, 1, 30, count),
            restores=rng.random((count,)) < 0.5,
            pace=pace,
        )


class _Donors(NamedTuple):
    weights: np.ndarray
    units: np.ndarray
    curvature: PyTree


@dataclasses.dataclass(kw_only=True)
class Curved(Tuning):
    """For `QuasiNewton`. A lane takes over the curvature that the most alike lane learned."""

    curvature: Curvature
    is_projected: bool
    dtype: np.dtype
    donors: _Donors | None = None

    def settings(self, orders: Orders) -> Settings:
        rng, count, units = self.rng, len(orders.x), self._units(orders)
        if self.is_projected:
            # A projection fights steps that are scaled unevenly, so that must be worth it.
            least = units.min(axis=1, keepdims=True)
            units = np.where(units.max(axis=1, keepdims=True) < 10 * least, least, units)
        return Settings(
            unit=units,
            weights=orders.weights,
            softness=np.maximum(orders.gap, 0.01) * log_uniform(rng, 0.2, 2, count),
            stiffness=log_uniform(rng, 10, 300, count),
            restores=np.ones(count, bool),
            pace=np.ones(count),
            heritage=self._heritage(orders, units),
        )

    def no_heritage(self, count: int) -> Heritage:
        size = len(self.region.low)
        blank = jax.tree.map(
            lambda x: x[None].repeat(count, 0), self.curvature.blank(size, self.dtype)
        )
        return Heritage(blank, np.ones((count, size)))

    def remember(self, orders: Orders, settings: Settings, landing: Landing) -> None:
        leaves = [x.reshape(len(x), -1) for x in jax.tree.leaves(landing.legacy)]
        is_sound = np.all([np.isfinite(x).all(axis=1) for x in [*leaves, landing.pull]], axis=0)
        weights = np.maximum(landing.pull, LEAST_WEIGHT) / orders.span
        donors = _Donors(weights, settings.unit, landing.legacy)
        self.donors = rows(donors, is_sound) if is_sound.any() else None

    def _heritage(self, orders: Orders, units: np.ndarray) -> Heritage:
        heritage = self.no_heritage(len(units))
        if self.donors is None:
            return heritage
        weights = np.maximum(orders.weights, LEAST_WEIGHT) / orders.span
        ratios = np.log(weights[:, None] / self.donors.weights[None])
        chosen = np.ptp(ratios, axis=2).argmin(axis=1)
        ratios, donors = ratios[np.arange(len(units)), chosen], rows(self.donors, chosen)
        steeper = np.exp(np.average(ratios, axis=1, weights=orders.weights))
        factors = donors.units / units / np.sqrt(steeper)[:, None]
        is_alike = np.abs(np.log(factors)).max(axis=1) < np.log(30)
        is_alike &= ~orders.is_new
        for new, old in zip(
            *map(jax.tree.leaves, (heritage, (donors.curvature, factors))), strict=True
        ):
            new[is_alike] = old[is_alike]
        return heritage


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
