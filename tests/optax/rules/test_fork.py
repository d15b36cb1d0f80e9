import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_smoo as smoo
from tests.cases import START, X, Y, assert_close
from tests.optax.rules import reference


def total(params, rule, weights=None):
    copies = enumerate(smoo.fork(X @ params["U"], 3, rule, weights))
    return sum(jnp.mean((h @ params["V"][:, k] - Y[:, k]) ** 2) for k, h in copies)


@pytest.mark.parametrize(("rule", "weights"), [("upgrad", (1, 0, 3)), ("balance", None)])
def test_the_trunk_gets_the_rule_on_the_features_and_each_head_its_own_gradient(rule, weights):
    features = X.astype(float) @ START["U"]
    residuals = features @ START["V"] - Y
    slopes = np.einsum("nk,fk->knf", 2 * residuals / len(X), START["V"]).reshape(3, -1)
    combined = getattr(reference, rule)(slopes, weights).reshape(features.shape)
    value, found = jax.jit(jax.value_and_grad(total), static_argnums=(1, 2))(START, rule, weights)
    assert_close(value, (residuals**2).mean(axis=0).sum())
    assert_close(found, {"U": X.T @ combined, "V": features.T @ (2 * residuals / len(X))})


def test_the_trunk_has_one_backward_pass():
    shapes = []

    @jax.custom_vjp
    def trunk(x):
        return x

    trunk.defvjp(lambda x: (x, None), lambda _, slope: (shapes.append(slope.shape) or slope,))
    jax.eval_shape(jax.grad(lambda x: sum(smoo.fork(trunk(x), 5, "upgrad")).sum()), np.ones(3))
    assert shapes == [(3,)]


def test_a_tree_with_a_mask_an_unused_copy_and_mapped_weights():
    def loss(x, weights):
        a, b, _ = smoo.fork({"h": x, "mask": jnp.array([True, False])}, 3, "balance", weights)
        return jnp.where(a["mask"], a["h"], 0).sum() + 3 * b["h"][1]

    slopes = jax.jit(jax.vmap(jax.grad(loss), (None, 0)))
    found = slopes(jnp.ones(2, jnp.bfloat16), np.array([[1.0, 1, 1], [2, 0, 1]]))
    assert found.dtype == jnp.bfloat16
    assert_close(found, np.array([[4, 4], [8, 0]]))


def test_bad_arguments():
    with pytest.raises(ValueError, match="tasks must be at least 1"):
        smoo.fork(X, 0, "upgrad")
    with pytest.raises(TypeError, match="no floating-point array"):
        smoo.fork(np.arange(3), 2, "upgrad")
    with pytest.raises(ValueError, match="3 entries, but there are 2"):
        smoo.fork(X, 2, "upgrad", (1, 2, 3))
