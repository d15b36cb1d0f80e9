"""The weightings for a given trade-off: whole frequencies, fractions, or real weights."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_smoo._algorithm.parts import Setup, Solver, Weighting
from jax_smoo._algorithm.state import Lane, Shared
from jax_smoo._base.trees import namespace
from jax_smoo._base.types import Array, Count, Params
from jax_smoo._problem.objectives import Sample
from jax_smoo._problem.weights import cycle_for, gains_for


@dataclasses.dataclass(frozen=True)
class WholeFrequencies(Weighting):
    """The paper's: objective k gets m_k steps in every cycle."""

    def fixed_counts(self, lanes: Lane) -> jax.Array:
        return lanes.counts


def for_fractions(solver: Solver) -> Solver:
    return _in_place_of_whole(solver, FractionalFrequencies())


def for_weights(solver: Solver) -> Solver:
    return _in_place_of_whole(solver, RealWeights())


def for_both(solver: Solver, frequencies: Array) -> Solver:
    """Returns the solver for real weights, with these steps on each objective."""
    method = solver.method
    if not (method.direction.alternates and method.follows_weights):
        raise TypeError(
            f"got both frequencies and weights, but {method.name} does not alternate with fixed "
            f"frequencies. Pass one of the two, or use smoo.function_alternate or smoo.block_smoo."
        )
    return dataclasses.replace(for_weights(solver), frequencies=frequencies)


def _in_place_of_whole(solver: Solver, weighting: Weighting) -> Solver:
    """Returns the solver with `weighting` in place of whole frequencies.

    A solver with a weighting of its own takes any numbers as they are.
    """
    if solver.method.weighting != WholeFrequencies():
        return solver
    method = dataclasses.replace(solver.method, weighting=weighting)
    return Solver(solver.optimizer, method)


class _Debts(NamedTuple):
    owed: jax.Array


@dataclasses.dataclass(frozen=True)
class FractionalFrequencies(Weighting):
    """2.5 is two steps in one cycle and three in the next."""

    def init(self, setup: Setup, params: Params, frequencies: jax.Array) -> _Debts:
        return _Debts(jnp.zeros(frequencies.shape, np.float32))

    def begin_iteration(
        self, setup: Setup, shared: Shared, samples: Sequence[Sample], lane: Lane
    ) -> Lane:
        counts, owed = apportion(lane.weights(np.float32), shared.period, lane.weighting.owed)
        return lane._replace(counts=counts, weighting=_Debts(owed))


class _Apportioned(NamedTuple):
    steps: jax.Array
    gains: jax.Array


@dataclasses.dataclass(frozen=True)
class RealWeights(Weighting):
    """Every objective with a weight gets steps, and a factor on its gradient makes up the rest."""

    def settings(self) -> Mapping[str, object]:
        return {"weights": "real"}

    def init(self, setup: Setup, params: Params, frequencies: jax.Array) -> _Apportioned:
        weights = frequencies.astype(float)
        steps = jnp.asarray(self.steps_taken(setup.solver, weights))
        return _Apportioned(steps, gains_for(weights, steps))

    def fixed_counts(self, lanes: Lane) -> jax.Array:
        return lanes.weighting.steps

    def steps_taken(self, solver: Solver, rows: Array) -> Array:
        return steps_for(rows) if solver.frequencies is None else solver.frequencies

    def gains(self, lane: Lane) -> jax.Array:
        return lane.weighting.gains


def steps_for(weights: Array) -> Array:
    """Returns the steps on each objective in a cycle. They and `weights` have shape (..., q).

    This is Adams's apportionment, which keeps the largest factor least, and below 2. Steps go in
    pairs, which the symmetric order needs to cancel its first-order bias.
    """
    xp = namespace(weights)
    count = weights.shape[-1]
    pairs = cycle_for(count) // 2

    divisors = np.arange(1, pairs, dtype=weights.dtype)
    later_claims = weights[..., None] / xp.broadcast_to(divisors, (*weights.shape, pairs - 1))
    first_claims = xp.where(weights > 0, np.inf, -1).astype(weights.dtype)
    claims = xp.concatenate([first_claims[..., None], later_claims], axis=-1)
    claims = claims.reshape(*weights.shape[:-1], -1)

    order = xp.argsort(-claims, axis=-1, stable=True)
    ranks = xp.argsort(order, axis=-1)
    is_granted = (ranks < pairs).reshape(*weights.shape, pairs)
    return 2 * is_granted.sum(axis=-1, dtype=np.int32)


def apportion(weights: jax.Array, period: Count, owed: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Returns whole steps that sum to `period`, and the fractions owed to the next iteration.

    `weights` sum to 1. They, `owed` and both results have shape (q,).
    """
    steps = jnp.asarray(period).astype(np.float32)
    due = weights * steps + owed
    claims = jnp.where(weights > 0, jnp.maximum(due, 0), 0)
    ends = jnp.cumsum(claims)
    # Debts can cancel all that is due; the plain weights then decide.
    ends = jnp.where(ends[-1] > 0, ends, jnp.cumsum(weights))
    whole_ends = jnp.round(ends / ends[-1] * steps)
    counts = jnp.diff(whole_ends, prepend=0)
    return counts.astype(np.int32), due - counts
