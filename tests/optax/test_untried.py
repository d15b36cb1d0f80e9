"""Optimisers that cannot simply be tried out on made-up gradients."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental import io_callback

import jax_smoo as smoo
from tests.cases import KEY

pytestmark = pytest.mark.usefixtures("lenient")
TARGET, CURVATURES, STEPS = np.float32([0.8, 0.75, -0.1]), np.float32([1, 10, 3]), 1500
# On the simplex the last entry is 0, and the others fall short by 1 / curvature of the excess.
BEST = [0.8 - 0.55 * 10 / 11, 0.75 - 0.55 / 11, 0]
ADAM = optax.adam(optax.cosine_decay_schedule(0.02, STEPS))
LOG = []


def logging(gradient, _):
    jax.lax.cond(True, lambda: jax.debug.callback(LOG.append, gradient), lambda: None)
    return gradient


def asking_the_host(gradient, _):
    return gradient * io_callback(lambda: np.float32(1), jax.ShapeDtypeStruct((), np.float32))


def of_own_shape(size):
    return optax.stateless(lambda gradient, _: gradient * np.ones(size, np.float32))


# Each with the number of parameters. None of them changes Adam's steps once it has begun.
ADAMS = {
    "logs": (optax.chain(ADAM, optax.stateless(logging)), 3),
    "asks the host": (optax.chain(ADAM, optax.stateless(asking_the_host)), 3),
    "own shape": (optax.chain(ADAM, of_own_shape(3)), 3),
    "own large shape": (optax.chain(ADAM, of_own_shape(200)), 200),
    "starts late": (optax.chain(ADAM, optax.scale_by_schedule(lambda t: 1.0 * (t > 500))), 3),
}


def on_the_simplex(optimizer, size, run=smoo.solve, **options):
    def loss(x, _):
        return CURVATURES @ (x[:3] - TARGET) ** 2 + 9 * x[3:].sum()

    solver = smoo.weighted_sum(optimizer, projection=optax.projections.projection_simplex)
    problem = smoo.Problem([loss], jnp.full(size, 1 / size))
    return run(problem, solver, [1], key=KEY, iterations=STEPS, **options).params[..., :3]


@pytest.mark.parametrize("name", ADAMS)
def test_projected_adam_ends_at_the_optimum(name):
    np.testing.assert_allclose(on_the_simplex(*ADAMS[name]), BEST, atol=0.01)


@pytest.mark.parametrize("beside", [optax.stateless(logging), of_own_shape(3)])
def test_clipping_is_still_found_and_no_made_up_gradient_is_logged(beside):
    LOG.clear()
    tx = smoo.alternate(optax.chain(beside, optax.clip(1.0), optax.sgd(0.1)), (1, 3))
    with pytest.warns(RuntimeWarning, match="does not keep the weights"):
        tx.init(jnp.zeros(3))
    jax.effects_barrier()
    assert not LOG


@pytest.mark.slow
def test_one_that_insists_on_its_shape_can_be_checkpointed(tmp_path):
    def sweep(problem, solver, row, **options):
        return smoo.sweep(problem, solver, [row], check=False, **options)

    found = on_the_simplex(*ADAMS["own shape"], sweep, checkpoint=tmp_path, checkpoint_every=STEPS)
    np.testing.assert_allclose(found[0], BEST, atol=0.01)
