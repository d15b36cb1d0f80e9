"""A function that is cut in two gives on any rows what the whole of it gives on them."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax

from jax_smoo._compiling.graphs.row_wise import cut

pytestmark = pytest.mark.usefixtures("lenient")
# As many rows as columns, so that a mistaken axis gives no error of shape.
N = 6
_random = np.random.default_rng(0)
X, W = _random.normal(size=(2, N, N)).astype(np.float32)
LABELS = _random.integers(N, size=N)
DRAWN = np.array([4, 4, 0, 5, 2, 4])
RAMP = np.arange(N, dtype=np.float32)


def convolved(w, x, y):
    images = lax.conv(x.reshape(N, 1, 2, 3), w[:2, :2].reshape(1, 1, 2, 2), (1, 1), "SAME")
    return lax.reduce_window(images, -np.inf, lax.max, (1, 1, 2, 2), (1, 1, 1, 1), "VALID").sum(
        (1, 2, 3)
    )


# Each gives one number for each row, from that row alone.
BY_ROW = {
    "network": lambda w, x, y: jax.nn.relu(x @ w + w[0]) @ w[1],
    "transposed": lambda w, x, y: jnp.tanh(w @ x.T).max(axis=0),
    "cross-entropy": lambda w, x, y: optax.softmax_cross_entropy_with_integer_labels(x @ w, y),
    "one-hot": lambda w, x, y: (jax.nn.one_hot(y, N) * jax.nn.softmax(x @ w)).sum(axis=1),
    "accuracy": lambda w, x, y: jnp.where((x @ w).argmax(axis=1) == y, 1.0, 0.0),
    "embedding": lambda w, x, y: jnp.einsum("nd,nd->n", w[y], x),
    "columns": lambda w, x, y: (x @ w)[:, np.array([3, 1])].sum(axis=1) * x[:, 2],
    "joined": lambda w, x, y: jnp.hstack([x, jnp.ones((N, 1))])[:, 1:] @ w[0],
    "stacked": lambda w, x, y: sum(jnp.unstack(jnp.stack([x @ w[0], x @ w[1]]))),
    "mapped": lambda w, x, y: jax.vmap(lambda row: jax.nn.softplus(w @ row).sum())(x),
    "convolved": convolved,
}
# In these, rows meet or their places matter.
MIXING = {
    "sorted": lambda w, x, y: jnp.sort(x @ w[0]),
    "shifted": lambda w, x, y: jnp.roll(x @ w[0], 1),
    "reversed": lambda w, x, y: (x @ w[0])[::-1],
    "cumulative": lambda w, x, y: jnp.cumsum(x @ w[0]),
    "centred": lambda w, x, y: (x - x.mean(axis=0)) @ w[0],
    "pairs": lambda w, x, y: (x @ x.T).max(axis=1),
    "outer": lambda w, x, y: jnp.abs(x[:, None, 0] - x[None, :, 1]).sum(axis=1),
    "own transpose": lambda w, x, y: (x * x.T).sum(axis=1),
    "numbered": lambda w, x, y: x @ w[0] * jnp.arange(N),
    "weighted by place": lambda w, x, y: (x * w).sum(axis=1),
    "noise": lambda w, x, y: x @ w[0] + jax.random.normal(jax.random.key(0), (N,)),
    "row numbers": lambda w, x, y: (x @ w[0])[y],
    "by arange": lambda w, x, y: (x @ w)[jnp.arange(N), y],
    "summed over rows": lambda w, x, y: (w @ x).sum(axis=1),
    "folded": lambda w, x, y: x.reshape(2, 3, N).transpose(1, 0, 2).reshape(N, N) @ w[0],
    "smoothed": lambda w, x, y: jnp.convolve(x @ w[0], w[1, :3], "same"),
    "pooled": lambda w, x, y: lax.reduce_window(x[:, 0], 0.0, lax.add, (3,), (1,), "SAME"),
    "scanned": lambda w, x, y: lax.scan(lambda c, row: (c + row[0],) * 2, 0.0, x @ w)[1],
}


def cut_of(by_row, most_bytes=2**20):
    def function(w, parts):
        return jnp.sum(by_row(w, *parts[0]) * RAMP)

    return function, cut(function, W, [(X, LABELS)], most_bytes)


@pytest.mark.parametrize("name", BY_ROW | MIXING)
def test_rows_may_be_drawn_between_the_steps(name):
    function, steps = cut_of((BY_ROW | MIXING)[name])
    drawn = [(X[DRAWN], LABELS[DRAWN])]

    @jax.jit
    def both_ways(w):
        kept = [array[DRAWN] for array in steps.by_row(w, [(X, LABELS)])]
        return steps.rest(w, drawn, kept), function(w, drawn)

    np.testing.assert_allclose(*both_ways(W), rtol=1e-5)


@pytest.mark.parametrize("name", BY_ROW)
def test_a_model_is_all_in_the_first_step(name):
    _, steps = cut_of(BY_ROW[name])
    (kept,) = jax.eval_shape(steps.by_row, W, [(X, LABELS)])
    assert kept.shape == (N,)
    second = jax.make_jaxpr(steps.rest)(W, [(X, LABELS)], [kept])
    assert len(second.eqns) <= 3


def test_nothing_is_kept_beyond_the_budget():
    _, steps = cut_of(BY_ROW["network"], most_bytes=4 * N - 1)
    assert steps.by_row(W, [(X, LABELS)]) == []
