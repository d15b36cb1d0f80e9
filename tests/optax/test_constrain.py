"""`constrain` in loops of the user's own, against SLSQP and closed forms."""

import flax.training.train_state
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from flax import nnx
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jax_smoo as smoo
from tests.cases import KEY, assert_close, assert_same_bits

pytestmark = pytest.mark.usefixtures("lenient")
STEPS = 1500
ADAM = optax.adam(optax.cosine_decay_schedule(0.03, STEPS))
SGD = optax.sgd(0.05)
START = jnp.array([0.3, -0.2])
# Under a limit of r ** 2, the best point is r * TARGET / 5, and the multiplier 5 / r - 1.
TARGET = jnp.array([3.0, 4.0])
ON_THE_CIRCLE = np.array([1.2, 1.6])


def ball(x):
    return jnp.stack([((x - TARGET) ** 2).sum(), (x**2).sum()])


def trained(tx, losses=ball, start=START, steps=STEPS, spoil=lambda values, _: values):
    def step(carry, number):
        x, state = carry
        values, pull = jax.vjp(losses, x)
        (grads,) = pull(smoo.active_weights(state))
        updates, state = tx.update(grads, state, x, values=spoil(values, number))
        return (optax.apply_updates(x, updates), state), None

    return jax.lax.scan(step, (start, tx.init(start)), jnp.arange(steps))[0]


@pytest.mark.parametrize("optimizer", [ADAM, SGD], ids=["adam", "sgd"])
def test_it_ends_at_slsqps_point_with_its_multipliers(optimizer):
    """Two limits bind, of which one is below zero, and the last is slack."""

    def losses(x, xp=jnp):
        far = ((x - np.array([2.0, 1.5, -1])) ** 2).sum() + 0.3 * x[0] * x[1]
        return xp.stack([far, (x**2).sum(), xp.exp(x[0] / 2) - x[2] - 2, x[1] ** 2])

    limits = np.array([2.0, -0.2, 9])
    room = {"type": "ineq", "fun": lambda x: limits - losses(x, np)[1:]}
    best = scipy.optimize.minimize(
        lambda x: losses(x, np)[0], np.zeros(3), constraints=room, method="SLSQP", tol=1e-12
    )
    slopes = np.asarray(jax.jacrev(losses)(best.x))
    multipliers = np.linalg.lstsq(slopes[1:3].T, -slopes[0], rcond=None)[0]
    assert (multipliers > 0.1).all()

    tx = smoo.constrain(optimizer, [None, *limits], steps=STEPS)
    x, state = trained(tx, losses, jnp.zeros(3))
    np.testing.assert_allclose(x, best.x, atol=2e-3)
    np.testing.assert_allclose(smoo.active_weights(state), [1, *multipliers, 0], rtol=0.02)


@pytest.mark.parametrize("steps", [STEPS, None])
def test_units_and_offsets_do_not_matter(steps):
    def ended(units, offset):
        limit = units[1] * (4 + offset)
        tx = smoo.constrain(ADAM, [None, limit], steps=steps)
        x, state = trained(tx, lambda x: units * (ball(x) + offset))
        return x, smoo.active_weights(state)[1] * units[1] / units[0]

    units = jnp.array([[1, 1], [1e5, 1e-4], [1e-3, 1e6], [1, 1]])
    points, multipliers = jax.vmap(ended)(units, jnp.array([0.0, -4, -20, 10]))
    np.testing.assert_allclose(points, np.tile(ON_THE_CIRCLE, (4, 1)), atol=3e-3)
    np.testing.assert_allclose(multipliers, 1.5, rtol=0.03)


@pytest.mark.parametrize("limit", [30.0, np.inf])
def test_a_slack_limit_changes_no_step(limit):
    x, state = trained(smoo.constrain(SGD, [None, limit]), steps=20)
    assert_close(x, TARGET + (START - TARGET) * 0.9**20)
    assert smoo.active_weights(state).tolist() == [1, 0]


def test_any_start_will_do():
    """At the free minimum and at the limit's own there is no gradient, and on it no excess."""
    starts = jnp.array([[3.0, 4], [0, 0], [2, 0], [-30, 10]])
    tx = smoo.constrain(SGD, [None, 4], steps=STEPS)
    points = jax.vmap(lambda start: trained(tx, start=start)[0])(starts)
    np.testing.assert_allclose(points, np.tile(ON_THE_CIRCLE, (4, 1)), atol=3e-3)


def test_dictionaries_keep_their_names_and_free_losses_are_added():
    def losses(x):
        return {"z": (x[0] - 3) ** 2, "size": (x**2).sum(), "a": (x[1] - 4) ** 2}

    x, state = trained(smoo.constrain(SGD, {"z": None, "size": 4, "a": None}), losses)
    assert_close(x, ON_THE_CIRCLE, 2e-3)
    assert_close(smoo.active_weights(state), {"z": 1, "size": 1.5, "a": 1}, 0.01)
    x, _ = trained(smoo.constrain(SGD, (None, 4)), lambda x: tuple(ball(x)))
    assert_close(x, ON_THE_CIRCLE, 2e-3)


def test_traced_limits_are_mapped_and_a_nan_among_them_shows():
    def ended(limit):
        return trained(smoo.constrain(SGD, [None, limit], steps=STEPS))[0]

    points = jax.vmap(ended)(jnp.array([1, 9, np.nan]))
    assert_close(points[:2], np.array([[0.6, 0.8], [1.8, 2.4]]), 2e-3)
    assert np.isnan(points[2]).all()


def test_noise_a_nan_and_a_wild_value_do_not_spoil_the_multiplier():
    def spoil(values, number):
        noisy = values + 0.5 * jax.random.normal(jax.random.fold_in(KEY, number), (2,))
        noisy = jnp.where(number == 300, 1e20, noisy)
        return jnp.where(number % 100 == 0, jnp.where(number == 300, noisy, np.nan), noisy)

    x, _ = trained(smoo.constrain(ADAM, [None, 4], steps=STEPS), spoil=spoil)
    assert_close(x, ON_THE_CIRCLE, 0.02)


HALVES = {"a": START[:1], "b": START[1:]}
WRAPPED = {
    "MultiSteps outside": optax.MultiSteps(smoo.constrain(SGD, [None, 4]), 2),
    "MultiSteps inside": smoo.constrain(optax.MultiSteps(SGD, 2), [None, 4]),
    "apply_if_finite": optax.apply_if_finite(smoo.constrain(SGD, [None, 4]), 3),
    "chain": optax.chain(smoo.constrain(optax.identity(), [None, 4]), SGD),
    "multi_transform inside": smoo.constrain(
        optax.multi_transform({0: SGD, 1: ADAM}, {"a": 0, "b": 1}), [None, 4]
    ),
    "multi_transform outside": optax.multi_transform(
        {0: smoo.constrain(SGD, [None, 4]), 1: ADAM}, {"a": 0, "b": 1}
    ),
}


@pytest.mark.parametrize("name", WRAPPED)
def test_optaxs_wrappers(name):
    def joined(halves):
        return jnp.concatenate([halves["a"], halves["b"]])

    halves, _ = trained(WRAPPED[name], lambda halves: ball(joined(halves)), HALVES)
    assert_close(joined(halves), ON_THE_CIRCLE, 5e-3)


def test_a_line_search_sees_the_value_that_belongs_to_its_gradient():
    tx = smoo.constrain(optax.chain(optax.sgd(1.0), optax.scale_by_zoom_linesearch(9)), [None, 4])

    def step(carry, _):
        x, state = carry

        def total(x):
            return smoo.active_weights(state) @ ball(x)

        value, grad = jax.value_and_grad(total)(x)
        extra = {"value": value, "grad": grad, "value_fn": total}
        updates, state = tx.update(grad, state, x, values=ball(x), **extra)
        return (x + updates, state), None

    (x, _), _ = jax.lax.scan(step, (START, tx.init(START)), length=STEPS)
    assert_close(x, ON_THE_CIRCLE, 0.02)


def test_train_state():
    tx = smoo.constrain(SGD, [None, 4])
    state = flax.training.train_state.TrainState.create(apply_fn=None, params={"x": START}, tx=tx)

    def step(state, _):
        values, pull = jax.vjp(lambda params: ball(params["x"]), state.params)
        (grads,) = pull(smoo.active_weights(state))
        updates, opt_state = tx.update(grads, state.opt_state, state.params, values=values)
        params = optax.apply_updates(state.params, updates)
        return state.replace(params=params, opt_state=opt_state), None

    assert_close(jax.lax.scan(step, state, length=STEPS)[0].params["x"], ON_THE_CIRCLE, 2e-3)
    with pytest.raises(TypeError, match="apply_gradients cannot pass them on"):
        state.apply_gradients(grads=state.params)


def test_nnx_optimizer_also_after_it_is_restored():
    class Point(nnx.Module):
        def __init__(self):
            self.x = nnx.Param(START)

    def pair():
        model = Point()
        tx = smoo.constrain(SGD, {"far": None, "size": 4})
        return model, nnx.Optimizer(model, tx, wrt=nnx.Param)

    def total(model, weights):
        far, size = ball(model.x[...])
        return weights["far"] * far + weights["size"] * size, {"far": far, "size": size}

    @nnx.jit
    def step(model, optimizer):
        grads, values = nnx.grad(total, has_aux=True)(model, smoo.active_weights(optimizer))
        optimizer.update(model, grads, values=values)

    first, second = pair(), pair()
    for _ in range(30):
        step(*first)
    for old, new in zip(first, second, strict=True):
        state = nnx.state(new)
        nnx.replace_by_pure_dict(state, nnx.to_pure_dict(nnx.state(old)))
        nnx.update(new, state)
    for _ in range(30):
        step(*second)
    assert_close(second[0].x[...], trained(smoo.constrain(SGD, [None, 4]), steps=60)[0], 1e-4)


@pytest.mark.parametrize("kind", ["explicit mesh", "shard_map"])
def test_sharded_rows_give_the_steps_of_one_device(kind):
    """Under `shard_map` each device passes the losses of its own rows."""
    rows = jnp.array([[2.0, 6], [4, 2]])
    tx = smoo.constrain(SGD, [None, 4])

    def losses(x, rows):
        return jnp.stack([((x - rows) ** 2).sum(axis=1).mean(), ((x * rows) ** 2).mean()])

    def step(x, state, rows, mean=lambda total: total):
        def total(x):
            values = losses(x, rows)
            return mean(smoo.active_weights(state) @ values), values

        grads, values = jax.grad(total, has_aux=True)(x)
        updates, state = tx.update(grads, state, x, values=values)
        return x + updates, state

    def run(rows, **options):
        first = START, tx.init(START)
        return jax.lax.fori_loop(0, 40, lambda _, now: step(*now, rows, **options), first)[0]

    mesh = jax.make_mesh((2,), ("d",), axis_types=(AxisType.Explicit,))
    with jax.set_mesh(mesh):
        sharded = jax.device_put(rows, NamedSharding(mesh, P("d")))
        on_each = jax.shard_map(
            lambda rows: run(rows, mean=lambda total: jax.lax.pmean(total, "d")), out_specs=P()
        )
        found = np.asarray(jax.jit(on_each if kind == "shard_map" else run)(sharded))
    assert_close(found, np.asarray(run(rows)), 1e-3)


def test_the_state_keeps_its_types_and_can_be_donated():
    x = START.astype(jnp.bfloat16)
    tx = smoo.constrain(SGD, [None, 0.0])
    state = tx.init(x)
    before = jax.tree.map(jax.typeof, state)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        updates, state = jax.jit(tx.update, donate_argnums=1)(x, state, values=jnp.ones(2, x.dtype))
    assert updates.dtype == x.dtype
    assert jax.tree.map(jax.typeof, state) == before


def test_the_weights_of_balance_give_its_gradient():
    jacobian = jnp.array([[3.0, 4], [0, 0.5]])
    for weights in (None, [1, 1]):
        tx = smoo.combine("balance", weights)
        combined, state = tx.update(jacobian, tx.init(START))
        assert_close(smoo.active_weights((state,)), np.array([1.1, 11]))
        assert_close(combined, np.array([3.3, 9.9]))
    assert_same_bits(jax.jit(smoo.active_weights)(tx.init(START)), jnp.ones(2))


@pytest.mark.parametrize(
    ("limits", "words"),
    [
        (0.02, r"limits must be a list.*got 0.02"),
        ([1.0, 0.02], "leaves no loss to minimise"),
        ([None, np.nan], r"limits\[1\] is nan"),
        ({"a": None, "b": -np.inf}, r"limits\['b'\] is -inf"),
        ([None, [1, 2]], r"limits\[1\] must be a number"),
        ([None, "2"], r"limits\[1\] must be a number"),
    ],
)
def test_bad_limits_are_refused(limits, words):
    with pytest.raises((TypeError, ValueError), match=words):
        smoo.constrain(SGD, limits)


@pytest.mark.parametrize(
    ("limits", "values", "words"),
    [
        ([None, 1], jnp.ones(3), r"each of the 2 entries.*\(3,\)"),
        ([None, 1], (jnp.ones(4), jnp.ones(4)), "mean over the minibatch"),
        ([None, 1], {"a": 1.0, "b": 1.0}, "laid out as the limits are"),
        ({"a": None, "b": 1}, {"a": 1.0, "c": 1.0}, "laid out as the limits are"),
        ({"b": None, "a": 1}, jnp.ones(2), "laid out as the limits are"),
    ],
)
def test_values_that_do_not_fit_are_refused(limits, values, words):
    tx = smoo.constrain(SGD, limits)
    with pytest.raises(ValueError, match=words):
        tx.update(START, tx.init(START), values=values)


def test_a_state_without_one_set_of_weights_is_refused():
    state = smoo.constrain(SGD, [None, 1]).init(START)
    with pytest.raises(ValueError, match="ambiguous"):
        smoo.active_weights((state, state))
    with pytest.raises(ValueError, match=r"has no smoo\.constrain"):
        smoo.active_weights(smoo.combine("upgrad").init(START))
    with pytest.raises(ValueError, match="give it a weight for each"):
        smoo.active_weights(smoo.combine("balance").init(START))
    with pytest.raises(TypeError, match="must be an Optax optimiser"):
        smoo.constrain(0.1, [None, 1])
