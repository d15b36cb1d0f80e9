"""`callback=` in `solve`, `sweep` and `pareto_set`."""

import contextlib
import functools

import jax
import numpy as np
import pytest

import jax_smoo as smoo
from jax_smoo._sweeping.checkpoint import Checkpoint
from tests.cases import KEY, X, Y, assert_close, parabolas, regression

pytestmark = pytest.mark.usefixtures("lenient")
STEP, LENGTH = 0.02, 100
ROWS = np.array([[4, 0], [3, 1], [2, 2], [1, 3], [0, 4]])
TARGETS = (ROWS[:, 1] - ROWS[:, 0]) / 4
RUN = {"key": KEY, "iterations": LENGTH}
solve = functools.partial(smoo.solve, parabolas(), smoo.weighted_sum(STEP), ROWS[3], **RUN)
sweep = functools.partial(
    smoo.sweep, parabolas(), smoo.weighted_sum(STEP), ROWS, check=False, **RUN
)
learn = functools.partial(smoo.pareto_set, parabolas(), STEP, check=False, **RUN)


def after(iterations, targets=TARGETS):
    """Gradient descent from 0 on a parabola of curvature 2."""
    return targets * (1 - (1 - 2 * STEP) ** np.asarray(iterations))


def params_of(result):
    return result.front().params if isinstance(result, smoo.ParetoSet) else result.params


def at(iteration):
    return lambda result: np.min(result.iterations) == iteration


@pytest.mark.parametrize("run", [solve, sweep, learn])
@pytest.mark.parametrize(
    ("options", "times"), [({}, range(10, 101, 10)), ({"history": 40}, [0, 40, 80, 100])]
)
def test_when_it_is_called_and_that_it_changes_nothing(run, options, times):
    seen = []
    watched = run(callback=seen.append, **options)
    assert [np.max(result.iterations) for result in seen] == list(times)
    assert watched.iterations is None
    for found in (watched, seen[-1]):
        np.testing.assert_array_equal(params_of(found), params_of(run(**options)))
    if options:
        assert seen[1].history.iterations.tolist() == [0, 40]
        assert_close(seen[1].history.values, watched.history.values[..., :2, :])


@pytest.mark.parametrize("options", [{}, {"tol": 1e-9}, {"devices": jax.devices()[:2]}])
def test_it_sees_the_lanes_as_they_are(options):
    seen = []
    sweep(callback=seen.append, **options)
    for front in seen:
        assert_close(front.params, after(front.iterations), 1e-5)
        assert_close(front.values[:, 0], (after(front.iterations) + 1) ** 2, 1e-5)
    assert seen[2].iterations.tolist() == [30] * 5


@pytest.mark.parametrize("options", [{}, {"tol": 1e-9}, {"history": 10}])
def test_a_true_result_ends_the_run(options):
    solution = solve(callback=at(30), **options)
    front = sweep(callback=at(30), check=True, **options)
    assert_close(solution.params, after(30, TARGETS[3]), 1e-5)
    assert_close(front.params, after(30), 1e-5)
    assert (solution.iterations, front.iterations.tolist(), front.converged) == (30, [30] * 5, None)
    if "history" in options:
        assert (
            front.history.iterations.tolist()
            == solution.history.iterations.tolist()
            == [0, 10, 20, 30]
        )


def test_a_set_that_is_ended_is_the_one_that_was_seen():
    seen = []
    learned = learn(callback=lambda so_far: seen.append(so_far) or len(seen) == 3, check=True)
    assert learned.iterations == 30
    np.testing.assert_array_equal(params_of(learned), params_of(seen[-1]))


@pytest.mark.parametrize("options", [{"chunk_size": 1}, {"by_lane": {"seed": [0, 1, 2, 3, 4]}}])
def test_lanes_that_run_in_turn(options):
    seen = []
    sweep(callback=seen.append, **options)
    assert [len(front) for front in seen] == [1, 1, 2, 2, 3, 3, 4, 4, 5, 5]
    assert seen[4].iterations.tolist() == [100, 100, 50]
    assert_close(seen[4].params, after([100, 100, 50], TARGETS[:3]), 1e-5)


@pytest.mark.parametrize(
    ("options", "begun", "iterations"),
    [
        ({"chunk_size": 2}, [0, 1, 2, 3], [100, 100, 50, 50]),
        ({"by_lane": {"seed": [0, 1, 2, 0, 1]}}, [0, 1, 3, 4], [100, 50, 100, 50]),
    ],
)
def test_lanes_that_had_not_begun_are_left_out_with_a_warning(options, begun, iterations):
    def is_second_halfway(front):
        return len(front) == 4 and front.iterations.min() == 50

    with pytest.warns(RuntimeWarning, match="before 1 of its 5 lanes had begun"):
        front = sweep(callback=is_second_halfway, history=50, **options)
    assert front.frequencies.tolist() == ROWS[begun].tolist()
    assert front.iterations.tolist() == iterations
    assert_close(front.params, after(iterations, TARGETS[begun]), 1e-5)
    assert front.history.values.shape == (4, 3, 2)


def test_many_chunks_are_not_all_shown():
    seen = []
    rows = smoo.simplex_grid(2, 39)
    smoo.sweep(
        parabolas(),
        smoo.weighted_sum(STEP),
        rows,
        chunk_size=1,
        callback=seen.append,
        check=False,
        **RUN,
    )
    assert [len(front) for front in seen] == list(range(4, 41, 4))


def test_with_best_on_and_limits_it_sees_the_best_so_far():
    seen = []
    run = {"limits": {"f0": [0.5, 1.0]}, "best_on": (X, -Y), "history": 50, "check": False, **RUN}
    run = functools.partial(smoo.sweep, regression(), smoo.weighted_sum(0.05), **run)
    front = run(callback=seen.append)
    np.testing.assert_array_equal(front.values, run().values)
    assert (seen[1].iterations <= 50).all()
    assert seen[1].limits["f0"].tolist() == [0.5, 1.0]
    assert_close(seen[1].values, seen[1].evaluate(regression()).values)


@pytest.mark.slow
@pytest.mark.parametrize("run", [sweep, learn])
@pytest.mark.parametrize("raises", [False, True])
def test_a_checkpoint_goes_on_from_where_the_callback_ended(run, raises, tmp_path, monkeypatch):
    def callback(result):
        if raises and at(30)(result):
            raise ZeroDivisionError
        return at(30)(result)

    saving = {"checkpoint": tmp_path / "run", "checkpoint_every": 70}
    with pytest.raises(ZeroDivisionError) if raises else contextlib.nullcontext():
        run(callback=callback, **saving)
    saves, seen = [], []
    monkeypatch.setattr(Checkpoint, "save", lambda _, lanes, done, *state: saves.append(done))
    resumed = run(callback=seen.append, **saving)
    assert saves == [70, 100]
    assert np.min(seen[0].iterations) == 40
    np.testing.assert_array_equal(params_of(resumed), params_of(run()))


def test_it_runs_on_the_users_mesh():
    mesh = jax.make_mesh((2,), ("data",), devices=jax.devices()[:2])
    meshes = []
    with jax.set_mesh(mesh):
        sweep(callback=lambda _: meshes.append(jax.sharding.get_mesh()))
    assert set(meshes) == {mesh}


def test_wrong_callbacks():
    with pytest.raises(TypeError, match="callback must be a function front -> whether to stop"):
        sweep(callback=True)
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(lambda: solve(callback=print))()
