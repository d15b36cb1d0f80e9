"""Quasi-Newton steps with one trial of a line search each, so that no lane waits for another."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jax_smoo._base.types import Array, PyTree, Tree
from jax_smoo._pareto.solvers.merit import Aim, Clock, Move, Reading, Rule
from jax_smoo._problem.layout import Bounds

PAIRS = 16
# The most that one pair may lengthen the steps in the directions that it says nothing of.
GROWTH = 2.0
ARMIJO = 1e-4
# Powell's damping: a pair claims at least this share of the curvature that was expected.
FLATTEST = 0.2
# A refused trial still teaches, as across a kink, if it rose by under this many hoped falls.
NEAR_MISS = 10.0
# Refused trials, with no real fall between them, after which the curvature is forgotten.
STRIKES = 6
STEPS_PER_MULTIPLIER = 8


class Curvature:
    """Sums are written out, as accelerators round the inputs of a matrix product."""

    def blank(self, size: int, dtype: np.dtype) -> PyTree:
        """The identity, on the host."""
        raise NotImplementedError

    def stretched(self, state: PyTree, factors: Array) -> PyTree:
        """The same estimate for coordinates that are multiplied by `factors`."""
        raise NotImplementedError

    def times(self, state: PyTree, slope: jax.Array) -> jax.Array:
        raise NotImplementedError

    def updated(self, state: PyTree, s: jax.Array, y: jax.Array, expected: jax.Array) -> PyTree:
        """`expected` is what the estimate predicted for `s @ y`."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class Dense(Curvature):
    """BFGS, which learns a badly conditioned problem in far fewer steps than `Limited`."""

    def blank(self, size: int, dtype: np.dtype) -> np.ndarray:
        return np.eye(size, dtype=dtype)

    def stretched(self, state: jax.Array, factors: Array) -> jax.Array:
        return state * factors[:, None] * factors[None]

    def times(self, state: jax.Array, slope: jax.Array) -> jax.Array:
        return (state * slope[None]).sum(axis=1)

    def updated(
        self, state: jax.Array, s: jax.Array, y: jax.Array, expected: jax.Array
    ) -> jax.Array:
        along = (s * y).sum()
        growth = jnp.clip(expected / along, 1, GROWTH)
        pulled = growth * self.times(state, y)
        half = (s * (1 + (y * pulled).sum() / along) / 2 - pulled) / along
        return growth * state + (s[:, None] * half[None] + half[:, None] * s[None])


class _Pairs(NamedTuple):
    """The newest first, each scaled so that s @ y is 1."""

    s: Array
    y: Array


@dataclasses.dataclass(frozen=True)
class Limited(Curvature):
    """L-BFGS."""

    def blank(self, size: int, dtype: np.dtype) -> _Pairs:
        return _Pairs(*np.zeros((2, PAIRS, size), dtype))

    def stretched(self, state: _Pairs, factors: Array) -> _Pairs:
        return _Pairs(state.s * factors[None], state.y / factors[None])

    def times(self, state: _Pairs, slope: jax.Array) -> jax.Array:
        def back(v: jax.Array, pair: _Pairs) -> tuple[jax.Array, jax.Array]:
            share = (pair.s * v).sum()
            return v - share * pair.y, share

        def forth(v: jax.Array, entry: tuple[_Pairs, jax.Array]) -> tuple[jax.Array, None]:
            pair, share = entry
            return v + (share - (pair.y * v).sum()) * pair.s, None

        v, shares = lax.scan(back, slope, state)
        newest = (state.y[0] ** 2).sum()
        return lax.scan(forth, v / jnp.where(newest > 0, newest, 1), (state, shares), reverse=True)[
            0
        ]

    def updated(self, state: _Pairs, s: jax.Array, y: jax.Array, expected: jax.Array) -> _Pairs:
        scale = lax.rsqrt((s * y).sum())
        return jax.tree.map(
            lambda new, old: jnp.concatenate([scale * new[None], old[:-1]]), _Pairs(s, y), state
        )


class Heritage(NamedTuple):
    curvature: PyTree
    # From the coordinates that it was learned in to this lane's.
    factors: Array


class _State(NamedTuple):
    # The last point accepted, and the slope there along the coordinates that are free to move.
    base: Reading
    is_free: Array
    length: jax.Array
    strikes: jax.Array
    # Whether the next reading replaces the base whatever it is, as the merit has changed.
    is_new: jax.Array
    curvature: PyTree


def choose(condition: jax.Array, first: Tree, second: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def _along_boundary(reading: Reading) -> jax.Array:
    return reading.slope if reading.blocked is None else reading.slope + reading.blocked


@dataclasses.dataclass(frozen=True)
class QuasiNewton(Rule):
    curvature: Curvature
    is_projected: bool

    def init(self, x: jax.Array, aim: Aim, heritage: Heritage) -> _State:
        zero, zeros = jnp.zeros((), x.dtype), jnp.zeros_like(x)
        base = Reading(x, zero, zero, zeros, zeros if self.is_projected else None, aim.multipliers)
        curvature = self.curvature.stretched(*heritage)
        return _State(base, zeros == 0, zero + 1, jnp.int32(0), jnp.bool_(True), curvature)

    def legacy(self, state: _State) -> PyTree:
        return state.curvature

    def move(self, state: _State, here: Reading, aim: Aim, clock: Clock, bounds: Bounds) -> Move:
        state = self._after_trial(state, here, (here.x - state.base.x) / aim.unit)
        base, slope = state.base, _along_boundary(state.base)
        # Two metrics (Bertsekas, 1982): what a gradient step would take to a bound just goes there.
        reached = base.x - aim.unit * slope
        is_free = (bounds[0] < reached) & (reached < bounds[1])
        newton = self.curvature.times(state.curvature, jnp.where(is_free, slope, 0))
        step = jnp.where(is_free, newton, slope)
        if base.blocked is not None:
            # Leaning on the boundary, so that the projection keeps the lane on it.
            step -= base.blocked * (aim.unit.min() / aim.unit) ** 2
        step = jnp.where(jnp.isfinite(step), step, 0)
        left = jnp.maximum(clock.steps - 1 - clock.step, 0)
        renews = (left % STEPS_PER_MULTIPLIER == 0) & bool(len(aim.sizes))
        return Move(
            base.x - jnp.where(renews, 0, state.length) * aim.unit * step,
            jnp.where(renews, base.force, aim.multipliers),
            state._replace(is_free=is_free, is_new=renews | ~jnp.isfinite(base.merit)),
        )

    def _after_trial(self, state: _State, here: Reading, s: jax.Array) -> _State:
        base, is_finite = state.base, jnp.isfinite(here.merit + here.slope.sum())
        hoped, rise = -(base.slope * s).sum(), here.merit - base.merit
        is_accepted = state.is_new | is_finite & (
            rise <= base.rounding - ARMIJO * jnp.maximum(hoped, 0)
        )

        s, before, after = (
            jnp.where(state.is_free, v, 0) for v in (s, *map(_along_boundary, (base, here)))
        )
        found, expected = (s * (after - before)).sum(), -state.length * (s * before).sum()
        trust = jnp.where(
            found < FLATTEST * expected, (1 - FLATTEST) * expected / (expected - found), 1
        )
        y = trust * (after - before) - (1 - trust) * state.length * before
        teaches = ~state.is_new & is_finite & (rise < NEAR_MISS * hoped + base.rounding)
        teaches &= (expected > 0) & (hoped > base.rounding / 100)
        curvature = choose(
            teaches, self.curvature.updated(state.curvature, s, y, expected), state.curvature
        )

        parabola = jnp.where(is_finite & (hoped > 0), hoped / (2 * (rise + hoped)), 0)
        factor = jnp.where(is_accepted, 4, jnp.clip(parabola, 0.1, 0.5))
        has_fallen = is_accepted & ~state.is_new & (rise < -base.rounding)
        strikes = jnp.where(has_fallen, 0, state.strikes + (~is_accepted).astype(np.int32))
        blank = self.curvature.blank(len(s), np.dtype(s.dtype))
        here = here._replace(merit=jnp.where(is_finite, here.merit, np.inf))
        return state._replace(
            base=choose(is_accepted, here, base),
            length=jnp.minimum(state.length * factor, 1),
            strikes=strikes % STRIKES,
            curvature=choose(strikes >= STRIKES, blank, curvature),
        )
