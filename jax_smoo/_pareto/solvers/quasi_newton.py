"""BFGS and L-BFGS (Nocedal and Wright, *Numerical Optimization*, 2006, chapters 6, 7 and 18).

Each step is one trial of a backtracking line search, so that no lane waits for another. Bounds are
kept by two-metric projection (Bertsekas, 1982). A lane starts from the inverse Hessian that the
most alike lane of the round before learned. Optax's L-BFGS has neither bounds nor a warm start.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from jax_smoo._base.trees import take
from jax_smoo._base.types import Array, PyTree
from jax_smoo._pareto.solvers.descent import Clock, Evaluation, LaneInput, Move, StepRule
from jax_smoo._pareto.solvers.gradient import GradientSolver, StepSettings
from jax_smoo._pareto.solvers.interface import Context, LocalSolver, Stage
from jax_smoo._pareto.solvers.rounds import LaneOutput
from jax_smoo._pareto.subproblems import LEAST_WEIGHT, Subproblems, log_uniform
from jax_smoo._problem.layout import Box

# The pairs (s, y) that L-BFGS remembers.
PAIRS = 16
# The most that one pair may lengthen the steps of BFGS in the directions that it says nothing of.
GROWTH = 2.0
# The share of the predicted decrease that a trial must achieve: Armijo's condition.
ARMIJO = 1e-4
# The factor on the step length after an accepted trial, and its range after a refused one.
LENGTHENING, BACKTRACKING = 4, (0.1, 0.5)
# Powell's damping: a pair claims at least this share of the curvature that was expected.
FLATTEST = 0.2
# A refused trial still gives a pair, as across a kink, if it rose by under NEAR_MISS predicted
# decreases. No trial does whose predicted decrease is BELOW_ROUNDING times smaller than rounding.
NEAR_MISS, BELOW_ROUNDING = 10.0, 100
# Refused trials, with no real decrease between them, after which the inverse Hessian is reset.
REFUSALS = 6
# Each update of the multipliers changes the merit, and so costs the line search a step.
STEPS_PER_MULTIPLIER = 8

# Each lane draws its temperature, over the distance to go, and its penalty parameter from these.
# That distance counts as at least LEAST_SMOOTHING, as a sharp maximum is badly conditioned.
TEMPERATURE, PENALTY, LEAST_SMOOTHING = (0.2, 2), (10, 300), 0.01


class _InverseHessian:
    """Sums are written out, as accelerators round the inputs of a matrix product."""

    def identity(self, size: int, dtype: np.dtype) -> PyTree:
        """On the host."""
        raise NotImplementedError

    def rescaled(self, state: PyTree, factors: Array) -> PyTree:
        """The same estimate for coordinates that are multiplied by `factors`."""
        raise NotImplementedError

    def times(self, state: PyTree, gradient: jax.Array) -> jax.Array:
        raise NotImplementedError

    def updated(self, state: PyTree, s: jax.Array, y: jax.Array, expected: jax.Array) -> PyTree:
        """`expected` is what the estimate predicted for `s @ y`."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class _Dense(_InverseHessian):
    def identity(self, size: int, dtype: np.dtype) -> np.ndarray:
        return np.eye(size, dtype=dtype)

    def rescaled(self, state: jax.Array, factors: Array) -> jax.Array:
        return state * factors[:, None] * factors[None]

    def times(self, state: jax.Array, gradient: jax.Array) -> jax.Array:
        return (state * gradient[None]).sum(axis=1)

    def updated(
        self, state: jax.Array, s: jax.Array, y: jax.Array, expected: jax.Array
    ) -> jax.Array:
        sy = (s * y).sum()
        growth = jnp.clip(expected / sy, 1, GROWTH)
        hy = growth * self.times(state, y)
        half = (s * (1 + (y * hy).sum() / sy) / 2 - hy) / sy
        return growth * state + (s[:, None] * half[None] + half[:, None] * s[None])


class _Pairs(NamedTuple):
    """The newest first, each scaled so that s @ y is 1."""

    s: Array
    y: Array


@dataclasses.dataclass(frozen=True)
class _LimitedMemory(_InverseHessian):
    def identity(self, size: int, dtype: np.dtype) -> _Pairs:
        return _Pairs(*np.zeros((2, PAIRS, size), dtype))

    def rescaled(self, state: _Pairs, factors: Array) -> _Pairs:
        return _Pairs(state.s * factors[None], state.y / factors[None])

    def times(self, state: _Pairs, gradient: jax.Array) -> jax.Array:
        """The two-loop recursion."""

        def back(v: jax.Array, pair: _Pairs) -> tuple[jax.Array, jax.Array]:
            alpha = (pair.s * v).sum()
            return v - alpha * pair.y, alpha

        def forth(v: jax.Array, entry: tuple[_Pairs, jax.Array]) -> tuple[jax.Array, None]:
            pair, alpha = entry
            return v + (alpha - (pair.y * v).sum()) * pair.s, None

        v, alphas = lax.scan(back, gradient, state)
        newest = (state.y[0] ** 2).sum()
        v /= jnp.where(newest > 0, newest, 1)
        return lax.scan(forth, v, (state, alphas), reverse=True)[0]

    def updated(self, state: _Pairs, s: jax.Array, y: jax.Array, expected: jax.Array) -> _Pairs:
        scale = lax.rsqrt((s * y).sum())
        return jax.tree.map(
            lambda new, old: jnp.concatenate([scale * new[None], old[:-1]]), _Pairs(s, y), state
        )


class _WarmStart(NamedTuple):
    inverse_hessian: PyTree
    # From the coordinates that it was learned in to this lane's.
    factors: Array


class _LineSearch(NamedTuple):
    # The last point accepted, and the coordinates that no bound holds there.
    base: Evaluation
    is_free: Array
    length: jax.Array
    refusals: jax.Array
    # Whether the next evaluation replaces the base whatever it is, as the merit has changed.
    is_new: jax.Array
    inverse_hessian: PyTree


@dataclasses.dataclass(frozen=True)
class _QuasiNewtonRule(StepRule):
    inverse: _InverseHessian
    is_projected: bool

    def init(self, given: LaneInput) -> _LineSearch:
        x = jnp.asarray(given.x)
        zero, zeros = jnp.zeros((), x.dtype), jnp.zeros_like(x)
        correction = zeros if self.is_projected else None
        base = Evaluation(x, zero, zero, zeros, correction, given.merit.multipliers)
        inverse = self.inverse.rescaled(*given.warm_start)
        return _LineSearch(base, zeros == 0, zero + 1, jnp.int32(0), jnp.bool_(True), inverse)

    def warm_start(self, state: _LineSearch) -> PyTree:
        return state.inverse_hessian

    def move(
        self, state: _LineSearch, here: Evaluation, given: LaneInput, clock: Clock, bounds: Box
    ) -> Move:
        scale, multipliers = given.step_scale, given.merit.multipliers
        state = self._after_trial(state, here, (here.x - state.base.x) / scale)
        base, gradient = state.base, state.base.projected_gradient

        # The two metrics: what a gradient step would take to a bound just goes there.
        reached = base.x - scale * gradient
        is_free = (bounds[0] < reached) & (reached < bounds[1])
        newton = self.inverse.times(state.inverse_hessian, jnp.where(is_free, gradient, 0))
        step = jnp.where(is_free, newton, gradient)
        if base.correction is not None:
            # Leaning on the boundary, so that the projection keeps the lane on it.
            step -= base.correction * (scale.min() / scale) ** 2
        step = jnp.where(jnp.isfinite(step), step, 0)

        left = jnp.maximum(clock.steps - 1 - clock.step, 0)
        renews = (left % STEPS_PER_MULTIPLIER == 0) & bool(len(multipliers))
        return Move(
            base.x - jnp.where(renews, 0, state.length) * scale * step,
            jnp.where(renews, base.multiplier_estimate, multipliers),
            state._replace(is_free=is_free, is_new=renews | ~jnp.isfinite(base.value)),
        )

    def _after_trial(self, state: _LineSearch, here: Evaluation, s: jax.Array) -> _LineSearch:
        """Accepts or refuses the step `s` from the base to here, and learns from it."""
        base, is_finite = state.base, jnp.isfinite(here.value + here.gradient.sum())
        predicted, rise = -(base.gradient * s).sum(), here.value - base.value
        is_decrease = rise <= base.rounding - ARMIJO * jnp.maximum(predicted, 0)
        is_accepted = state.is_new | (is_finite & is_decrease)

        s, before, after = (
            jnp.where(state.is_free, v, 0)
            for v in (s, base.projected_gradient, here.projected_gradient)
        )
        found, expected = (s * (after - before)).sum(), -state.length * (s * before).sum()
        damping = jnp.where(
            found < FLATTEST * expected, (1 - FLATTEST) * expected / (expected - found), 1
        )
        y = damping * (after - before) - (1 - damping) * state.length * before
        is_pair = ~state.is_new & is_finite & (rise < NEAR_MISS * predicted + base.rounding)
        is_pair &= (expected > 0) & (predicted > base.rounding / BELOW_ROUNDING)
        updated = self.inverse.updated(state.inverse_hessian, s, y, expected)
        inverse = optax.tree.where(is_pair, updated, state.inverse_hessian)

        # After a refusal, the minimum of the parabola through what is known.
        shorter = jnp.where(is_finite & (predicted > 0), predicted / (2 * (rise + predicted)), 0)
        factor = jnp.where(is_accepted, LENGTHENING, jnp.clip(shorter, *BACKTRACKING))
        has_fallen = is_accepted & ~state.is_new & (rise < -base.rounding)
        refusals = jnp.where(has_fallen, 0, state.refusals + (~is_accepted).astype(np.int32))
        identity = self.inverse.identity(len(s), np.dtype(s.dtype))
        here = here._replace(value=jnp.where(is_finite, here.value, np.inf))
        return state._replace(
            base=optax.tree.where(is_accepted, here, base),
            length=jnp.minimum(state.length * factor, 1),
            refusals=refusals % REFUSALS,
            inverse_hessian=optax.tree.where(refusals >= REFUSALS, identity, inverse),
        )


class _Learned(NamedTuple):
    """By the lanes of the last round."""

    weights: np.ndarray
    step_scale: np.ndarray
    inverse_hessian: PyTree


class BFGS(GradientSolver):
    """It learns a badly conditioned problem in far fewer steps than `LBFGS`."""

    inverse: _InverseHessian = _Dense()

    def __init__(self, stage: Stage, context: Context, previous: LocalSolver | None) -> None:
        self.rule = _QuasiNewtonRule(self.inverse, context.projection is not None)
        super().__init__(stage, context, previous)
        self.learned: _Learned | None = None
        if isinstance(previous, BFGS) and previous.inverse == self.inverse:
            self.learned = previous.learned

    def settings(self, subproblems: Subproblems, is_final: bool) -> StepSettings:
        rng, count = self.context.rng, len(subproblems.x)
        scale = self.scale_from_curvature(subproblems)
        distance = np.maximum(subproblems.distance, LEAST_SMOOTHING)
        return StepSettings(
            step_scale=scale,
            temperature=distance * log_uniform(rng, *TEMPERATURE, count),
            penalty_parameter=log_uniform(rng, *PENALTY, count),
            restores=np.ones(count, bool),
            warm_start=self._warm_start(subproblems, scale),
        )

    def state_size(self) -> int:
        """A step holds the old estimate, the new one and what it makes that from."""
        return 4 * optax.tree.size(self.inverse.identity(self.layout.size, self.layout.dtype))

    def cold_start(self, count: int) -> _WarmStart:
        identity = self.inverse.identity(self.layout.size, self.layout.dtype)
        identities = jax.tree.map(lambda x: x[None].repeat(count, 0), identity)
        return _WarmStart(identities, np.ones((count, self.layout.size)))

    def learn(self, subproblems: Subproblems, settings: StepSettings, output: LaneOutput) -> None:
        parts = [
            x.reshape(len(x), -1) for x in jax.tree.leaves((output.warm_start, output.weights))
        ]
        is_finite = np.all([np.isfinite(x).all(axis=1) for x in parts], axis=0)
        weights = np.maximum(output.weights, LEAST_WEIGHT) / subproblems.scale
        learned = _Learned(weights, settings.step_scale, output.warm_start)
        self.learned = take(learned, is_finite) if is_finite.any() else None

    def _warm_start(self, subproblems: Subproblems, scale: np.ndarray) -> _WarmStart:
        """From the lane whose weights were nearest in their ratios."""
        start = self.cold_start(len(scale))
        if self.learned is None:
            return start
        weights = np.maximum(subproblems.weights, LEAST_WEIGHT) / subproblems.scale
        ratios = np.log(weights[:, None] / self.learned.weights[None])
        nearest = np.ptp(ratios, axis=2).argmin(axis=1)
        ratios, learned = ratios[np.arange(len(scale)), nearest], take(self.learned, nearest)
        steeper = np.exp(np.average(ratios, axis=1, weights=subproblems.weights))
        factors = learned.step_scale / scale / np.sqrt(steeper)[:, None]
        is_alike = ~subproblems.is_fresh
        warm = jax.tree.leaves((learned.inverse_hessian, factors))
        for leaf, known in zip(jax.tree.leaves(start), warm, strict=True):
            leaf[is_alike] = known[is_alike]
        return start


class LBFGS(BFGS):
    """For more parameters than a matrix can be kept for."""

    inverse, stalls_at_kinks = _LimitedMemory(), True
