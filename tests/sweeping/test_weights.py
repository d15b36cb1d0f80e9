"""Real weights in place of frequencies."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jax_smoo as smoo
from jax_smoo._algorithm.weightings import steps_for
from tests.cases import KEY, assert_close, left, parabolas

SYMMETRIC = smoo.block_smoo(0.002, objective_order="symmetric")


def steep(x, _):
    return 1e6 * (x - 1) ** 2


DECAYING = smoo.block_smoo(lambda t: 4e-6 * (500 - t).astype(float), objective_order="symmetric")


@pytest.mark.parametrize("solver", [DECAYING, smoo.weighted_sum(0.02)])
def test_a_weight_of_a_millionth_counts_in_full(solver):
    rows = np.array([[1e6, 1], [3, 1e-6], [2e-3, 4e-9], [5, 0]])
    front = smoo.sweep(
        smoo.Problem([left, steep], 0.0), solver, weights=rows, key=KEY, iterations=500
    )
    pulls = rows * [1, 1e6]
    assert_close(front.params, (pulls[:, 1] - pulls[:, 0]) / pulls.sum(axis=1), 1e-3)
    np.testing.assert_array_equal(front.frequencies, rows)
    assert front.converged.all()


def test_solve_step_and_a_lane_agree_whatever_the_sum():
    problem, settings = parabolas(), {"key": KEY, "iterations": 3}
    lane = smoo.sweep(problem, SYMMETRIC, weights=[[0.3, 1], [1, 1]], check=False, **settings)[0]
    alone = smoo.solve(problem, SYMMETRIC, weights={"right": 1e3, "left": 300}, **settings)
    state = smoo.init(problem, SYMMETRIC, weights=(3, 10), key=KEY)
    for _ in range(3):
        state = smoo.step(problem, SYMMETRIC, state)
    assert_close([alone.params, state.params], [lane.params] * 2, 1e-6)
    assert_close(lane.params, 7 / 13 * (1 - (1 - 0.004) ** 24), 1e-4)


def test_weights_can_be_differentiated():
    def end(weight):
        weights = jnp.stack([1.0, weight])
        solver = smoo.weighted_sum(0.5)
        return smoo.solve(parabolas(), solver, weights=weights, key=KEY, iterations=1).params

    assert_close(jax.grad(end)(3.0), 2 / (1 + 3) ** 2)


def test_every_positive_weight_gets_steps_and_no_factor_passes_two():
    rows = 10 ** np.random.default_rng(0).uniform(-9, 0, (500, 5)) * (
        np.arange(500)[:, None] % 7 != np.arange(5)
    )
    rows /= rows.sum(axis=1, keepdims=True)
    steps = steps_for(rows)
    assert (steps.sum(axis=1) == 20).all()
    np.testing.assert_array_equal(steps > 0, rows > 0)
    assert (20 * rows <= 2 * steps).all()


def test_adam_is_not_doubted_for_a_small_weight():
    smoo.init(parabolas(), smoo.block_smoo(optax.adam(0.01)), weights=(1, 1e-6), key=KEY)


def test_refine_keeps_to_weights():
    settings = {"key": KEY, "iterations": 500, "check": False}
    ends = smoo.sweep(parabolas(), SYMMETRIC, weights=[[50, 0], [1e-6, 1]], **settings)
    assert_close(smoo.refine(parabolas(), SYMMETRIC, ends, 1, **settings).params[2], 0.0, 1e-3)


@pytest.mark.parametrize(("q", "points"), [(2, 2), (2, 12), (3, 7), (3, 30), (4, 64), (20, 100)])
def test_log_grid_spans_its_decades(q, points):
    rows = smoo.log_grid(q, points, span=1e4)
    assert 0.75 * points <= len(np.unique(rows, axis=0)) == len(rows) <= points
    assert_close(rows.sum(axis=1), np.ones(len(rows)))
    ratios = rows[:, :, None] / rows[:, None]
    assert_close(ratios.max(axis=0), np.where(np.eye(q), 1, 1e4))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "got neither"),
        ({"frequencies": [[1, 1]], "weights": [[1, 1]]}, "got both"),
        ({"weights": [[1, -1]]}, "cannot be negative"),
        ({"weights": [[1, 1], [0, 0]]}, "cannot all be zero"),
        ({"weights": [[1, np.nan]]}, "must be finite"),
        ({"weights": [[1, 1e-40]]}, "scale="),
        ({"weights": [1, 2]}, "call solve"),
        ({"frequencies": [[0.3, 0.7]]}, "weights="),
    ],
)
def test_bad_weights_are_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        smoo.sweep(parabolas(), SYMMETRIC, key=KEY, iterations=1, **arguments)
