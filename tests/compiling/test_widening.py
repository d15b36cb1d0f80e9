"""Traces in single precision, run in double, against NumPy's float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jax_smoo._compiling.widening import can_be_widened, in_double

pytestmark = pytest.mark.usefixtures("lenient")

X = np.array([0.3, -1.1, 0.7])
# Whole numbers, which lose nothing in single precision.
MATRIX = np.array([[4.0, 1, 0], [1, 5, 2], [0, 2, 6]])
STATE = jnp.zeros((), np.float32)
CASES = {
    "a NumPy constant": (lambda x: MATRIX @ jnp.sin(x), MATRIX @ np.sin(X)),
    "a linear system": (lambda x: jnp.linalg.solve(MATRIX, x), np.linalg.solve(MATRIX, X)),
    "scan": (lambda x: lax.scan(lambda s, u: (s + u * u, s), STATE, x)[0], X @ X),
    "while": (lambda x: lax.while_loop(lambda s: s < 1, lambda s: s + x[0], STATE), 4 * X[0]),
    "cond": (lambda x: lax.cond(x[1] < 0, jnp.exp, jnp.sin, x), np.exp(X)),
    "scatter": (lambda x: x.at[np.array([0, 0])].add(x[1:]), [X.sum(), *X[1:]]),
    "a custom rule": (jax.nn.softplus, np.logaddexp(X, 0)),
    "a gradient": (jax.grad(lambda x: jax.checkpoint(jnp.tanh)(x).sum()), np.cosh(X) ** -2),
    "half precision": (lambda x: x.astype(jnp.bfloat16) * 3, 3 * X),
    "complex": (lambda x: jnp.abs(jnp.fft.fft(x)), np.abs(np.fft.fft(X))),
}


def widened(function):
    traced = jax.make_jaxpr(function)(X)
    with jax.enable_x64():
        return np.asarray(jax.jit(lambda x: in_double(traced.jaxpr, *traced.consts, x))(X)[0])


@pytest.mark.parametrize("name", CASES)
def test_the_result_has_the_digits_of_double_precision(name):
    function, expected = CASES[name]
    np.testing.assert_allclose(widened(function), expected, rtol=1e-12)


def test_random_numbers_stay_the_same():
    def noisy(x):
        return x * jax.random.normal(jax.random.key(0), (3,))

    np.testing.assert_allclose(widened(noisy), noisy(X.astype(np.float32)), rtol=1e-5)


def test_code_outside_jax_cannot_be_widened():
    assert not can_be_widened(jax.make_jaxpr(lambda x: jax.pure_callback(np.sin, x, x))(X).jaxpr)
