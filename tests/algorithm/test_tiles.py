import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jax_smoo as smoo
from jax_smoo._algorithm import tiles
from jax_smoo._compiling.cost import Cost
from jax_smoo._problem.objectives import Profile
from tests.cases import KEY, START, X, Y, assert_close, loss, regression

GRID = smoo.simplex_grid(3, 4)


def unlike_tasks():
    """They differ in their data's shapes and in their losses. Each call gives new functions."""
    objectives = [
        lambda params, batch: loss(params, batch, 0),
        lambda params, batch: jnp.sqrt(loss(params, batch, 1)),
        lambda params, _: jnp.abs(params["U"]).sum(),
    ]
    return smoo.Problem(objectives, START, smoo.per_objective([(X, Y), (X[:9], Y[:9]), None]), 8)


def swept(problem):
    solver = smoo.function_alternate(optax.sgd(0.05, momentum=0.5))
    return smoo.sweep(problem, solver, GRID, key=KEY, iterations=3, check=False).params


@pytest.mark.slow
@pytest.mark.parametrize("tiling", [tiles.Tiling(1), tiles.Tiling(4, is_sorted=True)])
def test_tiles_change_nothing(tiling, monkeypatch):
    expected, asked = swept(unlike_tasks()), []
    monkeypatch.setattr(tiles, "tiling_for", lambda profile, *_: asked.append(profile) or tiling)
    assert_close(swept(unlike_tasks()), expected)
    assert asked[0].runs_all


def test_sorted_tiles_step_each_lane_once_on_its_own_objective():
    due = jnp.asarray(np.random.default_rng(0).choice([0, 1, 3], 13), np.int32)
    tiles_run = []

    def step(k, lane):
        jax.debug.callback(lambda k: tiles_run.append(int(k)), k)
        return 10 * lane + k

    found = jax.jit(lambda: tiles.by_objective(step, due, 5, 3, jnp.arange(13)))()
    assert found.tolist() == (10 * np.arange(13) + due).tolist()
    jax.effects_barrier()
    assert np.bincount(tiles_run).tolist() == np.ceil(np.bincount(due) / 3).tolist()


def test_the_tiling_follows_the_cost():
    toy, network = Cost(entries=30), Cost(multiplications=10**7)
    linear = Cost(entries=2000, multiplications=20_000, pooled=20_000)
    assert tiles.tiling_for(Profile(toy, runs_all=True), 3, 120, "cpu") == (120, False)
    assert tiles.tiling_for(Profile(linear), 3, 120, "cpu") == (120, False)
    assert tiles.tiling_for(Profile(linear, runs_all=True), 3, 120, "cpu") == (20, True)
    assert tiles.tiling_for(Profile(linear, copies_data=True), 3, 120, "cpu") == (20, True)
    assert tiles.tiling_for(Profile(network), 3, 120, "cpu") == (1, False)
    assert tiles.tiling_for(Profile(network), 3, 120, "gpu") == (120, False)
    assert tiles.tiling_for(Profile(linear, runs_all=True), 3, 120, "gpu") == (120, False)
    assert tiles.tiling_for(Profile(network, runs_all=True), 3, 120, "gpu") == (20, True)


@pytest.mark.parametrize(("platform", "loops"), [("cuda", 1), ("tpu", 1), ("cpu", 3)])
def test_only_a_cpu_shuffles_in_a_loop(platform, loops):
    """One loop takes the steps. A CPU adds one for rows and one for objectives."""
    problem, solver = regression(), smoo.function_alternate(0.1)
    state = smoo.init(problem, solver, (1, 1, 2), key=KEY)
    traced = jax.jit(lambda state: smoo.step(problem, solver, state)).trace(state)
    text = traced.lower(lowering_platforms=(platform,)).as_text()
    assert len(re.findall(r"stablehlo\.while", text)) == loops
