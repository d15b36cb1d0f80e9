import functools
import gc
import sys
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jax_smoo as smoo
from jax_smoo._base.tracing import Static
from jax_smoo._compiling import cache, retracing
from tests.cases import KEY, assert_close

CENTRE = 1.0


def cell(centre=1.0, rate=0.1):
    """What a notebook's cell makes anew each time that it is run."""
    objectives = [lambda x, _: jax.nn.softplus(x) * 0 + x**2, lambda x, _: (x - centre) ** 2]
    problem = smoo.Problem(objectives, lambda key: jnp.float32(0))
    solver = smoo.block_smoo(optax.sgd(optax.constant_schedule(rate)), projection=lambda x: x)
    settings = {"key": KEY, "iterations": 2}
    front = smoo.sweep(problem, solver, [(1, 1), (0, 2)], **settings, check=False)
    return front.params[1], smoo.solve(problem, solver, (0, 2), **settings).params


@pytest.mark.slow
def test_a_cell_run_again_compiles_nothing_and_a_changed_one_is_right(compilations):
    assert_close(cell(), (1 - 0.8**4,) * 2)
    with compilations() as again:
        found = cell()
    assert not again
    assert_close(found, (1 - 0.8**4,) * 2)
    assert_close(cell(centre=3.0), (3 - 3 * 0.8**4,) * 2)
    assert_close(cell(rate=0.2), (1 - 0.6**4,) * 2)


class Slotted:
    __slots__ = ("centre",)
    shift = 0.0

    def __call__(self, x, _):
        return x - self.centre - self.shift


def changes():
    """Functions worth x - 1, each with a way to make it x - 2."""
    module, number, array, table = sys.modules[__name__], 1.0, np.ones(1, np.float32), {"c": [1.0]}
    settings, own, slotted = types.SimpleNamespace(c=1.0), types.ModuleType("own"), Slotted()
    own.c = slotted.centre = 1.0

    def rebind(_):
        nonlocal number
        number = 2.0

    def inner(x):
        return x - CENTRE

    return {
        "global": (lambda x, _: inner(x), lambda patch: patch.setattr(module, "CENTRE", 2.0)),
        "closure": (lambda x, _: x - number, rebind),
        "array": (lambda x, _: (x - array).sum(), lambda _: array.fill(2)),
        "container": (lambda x, _: x - table["c"][-1], lambda _: table["c"].append(2.0)),
        "attribute": (
            functools.partial(lambda x, _, s: x - s.c, s=settings),
            lambda patch: patch.setattr(settings, "c", 2.0),
        ),
        "module": (
            eval("lambda x, _: x - own.c", {"own": own}),
            lambda patch: patch.setattr(own, "c", 2.0),
        ),
        "slot": (slotted, lambda patch: patch.setattr(slotted, "centre", 2.0)),
        "class": (slotted, lambda patch: patch.setattr(Slotted, "shift", 1.0)),
    }


@pytest.mark.parametrize("kind", list(changes()))
def test_the_same_function_with_a_changed_constant_is_not_stale(kind, monkeypatch):
    function, change = changes()[kind]
    problem = smoo.Problem([function], 0.0)
    assert problem.evaluate(5.0) == 4
    change(monkeypatch)
    assert problem.evaluate(5.0) == smoo.Problem([function], 0.0).evaluate(5.0) == 3


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(), (3,), (100_000,)])
def test_an_edited_array_is_seen_and_compiles_nothing(compilations, dtype, shape):
    centre = np.ones(shape, dtype)
    problem = smoo.Problem([lambda x, _: jnp.mean((x - centre) ** 2)] * 2, 0.0)

    def end():
        front = smoo.sweep(problem, smoo.weighted_sum(0.5), [(1, 1)], key=KEY, iterations=1)
        return front.params[0]

    # JAX's own copy of the array must go with the call, not when the collector next runs.
    gc.disable()
    try:
        assert_close(end(), 1, 1e-3)
        centre[...] = 3
        with compilations() as again:
            assert_close(end(), 3, 1e-3)
    finally:
        gc.enable()
    # A single number is part of the trace.
    assert not again or not shape


def test_a_closed_over_reference_is_read_in_each_call():
    centre = jax.new_ref(jnp.ones(2))
    problem = smoo.Problem([lambda x, _: jnp.mean((x - centre[...]) ** 2)], 0.0)
    for value in (1.0, 3.0):
        centre[...] = jnp.full(2, value)
        front = smoo.sweep(problem, smoo.weighted_sum(0.5), [[1]], key=KEY, iterations=1)
        assert front.params.tolist() == [value]


def test_state_that_only_later_begins_to_change_is_carried():
    step = [0]

    def loss(model, _):
        return model["w"] ** 2, {"count": model["count"] + step[0] if step[0] else model["count"]}

    problem = smoo.Problem([loss], {"w": 1.0, "count": 0.0}, mutable="count")
    step[0] = 2
    assert (
        smoo.solve(problem, smoo.weighted_sum(0.1), [1], key=KEY, iterations=3).params["count"] == 6
    )


def test_an_edited_array_is_seen_under_a_transformation():
    centre = np.ones(2)
    problem = smoo.Problem([lambda x, _: jnp.sum((x - centre) ** 2)], 0.0)
    assert jax.grad(lambda x: problem.evaluate(x)[0])(0.0) == -4
    centre[:] = 3
    assert jax.grad(lambda x: problem.evaluate(x)[0])(0.0) == -12
    assert problem.evaluate(0.0) == 18


def test_a_call_traces_each_function_once_and_printing_compiles_nothing(compilations):
    calls = []

    def loud(x, _):
        calls.append(1)
        jax.debug.print("{}", x)
        return x

    problem = smoo.Problem([loud], 0.0)
    problem.evaluate(1.0)
    calls.clear()
    with compilations() as again:
        values = problem.evaluate(2.0)
    assert (values.tolist(), calls, again) == ([2], [1], [])


@pytest.mark.parametrize("devices", [None, jax.devices()])
def test_closed_over_arrays_may_lie_on_any_devices(compilations, devices):
    spread = jax.NamedSharding(jax.sharding.Mesh(np.array(jax.devices()), "all"), jax.P("all"))
    centres = [jax.device_put(jnp.full(4, 2.0), where) for where in (jax.devices()[1], spread)]
    problem = smoo.Problem([lambda x, _, c=c: jnp.mean((x - c) ** 2) for c in centres], 0.0)
    settings = {"key": KEY, "iterations": 1, "devices": devices, "check": False}
    smoo.sweep(problem, smoo.weighted_sum(0.5), [(1, 1)], **settings)
    with compilations() as again:
        front = smoo.sweep(problem, smoo.weighted_sum(0.5), [(1, 1)], **settings)
    assert (front.params.tolist(), again) == ([2], [])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["custom_vjp", "custom_jvp"])
@pytest.mark.parametrize(
    "source",
    [
        {"sampler": lambda key: jax.random.uniform(key, (2,), minval=1, maxval=1)},
        {"data": np.ones(8), "batch_size": 2, "means": True},
    ],
)
def test_a_rule_that_closes_over_the_batch_survives_the_checks_loops(kind, source):
    def loss(x, batch, k):
        slope, same = batch.mean(), getattr(jax, kind)(lambda x: x)
        if kind == "custom_vjp":
            same.defvjp(lambda x: (x, None), lambda _, g: (slope * g,))
        else:
            same.defjvp(lambda x, t: (x[0], slope * t[0]))
        return (same(x) - jnp.float32(k)) ** 2

    problem = smoo.Problem(smoo.indexed(loss, 2), 3.0, **source)
    front = smoo.sweep(problem, smoo.weighted_sum(0.5), [(1, 3), (4, 0)], key=KEY, iterations=9)
    assert_close(front.params, np.array([0.75, 0]))
    assert front.converged.all()


def test_traces_that_only_look_alike_share_no_code():
    def evaluated(function):
        return smoo.Problem([function], 0.0).evaluate(1.0)[0]

    for zero in (0.0, -0.0):
        assert np.signbit(evaluated(lambda x, _, zero=zero: x * zero)) == np.signbit(zero)
    for value in (0, 1):
        large = np.zeros(100_000, np.float32)
        large[54_321] = value
        assert evaluated(lambda x, _, large=large: jax.jit(lambda x: (x * large).sum())(x)) == value

        def called(x, _, value=value):
            return jax.pure_callback(lambda: np.float32(value), jax.ShapeDtypeStruct((), x.dtype))

        assert evaluated(called) == value


def test_equal_values_with_other_derivatives_share_no_code():
    for slope in (1.0, 3.0):
        same = jax.custom_jvp(lambda x: x * 1)
        same.defjvps(lambda t, *_, slope=slope: slope * t)
        problem = smoo.Problem([lambda x, _, same=same: same(x)], 0.0)
        assert problem.evaluate(2.0) == 2
        assert jax.grad(lambda x, problem=problem: problem.evaluate(x)[0])(2.0) == slope


@pytest.mark.slow
def test_old_functions_and_their_code_are_let_go(monkeypatch):
    monkeypatch.setattr(retracing, "_kept", retracing.LRUCache(2))
    monkeypatch.setattr(cache, "_executables", retracing.LRUCache(2))
    apply = cache.compiled(lambda function, x: retracing.call_user(function.value, x))
    backend, functions, counts = jax.devices()[0].client, [], []
    for n in range(6):
        functions.append(weakref.ref(function := lambda x, n=n: x + n))
        assert int(apply(Static(function), 1)) == 1 + n
        if n in (2, 5):
            gc.collect()
            counts.append(len(backend.live_executables()))
    assert [function() is not None for function in functions] == [False] * 4 + [True] * 2
    assert counts[1] <= counts[0]
