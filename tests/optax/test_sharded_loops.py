"""On a mesh, a training loop takes the steps that it takes on one device."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jax_smoo as smoo
from tests.cases import assert_close
from tests.optax.rules import reference

RULES = "mgda", "upgrad", "pcgrad", "cagrad", "balance"
RANDOM = np.random.default_rng(0)
PARAMS = {"body": RANDOM.normal(size=(4, 8)) / 3, "head": RANDOM.normal(size=(8, 2)) / 3}
PARAMS, X, Y = jax.tree.map(np.float32, (PARAMS, *np.hsplit(RANDOM.normal(size=(16, 6)), [4])))
ROWS = RANDOM.normal(size=(2, 2, 4, 6)).astype(np.float32)
# So that the two gradients conflict.
ROWS[:, 1] -= ROWS[:, 0]


def mesh_of(kind):
    return jax.make_mesh((2,), ("d",), axis_types=(kind,))


def by_definition(rule, rows):
    flat = rows.reshape(2, -1).astype(float)
    if rule == "pcgrad":
        a, b = flat
        flat = a + b - min(a @ b, 0) * (a / (a @ a) + b / (b @ b))
    else:
        flat = getattr(reference, rule)(flat)
    return flat.reshape(rows.shape[1:])


def combined(rule, rows):
    tx = smoo.combine(rule)
    return tx.update(rows, tx.init(()))


def forked(rule, rows):
    """The gradient of each copy is its row."""

    def loss(features):
        a, b = smoo.fork(features, 2, rule)
        return (a * rows[0]).sum() + (b * rows[1]).sum()

    return jax.grad(loss)(rows[0])


@pytest.mark.parametrize("rule", RULES)
def test_rules_on_an_explicit_mesh_keep_the_sharding(rule):
    mesh = mesh_of(AxisType.Explicit)
    rows = jax.device_put(ROWS[0], NamedSharding(mesh, P(None, None, "d")))
    with jax.set_mesh(mesh):
        results = jax.jit(lambda rows: (combined(rule, rows)[0], forked(rule, rows)))(rows)
    for found in results:
        assert found.sharding.spec == P(None, "d")
        assert_close(np.asarray(found), by_definition(rule, ROWS[0]), 1e-4)


def test_combine_takes_sharded_objectives_while_no_mesh_is_set():
    rows = jax.device_put(ROWS[0], NamedSharding(mesh_of(AxisType.Explicit), P("d")))
    found, _ = combined("balance", rows)
    assert_close(np.asarray(found), by_definition("balance", ROWS[0]), 1e-4)


@pytest.mark.parametrize("rule", RULES)
def test_rules_inside_shard_map_see_each_devices_own_gradients(rule):
    def local(rows):
        return combined(rule, rows[0])[0][None], forked(rule, rows[0])[None]

    mapped = jax.shard_map(local, mesh=mesh_of(AxisType.Auto), in_specs=P("d"), out_specs=P("d"))
    for found in jax.jit(mapped)(ROWS):
        assert_close(np.asarray(found), np.stack([by_definition(rule, x) for x in ROWS]), 1e-4)


def test_a_shared_state_stays_shared_and_counts_no_step_that_fails_anywhere():
    def local(rows):
        return combined("pcgrad", rows[0])[1].steps

    mesh = mesh_of(AxisType.Auto)
    steps = jax.jit(jax.shard_map(local, mesh=mesh, in_specs=P("d"), out_specs=P()))
    assert steps(ROWS) == 1
    assert steps(np.stack([ROWS[0], np.nan * ROWS[1]])) == 0


def losses(params, x, y, **placing):
    hidden = jnp.tanh(x @ params["body"])
    return jnp.mean((jnp.dot(hidden, params["head"], **placing) - y) ** 2, axis=0)


def by_hand(blocks):
    """Plain steps in cyclic order, on objectives 0, 1 and 1 for each block."""
    params = jax.tree.map(np.copy, PARAMS)
    jacobian = jax.jit(jax.jacrev(losses))
    for name, part in blocks:
        for k in 0, 1, 1:
            params[name][part] -= 0.1 * np.asarray(jacobian(params, X, Y)[name])[k][part]
    return params


def trained(loss, params, blocks, steps, optimizer=0.1):
    orders = {"block_order": "cyclic", "objective_order": "contiguous"}
    tx = smoo.alternate(optimizer, (1, 2), blocks=blocks, **orders)

    def step(carry, _):
        params, state = carry
        due = smoo.active_objective(state)
        _, grads = smoo.block_value_and_grad(lambda p: loss(p)[due], state)(params)
        updates, state = tx.update(grads, state, params)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (params, tx.init(params)), length=steps)[0][0]


SPLIT = {"body": "body", "head": smoo.split(axis=1)}
PARTS = [("body", ...), ("head", np.s_[:, 0]), ("head", np.s_[:, 1])]
# It has a state, and takes the same steps as a plain step size.
STATEFUL = optax.sgd(optax.constant_schedule(0.1), momentum=0.0)


@pytest.mark.parametrize("optimizer", [0.1, STATEFUL], ids=["plain", "with a state"])
@pytest.mark.parametrize("head", [P("d"), P(None, "d")], ids=["across", "along"])
def test_alternate_on_an_explicit_mesh(head, optimizer):
    """The head is sharded across the axis that it is split along, or along it."""

    def run(params):
        return trained(lambda p: losses(p, X, Y, out_sharding=P()), params, SPLIT, 9, optimizer)

    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        found = jax.jit(run)(jax.device_put(PARAMS, {"body": P(None, "d"), "head": head}))
    assert_close(jax.tree.map(np.asarray, found), by_hand(PARTS), 1e-5)


@pytest.mark.parametrize("optimizer", [0.1, STATEFUL], ids=["plain", "with a state"])
def test_alternate_inside_shard_map_on_each_devices_rows(optimizer):
    def local(params, x, y):
        return trained(lambda p: jax.lax.pmean(losses(p, x, y), "d"), params, SPLIT, 9, optimizer)

    specs = {"in_specs": (P(), P("d"), P("d")), "out_specs": P()}
    found = jax.jit(jax.shard_map(local, mesh=mesh_of(AxisType.Auto), **specs))(PARAMS, X, Y)
    assert_close(jax.tree.map(np.asarray, found), by_hand(PARTS), 1e-5)


@pytest.mark.parametrize("optimizer", [0.1, STATEFUL], ids=["plain", "with a state"])
def test_alternate_inside_shard_map_with_a_model_on_each_device(optimizer):
    def local(params):
        own = jax.tree.map(lambda x: x[0], params)
        found = trained(lambda p: losses(p, X, Y), own, SPLIT, 9, optimizer)
        return jax.tree.map(lambda x: x[None], found)

    both = jax.tree.map(lambda x: np.stack([0 * x, x]), PARAMS)
    mapped = jax.shard_map(local, mesh=mesh_of(AxisType.Auto), in_specs=P("d"), out_specs=P("d"))
    found = jax.tree.map(lambda x: np.asarray(x)[1], jax.jit(mapped)(both))
    assert_close(found, by_hand(PARTS), 1e-5)
