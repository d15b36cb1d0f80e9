"""How far a model ends over its limit, and how much worse it is than the best within it."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jax_smoo as smoo
from experiments.limits.problems import STEPS, Task


class Score(NamedTuple):
    """Over the lanes, in shares of the front's range."""

    over: float
    worst: float
    mean: float

    @property
    def miss(self) -> float:
        """At most 1 if every target is met."""
        shares = np.divide(self, TARGETS)
        return float(np.nan_to_num(shares, nan=np.inf).max(initial=0))


TARGETS = Score(over=0.02, worst=0.1, mean=0.03)


class Judge:
    """Scores the models of one task and one seed. All are evaluated alike, in plain JAX."""

    def __init__(self, task: Task, seed: int):
        self.task = task
        self.seed = seed
        self.limits = np.array(task.limits)
        if callable(task.reference):
            self.reached = self.limits
            self.best = task.reference(self.limits)
            return
        weights = np.c_[1 - task.reference, task.reference]
        swept = self.values(self.sweep(weights=weights).params)
        first, second = swept[swept[:, 1].argsort()].T
        self.reached = np.minimum(self.limits, second[-1])
        self.best = np.interp(self.reached, second, first)

    def sweep(self, **options) -> smoo.Front:
        solver = smoo.weighted_sum(self.task.optimizer)
        run = {"key": jax.random.key(self.seed), "iterations": STEPS, "check": False}
        return smoo.sweep(self.task.problem(), solver, **run, **options)

    def values(self, lanes) -> np.ndarray:
        return np.asarray(_on_all_rows(self.task.losses, lanes, self.task.rows))

    def score(self, values: np.ndarray) -> Score:
        """Returns the score of values (limits, 2), a row for each limit."""
        over = (values[:, 1] - self.limits) / np.ptp(self.reached)
        worse = (values[:, 0] - self.best) / np.ptp(self.best)
        return Score(over.max(), worse.max(), worse.mean())


@functools.partial(jax.jit, static_argnums=0)
def _on_all_rows(losses, lanes, rows):
    return jax.lax.map(lambda params: jnp.stack(losses(params, rows, jax.random.key(99))), lanes)
