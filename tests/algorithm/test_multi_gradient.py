import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_smoo as smoo
from tests import reference
from tests.cases import FORMS, KEY, START, assert_close, parabolas, regression
from tests.optax.rules import reference as rules


def _linear(x, gradients):
    return gradients @ x


def direction(gradients, m=None):
    problem = smoo.Problem(_linear, np.zeros(gradients.shape[1]), gradients)
    m = m or [1] * len(gradients)
    return -smoo.solve(problem, smoo.multi_gradient(1.0), m, key=KEY, iterations=1).params


@pytest.mark.slow
@pytest.mark.parametrize("q", [1, 2, 5])
def test_a_step_is_the_shortest_convex_combination(q):
    for gradients in np.random.default_rng(q).normal(0.3, 1, (20, q, 8)):
        assert_close(direction(gradients), rules.mgda(gradients))


def test_long_gradients_that_nearly_cancel_lower_all_objectives_equally():
    gradients = np.zeros((5, 8))
    gradients[:3, :3] = [[100, 1, 0], [-70, 1, 0.3], [0.1, -0.5, 1]]
    step = np.asarray(direction(gradients, [1, 1, 1, 0, 0]), float)
    assert_close(gradients[:3] @ step, np.full(3, 0.4045), 1e-4)


@pytest.mark.parametrize("scale", [0, 1e-12, 1e12])
def test_zero_tiny_huge_and_equal_gradients(scale):
    pair = np.eye(2, 8)
    assert_close(direction(scale * pair) / (scale or 1), bool(scale) * pair.mean(axis=0))
    assert_close(direction(scale * np.ones((2, 8))) / (scale or 1), bool(scale) * np.ones(8))


def test_objectives_with_frequency_zero_take_no_part():
    gradients = np.random.default_rng(0).normal(size=(5, 8))
    assert_close(direction(gradients, [1, 0, 7, 0, 1]), rules.mgda(gradients[::2]))


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_iterates_match_numpy(form):
    x = reference.flat(START)
    for rows in reference.minibatches()[:4]:
        x -= 0.1 * rules.mgda(np.array([reference.gradient(x, rows, k) for k in range(3)]))
    solution = smoo.solve(
        regression(form), smoo.multi_gradient(0.1), (1, 1, 1), key=KEY, iterations=4
    )
    assert_close(reference.flat(solution.params), x, 1e-4)


@pytest.mark.slow
def test_each_lane_stops_at_the_nearest_pareto_point():
    problem = parabolas(lambda key: jax.random.uniform(key, minval=-3, maxval=3))
    starts, ends = (
        smoo.sweep(problem, smoo.multi_gradient(0.1), [(1, 1)] * 20, key=KEY, iterations=n).params
        for n in (0, 100)
    )
    assert_close(ends, jnp.clip(starts, -1, 1))


def _unit_steps(rule, gradients, grid, iterations=1, **options):
    problem = smoo.Problem(_linear, np.zeros(gradients.shape[1]), gradients)
    solver = smoo.multi_gradient(1.0, rule)
    return -smoo.sweep(problem, solver, grid, key=KEY, iterations=iterations, **options).params


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["upgrad", "pcgrad", "cagrad", "balance"])
def test_frequencies_are_the_rules_weights_and_zero_takes_no_part(rule):
    gradients = np.array([[1, 0, 0.1], [-2, 2, 0.3], [-2, -3, 1]])
    grid = np.array([[3, 3, 0], [1, 5, 0], [0, 6, 0]])
    for m, step in zip(grid, _unit_steps(rule, gradients, grid, 3), strict=True):
        rows, weights = gradients[m > 0], m[m > 0] / 6
        if rule == "pcgrad":
            exact = rules.pcgrad(rows, [range(len(rows))] * len(rows), weights * len(rows))
        else:
            exact = getattr(rules, rule)(rows, weights * (len(rows) if rule == "balance" else 1))
        assert_close(step, 3 * exact)


def test_a_gradient_that_is_nan_harms_only_the_lanes_that_use_it():
    problem = smoo.Problem([lambda x, _: (x - 1) ** 2, lambda x, _: jnp.sqrt(x**2)], 0.0)
    solver = smoo.multi_gradient(0.25, "upgrad")
    step = jax.vmap(lambda m: smoo.solve(problem, solver, m, key=KEY, iterations=1).params)
    np.testing.assert_allclose(step(jnp.array([[2, 0], [1, 1]])), [0.5, np.nan], rtol=1e-6)


@pytest.mark.slow
def test_the_scale_is_applied_before_the_rule():
    gradients = np.array([[1, 0, 0.1], [-2, 2, 0.3]])
    (step,) = _unit_steps("mgda", gradients, [[1, 1]], scale=[1, 10])
    exact = rules.mgda(gradients / [[1], [10]])
    assert_close(step / np.linalg.norm(step), exact / np.linalg.norm(exact))


@pytest.mark.slow
def test_upgrads_preferences_sweep_the_front():
    ends = np.array([[-1.0, 0], [1, 0]])
    problem = smoo.Problem(lambda x, _: ((x[None] - ends) ** 2).sum(axis=1), jnp.array([0, 9.0]))
    solver, grid = smoo.multi_gradient(0.1, "upgrad"), smoo.simplex_grid(2, 10)
    grid = grid[np.argsort(grid[:, 1])]
    x, y = smoo.sweep(problem, solver, grid, key=KEY, iterations=300).params.T
    assert np.abs(y).max() < 1e-3
    assert_close(x[np.array([0, 5, 10])], np.array([-1, 0, 1]), 1e-3)
    assert 0 < np.diff(x).min() < np.diff(x).max() < 0.4


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "target"), [(np.complex64, 1j), (jnp.bfloat16, -0.5)])
def test_complex_and_half_precision_parameters(dtype, target):
    def distance(to):
        return lambda z, _: jnp.abs(z - jnp.asarray(to, dtype)) ** 2

    problem = smoo.Problem([distance(1), distance(target)], jnp.asarray(-3, dtype))
    end = smoo.solve(problem, smoo.multi_gradient(0.1), (1, 1), key=KEY, iterations=99).params
    assert end.dtype == dtype
    assert abs(complex(end) - target) < 0.01


def test_settings_are_checked():
    with pytest.raises(ValueError, match="rule must be one of"):
        smoo.multi_gradient(0.1, rule="nash")
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda c: smoo.multi_gradient(0.1, "cagrad", c=c))(0.5)
