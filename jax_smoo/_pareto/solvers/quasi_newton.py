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
LENGTHENING = 4
BACKTRACKING = 0.1, 0.5
# Powell's damping: a pair claims at least this share of the curvature that was expected.
FLATTEST = 0.2
# A refused trial still gives a pair, as across a kink, if it rose by under so many predicted
# decreases.
NEAR_MISS = 10.0
# No trial gives a pair if its predicted decrease is so many times smaller than rounding.
BELOW_ROUNDING = 100
# Refused trials, with no real decrease between them, after which the inverse Hessian is reset.
REFUSALS = 6
# Each update of the multipliers changes the merit, and so costs the line search a step.
STEPS_PER_MULTIPLIER = 8

# Each lane draws its temperature, over the distance to go, and its penalty parameter from these.
TEMPERATURE = 0.2, 2
PENALTY = 10, 300
# That distance counts as at least this, as a sharp maximum is badly conditioned.
LEAST_SMOOTHING = 0.01


class _InverseHessian:
    """A way to hold one lane's estimate of the inverse Hessian, which is the `state` below.

    Sums are written out, as accelerators round the inputs of a matrix product.
    """

    def identity(self, size: int, dtype: np.dtype) -> PyTree:
        """Returns the estimate that knows nothing yet, as arrays on the host."""
        raise NotImplementedError

    def rescaled(self, state: PyTree, factors: Array) -> PyTree:
        """Returns the same estimate for coordinates that are multiplied by `factors` (n,)."""
        raise NotImplementedError

    def times(self, state: PyTree, gradient: jax.Array) -> jax.Array:
        """Returns the product (n,) of the estimate and a gradient."""
        raise NotImplementedError

    def updated(self, state: PyTree, s: jax.Array, y: jax.Array, expected: jax.Array) -> PyTree:
        """Returns the estimate after a step `s` (n,) that changed the gradient by `y` (n,).

        `expected` is what the estimate predicted for `s @ y`.
        """
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class _Dense(_InverseHessian):
    """The estimate of BFGS: a matrix of shape (n, n)."""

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
    """Steps and their changes of gradient, (PAIRS, n) each: the newest first, with s @ y = 1."""

    s: Array
    y: Array


@dataclasses.dataclass(frozen=True)
class _LimitedMemory(_InverseHessian):
    """The estimate of L-BFGS: the last few pairs."""

    def identity(self, size: int, dtype: np.dtype) -> _Pairs:
        s, y = np.zeros((2, PAIRS, size), dtype)
        return _Pairs(s, y)

    def rescaled(self, state: _Pairs, factors: Array) -> _Pairs:
        return _Pairs(state.s * factors[None], state.y / factors[None])

    def times(self, state: _Pairs, gradient: jax.Array) -> jax.Array:
        """Returns the product by the two-loop recursion."""

        def back(v: jax.Array, pair: _Pairs) -> tuple[jax.Array, jax.Array]:
            alpha = (pair.s * v).sum()
            return v - alpha * pair.y, alpha

        def forth(v: jax.Array, entry: tuple[_Pairs, jax.Array]) -> tuple[jax.Array, None]:
            pair, alpha = entry
            beta = (pair.y * v).sum()
            return v + (alpha - beta) * pair.s, None

        v, alphas = lax.scan(back, gradient, state)
        newest = (state.y[0] ** 2).sum()
        v /= jnp.where(newest > 0, newest, 1)
        product, _ = lax.scan(forth, v, (state, alphas), reverse=True)
        return product

    def updated(self, state: _Pairs, s: jax.Array, y: jax.Array, expected: jax.Array) -> _Pairs:
        scale = lax.rsqrt((s * y).sum())

        def pushed(new: jax.Array, old: Array) -> jax.Array:
            return jnp.concatenate([scale * new[None], old[:-1]])

        return _Pairs(pushed(s, state.s), pushed(y, state.y))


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


class _Trial(NamedTuple):
    """How the step from the base to the present point has turned out."""

    # The decrease of the merit that its gradient predicted, and the rise that was found.
    predicted: jax.Array
    rise: jax.Array
    is_finite: jax.Array
    is_accepted: jax.Array


@dataclasses.dataclass(frozen=True)
class _QuasiNewtonRule(StepRule):
    inverse: _InverseHessian
    is_projected: bool

    def init(self, given: LaneInput) -> _LineSearch:
        x = jnp.asarray(given.x)
        zero = jnp.zeros((), x.dtype)
        zeros = jnp.zeros_like(x)
        base = Evaluation(
            x=x,
            value=zero,
            rounding=zero,
            gradient=zeros,
            correction=zeros if self.is_projected else None,
            multiplier_estimate=given.merit.multipliers,
        )
        learned, factors = given.warm_start
        inverse_hessian = self.inverse.rescaled(learned, factors)
        return _LineSearch(
            base=base,
            is_free=zeros == 0,
            length=zero + 1,
            refusals=jnp.int32(0),
            is_new=jnp.bool_(True),
            inverse_hessian=inverse_hessian,
        )

    def warm_start(self, state: _LineSearch) -> PyTree:
        return state.inverse_hessian

    def move(
        self, state: _LineSearch, here: Evaluation, given: LaneInput, clock: Clock, bounds: Box
    ) -> Move:
        scale = given.step_scale
        s = (here.x - state.base.x) / scale
        state = self._after_trial(state, here, s)
        base = state.base
        direction, is_free = self._direction(state, scale, bounds)

        # A step that renews the multipliers goes back to the base, to find its new merit.
        has_constraints = len(given.merit.multipliers) > 0
        steps_left = jnp.maximum(clock.steps - 1 - clock.step, 0)
        renews = (steps_left % STEPS_PER_MULTIPLIER == 0) & has_constraints
        length = jnp.where(renews, 0, state.length)
        return Move(
            x=base.x - length * scale * direction,
            multipliers=jnp.where(renews, base.multiplier_estimate, given.merit.multipliers),
            state=state._replace(is_free=is_free, is_new=renews | ~jnp.isfinite(base.value)),
        )

    def _direction(self, state: _LineSearch, scale: Array, bounds: Box) -> tuple[jax.Array, Array]:
        """Returns the uphill direction (n,) at the base, and the coordinates that are free."""
        low, high = bounds
        base = state.base
        gradient = base.projected_gradient

        # The two metrics: what a gradient step would take to a bound just goes there.
        reached = base.x - scale * gradient
        is_free = (low < reached) & (reached < high)
        free_gradient = jnp.where(is_free, gradient, 0)
        newton = self.inverse.times(state.inverse_hessian, free_gradient)
        direction = jnp.where(is_free, newton, gradient)
        if base.correction is not None:
            # Leaning on the boundary, so that the projection keeps the lane on it.
            direction -= base.correction * (scale.min() / scale) ** 2
        return jnp.where(jnp.isfinite(direction), direction, 0), is_free

    def _after_trial(self, state: _LineSearch, here: Evaluation, s: jax.Array) -> _LineSearch:
        """Accepts or refuses the step `s` from the base to here, and learns from it."""
        trial = _judged(state, here, s)
        inverse_hessian = self._updated_inverse(state, here, s, trial)
        factor = _length_factor(trial)

        has_fallen = trial.is_accepted & ~state.is_new & (trial.rise < -state.base.rounding)
        refused = (~trial.is_accepted).astype(np.int32)
        refusals = jnp.where(has_fallen, 0, state.refusals + refused)
        identity = self.inverse.identity(len(s), np.dtype(s.dtype))

        here = here._replace(value=jnp.where(trial.is_finite, here.value, np.inf))
        return state._replace(
            base=optax.tree.where(trial.is_accepted, here, state.base),
            length=jnp.minimum(state.length * factor, 1),
            refusals=refusals % REFUSALS,
            inverse_hessian=optax.tree.where(refusals >= REFUSALS, identity, inverse_hessian),
        )

    def _updated_inverse(
        self, state: _LineSearch, here: Evaluation, s: jax.Array, trial: _Trial
    ) -> PyTree:
        """Returns the inverse Hessian, updated with the trial's damped pair if it gives one."""
        before = state.base.projected_gradient
        after = here.projected_gradient
        s = jnp.where(state.is_free, s, 0)
        before = jnp.where(state.is_free, before, 0)
        after = jnp.where(state.is_free, after, 0)

        curvature = (s * (after - before)).sum()
        expected = -state.length * (s * before).sum()
        is_too_flat = curvature < FLATTEST * expected
        damping = jnp.where(is_too_flat, (1 - FLATTEST) * expected / (expected - curvature), 1)
        y = damping * (after - before) - (1 - damping) * state.length * before

        rounding = state.base.rounding
        is_pair = ~state.is_new & trial.is_finite
        is_pair &= trial.rise < NEAR_MISS * trial.predicted + rounding
        is_pair &= (expected > 0) & (trial.predicted > rounding / BELOW_ROUNDING)
        updated = self.inverse.updated(state.inverse_hessian, s, y, expected)
        return optax.tree.where(is_pair, updated, state.inverse_hessian)


def _judged(state: _LineSearch, here: Evaluation, s: jax.Array) -> _Trial:
    """Returns how the step `s` from the base to here fares under Armijo's condition."""
    base = state.base
    is_finite = jnp.isfinite(here.value + here.gradient.sum())
    predicted = -(base.gradient * s).sum()
    rise = here.value - base.value
    is_decrease = rise <= base.rounding - ARMIJO * jnp.maximum(predicted, 0)
    is_accepted = state.is_new | (is_finite & is_decrease)
    return _Trial(predicted, rise, is_finite, is_accepted)


def _length_factor(trial: _Trial) -> jax.Array:
    """Returns what to multiply the step length by after this trial."""
    # After a refusal, the minimum of the parabola through what is known.
    has_parabola = trial.is_finite & (trial.predicted > 0)
    minimum = trial.predicted / (2 * (trial.rise + trial.predicted))
    shorter = jnp.where(has_parabola, minimum, 0)
    shorter = jnp.clip(shorter, *BACKTRACKING)
    return jnp.where(trial.is_accepted, LENGTHENING, shorter)


class _Learned(NamedTuple):
    """What the lanes of the last round have learned, with a row for each."""

    weights: np.ndarray
    step_scale: np.ndarray
    inverse_hessian: PyTree


class BFGS(GradientSolver):
    """The solver that learns a badly conditioned problem in far fewer steps than `LBFGS`."""

    inverse: _InverseHessian = _Dense()

    def __init__(self, stage: Stage, context: Context, previous: LocalSolver | None) -> None:
        self.rule = _QuasiNewtonRule(self.inverse, is_projected=context.projection is not None)
        super().__init__(stage, context, previous)
        self.learned: _Learned | None = None
        if isinstance(previous, BFGS) and previous.inverse == self.inverse:
            self.learned = previous.learned

    def settings(self, subproblems: Subproblems, is_final: bool) -> StepSettings:
        rng = self.context.rng
        count = len(subproblems.x)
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
        identity = self.inverse.identity(self.layout.size, self.layout.dtype)
        # A step holds the old estimate, the new one and what it makes that from.
        return 4 * optax.tree.size(identity)

    def cold_start(self, count: int) -> _WarmStart:
        identity = self.inverse.identity(self.layout.size, self.layout.dtype)
        identities = jax.tree.map(lambda x: x[None].repeat(count, 0), identity)
        return _WarmStart(identities, factors=np.ones((count, self.layout.size)))

    def learn(self, subproblems: Subproblems, settings: StepSettings, output: LaneOutput) -> None:
        leaves = jax.tree.leaves((output.warm_start, output.weights))
        parts = [leaf.reshape(len(leaf), -1) for leaf in leaves]
        is_finite = np.all([np.isfinite(part).all(axis=1) for part in parts], axis=0)
        weights = np.maximum(output.weights, LEAST_WEIGHT) / subproblems.scale
        learned = _Learned(weights, settings.step_scale, output.warm_start)
        self.learned = take(learned, is_finite) if is_finite.any() else None

    def _warm_start(self, subproblems: Subproblems, scale: np.ndarray) -> _WarmStart:
        """Returns for each lane what was learned under the weights nearest to its own in ratio.

        `scale` (lanes, n) is the lanes' step scale. A fresh lane starts from the identity.
        """
        start = self.cold_start(len(scale))
        if self.learned is None:
            return start

        weights = np.maximum(subproblems.weights, LEAST_WEIGHT) / subproblems.scale
        log_ratios = np.log(weights[:, None] / self.learned.weights[None])
        nearest = np.ptp(log_ratios, axis=2).argmin(axis=1)
        log_ratios = log_ratios[np.arange(len(scale)), nearest]
        learned = take(self.learned, nearest)

        steeper = np.exp(np.average(log_ratios, axis=1, weights=subproblems.weights))
        factors = learned.step_scale / scale / np.sqrt(steeper)[:, None]
        warm = _WarmStart(learned.inverse_hessian, factors)

        is_alike = ~subproblems.is_fresh
        for leaf, known in zip(jax.tree.leaves(start), jax.tree.leaves(warm), strict=True):
            leaf[is_alike] = known[is_alike]
        return start


class LBFGS(BFGS):
    """The solver for more parameters than a matrix can be kept for."""

    inverse = _LimitedMemory()
    stalls_at_kinks = True
