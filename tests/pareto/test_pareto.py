"""`pareto` with default arguments, against fronts known in closed form."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import optax
import pytest

import jax_smoo as smoo
from jax_smoo._pareto import plan, search
from jax_smoo._pareto.solvers import rounds

pytestmark = pytest.mark.filterwarnings("error::jax_smoo.ConvergenceWarning")

KEY = jax.random.key(0)
WAY = np.linspace(0, 1, 100)
PARABOLA = 4 * np.stack([WAY**2, (1 - WAY) ** 2], axis=1)


def wells(x, _):
    return jnp.stack([((x + 1) ** 2).mean(), ((x - 1) ** 2).mean()])


WELLS = smoo.Problem(wells, jnp.zeros(2))


@functools.cache
def front_of_wells():
    return smoo.pareto(WELLS, key=KEY, points=20)


def score(values, exact):
    """Hypervolume over the exact front's, in that front's range."""
    low, span = exact.min(axis=0), np.ptp(exact, axis=0)
    volume = moocore.Hypervolume(ref=np.full(len(low), 1.1))
    return volume((values - low) / span) / volume((exact - low) / span)


def test_points_lie_on_the_front_evenly_from_end_to_end():
    front = front_of_wells()
    assert len(front) == 20
    assert front.nondominated.all()
    assert front.converged.all()
    np.testing.assert_allclose(np.sqrt(front.values).sum(axis=1), 2, atol=1e-4)
    np.testing.assert_allclose(front.values[[0, -1]], [[0, 4], [4, 0]], atol=2e-3)
    np.testing.assert_allclose(front.values, front.evaluate(WELLS).values, atol=1e-6)
    gaps = np.hypot(*np.diff(front.values, axis=0).T)
    assert gaps.max() < 1.25 * gaps.mean()
    assert "BFGS" in repr(front)


def test_each_lane_minimises_the_weights_that_it_reports():
    front = front_of_wells()
    weights = front.frequencies / front.scale
    best = (weights[:, 1] - weights[:, 0]) / weights.sum(axis=1)
    np.testing.assert_allclose(front.params[:, 0], best, atol=0.03)


def test_a_key_repeats_and_another_compiles_nothing(compilations):
    first = front_of_wells()
    with compilations() as events:
        again = smoo.pareto(WELLS, key=KEY, points=20)
        other = smoo.pareto(WELLS, key=jax.random.PRNGKey(1), points=300, effort=0.5)
    np.testing.assert_array_equal(again.params, first.params)
    assert len(other) == 300
    assert not events


@pytest.mark.parametrize("points", [1, 2])
def test_very_few_points_are_the_middle_or_the_ends(points):
    front = smoo.pareto(WELLS, key=KEY, points=points)
    expected = [[1, 1]] if points == 1 else [[0, 4], [4, 0]]
    np.testing.assert_allclose(front.values, expected, atol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "placing", [{"devices": 3, "chunk_size": 32}, {"memory_budget": 1}], ids=["devices", "memory"]
)
def test_placing_the_work_keeps_the_front(placing, monkeypatch):
    widths, call = set(), rounds.RoundRunner.__call__

    def spy(self, *args):
        widths.add((self.placement.chunk, self.placement.width))
        return call(self, *args)

    monkeypatch.setattr(rounds.RoundRunner, "__call__", spy)
    if "devices" in placing:
        placing = placing | {"devices": jax.devices()[:3]}
    front = smoo.pareto(WELLS, key=KEY, points=20, effort=0.3, **placing)
    assert widths == ({(32, 11)} if "devices" in placing else {(1, 1)})
    assert score(front.values, PARABOLA) > 0.98


def interrupt_at(count, monkeypatch):
    call = rounds.RoundRunner.__call__

    def interrupted(self, inputs, steps, *args):
        if count == 0 or (steps > 1 and self.rounds_run >= count):
            raise KeyboardInterrupt
        return call(self, inputs, steps, *args)

    monkeypatch.setattr(rounds.RoundRunner, "__call__", interrupted)


def test_an_interrupt_gives_the_front_so_far_which_a_later_call_goes_on_from(monkeypatch):
    with monkeypatch.context() as patch:
        interrupt_at(6, patch)
        with pytest.warns(smoo.ConvergenceWarning, match="interrupted.*start="):
            partial = smoo.pareto(WELLS, key=KEY)
    assert len(partial) > 10
    assert "interrupted" in repr(partial)
    assert partial.converged is None
    np.testing.assert_allclose(partial.values, partial.evaluate(WELLS).values, atol=1e-6)

    with monkeypatch.context() as patch:
        interrupt_at(1, patch)
        with pytest.warns(smoo.ConvergenceWarning, match="interrupted"):
            resumed = smoo.pareto(WELLS, key=KEY, start=partial)
    assert score(resumed.values, PARABOLA) >= score(partial.values, PARABOLA) - 1e-6


def test_an_interrupt_before_any_point_is_passed_on(monkeypatch):
    interrupt_at(0, monkeypatch)
    with pytest.raises(KeyboardInterrupt):
        smoo.pareto(WELLS, key=KEY)


def test_progress_is_shown_when_asked_for(capsys):
    smoo.pareto(WELLS, key=KEY, points=2, progress=True)
    assert "pareto" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"points": 0}, ValueError, "points must be at least 1"),
        ({"effort": 0}, ValueError, "effort must be positive"),
        ({"effort": "high"}, TypeError, "effort must be a number"),
        ({"key": 0}, TypeError, "key must be"),
        ({"projection": "simplex"}, TypeError, "projection must be a function"),
        ({"projection": lambda x: x[:1]}, ValueError, "projection must return"),
        ({"start": np.zeros(3)}, ValueError, "start.*axis"),
        ({"callback": "stop"}, TypeError, "callback must be a function"),
        ({"start": np.full((1, 2), np.nan), "effort": 1e-4}, ValueError, "not finite at any start"),
        ({"chunk_size": 0}, ValueError, "chunk_size"),
    ],
)
def test_bad_arguments_are_named(arguments, error, message, monkeypatch):
    monkeypatch.setattr(plan, "CHEAP", 0 if "effort" in arguments else plan.CHEAP)
    with pytest.raises(error, match=message):
        smoo.pareto(WELLS, **{"key": KEY} | arguments)


def rippled(x, _):
    """ZDT3 as one types it: in five pieces, with an infinite derivative on a bound."""
    g = 1 + 9 * x[1:].mean()
    return jnp.stack([x[0], g - jnp.sqrt(x[0] * g) - x[0] * jnp.sin(10 * np.pi * x[0])])


@pytest.mark.slow
def test_all_pieces_of_a_front_are_found():
    front = smoo.pareto(smoo.Problem(rippled, jnp.full(8, 0.5), bounds=(0, 1)), key=KEY)
    x = np.linspace(0, 1, 5000)
    exact = moocore.filter_dominated(np.stack([x, 1 - x**0.5 - x * np.sin(10 * np.pi * x)], axis=1))
    assert moocore.igd(front.values, exact) < 0.006
    assert "Adam" in repr(front)


def outside_a_circle(radius, units):
    """A concave front that a constraint makes. The units are data, so all share one program."""
    return smoo.Problem(
        _coordinates,
        {"x": np.float32([0.5, 0.5]) * np.float32([units[2], 1])},
        np.float32([[*units, radius]]),
        bounds=(0, {"x": 2 * np.float32([units[2], 1])}),
        maximize=[False, True],
        constraints={"wide": _not_too_wide, "round": _outside},
    )


def _plain(params, data):
    return params["x"] / jnp.stack([data[0, 2], 1])


def _coordinates(params, data):
    return _plain(params, data) * jnp.stack([data[0, 0], -1])


def _not_too_wide(params, data):
    return 1e9 * (_plain(params, data)[0] - 1.9)


def _outside(params, data):
    return data[0, 1] * (data[0, 3] ** 2 - (_plain(params, data) ** 2).sum())


@pytest.mark.slow
@pytest.mark.parametrize("units", [(1, 1, 1), (1e6, 1e-6, 1e6), (1e-6, 1e6, 1e-6)])
def test_a_constraint_is_met_in_any_units(units):
    front = smoo.pareto(outside_a_circle(1, units), key=KEY)
    plain = front.values / [units[0], -1]
    assert front.maximize == (False, True)
    assert front.feasible.all()
    assert not front.violation.any()
    assert np.hypot(*plain.T).min() > 1 - 1e-6
    arc = np.stack([np.sin(WAY * np.pi / 2), np.cos(WAY * np.pi / 2)], axis=1)
    assert score(plain, arc) > 0.995


@pytest.mark.slow
def test_nothing_feasible_names_the_constraint_that_fails_most():
    with pytest.warns(smoo.ConvergenceWarning, match="no feasible point.*round fails most"):
        front = smoo.pareto(outside_a_circle(4, (1, 1e-6, 1)), key=KEY, effort=0.2)
    assert len(front) == 0
    assert front.params["x"].shape == (0, 2)


@pytest.mark.slow
def test_two_inequalities_may_stand_for_an_equality():
    def both_ways(x, _):
        return jnp.stack([x[0] - 3 * x[1], 3 * x[1] - x[0]])

    problem = smoo.Problem(wells, jnp.ones(2), bounds=(-2, 2), constraints=both_ways)
    front = smoo.pareto(problem, key=KEY)
    line = np.outer(0.8 * WAY - 0.4, [3, 1])
    assert score(front.values, np.stack([((line + c) ** 2).mean(1) for c in (1, -1)], 1)) > 0.995
    assert front.evaluate(problem).feasible.all()


@pytest.mark.slow
def test_a_concave_front_of_three_objectives_is_covered():
    front = smoo.pareto(smoo.problems.dtlz2(5, 3), key=KEY, points=60)
    sphere = np.abs(np.random.default_rng(0).normal(size=(2000, 3)))
    sphere /= np.linalg.norm(sphere, axis=1, keepdims=True)
    np.testing.assert_allclose(np.linalg.norm(front.values, axis=1), 1, atol=2e-3)
    assert np.linalg.norm(sphere[:, None] - front.values[None], axis=2).min(axis=1).max() < 0.2
    assert (front.values.max(axis=0) > 0.999).all()


VARIANCES, MEANS = np.float32([1, 2, 4, 9]) * 1e-4, np.float32([2, 5, 6, 9]) * 1e-4


def risk_and_loss(shares, _):
    return jnp.stack([shares**2 @ VARIANCES, -shares @ MEANS])


def long_only_front():
    """A share is held in proportion to what its mean has over a threshold, by its variance."""
    thresholds = MEANS.max() - np.geomspace(2e-4, 1, 2000)
    shares = np.maximum(MEANS[None] - thresholds[:, None], 0) / VARIANCES
    shares /= shares.sum(axis=1, keepdims=True)
    return np.stack([shares**2 @ VARIANCES, -shares @ MEANS], axis=1)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["projection", "equality", "softmax"])
def test_a_portfolio_in_daily_units(form):
    even, shares, projection = jnp.full(4, 0.25), np.asarray, None
    if form == "projection":
        problem, projection = (
            smoo.Problem(risk_and_loss, even),
            optax.projections.projection_simplex,
        )
    elif form == "equality":
        problem = smoo.Problem(
            risk_and_loss, even, bounds=(0, 1), equalities=lambda w, _: w.sum() - 1
        )
    else:
        shares = jax.nn.softmax
        problem = smoo.Problem(lambda w, _: risk_and_loss(shares(w), _), 0 * even)
    with jax.numpy_dtype_promotion("standard"):
        front = smoo.pareto(problem, key=KEY, projection=projection)
    assert len(front) == 100
    assert score(front.values, long_only_front()) > 0.995
    assert shares(front.params).min() >= 0
    np.testing.assert_allclose(shares(front.params).sum(axis=1), 1, atol=2e-5)


def fit(params, batch):
    return ((batch[0] @ params - batch[1]) ** 2).mean()


def size(params, _):
    return params @ params


def ridge(rows):
    """Features that lie six decades apart and far from zero, and the exact front on them."""
    rng = np.random.default_rng(0)
    plain = rng.normal(size=(rows, 4)) + 3
    x, y = plain * [1e-2, 1, 30, 1e4], plain @ [1, -1, 0.5, 0.3] + rng.normal(size=rows)
    exact = []
    for penalty in np.geomspace(1e-9, 1e11, 2000):
        w = np.linalg.solve(x.T @ x / rows + penalty * np.eye(4), x.T @ y / rows)
        exact.append([((x @ w - y) ** 2).mean(), w @ w])
    return smoo.Problem([fit, size], jnp.zeros(4), (x, y), batch_size=8), np.array(exact)


@pytest.mark.slow
def test_raw_features_and_objectives_decades_apart():
    problem, exact = ridge(50)
    front = smoo.pareto(problem, key=KEY)
    assert score(front.values, exact) > 0.995
    np.testing.assert_allclose(front.values[0], exact[0], rtol=0.01)
    assert "on all rows" in repr(front)


@pytest.mark.slow
def test_a_large_table_is_searched_on_a_sample_and_finished_on_all_rows(monkeypatch):
    problem, exact = ridge(3000)
    monkeypatch.setattr(plan, "BUDGET", 5e7)
    monkeypatch.setattr(plan, "CHEAP", 0)
    front = smoo.pareto(problem, key=KEY, points=30)
    assert " rows, then BFGS steps on all rows" in " ".join(repr(front).split())
    np.testing.assert_allclose(front.values, front.evaluate(problem).values, rtol=1e-4)
    assert score(front.values, exact) > 0.98


@pytest.mark.slow
def test_noise_is_drawn_afresh():
    def noisy(x, batch):
        return wells(x[None] + batch, None)

    problem = smoo.Problem(noisy, jnp.zeros(2), sampler=lambda key: jax.random.normal(key, (16, 2)))
    front = smoo.pareto(problem, key=KEY, points=20, effort=0.5)
    assert score(np.asarray(jax.vmap(wells)(front.params, None)), PARABOLA) > 0.97
    np.testing.assert_allclose(front.values, front.evaluate(problem).values, rtol=1e-4)


@pytest.mark.slow
def test_many_parameters_of_any_dtype_keep_it_and_other_leaves_are_carried():
    def objectives(params, _):
        parts = [params["w"], params["half"].astype(np.float32), params["z"].imag]
        return sum(wells(part, None) for part in parts) / 3

    init = {
        "w": jnp.zeros(120),
        "half": jnp.zeros(1, jnp.bfloat16),
        "z": jnp.zeros(1, np.complex64),
        "count": jnp.int32(7),
        "key": jax.random.key(3),
    }
    front = smoo.pareto(smoo.Problem(objectives, init), key=KEY, points=20, effort=0.3)
    assert "L-BFGS" in repr(front)
    assert score(front.values, PARABOLA) > 0.98
    assert {k: v.dtype for k, v in front.params.items()} == {k: v.dtype for k, v in init.items()}
    assert (front.params["count"] == 7).all()
    assert front[3].params["key"] == init["key"]


def powers(x, exponents):
    return jnp.stack([exponents[0, 0] * x + exponents[0, 1] * jnp.abs(x), x**2])


def test_objectives_that_agree_give_their_common_minimum_without_a_warning():
    front = smoo.pareto(smoo.Problem(powers, 3.0, np.float32([[0, 1]])), key=KEY)
    np.testing.assert_allclose(front.params, 0, atol=1e-6)


def test_an_objective_without_a_minimum_is_named():
    problem = smoo.Problem(powers, 3.0, np.float32([[1, 0]]), names=["profit", "risk"])
    with pytest.warns(smoo.ConvergenceWarning, match="profit improves without limit"):
        smoo.pareto(problem, key=KEY)


def chain(x, _):
    return wells(x[0], None) + 1e4 * (jnp.diff(x) ** 2).sum()


CHAIN = smoo.Problem(chain, np.linspace(3, 30, 500))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_search_that_still_improves_says_so(seed):
    """A chain of 500 links, along which each step passes news on by one link."""
    with pytest.warns(smoo.ConvergenceWarning, match="had not settled"):
        front = smoo.pareto(CHAIN, key=jax.random.key(seed), effort=0.1)
    assert score(front.values, PARABOLA) < 0.9
    assert not front.converged.all()


@pytest.mark.slow
def test_bounds_on_complex_parameters_leave_the_imaginary_part_free():
    def objectives(params, _):
        return wells(params["x"], None) + jnp.abs(params["z"] - 0.5j) ** 2

    init = {"x": jnp.zeros(1), "z": jnp.zeros((), np.complex64)}
    bounds = {"x": -2, "z": -np.inf}, {"x": 2, "z": np.inf}
    with jax.numpy_dtype_promotion("standard"):
        front = smoo.pareto(smoo.Problem(objectives, init, bounds=bounds), key=KEY, points=5)
    np.testing.assert_allclose(front.params["z"], 0.5j, atol=0.02)


def test_the_summary_shows_no_frequencies_as_none_were_given():
    assert "frequencies" not in repr(front_of_wells()) + front_of_wells()._repr_html_()


@pytest.mark.slow
def test_steps_on_minibatches_evaluate_means_batch_by_batch():
    seen, centres = set(), np.random.default_rng(0).normal(size=(64, 2)).astype(np.float32) / 10

    def objectives(x, batch, key):
        seen.add(len(batch))
        return wells(x[None] + batch, None)

    problem = smoo.Problem(objectives, jnp.zeros(2), centres, 8, needs_key=True, means=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(plan, "NOISY_STEPS", 1e12)
        front = smoo.pareto(problem, key=KEY, points=10, effort=0.5)
    assert seen == {8}
    exact = [wells(x[None] + centres, None) for x in front.params]
    np.testing.assert_allclose(front.values, np.array(exact), rtol=1e-4)


def test_a_callback_sees_each_round_and_changes_nothing():
    seen = []
    front = smoo.pareto(WELLS, key=KEY, points=20, callback=seen.append)
    np.testing.assert_array_equal(front.params, front_of_wells().params)
    np.testing.assert_array_equal(seen[-1].params, front.params)
    assert "still searching after 1 rounds" in repr(seen[0])
    np.testing.assert_allclose(seen[0].values, seen[0].evaluate(WELLS).values, atol=1e-6)


def test_a_callback_ends_the_search_without_a_warning():
    seen = []
    front = smoo.pareto(
        WELLS, key=KEY, callback=lambda so_far: seen.append(so_far) or len(seen) > 1
    )
    assert "stopped by its callback after 2 rounds" in repr(front)
    assert front.converged is None
    np.testing.assert_array_equal(front.params, seen[1].params)


@pytest.mark.slow
def test_a_long_round_shows_its_progress_and_ends_as_a_short_one(monkeypatch):
    told, first = [], smoo.pareto(WELLS, key=KEY, callback=lambda _: True)
    monkeypatch.setattr(rounds, "LONG_ROUND", 0)
    monkeypatch.setattr(rounds, "STRETCH", 1)
    monkeypatch.setattr(search, "progress_bar", lambda *_: contextlib.nullcontext(told.append))
    stretched = smoo.pareto(WELLS, key=KEY, callback=lambda _: True)
    assert np.count_nonzero(told) == plan.QUASI_NEWTON_STEPS
    assert sum(told) == pytest.approx(1)
    assert smoo.metrics.igd(stretched, first) < 0.01


@pytest.mark.parametrize("form", ["solution", "parameters"])
def test_one_point_serves_as_the_start(form):
    start = front_of_wells()[3] if form == "solution" else np.full(2, 0.5)
    front = smoo.pareto(WELLS, key=KEY, start=start)
    assert score(front.values, PARABOLA) > 0.995


@pytest.mark.slow
@pytest.mark.parametrize("far", [1e8, 1e12, 1e30])
def test_bounds_that_stand_for_none_set_neither_a_scale_nor_a_tolerance(far):
    front = smoo.pareto(smoo.Problem(wells, jnp.zeros(2), bounds=(-far, far)), key=KEY)
    assert score(front.values, PARABOLA) > 0.995
    pinned = smoo.Problem(wells, jnp.zeros(2), bounds=(-far, far), equalities=lambda x, _: x - 2)
    assert not front.evaluate(pinned).feasible.any()


@pytest.mark.slow
def test_an_entry_behind_stop_gradient_keeps_its_value():
    def objectives(x, _):
        return wells(x[0], None) + (jax.lax.stop_gradient(x[1]) - 3) ** 2

    front = smoo.pareto(smoo.Problem(objectives, jnp.array([0.0, 1.0])), key=KEY)
    assert (front.params[:, 1] == 1).all()
    assert score(front.values, PARABOLA + 4) > 0.995


@pytest.mark.slow
def test_a_while_loop_is_differentiated_in_forward_mode():
    def root(a):
        return jax.lax.while_loop(lambda y: jnp.abs(y * y - a) > 1e-5, lambda y: (y + a / y) / 2, a)

    problem = smoo.Problem(
        lambda x, _: jnp.stack([x[0], 1 / root(x[0])]), jnp.full(2, 2.0), bounds=(1, 9),
        equalities=lambda x, _: root(x[0]) - x[1],
    )  # fmt: skip
    front = smoo.pareto(problem, key=KEY)
    assert score(front.values, np.stack([1 + 8 * WAY, (1 + 8 * WAY) ** -0.5], axis=1)) > 0.995
    assert front.evaluate(problem).feasible.all()


@pytest.mark.slow
def test_an_end_beyond_many_kinks_is_reached():
    """The signal with the least variation is a constant, and the nearest such one is the mean."""
    signal = np.float32(np.arange(200) // 25 % 2 * 100 + np.random.default_rng(0).normal(0, 9, 200))

    def objectives(x, _):
        return jnp.stack([((x - signal) ** 2).mean(), jnp.abs(jnp.diff(x)).mean()])

    front = smoo.pareto(smoo.Problem(objectives, signal), key=KEY, points=10, effort=0.25)
    assert front.values[-1, 1] < 0.02 * front.values[0, 1]
    assert front.values[-1, 0] == pytest.approx(signal.var(), rel=0.25)


@pytest.mark.slow
def test_every_corner_of_ten_objectives_is_found():
    problem = smoo.problems.dtlz2(19, 10)
    for key in (KEY, jax.random.key(1), jax.random.key(2)):
        front = smoo.pareto(problem, key=key)
        assert (front.values.max(axis=0) > 0.99).all()
        assert np.linalg.norm(front.values, axis=1).max() < 1.1
