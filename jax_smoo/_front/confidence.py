"""The lanes that meet their limits on new rows, all at once with a given confidence.

Of many lanes near a limit, one will look safe by luck. So they are tested in a sequence from safe
to bold, which ends at the first that fails. If the sequence is fixed without these rows, each test
can have the full confidence (Laufer-Goldshtein et al., 2023). The lanes' own weights or limits
give such an order for most fronts of two objectives. Where they give none, the sequence goes by
the scores, and the bar is raised by as much as the resamples show that this choice can gain
(Romano and Wolf, 2005).
"""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import special, stats

from jax_smoo._base import checks
from jax_smoo._front import ranges
from jax_smoo._front.aims import Aims
from jax_smoo._front.evidence import LimitEvidence
from jax_smoo._front.measures import Measures
from jax_smoo._front.ranges import Range
from jax_smoo._problem.weights import shares

if TYPE_CHECKING:
    from jax_smoo._front.front import Front

# Scores beyond this, either way, are clear, and their order is of no interest.
CLEAR = 4.0
# An order runs from safe to bold if chance would match the scores as well only this rarely, and
# if no lane scores so much more than one before it, which would end the sequence far too early.
BY_CHANCE = 1e-3
OUT_OF_TURN = 4.0
# A lane that is over its limit by up to so many errors may truly lie just at it (Hansen, 2005).
MAYBE_AT_LIMIT = 1.0
# The largest of the lanes' scores is simulated so many times. A quantile needs enough beyond it.
DRAWS = 4000
LEAST_BEYOND = 20
# The factors on the number of rows that an error message considers.
MORE_ROWS = 1.1 ** np.arange(1, 200)


class _Sequence(NamedTuple):
    """The order in which lanes are tested, and the score that each must reach at its turn."""

    order: np.ndarray
    bars: np.ndarray

    def passing(self, scores: np.ndarray) -> np.ndarray:
        return self.order[np.logical_and.accumulate(scores[self.order] >= self.bars)]


def check_confidence(confidence: object) -> float:
    number = checks.real_number("confidence", confidence, "0.95")
    if not 0.5 <= number < 1:
        raise ValueError(
            f"confidence must be a probability from 0.5 to below 1, such as 0.95; got {number:g}."
        )
    return number


def qualifying(
    front: "Front", measures: Measures, limits: list[Range], among: np.ndarray, confidence: float
) -> np.ndarray:
    """Returns a mask of the lanes `among` that meet the limits with that confidence, or raises."""
    if front._bootstrap is None:
        raise ValueError(
            "confidence needs the resamples behind the front's errors, and this front has none. "
            "Call front.evaluate(rows, resamples=200, key=key) on rows that it was not trained on, "
            "and pick from the result. Join fronts before that."
        )
    lanes = np.flatnonzero(among)
    limits = _on_objectives(limits, measures)
    evidence = LimitEvidence(measures, front._bootstrap, limits, lanes)
    # Such a lane is often the safest, and would end the sequence before it began.
    passed_over = lanes[evidence.is_untestable]
    lanes = lanes[~evidence.is_untestable]
    if not len(lanes):
        raise ValueError(_no_lane(limits, confidence) + _untestable(passed_over))
    if len(passed_over):
        evidence = LimitEvidence(measures, front._bootstrap, limits, lanes)

    sequence = _fixed_sequence(front._aims.take(lanes), evidence.scores, confidence)
    if sequence is None:
        sequence = _sequence_by_scores(evidence, confidence)

    passing = lanes[sequence.passing(evidence.scores)]
    if not len(passing):
        nearest = _nearest(measures, limits, lanes, evidence, sequence)
        raise ValueError(_no_lane(limits, confidence) + nearest + _untestable(passed_over))
    return np.isin(np.arange(len(among)), passing)


def _on_objectives(limits: list[Range], measures: Measures) -> list[Range]:
    """Returns the limits that have errors to be tested by, and tells the user of the others."""
    closed = [limit for limit in limits if np.isfinite([limit.least, limit.largest]).any()]
    tested = [limit for limit in closed if limit.column < measures.objectives]
    untested = checks.listing([limit.name for limit in closed if limit not in tested])
    way_out = "If it depends on the rows, make it an objective of the Problem that you evaluate."
    if not tested:
        found = f"The annotation {untested} has no errors. {way_out}" if untested else ""
        raise ValueError(
            f"confidence applies to limits on objectives, and there is none; pass one, as in "
            f"limits={{{measures.names[0]!r}: 0.1}}, or leave confidence out. {found}".strip()
        )
    if untested:
        checks.warn(
            f"the annotation {untested} has no errors, so its limit is applied to the values as "
            f"they are, without the confidence. {way_out} If not, choose the lanes that meet it "
            f"first, as in front[mask]."
        )
    return tested


def _fixed_sequence(aims: Aims, scores: np.ndarray, confidence: float) -> _Sequence | None:
    """Returns the lanes in the order of one of their weights or limits, if that is safe to bold."""
    scores = np.clip(scores, -CLEAR, CLEAR)
    with np.errstate(all="ignore"):
        weights = np.asarray(shares(np.asarray(aims.on_one_scale().rows, float)))
    keys = [key for key in (*aims.limits.values(), *weights.T) if np.ptp(key) > 0]
    if not keys or np.ptp(scores) == 0:
        return None

    matches = [stats.kendalltau(key, scores, method="asymptotic") for key in keys if len(key) > 2]
    best = min(range(len(matches)), key=lambda i: matches[i].pvalue, default=None)
    if best is None or not matches[best].pvalue < BY_CHANCE:
        return None
    order = np.argsort(-np.sign(matches[best].statistic) * keys[best], kind="stable")
    lead = scores[order] - np.minimum.accumulate(scores[order])
    if lead.max() > OUT_OF_TURN:
        return None
    return _Sequence(order, bars=np.full(len(order), special.ndtri(confidence)))


def _sequence_by_scores(evidence: LimitEvidence, confidence: float) -> _Sequence:
    """Returns the lanes by falling score.

    Each has to beat what the luckiest of it and all later lanes would score, if none of them were
    truly within its limits.
    """
    order = np.argsort(-evidence.scores, kind="stable")
    handicaps = np.maximum(-evidence.scores[order] - MAYBE_AT_LIMIT, 0)
    rivals = max(1, int((handicaps < CLEAR).sum()))
    order = order[:rivals]
    risk = 1 - confidence
    # Bonferroni's bar holds however the lanes vary together, and is exact for one.
    bars = -special.ndtri(risk / np.arange(rivals, 0, -1))
    if risk * DRAWS < LEAST_BEYOND:
        return _Sequence(order, bars)

    directions = evidence.directions[order].astype(np.float32)
    noise = np.random.default_rng(0).standard_normal((directions.shape[1], DRAWS), np.float32)
    lucky = directions @ noise - handicaps[:rivals, None].astype(np.float32)
    luckiest = np.maximum.accumulate(lucky[::-1])[::-1]
    simulated = np.quantile(luckiest, confidence, axis=1)
    return _Sequence(order, np.clip(simulated, special.ndtri(confidence), bars))


def _no_lane(limits: list[Range], confidence: float) -> str:
    return f"no lane meets the limits {ranges.in_words(limits)} with confidence {confidence:g}."


def _untestable(lanes: np.ndarray) -> str:
    if not len(lanes):
        return ""
    return (
        f" Passed over: lane(s) {checks.listing(lanes.tolist())}, which seem within a limit, but "
        f"show too few cases for a standard error. More rows may let them qualify."
    )


def _nearest(
    measures: Measures,
    limits: list[Range],
    lanes: np.ndarray,
    evidence: LimitEvidence,
    sequence: _Sequence,
) -> str:
    """Returns the sentences that name the nearest lane, and the rows that it would take."""
    among = np.isin(np.arange(len(measures.counts)), lanes)
    excess = ranges.excess(limits, measures, among)[lanes]
    nearest = np.lexsort((excess, -evidence.scores))[0]
    lane = lanes[nearest]
    message = f" The nearest is lane {lane}, with {ranges.reached(limits, measures, lane)}"
    rows = evidence.rows[nearest]
    enough = (x for x in MORE_ROWS if evidence.scores_with(x)[nearest] >= sequence.bars[0])
    factor = next(enough, None)
    if factor is not None:
        return (
            f"{message} on {rows:,} rows. If its values stay, it would take about "
            f"{_rounded_up(factor * rows):,} rows. Evaluate on more, or loosen the limits or the "
            f"confidence."
        )
    if excess[nearest] < 0:
        return f"{message}, which is too near a limit for any likely number of rows. Loosen it."
    return (
        f"{message}. That leaves no room within the limits, so no number of rows would do for it. "
        f"Loosen the limits, or train lanes that are further within them."
    )


def _rounded_up(number: float) -> int:
    """Returns it with two significant digits."""
    unit = 10 ** max(0, math.floor(math.log10(number)) - 1)
    return int(math.ceil(number / unit) * unit)
