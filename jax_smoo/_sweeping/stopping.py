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
from jax_smoo._algorithm.state import Returned
from jax_smoo._algorithm.to_limits import Standing
from jax_smoo._base import checks
from jax_smoo._base.tracing import is_traced
from jax_smoo._base.trees import namespace, where_lanes
from jax_smoo._base.types import Array, Count
from jax_smoo._problem.checked import CheckedProblem

# Lanes are looked at ever more rarely, as each look evaluates all rows.
TEST_GROWTH = 1.2
SCORE_GROWTH = 1.05
# Between two looks lie at least so many steps, and this share of an epoch.
LEAST_STEPS = 10
LEAST_EPOCHS = 0.25
# A steady change over the window counts if it is this share of the whole change since the start.
ONLY_BEGUN = 0.25
# The tests over which a lane must be still: the last two fifths of its run.
WINDOW = 4
# Validation can get worse early on, while running statistics catch up.
LEAST_PATIENCE = 20


class StoppingState(NamedTuple):
    # What each lane would return now, with keys as their bits, and the iterations behind that.
    returned: Returned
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


class Goals(NamedTuple):
    """What the lanes are judged by, on the unscaled losses. The shapes are (lanes, q)."""

    weights: Array
    # As `Lane.limits`.
    limits: Array | None


@dataclasses.dataclass(frozen=True)
class Stopping:
    """The rule of one run. Its methods take `losses` of shape (lanes, q)."""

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

    def init(self, returned: Returned, weights: Array) -> StoppingState:
        xp = namespace(weights)
        lanes, count = weights.shape
        zeros = xp.zeros(lanes, np.int32)
        unknown = xp.full((lanes, count), np.inf, weights.dtype)
        recent = xp.zeros((lanes, WINDOW, count), weights.dtype)
        return StoppingState(
            returned=returned,
            iterations=zeros,
            stopped=zeros - 1,
            first=unknown,
            recent=recent,
            best=unknown,
        )

    def scored(
        self, state: StoppingState, at: Count, returned: Returned, losses: Array, goals: Goals
    ) -> StoppingState:
        """Returns the state with `returned` kept in lanes whose validation `losses` are better."""
        weights = goals.weights
        xp = namespace(weights)
        new = _where_weighted(losses, weights)
        old = _where_weighted(state.best, weights)
        is_better: Array | np.bool_
        if goals.limits is not None:
            is_better = _is_better_within_limits(new, old, weights, goals.limits)
        elif self.is_sum:
            is_better = (weights * new).sum(axis=1) < (weights * old).sum(axis=1)
        else:
            is_better = (new < old).any(axis=1)
        is_kept = is_better & xp.isfinite(new).all(axis=1) & ~state.is_done

        state = _kept(state, is_kept, at, returned)
        best = xp.where(is_kept[:, None], new, state.best)
        return state._replace(best=best)

    def tested(
        self, state: StoppingState, at: Count, returned: Returned, losses: Array, goals: Goals
    ) -> StoppingState:
        """Returns the state with the lanes stopped that have settled, or are no longer finite."""
        weights = goals.weights
        xp = namespace(weights)
        rounding = 4 * float(jnp.finfo(losses.dtype).eps)
        losses = _where_weighted(losses, weights)
        is_start = at == 0
        finite_losses = xp.where(xp.isfinite(losses), losses, 0)
        first = xp.where(is_start, finite_losses, state.first)
        recent = xp.concatenate([state.recent[:, 1:], losses[:, None]], axis=1)

        is_over = self._has_settled(losses, first, recent, weights, rounding)
        if self.scores:
            best_is_old = 2 * state.iterations <= at
            is_over |= best_is_old & (at >= LEAST_PATIENCE * self.spacing)
        else:
            state = _kept(state, ~state.is_done, at, returned)
        if goals.limits is not None:
            # A lane can stand still for long while its multiplier grows.
            is_over &= ~(losses > goals.limits).any(axis=1)
        is_over = is_over & (at >= self.earliest)
        has_failed = ~xp.isfinite(losses).all(axis=1)
        stops_now = (is_over | has_failed) & ~state.is_done

        stopped = xp.where(stops_now, at, state.stopped).astype(np.int32)
        return state._replace(stopped=stopped, first=first, recent=recent)

    def interrupted(self, state: StoppingState, at: Count, returned: Returned) -> StoppingState:
        """Returns the state of a run that ends at this iteration, whether or not it is a look."""
        return state if self.scores else _kept(state, ~state.is_done, at, returned)

    def judged_on(self, state: StoppingState, standing: Standing) -> Standing:
        """Returns the lanes' standing by the losses that chose them: under `best_on`, its own."""
        if not self.scores:
            return standing
        losses = state.best.astype(standing.losses.dtype)
        return standing._replace(losses=losses.reshape(standing.losses.shape))

    def _has_settled(
        self, losses: Array, first: Array, recent: Array, weights: Array, rounding: float
    ) -> Array:
        """Returns whether each lane is calm, with no loss on its way in one direction; (lanes,).

        `recent` has the shape (lanes, WINDOW, q), and ends with `losses`.
        """
        assert self.tol is not None
        xp = namespace(weights)
        # A value that goes to 0 has no size of its own to be measured by.
        size = xp.maximum(xp.abs(losses), self.tol * xp.abs(first))
        limit = max(self.tol, min(rounding, 1e-6)) * size

        steps = xp.diff(recent, axis=1)
        net_change = xp.abs(losses - recent[:, 0])
        is_monotone = (steps >= 0).all(axis=1) | (steps <= 0).all(axis=1)
        is_steady = is_monotone & (net_change > rounding * size)
        is_fast = net_change > limit
        # However slowly it goes, a lane that has not slowed down has only begun.
        has_only_begun = net_change > ONLY_BEGUN * xp.abs(losses - first)
        is_moving = is_steady & (is_fast | has_only_begun)

        if self.is_sum:
            # Noise moves each objective far more than it moves their sum, which is at its minimum.
            sums = (recent * weights[:, None]).sum(axis=2)
            is_calm = xp.ptp(sums, axis=1) <= (limit * weights).sum(axis=1)
        else:
            is_calm = (xp.ptp(recent, axis=1) <= limit).all(axis=1)
        return is_calm & ~is_moving.any(axis=1)


def _where_weighted(losses: Array, weights: Array) -> Array:
    """Returns the losses in the weights' dtype, with 0 for an objective that has no weight."""
    xp = namespace(weights)
    return xp.where(weights > 0, losses.astype(weights.dtype), 0)


def _is_better_within_limits(new: Array, old: Array, weights: Array, limits: Array) -> Array:
    """Returns for each lane whether the losses `new` are better than `old`.

    Of two points within the limits, the better has the lower sum of the other losses. Otherwise it
    is the one with less excess, where each limit has one vote, whatever its units.
    """
    xp = namespace(weights)
    limits = limits.astype(weights.dtype)
    new_excess = xp.where(new > limits, new - limits, 0)
    old_excess = xp.where(old > limits, old - limits, 0)
    both = new_excess + old_excess
    votes = (old_excess - new_excess) / xp.where(both > 0, both, 1)
    is_nearer = votes.sum(axis=1) > 0

    gain = xp.where(xp.isnan(limits), weights * (old - new), 0).sum(axis=1)
    is_first = ~xp.isfinite(old).all(axis=1)
    return is_first | xp.where((both > 0).any(axis=1), is_nearer, gain > 0)


def _kept(state: StoppingState, is_kept: Array, at: Count, returned: Returned) -> StoppingState:
    """Returns the state in which the lanes of the mask `is_kept` have `returned`, from `at`."""
    xp = namespace(is_kept)
    iterations = xp.where(is_kept, at, state.iterations).astype(np.int32)
    returned = where_lanes(is_kept, returned, state.returned)
    return state._replace(returned=returned, iterations=iterations)


def stopping_for(
    problem: CheckedProblem,
    solver: Solver,
    tol: object,
    is_validated: bool,
    cap: Count,
    draws: Count,
    every: int | None,
) -> Stopping:
    """Checks `tol`, and returns the rule for a run of at most `cap` outer iterations.

    `draws` batches make an outer iteration. With validation data, lanes are also scored at each
    record of the history, which is taken once in `every` iterations.
    """
    tol = None if tol is None else checks.real_number("tol", tol, "1e-4")
    if tol is not None and not 0 <= tol < 1:
        raise ValueError(f"tol is a relative change of the values, from 0 to below 1; got {tol!r}.")
    if is_traced((cap, draws)):
        raise TypeError(
            "tol and best_on need the length of a cycle while compiling, so the frequencies cannot "
            "be traced; pass them as a tuple, or trace weights= instead."
        )

    cap = int(cap)
    least_batches = max(LEAST_STEPS, LEAST_EPOCHS * problem.batches_per_epoch)
    spacing = math.ceil(least_batches / int(draws))
    tests = () if tol is None else _looks(cap, spacing, TEST_GROWTH)
    scores: set[int] = set()
    if is_validated:
        recorded = range(0, cap, every) if every else ()
        scores = {*_looks(cap, spacing, SCORE_GROWTH), *tests, *recorded}

    earliest = WINDOW * spacing
    if not solver.method.weighting.follows_weights:
        # A solver that anneals over the run only heads for its final point on the way.
        earliest = max(cap // 2, earliest)
    return Stopping(
        tol=tol,
        tests=tests,
        scores=tuple(sorted(scores)),
        earliest=earliest,
        spacing=spacing,
        is_sum=solver.method.follows_weights,
    )


def _looks(cap: int, spacing: int, growth: float) -> tuple[int, ...]:
    """Returns iterations from 0 to `cap` that grow by the factor `growth`, or by `spacing`."""
    looks = [0]
    while looks[-1] < cap:
        last = looks[-1]
        following = max(last + spacing, math.ceil(growth * last))
        looks.append(min(cap, following))
    return tuple(looks)
