"""Results where matrix products round their inputs unless they are told not to, as on a GPU."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jax_smoo as smoo
from tests.cases import KEY

pytestmark = pytest.mark.usefixtures("lenient")
_random = np.random.default_rng(0)
X = (_random.normal(size=(60, 5)) + 5).astype(np.float32)
Y = (X @ (1 + 0.02 * _random.normal(size=(5, 2)))).astype(np.float32)
GRID = smoo.simplex_grid(2, 4)


def product(a, b):
    """With a TPU's 7 bits, unless the highest precision is set. Derivatives are not rounded."""
    if jax.default_matmul_precision.value == "highest":
        return a @ b
    a, b = (x + jax.lax.stop_gradient(jax.lax.reduce_precision(x, 8, 7) - x) for x in (a, b))
    return a @ b


def losses(w, batch):
    x, y = batch
    return ((product(x, w)[:, None] - y) ** 2).mean(axis=0)


def fits(**options):
    return smoo.Problem(losses, np.full(5, 1.001, np.float32), (X, Y), **options)


def true_values(params):
    residuals = (np.atleast_2d(np.asarray(params, float)) @ X.T)[..., None] - Y
    return (residuals**2).mean(axis=1)


def assert_true_values(found):
    np.testing.assert_allclose(np.atleast_2d(found.values), true_values(found.params), atol=1e-5)


def swept(optimizer=2e-3, problem=None, **options):
    settings = {"key": KEY, "iterations": 20, "check": False, **options}
    return smoo.sweep(problem or fits(), smoo.weighted_sum(optimizer), GRID, **settings)


def solved(key):
    return smoo.solve(fits(batch_size=10), smoo.block_smoo(1e-3), (1, 1), key=key, iterations=9)


REPORTS = {
    "sweep": swept,
    "stream": lambda: swept(problem=smoo.Problem(losses, fits().init, stream=lambda: [(X, Y)])),
    "evaluate": lambda: swept().evaluate((X, Y)),
    "solve": lambda: solved(KEY),
    "solve under jit": lambda: jax.jit(solved)(KEY),
    "pareto": lambda: smoo.pareto(fits(), key=KEY, points=10, effort=0.3),
    "pareto on noise": lambda: smoo.pareto(fits(), key=KEY, effort=0.1, best_on=(X, Y)),
    "pareto_set": lambda: smoo.pareto_set(fits(), 1e-3, key=KEY, iterations=9).front(GRID),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", REPORTS)
def test_reported_values_are_those_of_the_parameters(name):
    assert_true_values(REPORTS[name]())


def test_training_steps_keep_the_default():
    found, w = swept(iterations=1)[2].params, jnp.asarray(fits().init)
    gradient = jax.grad(lambda w: losses(w, (X, Y)).mean())
    np.testing.assert_allclose(found, w - 2e-3 * gradient(w), atol=1e-6)
    with jax.default_matmul_precision("highest"):
        assert np.abs(found - (w - 2e-3 * gradient(w))).max() > 1e-5


def test_a_precision_that_the_user_has_set_stands():
    with jax.default_matmul_precision("bfloat16"):
        front = swept()
        np.testing.assert_allclose(front.values[0], losses(front.params[0], (X, Y)), rtol=1e-4)
    assert np.abs(front.values - true_values(front.params)).max() > 1e-4


def test_a_changed_objective_is_noticed_where_only_its_values_change():
    def offset(w, batch):
        return losses(w, batch) + added * (jax.default_matmul_precision.value == "highest")

    added = 0.0
    problem = smoo.Problem(offset, fits().init, (X, Y))
    before, added = swept(problem=problem), 1.0
    np.testing.assert_allclose(swept(problem=problem).values, before.values + 1, rtol=1e-6)


@pytest.mark.slow
def test_a_line_search_reaches_the_minimum():
    front = swept(optax.lbfgs(), iterations=40)
    exact = np.linalg.lstsq(X.astype(float), Y @ GRID.T / 4)[0].T
    np.testing.assert_allclose(true_values(front.params), true_values(exact), atol=2e-5)


@pytest.mark.slow
def test_the_check_does_not_take_rounding_for_a_better_point():
    exact = np.linalg.lstsq(X.astype(float), Y @ GRID.T / 4)[0].T
    assert swept(0.0, start=exact, check=True).converged.all()


def test_a_projection_ends_on_its_set():
    normal = X[0] / np.linalg.norm(X[0])
    solver = smoo.weighted_sum(1e-3, projection=lambda w: w - (product(normal, w) - 2) * normal)
    found = smoo.solve(fits(), solver, (1, 1), key=KEY, iterations=3).params
    assert abs(normal @ np.asarray(found, float) - 2) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["constraints", "equalities"])
def test_points_that_pareto_calls_feasible_are(kind):
    rows, goals = X[:3] / 5, np.array([[2, 1, 1, 0, 1], [0, 1, 1, 2, 2]], np.float32)
    problem = smoo.Problem(
        lambda x, _: ((x - goals) ** 2).sum(axis=1),
        jnp.zeros(5),
        **{kind: lambda x, _: product(rows, x) - 3},
    )
    front = smoo.pareto(problem, key=KEY, points=20, effort=0.3)
    excess = np.asarray(front.params, float) @ rows.T - 3
    assert len(front) == 20
    assert np.abs(excess.max(axis=1)).max() < 1e-3
    assert excess.max() < 1e-4
