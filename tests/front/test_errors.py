"""Standard errors by a bootstrap over the rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_smoo as smoo
from jax_smoo._problem import resampling
from tests.cases import KEY, assert_close, front_of, parabolas

pytestmark = pytest.mark.usefixtures("lenient")
ROWS = 2001
_random = np.random.default_rng(0)
# Sorted, so that resampling within batches would give errors that are far too small.
X = np.sort(_random.normal(size=ROWS)).astype(np.float32)
IN_GROUP = _random.random(ROWS) < 0.25
DATA = (X, IN_GROUP)
LANES = front_of(np.zeros((3, 2)))
BOOTSTRAP = {"resamples": 400, "key": KEY}
# Four times the sampling error of a standard deviation over 400 resamples.
CLOSE = 0.14


def means(params, batch):
    x, _ = batch
    return [jnp.mean((1 + params["w"]) * x), jnp.mean(x > params["w"])]


def others(params, batch):
    x, in_group = batch
    gap = x.mean(where=in_group) - x.mean(where=~in_group)
    return [gap, jnp.median(x), jnp.exp(x).mean() / jnp.exp(-x).mean(), params["w"]]


def problem_of(objectives, data=DATA, **options):
    return smoo.Problem(objectives, {"w": 0.0}, data, **options)


def errors_of_means():
    rates = np.array([(w < X).mean() for w in range(3)])
    return np.column_stack([X.std() * np.arange(1, 4), np.sqrt(rates * (1 - rates))]) / ROWS**0.5


@pytest.fixture(scope="module")
def front():
    with jax.numpy_dtype_promotion("standard"):
        return LANES.evaluate(problem_of(means, names=["mean", "rate"]), **BOOTSTRAP)


def test_a_mean_and_a_rate(front):
    np.testing.assert_allclose(front.errors, errors_of_means(), rtol=CLOSE)
    assert_close(front.values, LANES.evaluate(problem_of(means)).values, 0)


def test_all_lanes_see_the_same_resamples(front):
    assert_close(front.errors[:, 0] / front.errors[0, 0], np.array([1.0, 2, 3]), 1e-4)
    assert_close(front[2:].evaluate(DATA, **BOOTSTRAP).errors, front.errors[2:], 1e-4)
    other = front.evaluate(DATA, resamples=400, key=jax.random.key(1))
    assert (other.errors != front.errors).all()


def test_a_gap_a_median_a_ratio_and_a_constant():
    errors = LANES.evaluate(problem_of(others), **BOOTSTRAP).errors[1]
    gap = np.sqrt(sum(X[rows].var() / rows.sum() for rows in (IN_GROUP, ~IN_GROUP)))
    median = np.median(X[np.random.default_rng(1).integers(ROWS, size=(2000, ROWS))], axis=1).std()
    above, below = np.exp(X), np.exp(-X)
    ratio = (above - above.mean() / below.mean() * below).std() / below.mean() / ROWS**0.5
    np.testing.assert_allclose(errors, [gap, median, ratio, 0], rtol=CLOSE)


def test_values_that_are_added_up_in_batches():
    problem = problem_of(means, batch_size=300, means=True)
    np.testing.assert_allclose(
        LANES.evaluate(problem, **BOOTSTRAP).errors, errors_of_means(), rtol=CLOSE
    )


def test_a_tight_budget_draws_few_resamples_at_once_and_changes_nothing(front, monkeypatch):
    sizes = []
    drawn = resampling._drawn
    monkeypatch.setattr(resampling, "NEGLIGIBLE_BYTES", 0)
    monkeypatch.setattr(resampling, "_drawn", lambda *args: sizes.append(args[-1]) or drawn(*args))
    tight = front.evaluate(DATA, memory_budget=2**22, **BOOTSTRAP)
    assert sum(sizes) == 400
    assert 4 * ROWS * max(sizes) <= 2**20
    assert_close(tight.errors, front.errors, 1e-4)


@pytest.mark.parametrize("options", [{}, {"means": True, "batch_size": 64}])
def test_data_sets_by_objective_and_a_maximised_one(options):
    objectives = [lambda _, x: x.mean(), lambda _, x: (2 * x).mean(), lambda p, _: p["w"]]
    data = smoo.per_objective([X, X[::10], None])
    problem = problem_of(objectives, data, maximize=[False, True, False], **options)
    expected = [X.std() / ROWS**0.5, 2 * X[::10].std() / len(X[::10]) ** 0.5, 0]
    np.testing.assert_allclose(LANES.evaluate(problem, **BOOTSTRAP).errors[0], expected, rtol=CLOSE)


def test_a_small_stream(front):
    def stream():
        return ((X[i : i + 500], IN_GROUP[i : i + 500]) for i in range(0, ROWS, 500))

    assert_close(front.evaluate(stream, **BOOTSTRAP).errors, front.errors, 1e-4)


def test_errors_follow_their_values(front, tmp_path):
    front.save(tmp_path / "front")
    front[0].save(tmp_path / "lane")
    first = smoo.Front.load(tmp_path / "lane")
    swapped = problem_of(lambda *args: means(*args)[::-1], names=["rate", "mean"])
    joined = smoo.Front.concatenate([first, LANES[1:].evaluate(swapped, **BOOTSTRAP)])
    for found in (smoo.Front.load(tmp_path / "front"), joined):
        assert_close(found.errors, front.errors, 1e-4)
        assert found.pick("mean", limits={"rate": 0.1}, confidence=0.95) == 2
    assert front[1].errors.tolist() == front.errors[1].tolist()
    assert front.to_frame()["error_rate"].tolist() == front.errors[:, 1].tolist()
    assert front.evaluate(DATA).errors is None
    assert smoo.Front.concatenate([front, front.evaluate(DATA)]).errors is None
    assert front[:0].evaluate(DATA, **BOOTSTRAP).errors.shape == (0, 2)


def test_fronts_with_other_numbers_of_resamples_keep_only_their_errors(front):
    joined = smoo.Front.concatenate([front, front.evaluate(DATA, resamples=3, key=KEY)])
    assert joined.errors.shape == (6, 2)
    with pytest.raises(ValueError, match="Join fronts before"):
        joined.pick(limits={"rate": 0.1}, confidence=0.95)


def test_a_group_of_one_row_has_no_error():
    with pytest.warns(RuntimeWarning, match="'f0' is not finite on over 5% of the resamples"):
        front = LANES.evaluate(problem_of(others, (X, np.arange(ROWS) == 0)), **BOOTSTRAP)
    assert np.isnan(front.errors[:, 0]).all()
    with pytest.raises(ValueError, match="too few cases"):
        front.pick(limits={"f0": 100}, confidence=0.95)


def bars_of(ax):
    return [bar for lines in ax.collections for bar in getattr(lines, "get_segments", list)()]


def test_bars_reach_one_error_to_either_side():
    front = front_of([[0, 4], [2, 1], [3, 3]], errors=[[0.5, 1], [0.25, 0.125], [1, 1]])
    bars = sorted(bar.ravel().tolist() for bar in bars_of(front.plot()))
    assert bars == [[-0.5, 4, 0.5, 4], [0, 3, 0, 5], [1.75, 1, 2.25, 1], [2, 0.875, 2, 1.125]]
    assert len(bars_of(front.plot(objectives=[1]))) == 2


@pytest.mark.parametrize("count", [3, 4])
def test_bars_in_three_dimensions_and_on_parallel_axes(count):
    plain = front_of(np.eye(count)).plot()
    ax = front_of(np.eye(count), errors=np.full((count, count), 0.1)).plot()
    ax.figure.canvas.draw()
    assert len(bars_of(ax)) - len(bars_of(plain)) == count**2


@pytest.mark.parametrize(
    ("on", "options", "message"),
    [
        (DATA, {"resamples": 200}, "pass key="),
        (DATA, {"key": KEY}, "key is given without resamples"),
        (DATA, {"resamples": 1, "key": KEY}, "at least 2"),
        ((X[:1], IN_GROUP[:1]), BOOTSTRAP, "two rows"),
        (parabolas(), BOOTSTRAP, "has no rows"),
    ],
)
def test_what_cannot_be_resampled(front, on, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        front.evaluate(on, **options)


def test_a_value_that_ignores_the_rows_has_no_error_in_float64():
    with jax.enable_x64(True):
        sizes = np.random.default_rng(0).random(30)
        front = smoo.Front(sizes, np.zeros((30, 1)), np.ones(30, bool), np.ones((30, 1)))
        problem = smoo.Problem([lambda w, _: w], 0.0, np.arange(5.0))
        assert not front.evaluate(problem, resamples=1000, key=KEY).errors.any()
