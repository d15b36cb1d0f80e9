"""What has no gradient is named, and nothing else is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_smoo as smoo
from tests.cases import KEY, X, Y

pytestmark = [
    pytest.mark.filterwarnings("error::jax_smoo.ConvergenceWarning"),
    pytest.mark.usefixtures("lenient"),
]
NAMED = r"'second' has no gradient.*smooth stand-in.*straight-through"
RUN, SOLVER = {"key": KEY, "iterations": 200}, smoo.weighted_sum(0.1)


def fit(w, batch):
    return jnp.mean((batch[0] @ w - batch[1][:, 0]) ** 2)


def rate(w, batch):
    return jnp.mean(batch[0] @ w > 0.5)


def straight_through(w, batch):
    smooth = jax.nn.sigmoid(batch[0] @ w - 0.5).mean()
    return smooth + jax.lax.stop_gradient(rate(w, batch) - smooth)


@jax.custom_vjp
def step_with_a_rule(x):
    return 1.0 * (x > 0)


step_with_a_rule.defvjp(lambda x: (step_with_a_rule(x), None), lambda _, cotangent: (cotangent,))

WITHOUT = {
    "count": lambda w, _: 1.0 * (w != 0).sum(),
    "rate": rate,
    "round": lambda w, _: jnp.round(w).sum(),
    "argmax": lambda w, _: jnp.arange(4.0)[w.argmax()],
    "where, under jit": jax.jit(lambda w, _: jnp.where(w.sum() > 1, 2.0, 1.0)),
    "stopped": lambda w, _: jax.lax.stop_gradient(w @ w),
}
WITH = {
    "straight through": straight_through,
    "custom rule": lambda w, _: step_with_a_rule(w).sum(),
    "idle hinge": lambda w, _: jnp.where(w.sum() > 1e9, w.sum(), 0.0),
    "hinge": lambda w, _: jnp.where(w.sum() > 5, w.sum() - 5, 0.0),
    "constant": lambda w, _: jnp.float32(3),
    "count beside a size": lambda w, _: w @ w + (w != 0).sum(),
}
FORMS = {
    "list": lambda second: [fit, second],
    "stacked": lambda second: lambda *args: jnp.stack([fit(*args), second(*args)]),
    "set": lambda second: lambda *args: jnp.zeros(2).at[0].set(fit(*args)).at[1].set(second(*args)),
    "indexed": lambda second: smoo.indexed(
        lambda w, b, k: jax.lax.switch(k, [fit, second], w, b), 2
    ),
}


def problem_of(second, form="list", **options):
    return smoo.Problem(
        FORMS[form](second), jnp.ones(4), (X, Y), names=["fit", "second"], **options
    )


def started(problem):
    return smoo.init(problem, SOLVER, (1, 1), key=KEY)


@pytest.mark.parametrize("name", WITHOUT)
def test_each_kind_is_named_before_the_run(name):
    with pytest.raises(smoo.ConvergenceWarning, match=NAMED):
        started(problem_of(WITHOUT[name]))


@pytest.mark.parametrize("form", FORMS)
def test_in_each_form_of_the_objectives(form):
    with pytest.raises(smoo.ConvergenceWarning, match=NAMED):
        started(problem_of(rate, form))


@pytest.mark.parametrize("name", WITH)
def test_one_with_a_gradient_or_without_any_change_is_not(name):
    assert started(problem_of(WITH[name], "stacked")).iteration == 0


def test_a_callback_is_never_called_at_made_up_points():
    seen = []

    def logged(w, batch):
        jax.debug.callback(seen.append, w)
        return jnp.where(w.sum() > 0, w @ w, 0.0)

    started(problem_of(logged))
    jax.effects_barrier()
    assert not seen


def test_a_sweep_warns_once_and_calls_only_the_lanes_that_ignore_it_converged():
    problem = problem_of(rate)
    with pytest.warns(smoo.ConvergenceWarning, match=NAMED) as said:
        front = smoo.sweep(problem, SOLVER, [[2, 0], [1, 1], [0, 2]], **RUN)
    assert len(said) == 1
    assert front.converged.tolist() == [True, False, False]
    tracked = smoo.solve(problem, SOLVER, (1, 0), **RUN)
    np.testing.assert_allclose(tracked.params, np.linalg.lstsq(X, Y[:, 0])[0], atol=1e-3)


def test_pareto_and_pareto_set_name_it():
    problem = problem_of(WITHOUT["count"])
    with pytest.raises(smoo.ConvergenceWarning, match=NAMED):
        smoo.pareto_set(problem, 0.1, **RUN)
    with pytest.warns(smoo.ConvergenceWarning, match=NAMED):
        smoo.pareto(problem, key=KEY, points=5, effort=0.1)


@pytest.mark.slow
def test_a_constraint_is_named_only_if_it_is_in_the_way():
    def searched(least):
        constraints = {"second": lambda w, batch: least - rate(w, batch)}
        problem = smoo.Problem([fit], jnp.ones(4), (X, Y), constraints=constraints)
        return smoo.pareto(problem, key=KEY, effort=0.2)

    np.testing.assert_allclose(searched(-1).params[0], np.linalg.lstsq(X, Y[:, 0])[0], atol=1e-3)
    with pytest.warns(smoo.ConvergenceWarning, match=f"no feasible point.*{NAMED}"):
        searched(1.5)
