"""Loops in which our transformations see only part of the model, or a tree of another shape."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

import jax_smoo as smoo
from tests.cases import START, X, Y, assert_close, losses
from tests.optax.rules import reference

pytestmark = pytest.mark.usefixtures("lenient")
JACOBIAN = jax.jit(jax.jacrev(lambda params: losses(params, (X, Y))))
ALTERNATE = smoo.alternate(optax.sgd(0.05), (1, 2, 1), objective_order="contiguous")
LABELS = {"U": "other", "V": "ours"}
# Each with the step size of U, which comes first among the leaves.
AROUND = {
    "frozen": (lambda tx: optax.multi_transform({"ours": tx, "other": optax.scale(0)}, LABELS), 0),
    "trained": (
        lambda tx: optax.multi_transform({"ours": tx, "other": optax.sgd(0.02)}, LABELS),
        0.02,
    ),
    "masked": (
        lambda tx: optax.chain(
            optax.masked(tx, {"U": False, "V": True}),
            optax.masked(optax.sgd(0.02), {"U": True, "V": False}),
        ),
        0.02,
    ),
}


@pytest.mark.parametrize("around", AROUND)
def test_block_gradients_serve_alternate_and_the_parts_beside_it(around):
    wrap, size = AROUND[around]
    tx = wrap(ALTERNATE)

    def step(carry, _):
        params, state = carry
        due = smoo.active_objective(state)
        _, grads = smoo.block_value_and_grad(lambda p: losses(p, (X, Y))[due], state)(params)
        updates, state = tx.update(grads, state, params)
        return (optax.apply_updates(params, updates), state), None

    expected = START
    for k in (0, 1, 1, 2) * 2:
        rows = JACOBIAN(expected)
        expected = {n: expected[n] - s * rows[n][k] for n, s in (("U", size), ("V", 0.05))}
    assert_close(jax.lax.scan(step, (START, tx.init(START)), length=8)[0][0], expected)


def test_two_alternates_are_told_apart_as_the_error_says():
    tx = optax.multi_transform({"ours": ALTERNATE, "other": ALTERNATE}, LABELS)
    state = tx.init(START)
    with pytest.raises(ValueError, match=r"inner_states\[label\]"):
        smoo.active_objective(state)
    first = smoo.block_value_and_grad(lambda p: losses(p, (X, Y))[0], state.inner_states["ours"])
    assert_close(first(START)[1]["V"], JACOBIAN(START)["V"][0])


def upgrad_of(rows):
    return reference.upgrad(np.asarray(rows, float).reshape(3, -1)).reshape(rows.shape[1:])


@pytest.mark.parametrize("around", AROUND)
def test_combine_is_refused_on_a_part_and_both_ways_out_work(around):
    (wrap, size), jacobian = AROUND[around], JACOBIAN(START)

    def updates(tx, given):
        return tx.update(given, tx.init(START), START)[0]

    with pytest.raises(ValueError, match=r"combine .* hides updates\['U'\].*partial=True"):
        updates(wrap(smoo.combine("upgrad")), jacobian)
    first = optax.chain(smoo.combine("upgrad"), wrap(optax.identity()))
    found = updates(first, jacobian | {"U": 0 * jacobian["U"]})
    assert_close(found, {"U": 0 * START["U"], "V": upgrad_of(jacobian["V"])}, 1e-4)
    plain = jacobian["U"].sum(axis=0)
    found = updates(wrap(smoo.combine("upgrad", partial=True)), jacobian | {"U": plain})
    assert_close(found, {"U": -size * plain, "V": upgrad_of(jacobian["V"])}, 1e-4)


@pytest.mark.parametrize("params", [jnp.ones(2), {"w": jnp.ones(2)}, [jnp.ones(2), jnp.ones(2)]])
@pytest.mark.parametrize("container", [tuple, lambda pair: dict(zip("ab", pair, strict=True))])
def test_the_jacobian_of_a_container_of_losses_is_refused(container, params):
    def pair(params):
        leaf = jax.tree.leaves(params)[0]
        return container([leaf.sum(), leaf[0]])

    tx = smoo.combine("balance")
    with pytest.raises(ValueError, match=r"smoo\.combine got .* Stack the losses"):
        tx.update(jax.jacrev(pair)(params), tx.init(params), params)


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [optax.adamw(0.01), optax.sgd(0.01)], ids=["adamw", "sgd"])
def test_an_nnx_optimizer_goes_on_from_a_pure_dictionary(optimizer, tmp_path):
    """Orbax restores None for each part of the state that holds no array."""
    import orbax.checkpoint as ocp

    tx = smoo.alternate(optimizer, (1, 2, 1))

    def fresh():
        model = nnx.Linear(4, 3, rngs=nnx.Rngs(0))
        return model, nnx.Optimizer(model, tx, wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        due = smoo.active_objective(optimizer)
        optimizer.update(model, nnx.grad(lambda m: jnp.mean((m(X) - Y) ** 2, axis=0)[due])(model))

    unbroken = fresh()
    for _ in range(5):
        step(*unbroken)
    graph, state = nnx.split(fresh())
    with ocp.StandardCheckpointer() as files:
        files.save(tmp_path / "run", nnx.to_pure_dict(nnx.state(unbroken)))
        files.wait_until_finished()
        nnx.replace_by_pure_dict(state, files.restore(tmp_path / "run"))
    resumed = nnx.merge(graph, state)
    for _ in range(9):
        step(*unbroken)
        step(*resumed)
    assert_close(nnx.state(resumed[0]), nnx.state(unbroken[0]), 0)
