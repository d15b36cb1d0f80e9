"""Fronts with many points, or with far ones."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_smoo as smoo
from jax_smoo._pareto import spreading
from tests.cases import KEY, parabolas

pytestmark = pytest.mark.usefixtures("lenient")


def test_more_points_than_the_limit_are_refused():
    with pytest.raises(ValueError, match="points is 100,001, and the limit is 100,000"):
        smoo.pareto(parabolas(), key=KEY, points=100_001)


@pytest.mark.parametrize("choose", [spreading.spread, spreading.thinned])
def test_choosing_among_many_points_holds_no_table_of_all_pairs(choose):
    """For these, one such table has 137 MiB."""
    along = np.random.default_rng(0).random(6000)
    tracemalloc.start()
    try:
        chosen = choose(np.c_[along, 1 - along], 5000 if choose is spreading.spread else 400)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 80 * 2**20
    assert np.diff(np.sort([0, 1, *along[chosen]])).max() < 0.01


@pytest.mark.slow
def test_an_objective_that_a_lane_gave_up_is_not_left_far_out():
    """Three unit targets through one factor. With its own gain fitted, no error is above 1."""
    targets = np.float32([[1, 0, 0, 0], [0.6, 0.8, 0, 0], [0.28, 0, 0.96, 0]])

    def errors(p, _):
        return ((jnp.outer(p["gains"], p["factor"]) - targets) ** 2).sum(axis=1)

    problem = smoo.Problem(errors, {"gains": jnp.full(3, 0.1), "factor": jnp.full(4, 0.1)})
    worst = [smoo.pareto(problem, key=jax.random.key(k), points=40).values.max() for k in range(5)]
    assert np.median(worst) < 3


@pytest.mark.slow
def test_starts_that_lie_on_the_front_get_their_own_weights():
    starts = np.float32([-0.8, -0.3, 0.1, 0.6])
    front = smoo.pareto(parabolas(), key=KEY, points=400, start=starts, effort=0.1)
    weights = front.frequencies / front.scale
    np.testing.assert_allclose(weights @ [-1, 1] / weights.sum(axis=1), front.params, atol=0.05)
