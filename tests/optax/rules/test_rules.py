"""Each rule against its definition, solved in float64."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_smoo as smoo
from jax_smoo._base.shuffling import derive
from jax_smoo._optax.rules import geometry
from jax_smoo._optax.rules.arguments import RULES
from jax_smoo._optax.rules.projecting import orders
from tests.cases import assert_close
from tests.optax.rules import reference
from tests.optax.rules.jacobians import jacobians

USUAL = 5, 8
SEED = derive(smoo.combine("pcgrad").init(()).seed, 0)


@functools.partial(jax.jit, static_argnums=0)
def combined(rule, rows, weights):
    """Mapped over Jacobians."""
    tx = smoo.combine(rule, weights)
    return jax.vmap(lambda jacobian: tx.update(jacobian, tx.init(jacobian[0]))[0])(rows)


def found(rule, rows, weights=None):
    weights = np.ones(rows.shape[1]) if weights is None else weights
    return np.asarray(combined(rule, rows, weights.astype(rows.dtype)), float)


def expected(rule, jacobian, weights):
    jacobian = jacobian.astype(float)
    if rule == "pcgrad":
        return reference.pcgrad(jacobian, np.asarray(orders(SEED, len(jacobian))), weights)
    if rule == "mgda":
        return reference.mgda(jacobian if weights is None else jacobian[weights > 0])
    return getattr(reference, rule)(jacobian, weights)


def assert_near(result, exact, jacobian, name="", tolerance=1e-4):
    """Relative to the result's norm. The second term is the rounding of the reference."""
    allowed = tolerance * np.linalg.norm(exact) + 1e-12 * float(np.abs(jacobian).max())
    assert np.linalg.norm(result - exact) <= allowed, name


@pytest.mark.slow
@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(
    ("count", "size", "each"),
    [
        (*USUAL, 3),
        pytest.param(1, 3, 1, marks=pytest.mark.slow),
        pytest.param(8, 3, 2, marks=pytest.mark.slow),
        pytest.param(32, 48, 1, marks=pytest.mark.slow),
    ],
)
def test_it_agrees_with_the_definition(rule, count, size, each):
    names, rows = jacobians(count, size, each)
    for name, jacobian, result in zip(names, rows, found(rule, rows), strict=True):
        assert_near(result, expected(rule, jacobian, np.ones(count)), jacobian, name)


@pytest.mark.parametrize("rule", RULES)
def test_weights(rule):
    (names, rows), weights = jacobians(*USUAL, 3), np.array([3, 0, 0.5, 1, 0.01])
    for name, jacobian, result in zip(names, rows, found(rule, rows, weights), strict=True):
        assert_near(result, expected(rule, jacobian, weights), jacobian, name)


@pytest.mark.slow
def test_long_rows_which_go_through_the_gram_matrix():
    names, rows = jacobians(8, 5000, 1)
    assert rows[0].size * 8 > geometry.SMALL
    tx = smoo.combine("mgda")
    update = jax.jit(lambda jacobian: tx.update(jnp.split(jacobian, [1000], 1), tx.init(()))[0])
    for name, jacobian in zip(names, rows, strict=True):
        result = np.concatenate(update(jacobian)).astype(float)
        assert_near(result, expected("mgda", jacobian, None), jacobian, name)
    for bad in (np.nan, np.inf):
        rows[0, 3, 77] = bad
        assert np.isnan(np.concatenate(update(rows[0]))).all()


@pytest.mark.parametrize("rule", ["mgda", "upgrad"])
def test_no_objective_rises_to_first_order(rule):
    _, rows = jacobians(*USUAL, 3)
    for seed in range(10):
        scaled = rows * 10 ** np.random.default_rng(seed).uniform(-2, 2, (len(rows), 5, 1))
        scaled = scaled.astype(np.float32)
        for jacobian, result in zip(scaled.astype(float), found(rule, scaled), strict=True):
            sizes = np.linalg.norm(jacobian, axis=1) * np.linalg.norm(result)
            assert (jacobian @ result >= -1e-5 * sizes).all()


@pytest.mark.parametrize("rule", [rule for rule in RULES if rule != "pcgrad"])
def test_reordering_the_objectives_changes_nothing(rule):
    (names, rows), weights = jacobians(*USUAL, 3), np.arange(1.0, 6)
    for order in map(list, itertools.islice(itertools.permutations(range(5)), 7, None, 29)):
        pairs = found(rule, rows[:, order], weights[order]), found(rule, rows, weights)
        for name, jacobian, result, before in zip(names, rows, *pairs, strict=True):
            assert_near(result, before, jacobian, name)


def test_jit_can_tell_the_rules_apart():
    structures = [jax.tree.structure(rule()) for rule in RULES.values()]
    assert not any(a == b for a, b in itertools.combinations(structures, 2))


def test_pcgrad_takes_every_order_equally_often():
    jacobian, tx = np.array([[1, 0, 0.1], [-1, 2, 0.3], [-2, -3, 1]]), smoo.combine("pcgrad")

    def step(state, _):
        return tx.update(jnp.asarray(jacobian), state)[::-1]

    results = np.asarray(jax.lax.scan(step, tx.init(()), length=800)[1])
    distances = np.linalg.norm(results[:, None] - reference.every_pcgrad(jacobian), axis=2)
    assert distances.min(axis=1).max() < 1e-5
    # A count is binomial, with mean 100 and deviation 9.4.
    assert np.abs(np.bincount(distances.argmin(axis=1), minlength=8) - 100).max() < 35


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_what_is_not_finite_spoils_its_own_result_and_no_other(rule, bad):
    _, rows = jacobians(*USUAL, 3)
    weights, spoilt = np.array([1.0, 0, 1, 1, 1]), rows.copy()
    spoilt[::2, 1, 2] = bad
    results = found(rule, spoilt, weights)
    assert np.isnan(results[::2]).all()
    np.testing.assert_array_equal(results[1::2], found(rule, rows, weights)[1::2])


@pytest.mark.parametrize("rule", RULES)
def test_bad_traced_weights_give_nan(rule):
    for weights in ([0, 0, 0, 0, 0], [1, -1, 1, 1, 1], [1, np.nan, 1, 1, 1]):
        assert np.isnan(found(rule, jacobians(*USUAL, 3)[1], np.array(weights))).all()


@pytest.mark.slow
@pytest.mark.parametrize("c", [0, 0.1, 2])
def test_cagrads_radius(c):
    jacobian = jacobians(*USUAL, 3)[1][0]
    assert_near(_with_radius(jacobian, c), reference.cagrad(jacobian.astype(float), c=c), jacobian)


@jax.jit
def _with_radius(jacobian, c):
    tx = smoo.combine("cagrad", c=c)
    return tx.update(jacobian, tx.init(()))[0]


def test_balance_follows_running_lengths_and_survives_zero_and_nan():
    steps = np.random.default_rng(0).normal(size=(9, 3, 4)) * [[1], [1e4], [1e-3]]
    steps[[0, 5], 0], steps[3, 1, 1] = 0, np.nan
    tx = smoo.combine("balance", decay=0.75)
    results = jax.lax.scan(lambda state, rows: tx.update(rows, state)[::-1], tx.init(()), steps)[1]
    assert np.isnan(results[3]).all()
    means, sound = np.zeros(3), [0, 1, 2, 4, 5, 6, 7, 8]
    for seen, number in enumerate(sound, 1):
        lengths = np.linalg.norm(steps[number], axis=1)
        rates = np.where(means == 0, 1, max(0.25, 1 / seen))
        means += np.where(lengths == 0, 0, rates) * (lengths - means)
        assert_near(results[number], reference.balance(steps[number], means=means), steps[number])


def balanced(lengths):
    """The steps for gradients of these lengths along the axes; a row for each step."""
    jacobians = np.float32(lengths)[:, None] * np.eye(len(lengths[0]), dtype=np.float32)
    tx = smoo.combine("balance")
    return jax.lax.scan(lambda state, rows: tx.update(rows, state)[::-1], tx.init(()), jacobians)[1]


@pytest.mark.parametrize("resting", [0, 1e-13])
@pytest.mark.parametrize("rest", [np.s_[:], np.s_[:3000], np.s_[100:5000], np.s_[100:]], ids=str)
def test_balance_leaves_a_resting_loss_alone_and_takes_it_up_again_without_a_jolt(rest, resting):
    lengths = np.tile([3.0, 0.01], (6000, 1))
    lengths[rest, 1] = resting
    steps, is_awake = np.asarray(balanced(lengths)), lengths[:, 1] > resting
    np.testing.assert_allclose(steps[is_awake], 3.01, rtol=1e-3)
    np.testing.assert_allclose(steps[~is_awake, 1], resting, rtol=1e-3)
    np.testing.assert_allclose(steps[:, 0], 3, rtol=0.01)


@pytest.mark.parametrize("lengths", [(1e-7, 1e12), (1e-20, 1e-12), (1e-10, 1.0)])
def test_balance_still_evens_out_losses_in_far_apart_units(lengths):
    np.testing.assert_allclose(balanced([lengths] * 3), sum(lengths), rtol=1e-4)


def test_fork_does_not_blow_up_a_gradient_at_rounding_level():
    def loss(x):
        a, b = smoo.fork(x, 2, "balance")
        return a[0] + (jnp.sin(np.float32(np.pi)) * b[1]) ** 2

    assert_close(jax.grad(loss)(jnp.ones(2)), np.array([1, 0]))


def test_float64_is_solved_in_float64():
    jacobian = np.random.default_rng(0).normal(size=USUAL)
    with jax.enable_x64():
        result = found("upgrad", jacobian[None])[0]
    assert_near(result, reference.upgrad(jacobian, np.ones(5)), jacobian, tolerance=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("rule", RULES)
def test_derivatives_match_differences_of_the_definition(rule):
    jacobian, change = np.random.default_rng(1).normal(size=(2, 3, 4))
    probe, weights = np.arange(4.0), np.ones(3)
    slopes = jax.jit(jax.grad(lambda rows: combined(rule, rows[None], weights)[0] @ probe))(
        jacobian
    )
    up, down = (expected(rule, jacobian + h * change, weights) @ probe for h in (1e-6, -1e-6))
    assert np.sum(np.asarray(slopes) * change) == pytest.approx((up - down) / 2e-6, rel=1e-3)
