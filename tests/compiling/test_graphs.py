"""Shared work is done once, and gives what the objectives give one by one."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import jax_smoo as smoo
from jax_smoo._compiling.graphs import graph
from jax_smoo._problem.blocks import Block, Group
from jax_smoo._problem.objectives import Sample
from tests import cases
from tests.cases import X, assert_close

WIDTH, MANY = 5, 11
_random = np.random.default_rng(1)
PARAMS = {
    "heads": jnp.asarray(_random.normal(size=(WIDTH, MANY)), np.float32),
    "trunk": jnp.asarray(_random.normal(size=(X.shape[1], WIDTH)), np.float32),
}
SAMPLE = Sample(
    (jnp.asarray(X), jnp.asarray(_random.normal(size=(len(X), MANY)), np.float32)), None
)
# Objective 1 takes the root of a negative number.
SIGNS = np.where(np.arange(MANY) == 1, -1, 1).astype(np.float32)


def hidden(params, batch):
    return jax.nn.relu(batch[0] @ params["trunk"])


def plain(params, batch, k):
    return jnp.mean((hidden(params, batch) @ params["heads"][:, k] - batch[1][:, k]) ** 2)


def bad_loss(params, batch, k):
    return jnp.sqrt(jnp.asarray(SIGNS)[k] * plain(params, batch, k))


def bad_head(params, batch, k):
    head = jnp.sqrt(jnp.asarray(SIGNS)[k] * params["heads"][:, k] ** 2)
    return jnp.mean((hidden(params, batch) @ head - batch[1][:, k]) ** 2)


def bad_branch(params, batch, k):
    error = plain(params, batch, k)
    return jax.lax.cond(k == 1, lambda: jnp.sqrt(-error), lambda: error)


def written(form, loss, count):
    listed = [functools.partial(loss, k=k) for k in range(count)]
    given = listed if form == "list" else smoo.indexed(loss, count)
    return smoo.Problem(given, PARAMS, SAMPLE.batch)._checked.objectives


def whole(params):
    return Block(Group(0, 1, (0, 1), None), 0, params)


def products(jaxpr, shape):
    """How many matrix products have a result with these axes, lanes aside."""
    return sum(
        (e.primitive.name == "dot_general" and set(shape) <= set(e.outvars[0].aval.shape))
        + sum(products(inner, shape) for inner in jaxprs_in_params(e.params))
        for e in jaxpr.eqns
    )


def trunk_gradients(function, *args):
    return products(jax.make_jaxpr(function)(*args).jaxpr, PARAMS["trunk"].shape)


@pytest.mark.parametrize("loss", [bad_loss, bad_head, bad_branch])
@pytest.mark.parametrize(("form", "count"), [("list", 3), ("indexed", 3), ("indexed", MANY)])
def test_a_weighted_sum_takes_one_backward_pass_and_leaks_no_nan(form, count, loss):
    objectives = written(form, loss, count)
    weights = np.tile(np.arange(1, count + 1, dtype=np.float32), (2, 1))
    weights[0, 1] = 0
    gradients = jax.vmap(lambda w: objectives.weighted_gradient(whole(PARAMS), SAMPLE, w, 2))
    assert trunk_gradients(gradients, weights) == 1

    def total(params):
        used = jnp.asarray(np.flatnonzero(weights[0]), np.int32)
        return jax.lax.map(lambda k: loss(params, SAMPLE.batch, k), used) @ (used + 1).astype(float)

    found = jax.jit(gradients)(weights)
    assert_close(jax.tree.map(lambda x: x[0], found), jax.jit(jax.grad(total))(PARAMS), 1e-4)
    assert np.isnan(found["trunk"][1]).any()


def separate_heads(params, batch, k):
    return jnp.mean((hidden(params, batch) @ params["heads"][k] - (k + 0.5) * batch[1][:, k]) ** 2)


@pytest.mark.parametrize("loss", [plain, separate_heads])
def test_a_list_of_like_objectives_gives_each_lane_one_gradient(loss):
    params = PARAMS if loss is plain else {**PARAMS, "heads": list(PARAMS["heads"].T[:3])}
    functions = [functools.partial(loss, k=k) for k in (2, 0, 1)]
    objectives = smoo.Problem(functions, params, SAMPLE.batch)._checked.objectives
    block = Block(Group(0, 1, tuple(range(len(jax.tree.leaves(params)))), None), 0, params)
    gradients, ks = jax.vmap(lambda k: objectives.gradient(block, SAMPLE, k, 3)), jnp.arange(3)
    assert trunk_gradients(gradients, ks) == 1
    expected = jax.jit(jax.jacrev(lambda p: jnp.stack([f(p, SAMPLE.batch) for f in functions])))
    assert_close(jax.jit(gradients)(ks), expected(params))


def with_slope(x, slope):
    same = jax.custom_vjp(lambda x: x)
    same.defvjp(lambda x: (x, None), lambda _, g: (slope * g,))
    return same(x)


def test_operations_that_differ_only_in_their_derivative_are_kept_apart():
    functions = [lambda x, _, s=slope: with_slope(x, s) ** 2 for slope in (1.0, -3.0)]
    objectives, nothing = smoo.Problem(functions, 1.0)._checked.objectives, Sample(None, None)
    block = Block(Group(0, 1, (0,), None), 0, jnp.float32(1))
    assert objectives.weighted_gradient(block, nothing, jnp.ones(2), 1) == 2 - 6
    assert objectives.gradient(block, nothing, jnp.int32(1), 2) == -6


def test_side_effects_stay_with_their_objective():
    seen = []

    def loud(x, _, k):
        jax.debug.callback(lambda k: seen.append(int(k)), k)
        return x**2

    for form in (smoo.indexed(loud, 2), [functools.partial(loud, k=k) for k in range(2)]):
        jax.block_until_ready(smoo.Problem(form, 1.0).evaluate(1.0))
        jax.effects_barrier()
    assert sorted(seen) == [0, 0, 1, 1]


def square(params, batch, k):
    with jax.named_scope("shared_layer"):
        h = hidden(params, batch)
    return jnp.sum((h @ params["heads"][:, k]) ** 2)


def summed(objectives):
    return lambda p: objectives.weighted_gradient(whole(p), SAMPLE, jnp.ones(2), 1)


def test_named_scopes_reach_the_compiler():
    lowered = jax.jit(summed(written("list", square, 2))).lower(PARAMS)
    assert "shared_layer" in lowered.as_text(debug_info=True)


def test_an_untested_release_of_jax_gets_the_functions_as_written(monkeypatch):
    expected = jax.grad(lambda p: square(p, SAMPLE.batch, 0) + square(p, SAMPLE.batch, 1))(PARAMS)
    monkeypatch.setattr(graph, "TESTED_JAX", ((0, 1), (0, 2)))
    gradient = summed(written("list", square, 2))
    assert trunk_gradients(gradient, PARAMS) == 2
    assert_close(jax.jit(gradient)(PARAMS), expected, 1e-4)


def test_two_draws_without_a_key_stay_two():
    def draw(x, _):
        return x * jax.lax.rng_uniform(0.0, 1.0, (100,)).sum()

    first, second = smoo.Problem([draw, draw], 1.0).evaluate(1.0)
    assert first != second


def test_a_jit_keeps_its_shardings():
    mesh = jax.sharding.Mesh(np.array(jax.devices()), "rows")
    layer = jax.jit(jnp.sin, out_shardings=jax.NamedSharding(mesh, jax.P("rows")))
    problem = smoo.Problem([lambda x, _, k=k: layer(x)[k] for k in range(2)], jnp.zeros(4))
    assert '{"rows"}' in jax.jit(problem.evaluate).lower(jnp.ones(4)).as_text()
    assert_close(problem.evaluate(jnp.arange(4.0)), np.sin([0, 1]))


def test_small_factors_are_multiplied_first():
    problem = cases.regression("vector")
    traced = jax.make_jaxpr(problem.evaluate)(cases.START).jaxpr
    assert products(traced, (cases.ROWS, cases.RANK)) == 1
    narrow = {"U": cases.START["U"], "V": cases.START["V"][:, :1]}
    problem = smoo.Problem(cases.losses, narrow, (X, cases.Y[:, :1]))
    assert products(jax.make_jaxpr(problem.evaluate)(narrow).jaxpr, (cases.ROWS, cases.RANK)) == 0
    errors = X @ narrow["U"] @ narrow["V"] - cases.Y[:, :1]
    assert_close(problem.evaluate(narrow), np.mean(errors**2, axis=0))


@pytest.mark.parametrize("loss", [bad_loss, bad_head, separate_heads])
def test_a_task_without_weight_leaks_no_overflow_from_its_own_data(loss):
    heads = list(PARAMS["heads"].T[:3]) if loss is separate_heads else PARAMS["heads"]
    params, weights = {**PARAMS, "heads": heads}, jnp.array([2.0, 0, 3])
    # The data of the objective without weight overflow in the trunk.
    parts = [(scale * jnp.sign(X + k), SAMPLE.batch[1] + k) for k, scale in enumerate([1, 3e38, 2])]
    functions = [functools.partial(loss, k=k) for k in range(3)]
    objectives = smoo.Problem(functions, params, smoo.per_objective(parts))._checked.objectives
    block = Block(Group(0, 1, tuple(range(len(jax.tree.leaves(params)))), None), 0, params)

    def gradient(parts):
        return objectives.weighted_gradient(
            block, Sample(smoo.per_objective(parts), None), weights, 1
        )

    expected = jax.grad(lambda p: 2 * loss(p, parts[0], 0) + 3 * loss(p, parts[2], 2))
    assert_close(jax.jit(gradient)(parts), jax.jit(expected)(params), 1e-4)


@pytest.mark.parametrize(
    ("layout", "x", "kernel", "strides", "padding", "gaps"),
    [
        (("NHWC", "HWIO", "NHWC"), (2, 7, 6, 3), (3, 3, 3, 4), (2, 2), "SAME", (1, 1)),
        (("NCHW", "OIWH", "CWNH"), (2, 3, 9, 6), (4, 3, 2, 3), (1, 3), [(-1, 2), (0, 1)], (2, 1)),
        (("NCH", "OIH", "NCH"), (2, 1, 11), (3, 1, 5), (2,), "VALID", (2,)),
    ],
)
def test_small_convolutions_become_products(layout, x, kernel, strides, padding, gaps):
    random = np.random.default_rng(2)
    params = [jnp.asarray(random.normal(size=shape), np.float32) for shape in (x, kernel)]

    def loss(p, _):
        found = jax.lax.conv_general_dilated(*p, strides, padding, None, gaps, layout).ravel()
        return jnp.sin(found) @ jnp.linspace(0, 1, found.size)

    objectives = smoo.Problem([loss], params)._checked.objectives
    gradient = jax.jit(lambda p: objectives.gradient(whole(p), Sample(None, None), jnp.int32(0), 1))
    assert "conv_general" not in str(gradient.trace(params).jaxpr)
    assert_close(gradient(params), jax.jit(jax.grad(loss))(params, None), 1e-4)
