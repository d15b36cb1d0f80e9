"""When a search has settled: its last rounds add next to nothing to the hypervolume."""

import dataclasses
import math

import moocore
import numpy as np

from jax_smoo._pareto.archive import Archive, Scales
from jax_smoo._pareto.normalisation import HYPERVOLUME_REFERENCE, volumes_along_rays

# A search ends once they add less than the share ENOUGH. If they add more than UNSETTLED when its
# budget ends, it has not settled.
ENOUGH, UNSETTLED = 3e-4, 5e-3
# On validation data they may add this share, as some lanes suit those very rows by luck.
BY_LUCK = 0.05
# The last rounds are this share of all, and at least so many, as a single one may be unlucky.
LAST_SHARE, LEAST_LAST = 0.25, 2
# Any number of points leaves far more of a surface uncovered than of a curve. So the shares grow
# with the front's dimension, up to this one.
MOST_LENIENT = 3
# A front is one point if all objectives vary by less than this share of their sizes at the start.
ONE_POINT = 1e-10
# With more objectives, the hypervolume is estimated along so many rays.
EXACT_UP_TO, VOLUME_RAYS = 4, 1024
# How far a front moves is measured at the one in so many of its points that were overtaken most.
POINTS_PER_OVERTAKEN = 10


@dataclasses.dataclass
class Settling:
    objectives: int
    # Whether each point is solved to the end, so that a round may add many and improve none.
    is_exact: bool = False
    is_validated: bool = False
    # The losses of the feasible front after each round.
    fronts: list[np.ndarray] = dataclasses.field(default_factory=list)
    # The share of the hypervolume that the last rounds added.
    gain: float = math.inf
    is_one_point: bool = False

    @property
    def is_settled(self) -> bool:
        most = BY_LUCK if self.is_validated else UNSETTLED
        return self.gain < most * self._leniency or self.is_one_point

    def record(self, archive: Archive) -> None:
        self.fronts.append(archive.points.losses[: len(archive) * archive.is_feasible])

    def has_stalled(self, effort: float) -> bool:
        """A stricter test than `is_settled`, which ends the rounds early."""
        return self.is_settled and self.gain < ENOUGH * self._leniency**2 / effort

    def measure(self, archive: Archive, scales: Scales) -> None:
        if len(self.fronts) > 1 and len(self._earlier):
            old, new = archive.normalisation(self._earlier), archive.normalised
            self.gain = _gain(old, new)
            if self.is_exact:
                self.gain = min(self.gain, max(_overtaken(old, new), old.min(axis=0).max()))
            spans = np.ptp(np.vstack([self._earlier, archive.points.losses]), axis=0)
            self.is_one_point = bool((spans < ONE_POINT * scales.first_losses).all())

    def has_rested(self, archive: Archive, losses: np.ndarray) -> np.ndarray:
        """For each point, whether the search had one about as good before its last rounds."""
        behind = archive.normalisation(self._earlier)[None] - archive.normalisation(losses)[:, None]
        return behind.max(axis=2).min(axis=1, initial=np.inf) < UNSETTLED / 2

    @property
    def _leniency(self) -> int:
        return min(MOST_LENIENT, max(1, self.objectives - 1))

    @property
    def _earlier(self) -> np.ndarray:
        """The front before the last rounds."""
        last = max(LEAST_LAST, int(LAST_SHARE * len(self.fronts)))
        return self.fronts[max(0, len(self.fronts) - 1 - last)]


def _added_volume(old: np.ndarray, new: np.ndarray) -> float:
    if old.shape[1] <= EXACT_UP_TO:
        volume = moocore.Hypervolume(ref=np.full(old.shape[1], HYPERVOLUME_REFERENCE))
        return float(1 - volume(old) / volume(new))
    before, now = (volumes_along_rays(front, VOLUME_RAYS).max(axis=0) for front in (old, new))
    # Less twice the standard error, so that the choice of rays alone keeps no search going.
    added = (now - before).mean() - 2 * (now - before).std() / np.sqrt(VOLUME_RAYS)
    return float(added / now.mean())


def _gain(old: np.ndarray, new: np.ndarray) -> float:
    """The share of hypervolume that is new, less what more points on the same front would add."""
    gain, objectives = _added_volume(old, new), old.shape[1]
    if len(new) <= len(old) or objectives == 1:
        return gain
    denser = len(old) ** (1 / (1 - objectives)) - len(new) ** (1 / (1 - objectives))
    return min(gain, max(gain - denser, _overtaken(old, new)))


def _overtaken(old: np.ndarray, new: np.ndarray) -> float:
    """By how much. That shows a front that moves, however many points have been added to it."""
    leads = np.minimum.reduce([np.subtract.outer(a, b) for a, b in zip(old.T, new.T, strict=True)])
    most = np.sort(np.maximum(leads.max(axis=1), 0))[-1 - len(old) // POINTS_PER_OVERTAKEN :]
    return float(most.mean())
