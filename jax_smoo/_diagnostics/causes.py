"""How much better than a lane another point is, and one message on why and what to change."""

from typing import NamedTuple

import jax
import numpy as np

from jax_smoo._algorithm.assembly import optimizer_doubt
from jax_smoo._base.types import Data
from jax_smoo._front.front import Front
from jax_smoo._front.metrics import nondominated
from jax_smoo._sweeping.job import Job

# Entries of the table of lanes against points that are held at once.
TABLE_SIZE = 2**20
# Of a larger front, this many lanes stand for the rest as rivals.
MAX_RIVALS = 512
# Ratios from which the objectives' ranges, or the curvatures along the variables, are to blame.
FAR_APART, UNEVEN = 30, 500
# A column this many times the size of 1, or of the others, has not been standardised.
RAW = 20
PILOT_LIMIT = 0.1
OR_PARETO = "smoo.pareto(problem, key=key) chooses all this by itself."


class Lanes(NamedTuple):
    """The finite lanes of a front."""

    costs: np.ndarray
    # On the objectives in their own units.
    weights: np.ndarray
    # Whether a lane is meant to minimise its weighted sum, or just to be non-dominated.
    is_sum: bool
    # The costs' relative rounding error.
    precision: float

    def take(self, rows: np.ndarray | slice) -> "Lanes":
        return self._replace(costs=self.costs[rows], weights=self.weights[rows])

    def gains(self, others: np.ndarray, span: np.ndarray) -> np.ndarray:
        """`others` is (lanes or 1, points, q), and the result (lanes, points)."""
        fall = (self.costs - self.precision * np.abs(self.costs))[:, None] - others
        if self.is_sum:
            return np.einsum("lpk,lk->lp", fall, self.weights) / (self.weights @ span)[:, None]
        return np.where(self.weights[:, None] > 0, fall / span, np.inf).min(axis=2)

    def best_of(self, points: np.ndarray, span: np.ndarray) -> np.ndarray:
        """For each lane, the point that it would gain most from, which may be its own."""
        points = np.concatenate([points[nondominated(points)], self.costs[:1]])
        best, rows = self.costs.copy(), max(1, TABLE_SIZE // points.size)
        for first in range(0, len(best), rows):
            part = slice(first, first + rows)
            gains = self.take(part).gains(points[None], span)
            best[part] = np.where(
                gains.max(axis=1)[:, None] > 0, points[gains.argmax(1)], best[part]
            )
        return best

    def gain_from(self, own: np.ndarray, span: np.ndarray) -> np.ndarray:
        """Of each lane from one point for each."""
        return np.maximum(self.gains(own[:, None], span)[:, 0], 0)

    @property
    def rivals(self) -> np.ndarray:
        return self.costs[:: -(-len(self.costs) // MAX_RIVALS)]


def extent(lanes: Lanes, best: np.ndarray, start: np.ndarray, unsure: np.ndarray) -> np.ndarray:
    """Each objective's range over `best`, the best point known for each lane.

    A range within `unsure` is none: the objectives do not conflict there, or there is one lane.
    The fall from the start then stands in for it.
    """
    # A lane may leave an objective without weight anywhere, which shows no conflict.
    has_weight = (lanes.weights > 0) | ~lanes.weights.any(axis=0)
    low = np.where(has_weight, best, np.inf).min(axis=0)
    weighted = np.where(has_weight, best, -np.inf).max(axis=0) - low
    weighted = np.where(has_weight.sum(axis=0) > 1, weighted, np.ptp(best, axis=0))
    fall = np.nan_to_num(np.abs(start - best), posinf=0).max(axis=0)
    size = np.abs(best).max(axis=0)
    is_point = weighted <= unsure + 1e-7 * fall + 10 * lanes.precision * size
    span = np.where(is_point, np.maximum(fall, 0.1 * size), np.ptp(best, axis=0))
    return np.where(span > 0, span, 1)


class Hole(NamedTuple):
    # The costs of a balanced point that no lane comes near.
    middle: np.ndarray
    imbalance: np.ndarray


class Findings(NamedTuple):
    """Of the finite lanes. Gains are in units of the front's extent, `span`."""

    gains: np.ndarray
    is_off: np.ndarray
    lanes: Lanes
    # The best point found for each lane.
    targets: np.ndarray
    span: np.ndarray
    # The objectives' ranges as the solver saw them.
    imbalance: np.ndarray
    start_gains: np.ndarray
    # Whether the better points are other lanes, and none lie downhill.
    is_local: bool
    is_descending: bool
    unevenness: float
    pilot_gain: float
    hole: Hole | None


def warning(found: Findings, job: Job, front: Front) -> str | None:
    pilots = ""
    if found.pilot_gain > PILOT_LIMIT:
        pilots = (
            " The pilot runs of scale='auto', which are as long as the run, had not converged "
            "either, so the scale may be off."
        )
    if found.is_off.any():
        cause = _cause(found, job, front)
        return f"{_how_far(found, front)} Likeliest cause: {cause}{pilots} {OR_PARETO}"
    if found.hole is not None:
        cause = _scales(found.hole.imbalance, front) or (
            "the front is concave or straight, and weighted sums reach only its ends. Use "
            "smoo.adaptive_smoo()."
        )
        return (
            f"the lanes have collapsed to the ends of the front: each suits its own weights, but "
            f"none comes near the balanced point ({_point(found.hole.middle, front)}). Likeliest "
            f"cause: {cause}{pilots} {OR_PARETO}"
        )
    if pilots and (ratio := found.imbalance.max() / found.imbalance.min()) > FAR_APART:
        return (
            f"the pilot runs of scale='auto' had not converged: they left the objectives' ranges "
            f"{ratio:.2g} times apart, so the lanes are unevenly spread. Run longer, or pass "
            f"scale={_numbers(found.span)}."
        )
    return None


def _how_far(found: Findings, front: Front) -> str:
    worst = int(found.gains.argmax())
    gain = found.gains[worst]
    amount = f"{gain:.1%} of" if gain < 1 else f"{gain:,.1f} times"
    return (
        f"at least {found.is_off.sum()} of {len(front)} lanes have not converged (see "
        f"front.converged). Lane {np.flatnonzero(front.ok)[worst]} is off by {amount} the front's "
        f"extent or more: it has ({_point(found.lanes.costs[worst], front)}), and "
        f"({_point(found.targets[worst], front)}) can be reached."
    )


def _cause(found: Findings, job: Job, front: Front) -> str:
    if doubt := optimizer_doubt(
        job.solver, job.problem.shapes(), job.rows, job.problem.model.carried
    ):
        return f"an optimiser that does not keep the weights: {doubt}"
    if found.is_local:
        return (
            "they sit in local minima, or on a plateau, that other lanes avoided. Start them "
            "elsewhere: pass init as a function of a key, and keep front[front.nondominated]."
        )
    smaller = (
        "Pass a smaller step size, or one that decays to zero, such as optax.cosine_decay_schedule."
    )
    if np.median(found.start_gains[found.is_off]) > 1:
        return f"too large a step: the lanes ended far worse than they began. {smaller}"
    if front.scale is None and (scales := _scales(found.imbalance, front)):
        return scales
    if not found.is_descending:
        if _is_collapsed(found):
            return f"the lanes have collapsed to one end of the front, and stay there. {smaller}"
        return f"the noise of too large a step: the lanes no longer descend. {smaller}"
    # A network's curvature is uneven on any data, so that alone does not blame the features.
    is_raw = _has_raw_features(job.problem.data)
    if found.unevenness > UNEVEN and (is_raw or job.solver.optimizer.transformation is None):
        return (
            f"they were still descending, and slowly, as the curvature along some parameters is "
            f"over {found.unevenness:.0g} times that along others. "
            + ("Standardise the features." if is_raw else "Use optax.adam.")
        )
    return "they were still descending. Run longer, or take larger steps."


def _has_raw_features(data: Data) -> bool:
    tables = (x for x in jax.tree.leaves(data) if x.ndim == 2 and x.dtype.kind == "f")
    for table in tables:
        sizes = np.sqrt(np.mean(np.asarray(table[:1000], float) ** 2, axis=0))
        if sizes.max(initial=0) > RAW * min(1, np.median(sizes)) > 0:
            return True
    return False


def _is_collapsed(found: Findings) -> bool:
    spread, reachable = (np.ptp(x, axis=0) for x in (found.lanes.costs, found.targets))
    is_at_end = found.lanes.costs.max(axis=0) - found.targets.min(axis=0) < 0.1 * reachable
    return bool((spread < 0.1 * reachable).all() and is_at_end.any())


def _scales(imbalance: np.ndarray, front: Front) -> str | None:
    large, small = imbalance.argmax(), imbalance.argmin()
    if (ratio := imbalance[large] / imbalance[small]) < FAR_APART:
        return None
    way = "'auto'" if front.scale is None else _numbers(imbalance * front.scale / imbalance.max())
    return (
        f"scales far apart: {front.names[large]} ranges about {ratio:.1g} times as widely as "
        f"{front.names[small]}, and drowns it. Pass scale={way}."
    )


def _numbers(numbers: np.ndarray) -> str:
    return f"[{', '.join(f'{x:.3g}' for x in numbers)}]"


def _point(costs: np.ndarray, front: Front) -> str:
    pairs = list(zip(front.names, costs * front._signs(), strict=True))
    return ", ".join(f"{name} {value:.5g}" for name, value in pairs[:6]) + ", ..." * (
        len(pairs) > 6
    )
