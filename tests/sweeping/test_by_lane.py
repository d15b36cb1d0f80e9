"""Step sizes, hyperparameters and seeds that differ by lane."""

import jax
import numpy as np
import optax
import pytest

import jax_smoo as smoo
from tests.cases import KEY, START, assert_close, parabolas, regression

SETTINGS = {"key": KEY, "iterations": 3, "check": False}
MOMENTUM = optax.inject_hyperparams(optax.sgd)(learning_rate=0.1, momentum=0.0)


def test_step_sizes_reach_the_lanes_the_frame_and_the_file(tmp_path):
    sizes, solver = np.array([0.3, 0.1, 0.2]), smoo.weighted_sum(1.0)
    front = smoo.sweep(parabolas(), solver, [(0, 1)], by_lane={"step_size": sizes}, **SETTINGS)
    assert_close(front.params, 1 - (1 - 2 * sizes) ** 3)
    front.save(tmp_path / "front.npz")
    plain = smoo.sweep(parabolas(), solver, [(0, 1)], **SETTINGS)
    joined = smoo.Front.concatenate([smoo.Front.load(tmp_path / "front.npz")[1:], plain])
    np.testing.assert_array_equal(joined.to_frame()["step_size"], [0.1, 0.2, np.nan])


@pytest.mark.slow
def test_hyperparameters_reach_every_block():
    def solver(optimizer):
        return smoo.block_smoo(optimizer, blocks={"U": "U", "V": smoo.split(0)})

    by_lane, rows = {"learning_rate": [0.01, 0.03], "momentum": 0.5}, [(1, 1, 0), (0, 1, 1)]
    front = smoo.sweep(regression(), solver(MOMENTUM), rows, by_lane=by_lane, **SETTINGS)
    alone = smoo.solve(regression(), solver(optax.sgd(0.03, 0.5)), rows[1], key=KEY, iterations=3)
    assert_close(front[1].params, alone.params)


def drawn(key):
    return START | {"U": jax.random.normal(key, START["U"].shape) / 2}


@pytest.mark.slow
def test_a_lane_with_a_seed_is_solve_with_that_seed():
    problem, solver, seeds = regression(init=drawn), smoo.weighted_sum(0.05), [5, 0, 5, 0]
    rows = [(1, 1, 1), (1, 1, 1), (3, 0, 0), (0, 3, 0)]
    front = smoo.sweep(problem, solver, rows, by_lane={"seed": seeds}, history=2, **SETTINGS)
    assert front.to_frame()["seed"].tolist() == seeds
    for lane, row, seed in zip(front, rows, seeds, strict=True):
        key = jax.random.fold_in(KEY, seed)
        alone = smoo.solve(problem, solver, row, key=key, iterations=3, history=2)
        assert_close((lane.params, lane.history), (alone.params, alone.history))


def test_a_failed_lane_is_traced_with_its_own_step_size():
    by_lane = {"step_size": [0.1, 50], "seed": [1, 2]}
    with pytest.warns(RuntimeWarning, match="1 of 2 lanes.*ran away"):
        smoo.sweep(
            parabolas(), smoo.weighted_sum(0.1), [(0, 1)], by_lane=by_lane, key=KEY, iterations=100
        )


@pytest.mark.parametrize(
    ("optimizer", "by_lane", "message"),
    [
        (optax.sgd(0.1), {"learning_rate": [1, 2]}, "inject_hyperparams"),
        (MOMENTUM, {"step_size": [1, 2]}, "only 'learning_rate', 'momentum'"),
        (0.1, {"step_size": [1, 2, 3]}, "for 2 lanes"),
        (0.1, {"step_size": [1, -2]}, "positive"),
        (0.1, {"seed": [0.5, 1]}, "whole numbers"),
        (0.1, [0.1, 0.2], "must be a dictionary"),
    ],
)
def test_settings_that_do_not_fit_are_refused(optimizer, by_lane, message):
    with pytest.raises((TypeError, ValueError), match=message):
        smoo.sweep(
            parabolas(), smoo.weighted_sum(optimizer), np.eye(2), by_lane=by_lane, **SETTINGS
        )
