import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jax_smoo as smoo
from tests import reference
from tests.cases import KEY, START, X, Y, assert_close, assert_same_bits, loss, regression

pytestmark = pytest.mark.usefixtures("lenient")
M, ROWS_OF_V = (1, 0, 3), {"U": "U", "V": smoo.split(0)}
PARAMS = jax.tree.map(jnp.asarray, START)


def train(tx, steps, params=PARAMS, state=None, objective=loss, helper=False, batches=None):
    def step(carry, batch):
        params, state = carry
        differentiate = jax.value_and_grad
        if helper:
            differentiate = functools.partial(smoo.block_value_and_grad, state=state)
        batch = (X, jnp.asarray(Y)) if batch is None else batch
        _, grads = differentiate(objective)(params, batch, smoo.active_objective(state))
        updates, state = tx.update(grads, state, params)
        return (optax.apply_updates(params, updates), state), None

    state = tx.init(params) if state is None else state
    return jax.lax.scan(step, (params, state), batches, length=steps)[0]


def adam(rate=0.05, **options):
    return smoo.alternate(optax.adam(rate), M, key=KEY, **options)


@functools.cache
def plain_run():
    return train(adam(), 20)[0]


@pytest.mark.slow
@pytest.mark.parametrize("helper", [False, True])
@pytest.mark.parametrize(
    "optimizer",
    [optax.sgd(0.05), lambda t: 0.1 / (t + 1), optax.adam(0.05)],
    ids=["sgd", "t", "adam"],
)
def test_the_transformation_and_solve_give_the_same_iterates(optimizer, helper):
    rows = np.array(reference.minibatches()[:36])
    tx = smoo.alternate(optimizer, M, blocks=ROWS_OF_V, key=KEY)
    solver = smoo.block_smoo(optimizer, blocks=ROWS_OF_V)
    found = train(tx, 36, helper=helper, batches=(X[rows], Y[rows]))[0]
    assert_close(found, smoo.solve(regression(), solver, M, key=KEY, iterations=3).params, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("order", ["shuffle", "interleaved"])
def test_adam_finds_the_minimiser_for_unequal_frequencies_and_scales(order):
    scales, centres = np.array([1.0, 10.0]), np.array([-1.0, 1.0])

    def objective(params, _, k):
        return jnp.asarray(scales)[k] * sum((x - jnp.asarray(centres)[k]) ** 2 for x in params)

    def end(m):
        optimizer = optax.adam(optax.cosine_decay_schedule(0.02, 8000))
        tx = smoo.alternate(optimizer, m, objective_order=order)
        return train(tx, 16000, [jnp.float32(3), jnp.float32(-2)], objective=objective)[0]

    grid = np.array([(1, 3), (7, 1), (10, 1)])
    minimisers = grid * scales @ centres / (grid @ scales)
    assert_close(jax.vmap(end)(grid), [minimisers] * 2, 0.01)


def test_an_inactive_block_and_its_state_rest():
    tx = smoo.alternate(optax.adamw(0.1, weight_decay=0.3), (2,), block_order="cyclic")
    state, update = tx.init(PARAMS), jax.jit(tx.update)
    for active in (0, 0, 1, 1, 0, 0):
        assert smoo.active_block(state) == active
        resting, moving = sorted(state.inner)[1 - active], sorted(state.inner)[active]
        grads = {"UV"[active]: PARAMS["UV"[active]], "VU"[active]: PARAMS["VU"[active]] * np.nan}
        updates, after = update(grads, state, PARAMS)
        assert (updates["VU"[active]] == 0).all()
        assert (np.abs(updates["UV"[active]]) > 0).all()
        assert_same_bits(after.inner[resting], state.inner[resting])
        assert after.inner[moving][0].count == state.inner[moving][0].count + 1
        state = after


@pytest.mark.slow
@pytest.mark.parametrize(
    "wrap",
    [
        lambda: optax.chain(optax.scale(2.0), optax.scale(0.5), adam(), optax.identity()),
        lambda: optax.apply_if_finite(adam(), 3),
        lambda: optax.inject_hyperparams(lambda rate: adam(rate))(0.05),
        lambda: optax.named_chain(("inner", adam())),
    ],
    ids=["chain", "apply_if_finite", "inject_hyperparams", "named_chain"],
)
def test_wrappers_change_nothing(wrap):
    assert_close(train(wrap(), 20, helper=True)[0], plain_run())


def test_multi_steps_holds_the_objective_while_it_accumulates():
    tx = optax.chain(optax.identity(), optax.MultiSteps(adam(), 3).gradient_transformation())
    assert_close(train(tx, 60)[0], plain_run(), 1e-4)


@pytest.mark.slow
def test_a_step_that_apply_if_finite_rejects_is_not_counted():
    tx = optax.apply_if_finite(adam(), 3)
    state = tx.update(jax.tree.map(lambda x: x * np.nan, PARAMS), tx.init(PARAMS), PARAMS)[1]
    assert_close(train(tx, 20, state=state)[0], plain_run())


def test_bfloat16_stays_bfloat16_and_the_state_keeps_its_form():
    params = jax.tree.map(lambda x: x.astype(jnp.bfloat16), PARAMS)
    found, state = train(adam(), 20, params, helper=True)
    assert jax.tree.map(jax.typeof, (found, state)) == jax.tree.map(
        jax.typeof, (params, adam().init(params))
    )
    assert_close(found, plain_run(), 0.05)


def test_a_parameter_that_no_active_objective_uses_stays():
    assert (plain_run()["V"][:, 1] == START["V"][:, 1]).all()
    assert (plain_run()["V"][:, 0] != START["V"][:, 0]).all()


@pytest.mark.slow
def test_a_state_saved_with_orbax_goes_on_to_the_same_bits(tmp_path):
    import orbax.checkpoint as ocp

    half = train(adam(blocks=ROWS_OF_V), 7)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", half)
        checkpointer.wait_until_finished()
        fresh = adam(blocks=ROWS_OF_V)
        restored = checkpointer.restore(tmp_path / "state", (PARAMS, fresh.init(PARAMS)))
    assert_same_bits(train(fresh, 13, *restored), train(adam(blocks=ROWS_OF_V), 20))


@pytest.mark.slow
def test_it_keeps_the_optax_contract():
    tx = adam()
    state = tx.init(PARAMS)
    ones = optax.tree.map_params(tx, jnp.ones_like, state)
    assert sum(x.sum() for x in jax.tree.leaves(ones.inner)) == 2 * (8 + 6)
    assert optax.tree.get(optax.chain(tx, optax.scale_by_adam()).init(PARAMS)[1], "count") == 0
    assert_close(tx.update(PARAMS, state, params=PARAMS, unknown=1), tx.update(PARAMS, state))
    donating = jax.jit(tx.update, donate_argnums=1)
    assert donating(PARAMS, donating(PARAMS, state)[1])[1].position.step == 2


@pytest.mark.slow
def test_the_helper_gives_the_active_blocks_gradient_and_zeros():
    tx = smoo.alternate(0.1, (1,), blocks=ROWS_OF_V, block_order="cyclic")
    state, x = tx.init(PARAMS), reference.flat(START)
    for block in reference.U_AND_ROWS:
        helper = smoo.block_value_and_grad(
            lambda p, k: (loss(p, (X, Y), k), k), state, has_aux=True
        )
        (value, aux), grads = helper(PARAMS, k=2)
        expected = np.zeros_like(x)
        expected[block] = reference.gradient(x, np.arange(len(X)), 2)[block]
        assert_close((value, aux, reference.flat(grads)), (reference.values(x)[2], 2, expected))
        state = tx.update(grads, state)[1]


def test_the_helper_skips_the_rest_of_the_backward_pass():
    visits = []

    @jax.custom_vjp
    def watched(x):
        return x

    def backward(_, slope):
        jax.debug.callback(lambda: visits.append(1))
        return (slope,)

    watched.defvjp(lambda x: (x, None), backward)
    tx = smoo.alternate(0.1, (1,), block_order="cyclic")
    train(tx, 6, [jnp.ones(())] * 2, objective=lambda p, *_: watched(p[0]) * p[1], helper=True)
    jax.effects_barrier()
    assert len(visits) == 3


@pytest.mark.parametrize("find", [smoo.active_objective, smoo.active_block])
def test_a_state_with_none_or_two(find):
    with pytest.raises(ValueError, match=r"has no smoo\.alternate in it"):
        find(optax.adam(0.1).init(PARAMS))
    with pytest.raises(ValueError, match=r"has 2 smoo\.alternate"):
        find(optax.chain(adam(), adam()).init(PARAMS))


@pytest.mark.slow
def test_bad_frequencies_are_refused_or_when_traced_give_nan():
    with pytest.raises(ValueError, match=r"pass \(1, 3\)"):
        smoo.alternate(0.1, (0.25, 0.75))

    def update(m):
        tx = smoo.alternate(0.5, m)
        return tx.update(jnp.ones(()), tx.init(jnp.ones(())))[0]

    np.testing.assert_array_equal(jax.vmap(update)(np.array([(1, 1), (0, 0)])), [-0.5, np.nan])
