"""`pareto` on models that can overfit, that have state, or that are too large for it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import jax_smoo as smoo
from tests.cases import KEY, assert_close

pytestmark = [
    pytest.mark.filterwarnings("error::jax_smoo.ConvergenceWarning"),
    pytest.mark.usefixtures("lenient"),
]


def noisy_rows(count, features, seed):
    """Two targets for one output. The best balanced errors are 2 and 2, and those of zero 3."""
    random = np.random.default_rng(seed)
    x = random.normal(size=(count, features)).astype(np.float32)
    slopes = np.stack([np.ones(features), (-1) ** np.arange(features)]) / np.sqrt(features)
    y = x @ slopes.T @ [[1, 1], [1, -1]] + random.normal(size=(count, 1))
    return x, y.astype(np.float32)


def errors(w, batch):
    return jnp.mean(((batch[0] @ w)[:, None] - batch[1]) ** 2, axis=0)


@pytest.mark.slow
def test_best_on_keeps_a_model_from_overfitting():
    train, validation, test = (noisy_rows(n, 100, n) for n in (150, 1000, 4000))
    problem = smoo.Problem(errors, np.zeros(100), train)
    front = smoo.pareto(problem, key=KEY, best_on=validation, points=20)
    fitted = np.linalg.lstsq(train[0], train[1].mean(axis=1))[0]
    assert front.evaluate(test).values.mean(axis=1).min() < 3
    assert errors(fitted, test).mean() > 3.4
    assert_close(front.values, jax.vmap(errors, (0, None))(front.params, train))
    assert front.evaluate(validation).nondominated.all()
    assert front.converged is None


def test_best_on_with_values_that_are_not_finite_is_refused():
    x, y = noisy_rows(16, 2, 0)
    with pytest.raises(ValueError, match="on best_on"):
        smoo.pareto(smoo.Problem(errors, np.ones(2), (x, y)), key=KEY, best_on=(1e30 * x, y))


@pytest.mark.slow
def test_a_bias_that_batch_norm_cancels_does_no_harm():
    rngs, (x, y) = nnx.Rngs(0), noisy_rows(512, 3, 0)
    layers = nnx.Linear(3, 4, rngs=rngs), nnx.BatchNorm(4, rngs=rngs), nnx.Linear(4, 1, rngs=rngs)
    problem = smoo.Problem(
        lambda net, batch: ((net(batch[0]) - batch[1]) ** 2).mean(axis=0),
        nnx.Sequential(*layers),
        (x, y),
    )
    front = smoo.pareto(problem, key=KEY, points=10, effort=0.3)
    least = np.linalg.lstsq(np.c_[x, np.ones(512)], y)[1] / 512
    assert_close(front.values.min(axis=0), least, 0.01)


@pytest.mark.filterwarnings("error")
def test_a_model_too_large_for_the_budget_is_told_so_before_any_compiling(compilations):
    def losses(p, batch):
        return ((jnp.tanh(batch @ p["w"]) @ p["w"])[:, :2] ** 2).mean(axis=0)

    problem = smoo.Problem(losses, {"w": np.ones((1024, 1024))}, np.ones((1024, 1024)), 1024)
    with compilations() as compiled, pytest.raises(RuntimeWarning, match=r"hours.*smoo\.sweep"):
        smoo.pareto(problem, key=KEY)
    assert not [name for name in compiled if "round" in name or "advance" in name]
