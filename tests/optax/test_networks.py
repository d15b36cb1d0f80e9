"""Flax and Equinox models, with dropout and batch norm."""

import equinox as eqx
import flax.linen as nn
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from flax.training.train_state import TrainState

import jax_smoo as smoo
from tests.cases import KEY, assert_close, assert_same_bits

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("lenient")]
X = np.random.default_rng(0).normal(2, 1, (128, 3)).astype(np.float32)
Y = np.stack([X[:, 0] - X[:, 1], X[:, 2] - 2], axis=1)
STEPS = 300


def assert_learned(predictions):
    assert (np.mean((predictions - Y) ** 2, axis=0) < 0.15 * Y.var(axis=0)).all()


def changed(before, after):
    """The top-level entries that differ."""
    return [
        name
        for name in before
        if not jax.tree.all(jax.tree.map(np.array_equal, before[name], after[name]))
    ]


class Linen(nn.Module):
    @nn.compact
    def __call__(self, x, training):
        x = nn.BatchNorm(not training, momentum=0.9)(nn.Dense(16)(x))
        return nn.Dense(2)(nn.Dropout(0.1, deterministic=not training)(nn.relu(x)))


def test_linen_train_state_with_dropout_and_batch_norm():
    variables = Linen().init(KEY, X, False)
    tx = smoo.alternate(optax.adamw(0.02), (1, 2))
    state = TrainState.create(apply_fn=Linen().apply, params=variables["params"], tx=tx)

    @jax.jit
    def step(state, stats):
        def loss(params, k):
            out, new = state.apply_fn(
                {"params": params, **stats}, X, True, mutable=["batch_stats"],
                rngs={"dropout": jax.random.fold_in(KEY, state.step)},
            )  # fmt: skip
            return jnp.mean((out - Y) ** 2, axis=0)[k], new

        differentiate = smoo.block_value_and_grad(loss, state, has_aux=True)
        (_, stats), grads = differentiate(state.params, smoo.active_objective(state))
        return state.apply_gradients(grads=grads), stats

    stats = {"batch_stats": variables["batch_stats"]}
    first, _ = step(state, stats)
    assert changed(state.params, first.params) == [sorted(state.params)[smoo.active_block(state)]]
    for _ in range(STEPS):
        state, stats = step(state, stats)
    assert_learned(Linen().apply({"params": state.params, **stats}, X, False))

    restored = flax.serialization.from_bytes(first, flax.serialization.to_bytes(state))
    assert_same_bits(step(restored, stats)[0].params, step(state, stats)[0].params)


class Nnx(nnx.Module):
    def __init__(self, rngs):
        self.trunk = nnx.Linear(3, 16, rngs=rngs)
        self.norm = nnx.BatchNorm(16, momentum=0.9, rngs=rngs)
        self.dropout = nnx.Dropout(0.1, rngs=rngs)
        self.head = nnx.Linear(16, 2, rngs=rngs)

    def __call__(self, x):
        return self.head(self.dropout(nnx.relu(self.norm(self.trunk(x)))))


def test_nnx_optimizer_with_dropout_and_batch_norm():
    model = Nnx(nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, smoo.alternate(optax.adamw(0.02), (1, 2)), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        k = smoo.active_objective(optimizer)
        optimizer.update(model, nnx.grad(lambda m: jnp.mean((m(X) - Y) ** 2, axis=0)[k])(model))

    before = nnx.to_pure_dict(nnx.state(model, nnx.Param))
    step(model, optimizer)
    assert len(changed(before, nnx.to_pure_dict(nnx.state(model, nnx.Param)))) == 1
    for _ in range(STEPS):
        step(model, optimizer)
    model.eval()
    assert_learned(model(X))


def test_an_nnx_model_in_a_sweep_and_in_a_file(tmp_path):
    graph, params = nnx.split(nnx.Linear(3, 2, rngs=nnx.Rngs(0)))
    problem = smoo.Problem(
        lambda p, batch: jnp.mean((nnx.merge(graph, p)(batch[0]) - batch[1]) ** 2, axis=0),
        params,
        (X, Y),
    )
    solver = smoo.block_smoo(optax.adam(0.05))
    smoo.sweep(problem, solver, [(1, 1), (2, 0)], key=KEY, epochs=600).save(tmp_path / "front")
    assert_learned(nnx.merge(graph, smoo.Front.load(tmp_path / "front", like=params)[0].params)(X))


class Equinox(eqx.Module):
    trunk: eqx.nn.MLP
    dropout: eqx.nn.Dropout
    head: eqx.nn.Linear

    def __init__(self, key):
        first, second = jax.random.split(key)
        self.trunk = eqx.nn.MLP(3, 16, 16, 1, key=first)
        self.dropout = eqx.nn.Dropout(0.05)
        self.head = eqx.nn.Linear(16, 2, key=second)

    def __call__(self, x, key=None):
        features = self.dropout(jax.vmap(self.trunk)(x), key=key, inference=key is None)
        return jax.vmap(self.head)(features)


PARAMS, STATIC = eqx.partition(Equinox(KEY), eqx.is_inexact_array)


def equinox_loss(params, batch, k, key):
    return jnp.mean((eqx.combine(params, STATIC)(batch[0], key) - batch[1]) ** 2, axis=0)[k]


def test_equinox_in_the_users_loop():
    labels = eqx.tree_at(lambda m: m.trunk, jax.tree.map(lambda _: "head", PARAMS), "trunk")
    tx = smoo.alternate(optax.adam(0.02), (1, 2), blocks=labels)

    def step(carry, key):
        params, state = carry
        differentiate = smoo.block_value_and_grad(equinox_loss, state)
        _, grads = differentiate(params, (X, Y), smoo.active_objective(state), key)
        updates, state = tx.update(grads, state, params)
        return (eqx.apply_updates(params, updates), state), None

    (params, _), _ = jax.lax.scan(step, (PARAMS, tx.init(PARAMS)), jax.random.split(KEY, STEPS))
    assert_learned(eqx.combine(params, STATIC)(X))


def test_equinox_with_dropout_in_a_sweep_and_in_a_file(tmp_path):
    problem = smoo.Problem(smoo.indexed(equinox_loss, 2), PARAMS, (X, Y), 64, needs_key=True)
    solver, settings = smoo.block_smoo(optax.adam(0.01)), {"key": KEY, "iterations": 100}
    front = smoo.sweep(problem, solver, [(1, 2), (3, 0)], **settings)
    assert_learned(eqx.combine(front[0].params, STATIC)(X))
    assert_close(front[0].values, smoo.solve(problem, solver, (1, 2), **settings).values, 1e-2)

    front.save(tmp_path / "front.npz")
    with pytest.raises(ValueError, match=r"hold a Equinox.*like=params"):
        smoo.Front.load(tmp_path / "front.npz")
    assert_same_bits(smoo.Front.load(tmp_path / "front.npz", like=PARAMS).params, front.params)
