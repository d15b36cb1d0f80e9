"""Adam ends at the constrained optimum, although it scales each coordinate by itself."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from optax.projections import projection_l2_ball, projection_non_negative, projection_simplex

import jax_smoo as smoo
from tests.cases import KEY, assert_close

pytestmark = pytest.mark.usefixtures("lenient")
GRID, SIZE = np.array([(1, 7), (3, 5), (6, 2)]), 6
_random = np.random.default_rng(0)
CENTRES = _random.normal(0.5, 0.5, (2, SIZE)).astype(np.float32)
CURVATURES = _random.lognormal(size=(2, SIZE)).astype(np.float32)
START = np.full(SIZE, 1 / SIZE, np.float32)
ADAM = optax.adam(optax.cosine_decay_schedule(0.02, 4000))


def losses(x, _=None):
    return (CURVATURES * (x - CENTRES) ** 2).sum(axis=1)


def optima(**limits):
    def optimum(m):
        return scipy.optimize.minimize(
            lambda x: m @ losses(x) / 8, START.astype(float), method="SLSQP", tol=1e-12, **limits
        ).x

    return np.array([optimum(m) for m in GRID])


@pytest.mark.slow
def test_on_the_simplex_with_exact_zeros():
    solver = smoo.weighted_sum(ADAM, projection=projection_simplex)
    front = smoo.sweep(smoo.Problem(losses, START), solver, GRID, key=KEY, iterations=4000)
    exact = optima(bounds=[(0, 1)] * SIZE, constraints={"type": "eq", "fun": lambda x: x.sum() - 1})
    assert_close(front.params, exact, 2e-3)
    assert (exact < 1e-9).any()
    assert (front.params[exact < 1e-9] < 1e-6).all()


@pytest.mark.slow
def test_on_a_ball_that_joins_the_blocks_of_an_alternating_run():
    problem = smoo.Problem(lambda p, _: losses(jnp.concatenate(p)), [START[:2], START[2:]])
    solver = smoo.block_smoo(ADAM, projection=projection_l2_ball, objective_order="symmetric")
    front = smoo.sweep(problem, solver, GRID, key=KEY, iterations=500)
    exact = optima(constraints={"type": "ineq", "fun": lambda x: 1 - x @ x})
    assert_close(np.linalg.norm(exact, axis=1).max(), 1.0)
    assert_close(np.hstack(front.params), exact, 5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("optimizer", "projection"),
    [
        (ADAM, lambda x: projection_non_negative(x - 0.3) + 0.3),
        (optax.sgd(0.01, 0.9), projection_simplex),
    ],
    ids=["box", "no scaling"],
)
def test_steps_are_the_plain_ones_where_those_are_right(optimizer, projection):
    x, state = jnp.asarray(START), optimizer.init(START)
    for _ in range(5):
        change, state = optimizer.update((CURVATURES * (x - CENTRES)).sum(axis=0), state)
        x = projection(x + change)
    solver = smoo.weighted_sum(optimizer, projection=projection)
    found = smoo.solve(smoo.Problem(losses, START), solver, (1, 1), key=KEY, iterations=5)
    assert_close(found.params, x)


def test_a_line_search_does_not_see_the_projection():
    solver = smoo.weighted_sum(optax.lbfgs(), projection=projection_simplex)
    with pytest.warns(RuntimeWarning, match="does not see the projection"):
        smoo.init(smoo.Problem(losses, START), solver, (1, 1), key=KEY)
