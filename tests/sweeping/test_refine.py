import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_smoo as smoo
from experiments.paper.fronts import GRID, accurate_solver
from tests.cases import KEY, assert_close, assert_same_bits, front_of, left, parabolas, regression

PROBLEM = smoo.Problem([left, lambda x, _: 10 * (x - 1) ** 2], 0.0)
SOLVER, SETTINGS = smoo.weighted_sum(0.04), {"key": KEY, "iterations": 200}


@pytest.fixture(scope="module")
def coarse():
    return smoo.sweep(PROBLEM, SOLVER, smoo.simplex_grid(2, 4), **SETTINGS)


def test_new_lanes_fill_the_holes_and_old_ones_stay(coarse):
    refined = smoo.refine(PROBLEM, SOLVER, coarse, 12, **SETTINGS, rounds=6)
    assert len(refined) == len(np.unique(refined.frequencies, axis=0)) == 17
    assert_same_bits(refined[:5].params, coarse.params)
    m = refined.frequencies * [1, 10]
    assert_close(refined.params, (m[:, 1] - m[:, 0]) / m.sum(axis=1), 1e-4)
    uniform = smoo.sweep(PROBLEM, SOLVER, smoo.simplex_grid(2, 16), **SETTINGS)
    old, new = smoo.metrics.spread_gamma([uniform, refined])
    assert new < old / 2


def test_a_new_lane_starts_from_a_neighbour(coarse):
    added = smoo.refine(PROBLEM, SOLVER, coarse, 1, key=KEY, iterations=0)[5]
    beside = np.abs(coarse.frequencies - added.frequencies).max(axis=1) < 1
    assert added.params in coarse.params[beside]


def test_fractional_frequencies_are_met_on_average():
    problem = smoo.Problem([lambda p, _: -p[0], lambda p, _: -p[1]], [0.0, 0.0])
    solver = smoo.function_alternate(1.0)
    ends = smoo.sweep(problem, solver, [(3, 0), (0, 3)], key=KEY, iterations=0)
    assert smoo.refine(problem, solver, ends, 1, key=KEY, iterations=10)[2].params == [15, 15]


@pytest.mark.slow
@pytest.mark.usefixtures("lenient")
def test_on_the_pollutants_holes_shrink_and_no_volume_is_lost(pollutants):
    problem, solver = smoo.problems.reduced_rank(*pollutants, 1, 512), accurate_solver()
    exact = smoo.problems.reduced_rank_front(*pollutants, 1, smoo.simplex_grid(3, 100)).values
    settings, ends = {"key": jax.random.key(0), "epochs": 60}, (exact.min(0), exact.max(0))
    coarse = smoo.sweep(problem, solver, smoo.simplex_grid(3, 10), **settings)
    uniform = smoo.sweep(problem, solver, GRID, **settings)
    refined = smoo.refine(problem, solver, coarse, len(uniform) - len(coarse), **settings)
    old, new = smoo.metrics.spread_gamma([uniform, refined], extremes=ends)
    assert new < old
    assert smoo.metrics.hypervolume(refined, ends[1]) >= smoo.metrics.hypervolume(uniform, ends[1])


def test_bad_input(coarse):
    for problem, front, lanes, message in (
        (regression(), coarse, 1, "pass the problem that the front was swept on"),
        (parabolas(), coarse[:1], 1, "sweep more lanes first"),
        (parabolas(), front_of([[0, 1], [1, 0]]).values, 1, "must be a smoo.Front"),
        (parabolas(), coarse, 0, "lanes must be at least 1"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            smoo.refine(problem, SOLVER, front, lanes, **SETTINGS)


@pytest.mark.filterwarnings("error::jax_smoo.ConvergenceWarning")
def test_new_lanes_gain_nothing_from_training_longer():
    """Both losses share a part that falls slowly, so that any further step lowers both."""

    def losses(x, _):
        return jnp.stack([(x[0] + 1) ** 2, (x[0] - 1) ** 2]) + 0.01 * x[1] ** 2

    problem, solver = smoo.Problem(losses, np.array([0.0, 20])), smoo.weighted_sum(0.25)
    settings = {"key": KEY, "iterations": 100, "check": False}
    old = smoo.sweep(problem, solver, smoo.simplex_grid(2, 4), **settings)
    refined = smoo.refine(problem, solver, old, 4, **settings)
    assert_close(refined.params[:, 1], np.full(9, 20 * 0.995**100), 1e-4)
    assert refined.nondominated.all()
    with pytest.warns(smoo.ConvergenceWarning, match="trained on from them"):
        smoo.refine(problem, solver, old, 4, **settings | {"iterations": 20})
