"""The check warns of wrong fronts, names the cause, and leaves right ones alone."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jax_smoo as smoo
from jax_smoo._diagnostics import descents
from tests.cases import KEY, assert_same_bits, left, parabolas, right

pytestmark = pytest.mark.filterwarnings("error::jax_smoo.ConvergenceWarning")
GRID = smoo.simplex_grid(2, 8)
RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(512, 6)).astype(np.float32)
Y = (X @ RANDOM.normal(size=(6, 2)) + RANDOM.normal(size=(512, 2))).astype(np.float32)


def errors(w, batch):
    return jnp.mean(((batch[0] @ w)[:, None] - batch[1]) ** 2, axis=0)


def scaled(x, factors):
    return factors[0, :2] * jnp.stack([(x + 1) ** 2, (x - 1) ** 2]) + factors[0, 2]


def in_units(first, second, offset=0):
    return smoo.Problem(scaled, 0.0, np.float32([[first, second, offset]]))


def fit(x=X, y=Y, batch_size=16):
    return smoo.Problem(errors, np.zeros(6), (x, y), batch_size)


def sweep(problem, step, iterations, rows=GRID, **options):
    solver = smoo.weighted_sum(step) if isinstance(step, float) else step
    return smoo.sweep(problem, solver, rows, key=KEY, iterations=iterations, **options)


def excess(front, x=X, y=Y):
    """Each lane's weighted error over the least possible, by NumPy's least squares."""
    weights = front.frequencies / front.frequencies.sum(axis=1, keepdims=True)
    x, y = x.astype(float), y.astype(float)
    best = np.linalg.lstsq(x, y @ weights.T)[0].T
    found, least = (
        (((w @ x.T)[:, :, None] - y) ** 2).mean(axis=1) for w in (np.asarray(front.params), best)
    )
    return (weights * (found - least)).sum(axis=1)


def minimisers(front, first=-1, second=1):
    """Of each lane's weighted sum of the squared distances from two points."""
    shares = front.frequencies / front.frequencies.sum(axis=1, keepdims=True)
    return shares @ np.stack([first, second])


def distance(front):
    """From each lane's minimiser, for parabolas around -1 and 1."""
    return np.abs(front.params - minimisers(front))


def assert_verdicts(right, short, exact, tolerance=1e-3):
    """The first front is the exact one and passes. The lanes that fail in the second are not."""
    assert np.abs(np.asarray(right.params, complex) - exact).max() < tolerance
    assert right.converged.all()
    errors = np.abs(np.asarray(short.params, complex) - exact).reshape(len(short), -1).max(axis=1)
    assert errors[~short.converged].min() > 2 * tolerance


def warned(message, *args, **options):
    with pytest.warns(smoo.ConvergenceWarning, match=message) as said:
        front = sweep(*args, **options)
    assert [warning.filename for warning in said] == [__file__]
    return front


@pytest.mark.parametrize(("unit", "offset"), [(1, 0), (1e-9, 0), (1e9, 0), (1, 1e3)])
def test_the_verdict_does_not_depend_on_units(unit, offset):
    problem = in_units(unit, unit, offset)
    long = sweep(problem, 0.1 / unit, 100)
    short = warned("still descending. Run longer", problem, 0.001 / unit, 100)
    assert_verdicts(long, short, minimisers(long))
    # Only the middle lane starts at its optimum.
    assert short.converged[4]
    assert not short.converged[[0, 1, 7, 8]].any()


def test_the_check_changes_no_result_and_is_kept(tmp_path):
    checked = warned("lanes have not converged", fit(), 0.001, 50, history=7)
    plain = sweep(fit(), 0.001, 50, history=7, check=False)
    assert_same_bits(*((f.params, f.values, f.history) for f in (checked, plain)))
    assert excess(checked).min() > 0.1
    assert plain.converged is None
    assert "converged" not in plain.to_frame()
    checked.save(tmp_path / "front.npz")
    for front in (checked, smoo.Front.load(tmp_path / "front.npz")):
        assert front.to_frame().converged.tolist() == [False] * 9
        assert "9 found unconverged" in repr(front)
        assert not front[3].converged


def test_noise_is_told_from_slow_descent():
    noisy, calm = warned("noise of too large a step", fit(), 0.6, 300), sweep(fit(), 0.002, 3000)
    assert excess(noisy).min() > 0.1
    assert excess(calm).max() < 0.005
    assert calm.converged.all()


def test_raw_features_do_not_hide_a_stalled_run():
    x = X * np.float32([1, 1, 10, 100, 1e3, 1e4])
    stalled = warned("curvature along some parameters .* Standardise", fit(x), 1e-9, 3000)
    assert excess(stalled, x).min() > 0.1


@pytest.mark.parametrize("y", [Y[:, [0, 0]], X[:, [0, 0]]], ids=["noisy", "exact"])
def test_a_front_that_is_one_point_raises_no_alarm(y):
    long, short = sweep(fit(y=y), 0.002, 3000), warned("still descending", fit(y=y), 0.002, 100)
    assert excess(long, y=y).max() < 0.005
    assert excess(short, y=y).min() > 0.1
    assert long.converged.all()


def test_a_single_lane_is_checked():
    front = sweep(parabolas(), 0.1, 100, GRID[1:2])
    assert distance(front) < 1e-4
    assert front.converged.all()
    assert distance(warned("1 of 1 lanes", parabolas(), 0.001, 100, GRID[1:2])) > 0.5


@pytest.mark.parametrize("rows", [GRID, GRID + 1], ids=["with ends", "without"])
def test_scales_far_apart(rows):
    problem = in_units(1e4, 1)
    drowned = warned("scales far apart: f0 ranges about 1e.04", problem, 9e-5, 200_000, rows)
    assert (np.abs(drowned.params) > 0.99).all()
    even = sweep(problem, 0.1, 300, rows, scale=[1e4, 1])
    np.testing.assert_allclose(even.params, (rows[:, 1] - rows[:, 0]) / rows.sum(1), atol=1e-4)
    assert even.converged.all()


def test_three_objectives_whose_worst_values_are_not_at_the_ends():
    """Any two of these can be 0 together, so one objective's minimum says little of the others."""
    problem = smoo.Problem(lambda x, _: jnp.stack([x[0], x[1], 1 - x.sum()]) ** 2, np.zeros(2))
    rows = smoo.log_grid(3, 19, span=100)
    front = sweep(problem, 0.4, 5000, None, weights=rows)
    inverse = 1 / (rows + 1e-30)
    shares = inverse / inverse.sum(axis=1, keepdims=True)
    np.testing.assert_allclose((rows * front.values).sum(1), (rows * shares**2).sum(1), atol=1e-4)
    assert front.converged.all()


def test_unconverged_pilots_are_reported():
    warned("pilot runs of scale='auto'", in_units(1e4, 1), 0.001, 100, scale="auto")
    front = sweep(in_units(1e4, 1), 0.1, 100, scale="auto")
    np.testing.assert_allclose(front.params, np.linspace(1, -1, 9), atol=0.01)
    assert front.converged.all()


def concave(x, _):
    return jnp.stack([x, 1 - x**2])


@pytest.mark.slow
@pytest.mark.usefixtures("lenient")
def test_a_concave_front_collapses_under_weighted_sums_only():
    problem = smoo.Problem(concave, 0.5, bounds=(0, 1))
    collapsed = warned(
        "collapsed to the ends .* concave", problem, 0.1, 2000, smoo.simplex_grid(2, 7)
    )
    assert np.isin(collapsed.params, (0, 1)).all()
    # Every x from 0 to 1 is on the front.
    steered = sweep(problem, smoo.adaptive_smoo(), 300)
    assert np.diff(np.sort([0, *steered.params, 1])).max() < 0.3
    assert steered.converged.all()


@pytest.mark.usefixtures("lenient")
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_an_optimiser_that_changes_the_weights_is_blamed():
    solver = smoo.block_smoo(optax.chain(optax.clip(0.1), optax.sgd(0.01)))
    with pytest.warns(smoo.ConvergenceWarning, match="optimiser that does not keep the weights"):
        front = sweep(parabolas(), solver, 400)
    assert distance(front)[~front.converged].max() > 0.1


@pytest.mark.parametrize("start", [np.complex64(0.1j), jnp.bfloat16(0.1)], ids=["complex", "half"])
def test_other_dtypes(start):
    problem = smoo.Problem([lambda z, _: abs(z - 1) ** 2, lambda z, _: abs(z + 1) ** 2], start)
    long = sweep(problem, 0.1, 100)
    short = warned("still descending", problem, 0.001, 100)
    assert_verdicts(long, short, minimisers(long, 1, -1), tolerance=0.02)


@pytest.mark.slow
@pytest.mark.usefixtures("lenient")
def test_descents_stay_within_bounds_and_projection():
    objectives = [
        lambda w, _: ((w - 2) ** 2).sum(),
        lambda w, _: ((w - jnp.arange(3.0)) ** 2).sum(),
    ]
    boxed = smoo.Problem(objectives, np.zeros(3), bounds=(-1, 1.5))
    long = sweep(boxed, 0.1, 100)
    short = warned("still descending", boxed, 0.001, 100)
    # The sum is a squared distance from this point, so its least is at the nearest allowed one.
    centres = minimisers(long, np.full(3, 2), np.arange(3))
    assert_verdicts(long, short, np.clip(centres, -1, 1.5))

    free = smoo.Problem(objectives, np.ones(3) / 3)
    projection = optax.projections.projection_simplex
    long = sweep(free, smoo.weighted_sum(0.1, projection=projection), 100)
    short = warned("still descending", free, smoo.weighted_sum(0.001, projection=projection), 100)
    assert_verdicts(long, short, np.asarray(jax.vmap(projection)(centres)))


def test_frozen_parameters_stay_out_of_it():
    def objectives(p, _):
        return jnp.stack([left(p["x"], _), right(p["x"], _)]) + p["fixed"] ** 2

    problem = smoo.Problem(objectives, lambda key: {"x": 0.0, "fixed": jax.random.normal(key)})
    frozen = {"x": False, "fixed": True}
    front = sweep(problem, smoo.weighted_sum(0.1, frozen=frozen), 100)
    np.testing.assert_allclose(front.params["x"], minimisers(front), atol=1e-3)
    assert front.converged.all()


@pytest.mark.slow
def test_fitting_one_draw_of_the_noise_is_no_evidence():
    def objectives(x, noise):
        return jnp.stack([((x + 0.1 - noise) ** 2).mean(), ((x - 0.1 - noise) ** 2).mean()])

    problem = smoo.Problem(
        objectives, np.ones(40), sampler=lambda key: jax.random.normal(key, (40,))
    )
    long = sweep(problem, smoo.weighted_sum(lambda t: 20 / (1 + t.astype(float))), 20_000)
    short = warned("still descending", problem, 0.01, 100)
    # These steps average the noise, which leaves a standard error of 0.007.
    assert_verdicts(long, short, minimisers(long, -0.1, 0.1)[:, None], tolerance=0.03)


def test_a_method_without_weights_is_judged_by_dominance():
    long = sweep(parabolas(3.0), smoo.multi_gradient(0.1), 100)
    short = warned("still descending", parabolas(3.0), smoo.multi_gradient(0.001), 100)
    # Just the points from -1 to 1 are non-dominated.
    assert np.abs(long.params).max() < 1.001
    assert long.converged.all()
    assert short.params.min() > 2


@pytest.mark.slow
def test_many_rows_are_thinned_and_then_judged_on_all():
    rows = np.arange(2**20) % 512
    long = sweep(fit(X[rows], Y[rows], 256), 0.02, 400)
    short = warned("still descending", fit(X[rows], Y[rows], 256), 0.02, 10)
    assert excess(long).max() < 0.005
    assert long.converged.all()
    assert excess(short).min() > 0.1


def test_refine_is_checked():
    front, settings = sweep(parabolas(), 0.1, 100, GRID[::8]), {"key": KEY, "iterations": 100}
    refined = smoo.refine(parabolas(), smoo.weighted_sum(0.1), front, 1, **settings)
    assert distance(refined).max() < 1e-3
    assert refined.converged.all()
    with pytest.warns(smoo.ConvergenceWarning):
        denser = smoo.refine(parabolas(), smoo.weighted_sum(1e-4), front, 1, **settings)
    assert denser.converged.tolist() == [True, True, False]
    assert (distance(denser) < 1e-3).tolist() == [True, True, False]


def test_an_unknown_proximal_term_leaves_the_front_unchecked():
    solver = smoo.weighted_sum(0.1, proximal=lambda x, size: x / (1 + size))
    assert sweep(parabolas(), solver, 100).converged is None


def test_noise_is_not_called_slow_descent_where_the_run_kept_no_snapshots():
    front = warned("too large a step", fit(), 0.6, 300, by_lane={"seed": 3})
    assert excess(front).min() > 0.1


def margins(w, batch):
    """Two views of rows that a plane separates: both losses fall for ever."""
    signed = (batch @ w) * jnp.sign(batch[:, 0])
    return jnp.stack([jax.nn.softplus(-signed).mean(), jax.nn.softplus(-1.1 * signed).mean()])


def test_losses_that_have_all_fallen_to_nearly_zero_raise_no_alarm():
    apart = X + np.sign(X) * np.eye(1, 6, dtype=np.float32)
    problem = smoo.Problem(margins, np.zeros(6), apart, 16)
    front = sweep(problem, 1.0, 300)
    assert front.values.max() < 0.005
    assert front.converged.all()
    with pytest.warns(smoo.ConvergenceWarning):
        sweep(problem, 0.001, 300)


def test_pareto_is_not_recommended_for_a_model_that_it_would_overfit():
    wide = RANDOM.normal(size=(512, 200)).astype(np.float32)
    for problem, helps in (fit(), True), (smoo.Problem(errors, np.zeros(200), (wide, Y)), False):
        with pytest.warns(smoo.ConvergenceWarning) as said:
            sweep(problem, 0.001, 10)
        assert ("smoo.pareto" in str(said[0].message)) is helps


def test_where_descents_cost_too_much_only_the_start_and_other_lanes_judge(monkeypatch):
    monkeypatch.setattr(descents, "MOST_SECONDS", 0)
    monkeypatch.delattr(descents.Descents, "run")
    assert sweep(parabolas(), 0.1, 100).converged is None
    with pytest.warns(smoo.ConvergenceWarning):
        diverged = sweep(parabolas(0.5), 1.01, 100)
    assert distance(diverged)[~diverged.converged].min() > 1
