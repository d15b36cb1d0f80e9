"""The course of a search: survey the starts, run rounds until they settle, fill, and polish."""

import dataclasses
import math
from collections.abc import Callable

import moocore
import numpy as np

from jax_smoo._pareto import spreading
from jax_smoo._pareto.archive import Archive, Points, rows, stacked
from jax_smoo._pareto.normalisation import REFERENCE, wedges
from jax_smoo._pareto.plan import Stage
from jax_smoo._pareto.solvers import scaling
from jax_smoo._pareto.solvers.gradient import (
    Curved,
    InBox,
    Launcher,
    OnMinibatches,
    Penalties,
    Tuning,
)
from jax_smoo._pareto.solvers.quasi_newton import QuasiNewton
from jax_smoo._pareto.solvers.rounds import Landing, Rounds
from jax_smoo._pareto.subproblems import Aiming, Region

# A search ends once its last rounds add less than the first share to the hypervolume. If they add
# more than the second when its budget ends, it has not settled.
ENOUGH, UNSETTLED = 3e-4, 5e-3
# A front is one point if all objectives vary by less than this share of their sizes at the start.
ONE_POINT = 1e-10
# With more objectives, the hypervolume is estimated along rays.
EXACT_UP_TO, RAYS = 4, 1024
# The points that are kept between rounds: this many, if they hold no more than that many numbers.
CAPACITY, NUMBERS_KEPT = 400, 2**26
# The curvature is measured anew after these rounds.
PROBED_AFTER = (1, 4, 16)
# The share of lanes that start nearer to `init`, after a round in which none found anything.
RETREAT = 0.6


@dataclasses.dataclass
class Settling:
    # The costs of the feasible front after each round.
    fronts: list[np.ndarray] = dataclasses.field(default_factory=list)
    gain: float = math.inf
    objectives: int = 2
    is_one_point: bool = False

    @property
    def leniency(self) -> int:
        """Any number of points leaves far more of a surface uncovered than of a curve."""
        return min(3, max(1, self.objectives - 1))

    @property
    def is_settled(self) -> bool:
        return self.gain < UNSETTLED * self.leniency or self.is_one_point

    @property
    def earlier(self) -> np.ndarray:
        """The front before the last quarter of the rounds."""
        return self.fronts[max(0, len(self.fronts) - 1 - max(2, len(self.fronts) // 4))]

    def record(self, archive: Archive) -> None:
        self.fronts.append(archive.points.costs[: len(archive) * archive.is_feasible])

    def judge(self, archive: Archive, first_spans: np.ndarray) -> float:
        if len(self.fronts) > 1 and len(self.earlier):
            self.gain = _gain(archive.chart(self.earlier), archive.places)
            spans = np.ptp(np.vstack([self.earlier, archive.points.costs]), axis=0)
            self.is_one_point = bool((spans < ONE_POINT * first_spans).all())
        return self.gain

    def has_rested(self, archive: Archive, costs: np.ndarray) -> np.ndarray:
        """For each point, whether the search had one about as good before its last rounds."""
        behind = archive.chart(self.earlier)[None] - archive.chart(costs)[:, None]
        return behind.max(axis=2).min(axis=1, initial=np.inf) < UNSETTLED / 2


def _added_volume(old: np.ndarray, new: np.ndarray) -> float:
    if old.shape[1] <= EXACT_UP_TO:
        volume = moocore.Hypervolume(ref=np.full(old.shape[1], REFERENCE))
        return float(1 - volume(old) / volume(new))
    before, now = (wedges(places, RAYS).max(axis=0) for places in (old, new))
    # Less twice the standard error, so that the choice of rays alone keeps no search going.
    return float(((now - before).mean() - 2 * (now - before).std() / np.sqrt(RAYS)) / now.mean())


def _gain(old: np.ndarray, new: np.ndarray) -> float:
    """The share of hypervolume that is new, less what more points on the same front would add."""
    gain, objectives = _added_volume(old, new), old.shape[1]
    if len(new) <= len(old) or objectives == 1:
        return gain
    denser = len(old) ** (1 / (1 - objectives)) - len(new) ** (1 / (1 - objectives))
    # Points that were overtaken show a front that moves, however many have been added to it.
    leads = np.minimum.reduce([np.subtract.outer(a, b) for a, b in zip(old.T, new.T, strict=True)])
    overtaken = np.sort(np.maximum(leads.max(axis=1), 0))[-1 - len(old) // 10 :].mean()
    return min(gain, max(gain - denser, float(overtaken)))


class Search:
    """`archive` is the result at any moment; it is None until a first point has been measured."""

    def __init__(
        self, starts: Points, region: Region, points: int, effort: float, rng: np.random.Generator
    ) -> None:
        self.starts, self.region, self.rng = starts, region, rng
        self.points, self.effort = points, effort
        self.capacity = min(CAPACITY, max(points, 16, NUMBERS_KEPT // starts.x.shape[1]))
        self.archive: Archive | None = None
        # Whether the archive's values are those of a sample of the rows.
        self.is_sampled = False
        self.settling, self.rounds_done = Settling(), 0
        # The typical size of each objective, as last measured and at the start.
        self.spans = self.first_spans = np.ones(starts.costs.shape[1])
        self.tuning: Tuning = InBox(region, rng)

    def run(self, stage: Stage, rounds: Rounds, report: Callable[[], object]) -> None:
        if self.archive is None:
            self.penalties = Penalties(stage.problem.constraints)
        self.stage, self.tuning = stage, self._tuning_for(stage, rounds.dtype)
        self.launcher = Launcher(rounds, self.tuning, self.penalties)
        if self.archive is None:
            self._survey()
        elif self.tuning.probe is None:
            self._probe_the_middle()
        if stage.most_rounds:
            self._search(report)
            self.tuning.is_finishing = True
            self._fill()
        self._polish()

    @property
    def aiming(self) -> Aiming:
        assert self.archive is not None
        return Aiming(self.archive, self.region, self.rng)

    def _tuning_for(self, stage: Stage, dtype: np.dtype) -> Tuning:
        rule, probe = stage.rule, self.tuning.probe
        if isinstance(rule, QuasiNewton) and not isinstance(self.tuning, Curved):
            return Curved(
                self.region, self.rng, probe, curvature=rule.curvature,
                is_projected=rule.is_projected, dtype=dtype,
            )  # fmt: skip
        return OnMinibatches(self.region, self.rng, probe) if rule.is_noisy else self.tuning

    def _survey(self) -> None:
        """Measures the starts, and takes the first sizes from them."""
        starts, lanes, launcher = self.starts, self.stage.lanes, self.launcher
        if self.stage.exploring:
            x = self.region.draw(self.rng, lanes - len(starts.x) % lanes, starts.x)
            starts = stacked(starts, rows(starts, np.zeros(len(x), int))._replace(x=x))
        landing = launcher.measure(
            starts.x, starts.carried, np.zeros(len(starts.x), int), self.spans
        )
        found = launcher.points(landing, starts.normal, starts.multipliers, starts.pace)
        if not len(found.x):
            raise ValueError(
                f"the objectives or constraints are not finite at any start; at the first they are "
                f"{np.concatenate([landing.costs[0], landing.limits[0]]).tolist()}. Pass an init, "
                f"or bounds, where they are."
            )
        if self.stage.rule.needs_probe:
            probe = self._probe(rows(found, slice(1)), np.abs(found.costs[0]))
            self.first_spans = np.maximum(probe.spans, probe.changes)
        else:
            # An objective may be flat in most of the box, so nearly its whole spread counts.
            spread = found.costs - np.median(found.costs, axis=0)
            self.spans, self.first_spans = _typical(spread, 0.5), _typical(spread, 0.98)
            self.penalties.sizes = _typical(landing.limits, 0.5)
        normal = np.where(np.isnan(found.normal), 1 / self.spans, found.normal)
        self._absorb(found._replace(normal=normal), None)

    def _probe(self, at: Points, spans: np.ndarray) -> scaling.Probe:
        def measure(x: np.ndarray, objectives: np.ndarray, spans: np.ndarray) -> Landing:
            carried = rows(at.carried, np.zeros(len(x), int))
            return self.launcher.measure(x, carried, objectives, spans, is_rough=True)

        probe = scaling.probe(measure, at.x[0], spans, self.region, self.tuning.probe, self.rng)
        self.tuning.probe, self.spans, self.penalties.sizes = probe, probe.spans, probe.sizes
        return probe

    def _probe_the_middle(self) -> None:
        archive = self.aiming.archive
        middle = rows(archive.points, archive.places.max(axis=1).argsort()[:1])
        self._probe(middle, archive.chart.spans_at(middle.costs[0]))

    def _search(self, report: Callable[[], object]) -> None:
        stage, self.settling, futile = self.stage, Settling(objectives=len(self.spans)), 0.0
        enough = ENOUGH * self.settling.leniency**2 / self.effort
        for done in range(stage.most_rounds):
            if stage.rule.needs_probe and done in PROBED_AFTER:
                self._probe_the_middle()
            if done == 0:
                orders = self.aiming.opening(stage.lanes, stage.exploring > 0)
            else:
                orders = self.aiming.mixed(stage.lanes, stage.exploring)
            if isinstance(self.tuning, Curved):
                orders = self.aiming.retreated(orders, RETREAT * futile)
            found = self.launcher.run(orders, stage.steps)
            archive = self._absorb(found, self.capacity)
            kept = np.isin(found.costs[:, 0], archive.points.costs[:, 0]).sum()
            futile = (1 - kept / stage.lanes) ** 2 if len(archive) < self.capacity else 0.0
            self.settling.record(archive)
            self.rounds_done += 1
            report()
            is_due = done + 1 >= min(stage.least_rounds, stage.most_rounds)
            if is_due and self.settling.judge(archive, self.first_spans) < enough:
                return

    def _fill(self) -> None:
        """Adds points until there are enough to choose from, or no more come."""
        lanes = self.stage.lanes
        for _ in range(math.ceil(3 * self.points / lanes)):
            archive = self.aiming.archive
            if len(archive) >= 2 * self.points or len(archive) == 1 or not archive.is_feasible:
                return
            self._absorb(self.launcher.run(self.aiming.holes(lanes), self.stage.last_steps), None)

    def _polish(self) -> None:
        aiming, lanes = self.aiming, self.stage.lanes
        chosen = spreading.spread(aiming.archive.places, self.points)
        # The spare lanes of the last chunk cost nothing.
        parts = np.resize(chosen, (math.ceil(len(chosen) / lanes), lanes))
        found = [self.launcher.run(aiming.ahead(part), self.stage.last_steps) for part in parts]
        self._absorb(stacked(*found), None)

    def _absorb(self, found: Points, capacity: int | None) -> Archive:
        if self.archive is not None and self.is_sampled == self.stage.is_sampled:
            found = stacked(self.archive.points, found)
        if not len(found.x):
            raise ValueError(
                "the objectives are finite on a sample of the rows, and not on all of them; drop "
                "the rows that they cannot take."
            )
        archive = Archive.of(found, capacity, self.spans, self.first_spans, self.penalties.sizes)
        self.archive, self.is_sampled = archive, self.stage.is_sampled
        return archive


def _typical(values: np.ndarray, quantile: float) -> np.ndarray:
    """That quantile of the sizes in each column, of the entries that have one."""
    sizes = [c[np.isfinite(c) & (c > 0)] for c in np.abs(values.astype(float)).T]
    return np.array([np.quantile(c, quantile) if len(c) else 1.0 for c in sizes])
