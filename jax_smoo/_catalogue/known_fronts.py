"""Test problems whose Pareto fronts are known. Each starts uniformly within its bounds."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jax_smoo._base import checks
from jax_smoo._base.types import Objective
from jax_smoo._problem.problem import Problem


@dataclasses.dataclass(frozen=True)
class _Uniform:
    size: int
    low: float
    high: float

    def __call__(self, key: jax.Array) -> jax.Array:
        return jax.random.uniform(key, (self.size,), minval=self.low, maxval=self.high)


def _boxed(function: Objective, variables: int, least: int, low: float, high: float) -> Problem:
    """Returns the problem on [low, high]^variables, which needs at least `least` variables."""
    size = checks.whole_number("variables", variables, least)
    return Problem(function, _Uniform(size, low, high), bounds=(low, high))


@jax.custom_jvp
def _root(x: jax.Array) -> jax.Array:
    """The square root, with a finite derivative at zero, where one end of the front lies."""
    return jnp.sqrt(x)


def _root_jvp(tangent: jax.Array, root: jax.Array, _: jax.Array) -> jax.Array:
    return tangent / (2 * jnp.maximum(root, 1e-2))


_root.defjvps(_root_jvp)


def _zdt_terms(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Returns the first objective f, and g, which is 1 on the front and larger away from it."""
    f = x[0]
    g = 1 + 9 * jnp.mean(x[1:])
    return f, g


def _zdt1(x: jax.Array, _: None) -> jax.Array:
    f, g = _zdt_terms(x)
    return jnp.stack([f, g - _root(f) * jnp.sqrt(g)])


def _zdt2(x: jax.Array, _: None) -> jax.Array:
    f, g = _zdt_terms(x)
    return jnp.stack([f, g - f**2 / g])


def _zdt3(x: jax.Array, _: None) -> jax.Array:
    f, g = _zdt_terms(x)
    return jnp.stack([f, g - _root(f) * jnp.sqrt(g) - f * jnp.sin(10 * np.pi * f)])


def zdt1(variables: int = 30) -> Problem:
    """Two objectives on [0, 1]^n with the convex front f2 = 1 - sqrt(f1)."""
    return _boxed(_zdt1, variables, least=2, low=0.0, high=1.0)


def zdt2(variables: int = 30) -> Problem:
    """Two objectives on [0, 1]^n with the concave front f2 = 1 - f1^2."""
    return _boxed(_zdt2, variables, least=2, low=0.0, high=1.0)


def zdt3(variables: int = 30) -> Problem:
    """Two objectives on [0, 1]^n; the front is five pieces of 1 - sqrt(f1) - f1 sin(10 pi f1)."""
    return _boxed(_zdt3, variables, least=2, low=0.0, high=1.0)


@dataclasses.dataclass(frozen=True)
class _Dtlz2:
    count: int

    def __call__(self, x: jax.Array, _: None) -> jax.Array:
        radius = 1 + jnp.sum((x[self.count - 1 :] - 0.5) ** 2)
        values = []
        for position in x[: self.count - 1]:
            values.append(radius * jnp.sin(position * (np.pi / 2)))
            # Not the cosine, which rounds to below zero at the bound.
            radius *= jnp.sin((1 - position) * (np.pi / 2))
        return jnp.stack([radius, *reversed(values)])


def dtlz2(variables: int = 12, objectives: int = 3) -> Problem:
    """Objectives on [0, 1]^n whose front is the unit sphere's positive part, which is concave."""
    count = checks.whole_number("objectives", objectives, minimum=2)
    return _boxed(_Dtlz2(count), variables, least=count, low=0.0, high=1.0)


def _fonseca_fleming(x: jax.Array, _: None) -> jax.Array:
    shift = len(x) ** -0.5
    squared_distances = jnp.stack([jnp.sum((x - shift) ** 2), jnp.sum((x + shift) ** 2)])
    return 1 - jnp.exp(-squared_distances)


def fonseca_fleming(variables: int = 3) -> Problem:
    """Two objectives on [-4, 4]^n with a concave front, and flat away from it.

    The front is 1 - exp(-(t - 1)^2) against 1 - exp(-(t + 1)^2), for t from -1 to 1.
    """
    return _boxed(_fonseca_fleming, variables, least=1, low=-4.0, high=4.0)
