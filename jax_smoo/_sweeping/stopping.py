"""`tol=` and `best_on=`: when a lane has settled, and which of its points it returns.

A lane is judged by its own values at fixed iterations, so its result does not depend on the lanes
that run beside it. All arrays have a leading lane axis, and are NumPy's or traced.
"""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jax_smoo._algorithm.parts import Solver
from jax_smoo._base import checks
from jax_smoo._base.tracing import is_traced
from jax_smoo._base.trees import namespace, where_lanes
from jax_smoo._base.types import Array, Count, Params
from jax_smoo._problem.checked import CheckedProblem

# Lanes are looked at ever more rarely, as each look evaluates all rows.
TEST_GROWTH, SCORE_GROWTH = 1.2, 1.05
LEAST_STEPS, LEAST_EPOCHS = 10, 0.25
# The tests over which a lane must be still: the last two fifths of its run.
WINDOW = 4
# Validation can get worse early on, while running statistics catch up.
LEAST_PATIENCE = 20


class StoppingState(NamedTuple):
    # What each lane would return now, with keys as their bits, and the iterations behind that.
    params: Params
    iterations: Array
    # Where it settled, or -1.
    stopped: Array
    # Its losses: at the start, at the last tests, and the best on validation data.
    first: Array
    recent: Array
    best: Array

    @property
    def is_done(self) -> Array:
        return self.stopped >= 0


@dataclasses.dataclass(frozen=True)
class Stopping:
    tol: float | None
    # The iterations at which lanes are tested for having settled, and scored on validation data.
    tests: tuple[int, ...]
    scores: tuple[int, ...]
    earliest: int
    spacing: int
    # Whether a lane is meant to minimise its weighted sum.
    is_sum: bool

    @property
    def looks(self) -> tuple[int, ...]:
        return self.scores or self.tests

    def init(self, params: Params, weights: Array) -> StoppingState:
        xp, (lanes, count) = namespace(weights), weights.shape
        none, unknown = xp.zeros(lanes, np.int32), xp.full((lanes, count), np.inf, weights.dtype)
        recent = xp.zeros((lanes, WINDOW, count), weights.dtype)
        return StoppingState(params, none, none - 1, unknown, recent, unknown)

    def scored(
        self, state: StoppingState, at: Count, params: Params, losses: Array, weights: Array
    ) -> StoppingState:
        xp = namespace(weights)
        new, old = (xp.where(weights > 0, x.astype(weights.dtype), 0) for x in (losses, state.best))
        if self.is_sum:
            is_better = (weights * new).sum(axis=1) < (weights * old).sum(axis=1)
        else:
            is_better = (new < old).any(axis=1)
        is_better &= xp.isfinite(new).all(axis=1) & ~state.is_done
        return _kept(state, is_better, at, params)._replace(
            best=xp.where(is_better[:, None], new, state.best)
        )

    def tested(
        self, state: StoppingState, at: Count, params: Params, losses: Array, weights: Array
    ) -> StoppingState:
        assert self.tol is not None
        xp, rounding = namespace(weights), 4 * float(jnp.finfo(losses.dtype).eps)
        losses = xp.where(weights > 0, losses.astype(weights.dtype), 0)
        first = xp.where(at == 0, xp.where(xp.isfinite(losses), losses, 0), state.first)
        recent = xp.concatenate([state.recent[:, 1:], losses[:, None]], axis=1)
        # A value that goes to 0 has no size of its own to be measured by.
        size = xp.maximum(xp.abs(losses), self.tol * xp.abs(first))
        limit = max(self.tol, min(rounding, 1e-6)) * size

        steps, net = xp.diff(recent, axis=1), xp.abs(losses - recent[:, 0])
        is_steady = ((steps >= 0).all(axis=1) | (steps <= 0).all(axis=1)) & (net > rounding * size)
        # However slowly it goes, a lane that has not slowed down has only begun.
        is_moving = is_steady & ((net > limit) | (net > xp.abs(losses - first) / 4))
        if self.is_sum:
            # Noise moves each objective far more than it moves their sum, which is at its minimum.
            sums = (recent * weights[:, None]).sum(axis=2)
            is_calm = xp.ptp(sums, axis=1) <= (limit * weights).sum(axis=1)
        else:
            is_calm = (xp.ptp(recent, axis=1) <= limit).all(axis=1)
        is_over = is_calm & ~is_moving.any(axis=1)

        if self.scores:
            is_over |= (2 * state.iterations <= at) & (at >= LEAST_PATIENCE * self.spacing)
        else:
            state = _kept(state, ~state.is_done, at, params)
        is_over = (is_over & (at >= self.earliest)) | ~xp.isfinite(losses).all(axis=1)
        stopped = xp.where(is_over & ~state.is_done, at, state.stopped).astype(np.int32)
        return state._replace(stopped=stopped, first=first, recent=recent)


def _kept(state: StoppingState, lanes: Array, at: Count, params: Params) -> StoppingState:
    iterations = namespace(lanes).where(lanes, at, state.iterations).astype(np.int32)
    return state._replace(params=where_lanes(lanes, params, state.params), iterations=iterations)


def stopping_for(
    problem: CheckedProblem,
    solver: Solver,
    tol: object,
    is_validated: bool,
    cap: Count,
    draws: Count,
    every: int | None,
) -> Stopping:
    """`draws` batches make an outer iteration. Lanes are also scored for `every` record."""
    tol = None if tol is None else checks.real_number("tol", tol, "1e-4")
    if tol is not None and not 0 <= tol < 1:
        raise ValueError(f"tol is a relative change of the values, from 0 to below 1; got {tol!r}.")
    if is_traced((cap, draws)):
        raise TypeError(
            "tol and best_on need the length of a cycle while compiling, so the frequencies cannot "
            "be traced; pass them as a tuple, or trace weights= instead."
        )
    spacing = math.ceil(max(LEAST_STEPS, LEAST_EPOCHS * problem.batches_per_epoch) / int(draws))
    tests = () if tol is None else _looks(int(cap), spacing, TEST_GROWTH)
    recorded = range(0, int(cap), every) if every else ()
    scores = {*_looks(int(cap), spacing, SCORE_GROWTH), *tests, *recorded} if is_validated else ()
    # A solver that anneals over the run only heads for its final point on the way.
    earliest = WINDOW * spacing if solver.method.weighting.follows_weights else int(cap) // 2
    return Stopping(
        tol, tests, tuple(sorted(scores)),
        max(earliest, WINDOW * spacing), spacing, solver.method.follows_weights,
    )  # fmt: skip


def _looks(cap: int, spacing: int, growth: float) -> tuple[int, ...]:
    looks = [0]
    while looks[-1] < cap:
        looks.append(min(cap, max(looks[-1] + spacing, math.ceil(growth * looks[-1]))))
    return tuple(looks)
