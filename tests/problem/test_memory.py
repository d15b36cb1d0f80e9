"""A pass over all rows keeps to `memory_budget`, or the call stops before it trains."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import jax_smoo as smoo
from jax_smoo._compiling.memory import Resources
from jax_smoo._compiling.retracing import public_call
from jax_smoo._problem import means
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.evaluation import within_budget
from jax_smoo._problem.problem import checked_of
from tests.cases import KEY, assert_close

# The logits of all rows take 16 MB.
X = np.random.default_rng(0).normal(size=(2003, 1)).astype(np.float32)
WORDS, BUDGET = np.linspace(-1, 1, 2000, dtype=np.float32)[None], 2**22
SOLVER = smoo.weighted_sum(0.1)


def surprise(w, x):
    return jax.nn.logsumexp(w * x * WORDS, axis=1)


def in_numpy(w, x=X):
    return scipy.special.logsumexp(float(w) * x.astype(float) * WORDS, axis=1)


def mean(w, x):
    return surprise(w, x).mean()


def spread(w, x):
    return surprise(w, x).std()


def distance(w, _):
    return (w - 3) ** 2


def swept(problem, **options):
    settings = {"key": KEY, "iterations": 2, "memory_budget": BUDGET} | options
    return smoo.sweep(problem, SOLVER, [(2, 2), (1, 3)], **settings)


def test_means_are_added_up_in_batches_that_fit():
    problem = smoo.Problem([mean, distance], 1.0, X, 8)
    front = swept(problem, history=1)
    assert_close(front.values[:, 0], np.array([in_numpy(w).mean() for w in front.params]))
    assert_close(front.history.values[:, -1], front.values)

    def held(checked):
        code = jax.jit(CheckedProblem.values).lower(checked, jnp.ones(())).compile()
        return code.memory_analysis().temp_size_in_bytes

    whole = checked_of(problem)
    fitted = public_call()(within_budget)(whole, Resources(memory_budget=BUDGET))
    assert held(fitted) < BUDGET < held(whole)


def test_data_sets_of_unequal_lengths_are_added_up_too():
    front = swept(smoo.Problem([mean, mean], 1.0, smoo.per_objective([X, 2 * X[:701]]), 8))
    expected = [[in_numpy(w).mean(), in_numpy(w, 2 * X[:701]).mean()] for w in front.params]
    assert_close(front.values, np.array(expected))


def test_other_losses_stop_before_training_and_the_ways_out_work():
    problem = smoo.Problem([spread, distance], 1.0, X, 8)
    with pytest.raises(ValueError, match=r"all 2,003 rows.*means=True") as refusal:
        swept(problem, iterations=10**9)
    with pytest.raises(ValueError, match="all 2,003 rows"):
        smoo.pareto(problem, key=KEY, memory_budget=BUDGET)
    front = swept(problem, memory_budget=int(str(refusal.value).split("=")[-1][:-1]))
    assert_close(front.values[0, 0], in_numpy(front.params[0]).std(), 1e-4)
    with pytest.raises(ValueError, match="all 2,003 rows"):
        front.evaluate(X, memory_budget=BUDGET)
    with pytest.raises(ValueError, match="all 2,003 rows"):
        smoo.refine(problem, SOLVER, front, 1, key=KEY, iterations=1, memory_budget=BUDGET)
    assert swept(smoo.Problem([spread, distance], 1.0, X, 8, means=True)).ok.all()


@pytest.mark.parametrize(
    ("loss", "is_mean"),
    [
        (lambda y, w: (y**2).mean(), True),
        (lambda y, w: 3 * y.sum() / len(y) - jnp.abs(y).mean() + w**2, True),
        (lambda y, w: jnp.exp(w) * y.mean(), True),
        (lambda y, w: (y**2).sum(), False),
        (lambda y, w: jnp.sqrt((y**2).mean()), False),
        (lambda y, w: y.max(), False),
        (lambda y, w: ((y - y.mean()) ** 2).mean(), False),
        (lambda y, w: y.mean(where=y > 0), False),
        (lambda y, w: (jnp.diff(y) ** 2).mean(), False),
        (lambda y, w: jnp.abs(y[:, None] - y[None]).mean(), False),
        (lambda y, w: jnp.maximum(y.mean() - 100, 0), False),
    ],
)
def test_only_means_are_taken_for_means(loss, is_mean):
    problem = smoo.Problem([lambda w, x: loss(w * x[:, 0], w), distance], 1.0, X, 8)
    assert public_call()(means.are_means)(checked_of(problem)) is is_mean
