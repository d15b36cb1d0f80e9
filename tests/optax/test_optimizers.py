"""Under alternation, every optimiser of Optax is right, warned of or refused."""

import functools
import inspect
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax import contrib

import jax_smoo as smoo
from jax_smoo._algorithm.assembly import optimizer_warning
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.problem import checked_of
from tests.cases import KEY, assert_close, left, parabolas

pytestmark = pytest.mark.usefixtures("lenient")
GRID = np.array([(1, 7), (2, 6), (5, 3)])
# A matrix, since some optimisers treat those apart.
CURVATURES = np.array([[[1, 2], [0.5, 1]], [[3, 1], [1, 2]]], np.float32)
CENTRES = np.array([[[1, 3], [1, 2.5]], [[3, 1], [3, 0.5]]], np.float32)
WEIGHTS = GRID[:, :, None, None] * CURVATURES
MINIMISERS = (WEIGHTS * CENTRES).sum(axis=1) / WEIGHTS.sum(axis=1)
SGD = optax.sgd(0.01)
CLIPPED = optax.chain(optax.clip_by_global_norm(0.1), SGD)

# Those that a step size of 0.01 alone does not make, or does not suit.
OWN_ARGUMENTS = {
    "acprop": {"learning_rate": 0.01, "eps": 1e-2},
    "adagrad": {"learning_rate": 0.3},
    "dog": {},
    "dowg": {},
    "dpsgd": {"learning_rate": 0.01, "l2_norm_clip": 1.0, "noise_multiplier": 0.0, "key": 0},
    "lookahead": {"fast_optimizer": SGD, "sync_period": 5, "slow_step_size": 0.5},
    "mechanize": {"base_optimizer": optax.adam(1.0)},
    "muon": {"learning_rate": 0.002},
    "noisy_sgd": {"learning_rate": 0.01, "key": 0},
    "polyak_sgd": {},
    "prodigy": {"learning_rate": 0.3},
    "reduce_on_plateau": {},
    "sam": {"optimizer": SGD, "adv_optimizer": optax.chain(contrib.normalize(), SGD)},
    "schedule_free": {"base_optimizer": SGD, "learning_rate": 0.01},
    "sm3": {"learning_rate": 0.3},
}
FACTORIES = {
    name: factory
    for module in (optax, contrib)
    for name, factory in inspect.getmembers(module, inspect.isfunction)
    if not name.startswith(("_", "scale_by"))
    and (name in OWN_ARGUMENTS or "learning_rate" in inspect.signature(factory).parameters)
}
REFUSED = ("lookahead", "sam", "sophia")
LONG_MEMORIES = ("adabelief", "adagrad", "adam", "adamax", "adamw", "amsgrad", "radam", "sgd")


def made(name):
    return FACTORIES[name](**OWN_ARGUMENTS.get(name, {"learning_rate": 0.01}))


def loss(x, _, k):
    return (jnp.asarray(CURVATURES)[k] * (x - jnp.asarray(CENTRES)[k]) ** 2).sum() / 2


PROBLEM = smoo.Problem(smoo.indexed(loss, 2), np.ones((2, 2), np.float32))


def ends(optimizer):
    """Where each row of `GRID` settles. One plain scan compiles far quicker than a sweep."""
    objectives = np.tile(np.arange(8)[:, None] * GRID[:, 0] % 8 >= GRID[:, 0], (1000, 1))

    def step(carry, k):
        x, state = carry
        change, state = optimizer.update(jax.grad(loss)(x, None, k), state, x)
        return (x + change, state), x

    def run(order):
        start = jnp.ones((2, 2))
        return jax.lax.scan(step, (start, optimizer.init(start)), order)[1][-2000:].mean(axis=0)

    return jax.jit(jax.vmap(run, 1))(objectives.astype(np.int32))


def warning_of(optimizer, rows=GRID, params=PROBLEM.init):
    problem = CheckedProblem(params)
    return optimizer_warning(smoo.block_smoo(optimizer), problem, np.asarray(rows))


def begin(solver, problem=PROBLEM, frequencies=(2, 6)):
    """Traces a run, which is enough to be warned or refused."""
    jax.eval_shape(lambda: smoo.solve(problem, solver, frequencies, key=KEY, iterations=1).params)


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(FACTORIES.keys() - {"dpsgd", *REFUSED}))
def test_an_optimiser_is_right_or_warned_of(name):
    optimizer = made(name)
    if warning_of(optimizer) is None:
        # The centres are 2 apart. Muon is the worst, at 0.04; plain clipping is 1 off.
        np.testing.assert_allclose(ends(optimizer), MINIMISERS, atol=0.05)
    else:
        assert name not in LONG_MEMORIES


@pytest.mark.parametrize("name", REFUSED)
def test_one_that_needs_more_than_a_gradient_is_refused(name):
    with pytest.raises((TypeError, ValueError), match=r"optimizer cannot be used here: its update"):
        begin(smoo.weighted_sum(made(name)))


def test_one_that_expects_a_gradient_per_example():
    with pytest.warns(RuntimeWarning, match="gradient per example"):
        begin(smoo.weighted_sum(made("dpsgd")))


def test_clipping_is_warned_of_at_every_call_and_at_the_users_line():
    solver, problem = smoo.block_smoo(CLIPPED), parabolas()
    calls = [
        lambda: begin(solver, problem),
        lambda: begin(solver, problem),
        lambda: smoo.alternate(CLIPPED, (2, 6)).init(jnp.zeros(())),
    ]
    for call in calls:
        with pytest.warns(RuntimeWarning, match="of about 0.1 and more.*by_recent_norm") as said:
            call()
        assert [warning.filename for warning in said] == [__file__]


def test_a_sweep_warns_and_is_indeed_wrong():
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        front = smoo.sweep(PROBLEM, smoo.block_smoo(CLIPPED), GRID, key=KEY, iterations=1000)
    assert "does not keep the weights" in str(said[0].message)
    assert np.abs(front.params - MINIMISERS).max() > 0.5


def test_no_warning_where_the_weights_cannot_suffer():
    begin(smoo.weighted_sum(CLIPPED))
    begin(smoo.block_smoo(CLIPPED), frequencies=(0, 3))
    begin(smoo.block_smoo(CLIPPED), smoo.Problem([left], 0.0), (3,))
    assert optimizer_warning(smoo.adaptive_smoo(), checked_of(PROBLEM), np.array([[1, 99]])) is None


def test_clipping_whole_cycles_keeps_the_weights():
    summed = optax.MultiSteps(CLIPPED, 8)
    assert warning_of(summed) is None
    assert warning_of(summed, [(2, 5)])


@pytest.mark.parametrize(
    ("optimizer", "is_doubted"),
    [
        (optax.chain(optax.clip(1e4), optax.adam(1e-6)), True),
        (optax.chain(optax.clip(1e-7), optax.sgd(optax.cosine_decay_schedule(1.0, 40))), True),
        (optax.stateless_with_tree_map(lambda g, _: -jnp.tanh(g)), True),
        (optax.chain(SGD, contrib.reduce_on_plateau(patience=10_000)), True),
        (optax.chain(optax.add_decayed_weights(0.1), optax.adam(0.1)), False),
        (optax.adam(optax.cosine_decay_schedule(0.1, 20)), False),
        (optax.adamw(optax.warmup_cosine_decay_schedule(0, 0.1, 1000, 5000)), False),
        (optax.sgd(optax.piecewise_constant_schedule(0.1, {12: 0.01}), 0.99), False),
        (optax.MultiSteps(optax.adam(0.1), 3), False),
    ],
)
def test_chains_and_schedules(optimizer, is_doubted):
    assert bool(warning_of(optimizer)) == is_doubted


def test_clipping_of_one_leaf_among_others():
    masked = optax.chain(optax.masked(optax.clip(1.0), {"w": False, "b": True}), SGD)
    assert warning_of(masked, params={"w": np.ones((3, 3)), "b": np.ones(3)})


def test_a_short_memory_matters_only_for_a_rare_objective():
    brief, usual = optax.adam(0.01, b2=0.95), optax.adam(0.01)
    assert (warning_of(brief), warning_of(usual, [(1, 99)])) == (None, None)
    assert warning_of(brief, [(1, 99)])


def test_an_optimiser_that_is_made_under_a_trace():
    def state(first, rate):
        factory = optax.inject_hyperparams(
            lambda rate: smoo.alternate(optax.chain(first, optax.adam(rate)), (1, 3))
        )
        return factory(rate).init(jnp.zeros(2))

    jax.eval_shape(functools.partial(state, optax.identity()), 0.1)
    with pytest.warns(RuntimeWarning, match="does not keep the weights"):
        jax.eval_shape(functools.partial(state, optax.clip(1.0)), 0.1)


@pytest.mark.slow
def test_the_probe_is_one_program_and_is_remembered(compilations):
    optimizer = optax.adam(0.1)
    warning_of(optax.adam(0.1))
    with compilations() as compiled:
        warning_of(optimizer), warning_of(optimizer)
    assert len(compiled) <= 1


def test_clipping_by_the_recent_norm_keeps_the_front():
    optimizer = optax.chain(smoo.clip_by_recent_norm(0.1), optax.sgd(0.3))
    assert warning_of(optimizer, [(1, 99)]) is None
    assert_close(ends(optimizer), MINIMISERS, 0.005)


def test_it_bounds_every_gradient_and_forgets_a_spike():
    clip = smoo.clip_by_recent_norm(2.0, steps=2)
    sizes = jnp.array([1, 1e30, 4, np.inf, 4, 1, 1, 1, 1])

    def step(state, size):
        return clip.update({"a": 0.6 * size, "b": 0.8 * size}, state)[::-1]

    clipped = jax.lax.scan(step, clip.init(None), sizes)[1]
    assert_close(np.hypot(clipped["a"], clipped["b"]), np.r_[1, 2, 0, np.inf, 2, 0.5, 0.5, 0.5, 1])


@pytest.mark.parametrize("arguments", [(0,), (-1.0,), (np.nan,), ("1",), ([1.0],), (1.0, 0)])
def test_bad_clipping(arguments):
    with pytest.raises((TypeError, ValueError), match=r"(max_norm|steps) must be"):
        smoo.clip_by_recent_norm(*arguments)
