"""When a search has settled: its last rounds add next to nothing to the hypervolume."""

import dataclasses
import math

import moocore
import numpy as np

from jax_smoo._pareto.archive import Archive, Scales
from jax_smoo._pareto.normalisation import HYPERVOLUME_REFERENCE, volumes_along_rays

# A search ends once they add less than the share ENOUGH. If they add more than UNSETTLED when its
# budget ends, it has not settled.
ENOUGH = 3e-4
UNSETTLED = 5e-3
# On validation data they may add this share, as some lanes suit those very rows by luck.
BY_LUCK = 0.05
# The last rounds are this share of all, and at least so many, as a single one may be unlucky.
LAST_SHARE = 0.25
LEAST_LAST = 2
# Any number of points leaves far more of a surface uncovered than of a curve. So the shares grow
# with the front's dimension, up to this one.
MOST_LENIENT = 3
# A front is one point if all objectives vary by less than this share of their sizes at the start.
ONE_POINT = 1e-10
# With more objectives, the hypervolume is estimated along so many rays.
EXACT_UP_TO = 4
VOLUME_RAYS = 1024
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
        feasible = len(archive) if archive.is_feasible else 0
        self.fronts.append(archive.points.losses[:feasible])

    def has_stalled(self, effort: float) -> bool:
        """A stricter test than `is_settled`, which ends the rounds early."""
        return self.is_settled and self.gain < ENOUGH * self._leniency**2 / effort

    def measure(self, archive: Archive, scales: Scales) -> None:
        """Sets `gain` and `is_one_point`, once there is an earlier front to compare with."""
        if len(self.fronts) <= 1 or not len(self._earlier):
            return
        old = archive.normalisation(self._earlier)
        new = archive.normalised
        self.gain = _gain(old, new)
        if self.is_exact:
            gain_at_ends = old.min(axis=0).max()
            movement = max(_overtaken(old, new), gain_at_ends)
            self.gain = min(self.gain, movement)

        both = np.vstack([self._earlier, archive.points.losses])
        spans = np.ptp(both, axis=0)
        self.is_one_point = bool((spans < ONE_POINT * scales.first_losses).all())

    def has_rested(self, archive: Archive, losses: np.ndarray) -> np.ndarray:
        """Marks each row of `losses` if the search had one about as good before its last rounds."""
        old = archive.normalisation(self._earlier)
        new = archive.normalisation(losses)
        behind = old[None] - new[:, None]
        least_behind = behind.max(axis=2).min(axis=1, initial=np.inf)
        return least_behind < UNSETTLED / 2

    @property
    def _leniency(self) -> int:
        return min(MOST_LENIENT, max(1, self.objectives - 1))

    @property
    def _earlier(self) -> np.ndarray:
        """The front before the last rounds."""
        last = max(LEAST_LAST, int(LAST_SHARE * len(self.fronts)))
        return self.fronts[max(0, len(self.fronts) - 1 - last)]


def _added_volume(old: np.ndarray, new: np.ndarray) -> float:
    """Returns the share of the new front's hypervolume that the old one lacks."""
    objectives = old.shape[1]
    if objectives <= EXACT_UP_TO:
        volume = moocore.Hypervolume(ref=np.full(objectives, HYPERVOLUME_REFERENCE))
        return float(1 - volume(old) / volume(new))

    before = volumes_along_rays(old, VOLUME_RAYS).max(axis=0)
    now = volumes_along_rays(new, VOLUME_RAYS).max(axis=0)
    growth = now - before
    # Less twice the standard error, so that the choice of rays alone keeps no search going.
    added = growth.mean() - 2 * growth.std() / np.sqrt(VOLUME_RAYS)
    return float(added / now.mean())


def _gain(old: np.ndarray, new: np.ndarray) -> float:
    """Returns the share of hypervolume that is new, less what a denser front would add."""
    gain = _added_volume(old, new)
    objectives = old.shape[1]
    if len(new) <= len(old) or objectives == 1:
        return gain
    exponent = 1 / (1 - objectives)
    from_density = len(old) ** exponent - len(new) ** exponent
    movement = max(gain - from_density, _overtaken(old, new))
    return min(gain, movement)


def _overtaken(old: np.ndarray, new: np.ndarray) -> float:
    """Returns how far the new front lies ahead of the old points that it has overtaken most.

    That shows a front that moves, however many points have been added to it.
    """
    # How far each new point is ahead of each old one in all objectives; (old, new).
    leads = np.minimum.reduce([np.subtract.outer(a, b) for a, b in zip(old.T, new.T, strict=True)])
    overtaken_by = np.maximum(leads.max(axis=1), 0)
    count = 1 + len(old) // POINTS_PER_OVERTAKEN
    return float(np.sort(overtaken_by)[-count:].mean())
