"""`combine` as an Optax transformation, and with Flax and Equinox."""

import functools

import equinox as eqx
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from flax.training.train_state import TrainState

import jax_smoo as smoo
from tests import reference as by_hand
from tests.cases import KEY, START, X, Y, assert_close, assert_same_bits, losses
from tests.optax import test_networks as networks
from tests.optax.rules import reference

pytestmark = pytest.mark.usefixtures("lenient")
PARAMS = jax.tree.map(jnp.asarray, START)
JACOBIAN = jax.tree.map(lambda x: np.stack([x, 1 - x, -3 * x[::-1]]), START)


def train(tx, steps, params=PARAMS, state=None):
    def step(carry, _):
        updates, state = tx.update(jax.jacrev(losses)(carry[0], (X, Y)), carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    state = tx.init(params) if state is None else state
    return jax.lax.scan(step, (params, state), length=steps)[0]


def chained(optimizer=None, decay=0.75):
    return optax.chain(smoo.combine("balance", decay=decay), optimizer or optax.adam(0.05))


@functools.cache
def plain_run():
    return train(chained(), 20)[0]


def test_iterates_match_numpy():
    x, rows = by_hand.flat(START), np.arange(len(X))
    for _ in range(5):
        x -= 0.1 * reference.upgrad(np.array([by_hand.gradient(x, rows, k) for k in range(3)]))
    found = train(optax.chain(smoo.combine("upgrad"), optax.sgd(0.1)), 5)[0]
    assert_close(by_hand.flat(found), x, 1e-4)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda: optax.chain(optax.scale(2.0), optax.scale(0.5), chained(), optax.identity()),
        lambda: optax.inject_hyperparams(lambda decay: chained(decay=decay))(0.75),
        lambda: optax.named_chain(("inner", chained())),
    ],
    ids=["chain", "inject_hyperparams", "named_chain"],
)
def test_wrappers_change_nothing(wrap):
    assert_close(train(wrap(), 20)[0], plain_run())


def test_multi_steps_accumulates_the_combined_gradients():
    slow = optax.MultiSteps(optax.adam(0.05), 3).gradient_transformation()
    assert_close(train(chained(slow, 0.0), 60)[0], train(chained(decay=0.0), 20)[0], 1e-4)


def test_a_step_that_apply_if_finite_rejects_leaves_no_trace():
    tx = chained(optax.apply_if_finite(optax.adam(0.05), 3))
    updates, state = jax.jit(tx.update)({**JACOBIAN, "U": JACOBIAN["U"] * np.nan}, tx.init(PARAMS))
    assert optax.tree.norm(updates) == 0
    assert_close(train(tx, 20, state=state)[0], plain_run())


def test_bfloat16_stays_bfloat16_and_the_state_keeps_its_form():
    params = jax.tree.map(lambda x: x.astype(jnp.bfloat16), PARAMS)
    found, state = train(chained(), 20, params)
    assert jax.tree.map(jax.typeof, (found, state)) == jax.tree.map(
        jax.typeof, (params, chained().init(params))
    )
    assert_close(found, plain_run(), 0.05)


def test_leaves_may_be_complex_half_precision_scalar_empty_or_none():
    rows = 300 * np.random.default_rng(0).normal(size=(3, 6)).astype(np.float16)
    wide = rows.astype(np.float32)
    jacobian = [wide[:, :2] + 1j * wide[:, 2:4], rows[:, 4], wide[:, 5:], wide[:, :0], None]
    tx, exact = smoo.combine("upgrad"), reference.upgrad(wide.astype(float))
    with jax.numpy_dtype_promotion("strict"):
        z, half, single, empty, none = jax.jit(tx.update)(jacobian, tx.init(()))[0]
    assert (z.dtype, half.dtype, empty.shape, none) == (np.complex64, np.float16, (0,), None)
    assert_close(np.hstack([z.real, z.imag, half, single]), exact, 1e-3)


def test_an_integer_parameter_stays():
    params, tx = {"x": jnp.ones(2), "n": jnp.int32(3)}, smoo.combine("balance")
    jacobian = jax.jacrev(lambda p: p["x"] * p["n"], allow_int=True)(params)
    moved = optax.apply_updates(params, tx.update(jacobian, tx.init(params), params)[0])
    assert_close(moved, {"x": jnp.full(2, 7.0), "n": 3})


def test_a_state_saved_with_orbax_goes_on_to_the_same_bits(tmp_path):
    import orbax.checkpoint as ocp

    def fresh():
        return optax.chain(smoo.combine("pcgrad", key=KEY), optax.adam(0.05))

    run = jax.jit(lambda params, state: train(fresh(), 7, params, state))
    half = run(PARAMS, fresh().init(PARAMS))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", half)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "state", (PARAMS, fresh().init(PARAMS)))
    assert_same_bits(run(*restored), run(*half))


def test_it_keeps_the_optax_contract():
    tx = smoo.combine("balance")
    state = tx.init(PARAMS)
    assert_same_bits(optax.tree.map_params(tx, jnp.ones_like, state), state)
    assert optax.tree.get(optax.chain(tx, optax.scale_by_adam()).init(PARAMS), "count") == 0
    assert_close(tx.update(JACOBIAN, state, params=PARAMS, unknown=1), tx.update(JACOBIAN, state))
    donating = jax.jit(tx.update, donate_argnums=1)
    assert donating(JACOBIAN, donating(JACOBIAN, state)[1])[1].steps == 2


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"rule": "UPGrad"}, ValueError, "rule must be one of 'mgda', 'upgrad'"),
        ({"weights": (1, -1, 1)}, ValueError, "at least 0"),
        ({"weights": (0, 0, 0)}, ValueError, "not all 0"),
        ({"weights": (1, 2)}, ValueError, "2 entries, but there are 3 objectives"),
        ({"weights": {"a": 1}}, TypeError, "pass a list"),
        ({"weights": 0.5}, TypeError, "one number per objective"),
        ({"rule": "mgda", "weights": (1, 2, 3)}, ValueError, "no preference.*'upgrad'"),
        ({"c": 0.5}, ValueError, "c is a setting of rule 'cagrad'"),
        ({"rule": "cagrad", "c": "half"}, TypeError, "c must be a number"),
        ({"rule": "balance", "decay": 1}, ValueError, "below 1"),
        ({"key": 0}, TypeError, r"jax\.random\.key"),
    ],
)
def test_bad_arguments(arguments, error, message):
    def update():
        tx = smoo.combine(**{"rule": "upgrad"} | arguments)
        tx.update(JACOBIAN, tx.init(PARAMS))

    with pytest.raises(error, match=message):
        update()


@pytest.mark.parametrize("params", [PARAMS, None])
def test_a_plain_gradient_is_refused(params):
    tx = smoo.combine("upgrad")
    with pytest.raises(ValueError, match=r"updates\['.'\] has shape .*jax\.jacrev"):
        tx.update(PARAMS, tx.init(PARAMS), params)


def test_more_objectives_than_the_state_has_room_for():
    rows, tx = np.ones((300, 1), np.float32), smoo.combine("balance")
    with pytest.raises(ValueError, match=r"weights=\[1\] \* 300"):
        tx.update(rows, tx.init(rows[0]))
    tx = smoo.combine("balance", [1] * 300)
    assert_close(tx.update(rows, tx.init(rows[0]))[0], np.array([300.0**2]))


def errors(predictions):
    return jnp.mean((predictions - networks.Y) ** 2, axis=0)


def adamw(rule):
    return optax.chain(smoo.combine(rule), optax.adamw(0.02))


@pytest.mark.slow
def test_linen_train_state_with_dropout_and_batch_norm():
    model = networks.Linen()
    variables = model.init(KEY, networks.X, False)
    first = TrainState.create(apply_fn=model.apply, params=variables["params"], tx=adamw("balance"))

    @jax.jit
    def step(state, stats):
        def both(params):
            out, new = state.apply_fn(
                {"params": params, **stats}, networks.X, True, mutable=["batch_stats"],
                rngs={"dropout": jax.random.fold_in(KEY, state.step)},
            )  # fmt: skip
            return errors(out), new

        jacobian, stats = jax.jacrev(both, has_aux=True)(state.params)
        return state.apply_gradients(grads=jacobian), stats

    state, stats = first, {"batch_stats": variables["batch_stats"]}
    for _ in range(networks.STEPS):
        state, stats = step(state, stats)
    networks.assert_learned(model.apply({"params": state.params, **stats}, networks.X, False))
    restored = flax.serialization.from_bytes(first, flax.serialization.to_bytes(state))
    assert_same_bits(step(restored, stats)[0].params, step(state, stats)[0].params)


@pytest.mark.slow
def test_nnx_optimizer_with_dropout_and_batch_norm():
    model = networks.Nnx(nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, adamw("upgrad"), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        graph, params, rest = nnx.split(model, nnx.Param, ...)

        def both(params):
            copy = nnx.merge(graph, params, rest, copy=True)
            return errors(copy(networks.X)), nnx.state(copy, nnx.Not(nnx.Param))

        jacobian, rest = jax.jacrev(both, has_aux=True)(params)
        nnx.update(model, rest)
        optimizer.update(model, jacobian)

    for _ in range(networks.STEPS):
        step(model, optimizer)
    model.eval()
    networks.assert_learned(model(networks.X))


@pytest.mark.slow
def test_a_whole_equinox_model():
    model, tx = networks.Equinox(KEY), adamw("cagrad")
    state = tx.init(eqx.filter(model, eqx.is_inexact_array))

    @eqx.filter_jit
    def step(model, state, key):
        jacobian = eqx.filter_jacrev(lambda model: errors(model(networks.X, key)))(model)
        updates, state = tx.update(jacobian, state, eqx.filter(model, eqx.is_inexact_array))
        return eqx.apply_updates(model, updates), state

    for key in jax.random.split(KEY, networks.STEPS):
        model, state = step(model, state, key)
    networks.assert_learned(model(networks.X))
