"""Fronts whose metrics are known exactly.

A lane has a boldness b from 0 to 1. A bolder one has a lower cost, and more of each other metric.
It gives each row a standard normal score, of which a part is common to all lanes.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

import jax_smoo as smoo

ROWS = 1000
GROUP_SHARE = 0.3
LIMITS = {"mean": 1.0, "rate": 0.005, "gap": 0.1}


def true_values(boldness):
    return {"mean": 0.8 + 0.4 * boldness, "rate": 0.0002 + 0.015 * boldness, "gap": 0.25 * boldness}


def true_errors() -> dict[str, float]:
    """The standard errors of a lane that lies just at the limits."""
    mean, rate, gap = LIMITS.values()
    in_group = (0.5 + gap) * (0.5 - gap) / (GROUP_SHARE * ROWS)
    outside = 0.25 / ((1 - GROUP_SHARE) * ROWS)
    return {
        "mean": mean * np.sqrt(np.expm1(0.25) / ROWS),
        "rate": np.sqrt(rate * (1 - rate) / ROWS),
        "gap": np.sqrt(in_group + outside),
    }


def metrics(params, batch):
    """A cost, a log-normal mean, a rare event's rate, and the gap between two groups' rates."""
    scores, in_group = batch
    score = scores @ params["own column"]
    truth = true_values(params["boldness"])
    is_selected = score + jnp.where(in_group, ndtri(0.5 + truth["gap"]), 0) > 0
    selected = is_selected.astype(float)
    gap = selected.mean(where=in_group) - selected.mean(where=~in_group)
    return [
        1 - params["boldness"],
        truth["mean"] * jnp.exp(0.5 * score - 0.125).mean(),
        (score < ndtri(truth["rate"])).astype(float).mean(),
        jnp.abs(gap),
    ]


@dataclasses.dataclass(frozen=True)
class Family:
    boldness: np.ndarray
    # The correlation of two lanes' scores.
    likeness: float

    def rows(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        common = rng.normal(size=(ROWS, 1))
        own = rng.normal(size=(ROWS, len(self.boldness)))
        scores = np.sqrt(self.likeness) * common + np.sqrt(1 - self.likeness) * own
        return scores.astype(np.float32), rng.random(ROWS) < GROUP_SHARE

    def front(self) -> smoo.Front:
        """The lanes as if they were swept: their weights go with their boldness."""
        lanes = len(self.boldness)
        boldness = self.boldness.astype(np.float32)
        params = {"boldness": boldness, "own column": np.eye(lanes, dtype=np.float32)}
        weights = np.column_stack([self.boldness, 1 - self.boldness])
        front = smoo.Front(params, np.zeros((lanes, 2)), np.ones(lanes, bool), weights)
        rows = self.rows(np.random.default_rng(0))
        return front.evaluate(smoo.Problem(metrics, front[0].params, rows, names=["cost", *LIMITS]))

    def trials(self, count: int, resamples: int = 200):
        """Yields the front on new rows, with its errors."""
        front = self.front()
        for trial in range(count):
            rows = self.rows(np.random.default_rng([1, trial]))
            yield front.evaluate(rows, resamples=resamples, key=jax.random.key(trial))


def without_order(front: smoo.Front) -> smoo.Front:
    """The same lanes, with weights that tell nothing about them."""
    return dataclasses.replace(front, frequencies=np.ones_like(front.frequencies))


def picked(front: smoo.Front, name: str, confidence: float | None) -> int | None:
    try:
        return front.pick("cost", limits={name: LIMITS[name]}, confidence=confidence)
    except ValueError as error:
        if "no lane meets" not in str(error):
            raise
        return None
