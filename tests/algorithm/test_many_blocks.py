"""Past eight blocks, neighbours share a backward pass. Each step still moves one block."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jax_smoo as smoo
from tests import reference
from tests.cases import KEY, assert_close

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("lenient")]
# Ten scalars and an array cut in two: twelve blocks of one number each.
START, LABELS = [*jnp.linspace(0, 1, 10), jnp.array([2.0, 3.0])], [*range(10), smoo.split()]
M, MOMENTUM = (1, 2), optax.sgd(0.1, momentum=0.5)


def loss(params, _, k):
    return (jnp.hstack(params) @ np.linspace(0.5, 1, 12) - k) ** 2 / 2


def expected(jacobi=False):
    (sigma, pi), a = reference.orders(M, 12, 2), np.linspace(0.5, 1, 12)
    x, velocity = np.hstack(START).astype(float), np.zeros(12)
    for t in range(2):
        origin = x.copy()
        for i, block in enumerate(sigma[t]):
            z = origin.copy() if jacobi else x
            for k in pi[t][i]:
                velocity[block] = 0.5 * velocity[block] + (z @ a - k) * a[block]
                z[block] -= 0.1 * velocity[block]
            x[block] = z[block]
    return x


@pytest.mark.parametrize("jacobi", [False, True])
def test_in_a_sweep(jacobi):
    problem = smoo.Problem(smoo.indexed(loss, 2), START)
    solver = smoo.block_smoo(MOMENTUM, blocks=LABELS, jacobi=jacobi)
    front = smoo.sweep(problem, solver, [M, (3, 0)], key=KEY, iterations=2)
    assert_close(np.hstack(front[0].params), expected(jacobi))


def test_in_the_users_loop():
    def step(carry, _):
        params, state = carry
        _, grads = smoo.block_value_and_grad(loss, state)(
            params, None, smoo.active_objective(state)
        )
        updates, state = tx.update(grads, state)
        return (optax.apply_updates(params, updates), state), jnp.count_nonzero(jnp.hstack(grads))

    tx = smoo.alternate(MOMENTUM, M, blocks=LABELS, key=KEY)
    (params, _), entries = jax.lax.scan(step, (START, tx.init(START)), length=72)
    assert_close(np.hstack(params), expected())
    assert (entries == 1).all()
