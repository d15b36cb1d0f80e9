"""`tol=` and `best_on=`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_smoo as smoo
from tests.cases import KEY, assert_close, assert_same_bits, parabolas

SGD, GRID = smoo.weighted_sum(0.1), smoo.simplex_grid(2, 2)


def distances(x, batch):
    return jnp.mean((x - batch) ** 2, axis=0)


def swept(problem=None, solver=SGD, **options):
    return smoo.sweep(problem or parabolas(3.0), solver, GRID, key=KEY, **options)


def test_lanes_stop_at_the_minimum_and_say_when():
    front = swept(iterations=10**7, tol=1e-4, history=25)
    assert_close(front.params, np.array([1, 0, -1]), 1e-4)
    assert front.converged.all()
    assert (
        40 <= front.iterations.min() <= front.iterations.max() == front.history.iterations[-1] < 200
    )
    assert_close(front.history.values[:, -1], front.values)
    assert front.to_frame()["iterations"].tolist() == front.iterations.tolist()
    assert swept(iterations=7, tol=1e-4, check=False).iterations.tolist() == [7] * 3


@pytest.mark.slow
def test_a_lane_stops_as_it_would_alone():
    settings = {
        "iterations": 1000,
        "tol": 1e-2,
        "history": 7,
        "by_lane": {"step_size": [0.3, 0.1, 0.02]},
    }
    front, apart = swept(**settings, check=False), swept(**settings, check=False, chunk_size=1)
    assert len(set(front.iterations)) > 1
    for name in ("params", "iterations", "history"):
        assert_close(getattr(apart, name), getattr(front, name))

    def alone(key):
        return smoo.solve(parabolas(3.0), SGD, GRID[1], key=key, iterations=1000, tol=1e-2)

    for lane in (alone(KEY), jax.jit(alone)(KEY)):
        assert lane.iterations == front.iterations[1]
        assert_close(lane.params, 3 * 0.8 ** front.iterations[1], 1e-6)


def test_a_small_step_is_not_taken_for_convergence():
    front = swept(solver=smoo.weighted_sum(1e-6), iterations=2000, tol=1e-2, check=False)
    assert front.iterations.tolist() == [2000] * 3


def test_noise_below_the_tolerance_stops_and_noise_above_it_does_not():
    rows = np.random.default_rng(0).normal([-1, 1], 1, (200, 2))
    noisy = {"problem": smoo.Problem(distances, 3.0, rows, 20), "iterations": 3000, "check": False}
    assert swept(tol=3e-2, **noisy).iterations.max() < 500
    assert swept(tol=1e-6, **noisy).iterations.min() == 3000


def test_each_lane_returns_its_best_on_validation_data(tmp_path):
    """On the way from 3 to a minimum, lanes pass those of the validation data, 2 and 1."""
    problem, solver = smoo.Problem(distances, 3.0, np.array([[-1, 0.0]])), smoo.weighted_sum(0.01)
    settings = {"iterations": 100, "best_on": np.array([[2, 1.0]]), "history": 1}
    front = swept(problem, solver, **settings)
    least, times = np.array([[0], [-0.5], [-1]]), np.arange(101)
    paths = least + (3 - least) * 0.98**times
    best = np.abs(paths - [[1], [1.5], [2]]).argmin(axis=1)
    assert front.iterations.tolist() == best.tolist()
    assert_close(front.params, paths[range(3), best])
    assert_close(front.values, front.history.values[range(3), best])
    assert front.converged is None

    front.save(tmp_path / "front.npz")
    assert_same_bits(smoo.Front.load(tmp_path / "front.npz")[2], front[2])
    slow = swept(
        problem,
        smoo.weighted_sum(1e-3),
        **settings | {"iterations": 10**6, "tol": 1e-9, "history": 50},
    )
    assert slow.history.iterations[-1] < 3 * slow.iterations.max()


@pytest.mark.parametrize("tol", [-1, 2, "1e-3", True])
def test_a_bad_tolerance_is_refused(tol):
    with pytest.raises((TypeError, ValueError), match="tol"):
        swept(iterations=1, tol=tol)
