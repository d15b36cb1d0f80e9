"""Parameters in half precision, complex ones, and slices under an optimiser's masks."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jax_smoo as smoo
from tests.cases import KEY, assert_close, parabolas

pytestmark = pytest.mark.usefixtures("lenient")
GRID = np.array([(1, 7), (2, 6), (3, 5)])


@pytest.mark.parametrize(
    ("dtype", "solver", "iterations"),
    [
        (jnp.bfloat16, smoo.weighted_sum(0.0005), 8000),
        (jnp.bfloat16, smoo.block_smoo(0.0002, blocks=smoo.split()), 3000),
        # In float16, Adam's epsilon is zero and its second moment does not decay.
        (np.float16, smoo.weighted_sum(optax.adam(1e-4)), 20000),
    ],
)
def test_steps_below_half_precisions_spacing_add_up(dtype, solver, iterations):
    problem = smoo.Problem(
        lambda x, _: jnp.stack([(x[0] + 1) ** 2, (x[0] - 1) ** 2]), np.full(2, -0.5, dtype)
    )
    front = smoo.sweep(problem, solver, GRID, key=KEY, iterations=iterations)
    assert front.params.dtype == dtype
    assert_close(front.params, np.array([[0.75, -0.5], [0.5, -0.5], [0.25, -0.5]]), 0.005)


def test_a_bound_holds_nothing_back_for_later():
    problem = smoo.Problem(parabolas().objectives, jnp.bfloat16(0), bounds=(-0.25, 0.25))
    solver = smoo.weighted_sum(lambda t: jnp.where(t < 50, 0.1, -0.125))
    found = smoo.solve(problem, solver, (0, 1), key=KEY, iterations=51)
    assert found.params == 0.25 - 0.125 * 2 * 0.75


def distance(params, _, k):
    return jnp.abs(params["z"] - jnp.array([1, 1j])[k]) ** 2 + (params["x"] - 1) ** 2


COMPLEX = smoo.Problem(smoo.indexed(distance, 2), {"x": 0.0, "z": np.complex64(-0.3 - 0.2j)})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "scale"),
    [
        (smoo.weighted_sum(0.1, output="average"), "auto"),
        (smoo.block_smoo(optax.adam(optax.cosine_decay_schedule(0.02, 8000))), None),
    ],
)
def test_complex_parameters(solver, scale):
    front = smoo.sweep(COMPLEX, solver, GRID, key=KEY, iterations=1000, scale=scale)
    np.testing.assert_allclose(front.params["z"], GRID @ [1, 1j] / 8, atol=0.02)
    np.testing.assert_allclose(front.params["x"], 1, atol=0.02)


@pytest.mark.parametrize("solver", [smoo.multi_gradient(0.1), smoo.adaptive_smoo()], ids=repr)
@pytest.mark.slow
def test_complex_parameters_without_fixed_weights(solver):
    z = complex(smoo.solve(COMPLEX, solver, (1, 1), key=KEY, iterations=200).params["z"])
    assert z.real + z.imag == pytest.approx(1, abs=0.02)
    assert 0 < z.real < 1


def test_alternate_takes_conjugated_gradients_as_optax_does():
    tx, z = smoo.alternate(0.5, (0, 1)), jnp.complex64(2 - 1j)
    gradient = jax.grad(lambda z: jnp.abs(z - 1j) ** 2)(z)
    assert complex(z + tx.update(gradient.conj(), tx.init(z))[0]) == pytest.approx(1j, abs=1e-6)


def matrices(tree):
    return jax.tree.map(lambda x: x.ndim > 1, tree)


PARAMS = {"w": jnp.ones((2, 3)), "b": jnp.ones(3)}


@pytest.mark.parametrize("axis", [0, 1])
def test_a_mask_sees_a_slice_with_the_rank_of_its_array(axis):
    optimizer = optax.adamw(0.5, weight_decay=1.0, mask=matrices)
    tx = smoo.alternate(optimizer, (1,), blocks={"w": smoo.split(axis), "b": smoo.split()})
    zeros = jax.tree.map(jnp.zeros_like, PARAMS)

    def step(state, _):
        return tx.update(zeros, state, PARAMS)[::-1]

    state, changes = jax.lax.scan(step, tx.init(PARAMS), length=3 + PARAMS["w"].shape[axis])
    assert (changes["w"].sum(axis=0) == -0.5).all()
    assert (changes["b"] == 0).all()
    # The shapes that users' checkpoints hold.
    moments = state.inner[max(state.inner)][0].mu["w"]
    assert moments.shape == [(2, 3), (3, 2)][axis]


def test_a_mask_that_decides_which_state_there_is():
    blocks = {"w": smoo.split(), "b": "b"}
    with pytest.warns(RuntimeWarning, match="picks another for a slice.*as a tree"):
        smoo.alternate(optax.masked(optax.adam(0.1), matrices), (1,), blocks=blocks).init(PARAMS)
    smoo.alternate(optax.masked(optax.adam(0.1), matrices(PARAMS)), (1,), blocks=blocks).init(
        PARAMS
    )
