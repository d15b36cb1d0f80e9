"""Pareto-set learning, against closed forms and a plain Optax loop."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jax_smoo as smoo
from jax_smoo._algorithm.bezier import SHARING
from jax_smoo._diagnostics import convergence
from jax_smoo._sweeping.checkpoint import Checkpoint
from tests.cases import (
    KEY,
    X,
    Y,
    assert_close,
    assert_same_bits,
    decay,
    left,
    parabolas,
    regression,
    right,
)

STEPS = 3000
ADAM = optax.adam(decay(0.05, STEPS))
WITH_ADAM = pytest.mark.usefixtures("lenient")
SHORT = {"key": KEY, "iterations": 6, "check": False}


class Quadratics:
    def __init__(self, curvatures, centres=None):
        self.curvatures = np.array(curvatures, np.float32)
        drawn = np.random.default_rng(0).normal(size=self.curvatures.shape[:2])
        self.centres = np.array(centres or drawn, np.float32)
        self.problem = smoo.Problem(self.losses, jnp.zeros(self.centres.shape[1]))

    def losses(self, x, _):
        away = x[None] - self.centres
        return jnp.einsum("ki,kij,kj->k", away, self.curvatures, away)

    def minimisers(self, weights):
        pulls = weights @ np.einsum("kij,kj->ki", self.curvatures, self.centres)
        return np.linalg.solve(np.tensordot(weights, self.curvatures, 1), pulls[..., None])[..., 0]

    def error(self, front):
        """The largest distance from a minimiser, as a share of the extent of all of them."""
        weights = front.frequencies / (1 if front.scale is None else front.scale)
        exact = self.minimisers(weights)
        return np.linalg.norm(front.params - exact, axis=1).max() / np.linalg.norm(
            np.ptp(exact, axis=0)
        )

    def learned(self, optimizer=ADAM, **options):
        return smoo.pareto_set(
            self.problem, optimizer, **{"key": KEY, "iterations": STEPS, **options}
        )


CROSSED = Quadratics([np.diag([1, 9]), [[7, 1], [1, 1]]], [[1, 1], [-1, -1]])
THREE = Quadratics([a * np.eye(3) for a in (1, 3, 10)])
FAR_APART = Quadratics([np.eye(3), 1e4 * np.eye(3)])
crossed = functools.cache(CROSSED.learned)


def unseen(count):
    rows = np.random.default_rng(1).dirichlet(np.ones(count), 30)
    return np.vstack([rows, np.eye(count), smoo.log_grid(count, 25)])


@pytest.mark.parametrize("case", [CROSSED, THREE, Quadratics([np.eye(2), 50 * np.eye(2)])])
@WITH_ADAM
def test_it_lands_on_the_minimisers_of_quadratics_and_is_silent(case):
    assert case.error(case.learned().front(unseen(len(case.centres)))) < 0.01


def test_a_plain_step_size_serves():
    assert CROSSED.error(CROSSED.learned(decay(0.05, STEPS)).front()) < 0.01


@pytest.mark.parametrize(("rows", "pooled"), [(4, 0), (2, SHARING)])
def test_a_step_moves_the_model_at_its_weights_as_a_plain_step_would(rows, pooled):
    """Of degree 1, the ends move in proportion to the drawn weights, plus what is pooled."""
    problem = smoo.Problem([right, right], 0.0, np.zeros(4), rows)
    learned = smoo.pareto_set(problem, 0.1, degree=1, **SHORT | {"iterations": 1})
    ends = np.asarray(learned.front(np.eye(2)).params)
    drawn = ends / ends.sum() * (1 + pooled) - pooled / 2
    assert_close(learned.at(drawn).params, 0.1 * 2)


@WITH_ADAM
def test_too_low_a_degree_warns_and_a_short_sweep_finishes_the_lanes():
    with pytest.warns(smoo.ConvergenceWarning, match=r"At the weights .*degree=3"):
        rough = CROSSED.learned(degree=1).front()
    front = smoo.sweep(CROSSED.problem, smoo.weighted_sum(0.1), start=rough, key=KEY, iterations=60)
    assert CROSSED.error(front) < 0.001 < 0.1 < CROSSED.error(rough)


@WITH_ADAM
def test_too_short_a_run_warns():
    with pytest.warns(smoo.ConvergenceWarning, match="too short a run"):
        CROSSED.learned(iterations=10)


@WITH_ADAM
def test_scales_far_apart_are_named_and_scale_mends_them():
    with pytest.warns(smoo.ConvergenceWarning, match="scale='auto'"):
        FAR_APART.learned()
    for scale in ("auto", {"f1": 1e4, "f0": 1}):
        front = FAR_APART.learned(scale=scale).front()
        assert FAR_APART.error(front) < 0.01
        assert_close(front.scale[1] / front.scale[0], 1e4, 0.01)


@WITH_ADAM
def test_at_is_a_lane_of_the_front_whatever_the_sum():
    one, front = crossed().at({"f1": 7, "f0": 3}), crossed().front([[0.3, 0.7]])
    assert_close((one.params, one.values), (front.params[0], CROSSED.losses(one.params, None)))
    assert (len(crossed().front()), bool(one.ok)) == (66, True)


@WITH_ADAM
def test_maximize_and_bounds():
    def score(x, _):
        return -right(x, _)

    problem = smoo.Problem([left, score], 0.0, maximize=[False, True], bounds=(-0.3, np.inf))
    front = smoo.pareto_set(problem, ADAM, key=KEY, iterations=STEPS, degree=4, check=False).front()
    exact = np.maximum(front.frequencies @ [-1, 1], -0.3)
    assert front.params.min() >= np.float32(-0.3)
    assert front.feasible.all()
    assert np.abs(front.params - exact).max() < 0.1
    assert_close(front.values[:, 1], score(front.params, None))


def test_an_optimiser_sees_each_control_point_as_the_model():
    """The mask goes by names and ranks, which a stack of control points would spoil."""
    vectors = functools.partial(jax.tree.map, lambda x: x.ndim == 1)
    init = {"v": jnp.ones(2), "m": jnp.ones((2, 2))}
    problem = smoo.Problem([lambda p, _: 0 * p["v"].sum()] * 2, init)
    shrink = optax.chain(optax.add_decayed_weights(1, vectors), optax.sgd(0.5))
    found = smoo.pareto_set(problem, shrink, **SHORT).at([1, 2]).params
    assert_close(found, {"v": np.full(2, 0.5**6), "m": np.ones((2, 2))})


def test_all_control_points_share_one_start():
    problem = smoo.Problem([left, right], lambda key: jax.random.normal(key))
    start = smoo.solve(problem, smoo.weighted_sum(0.1), (1, 1), key=KEY, iterations=0).params
    assert_close(smoo.pareto_set(problem, 0.0, **SHORT).front(np.eye(2)).params, np.full(2, start))


def test_every_form_of_objectives_gives_one_set():
    forms = "indexed", "list", "vector", "built-in"
    first, *others = (smoo.pareto_set(regression(x), 0.1, **SHORT).at([1, 2, 3]) for x in forms)
    for found in others:
        assert_close(found.params, first.params)


def test_a_stream_gives_the_set_of_a_sampler_with_its_batches():
    streamed = regression("list", None, data=None, stream=lambda: iter([(X, Y)]))
    sampled = regression(
        "list", None, data=None, sampler=lambda key: (X + 0 * jax.random.normal(key), Y)
    )
    found = [
        smoo.pareto_set(problem, 0.1, key=KEY, check=False, **length).front()
        for problem, length in ((streamed, {"epochs": 5}), (sampled, {"iterations": 5}))
    ]
    assert_close(*((x.params, x.values) for x in found))


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.complex64])
def test_dtypes_are_kept(dtype):
    target = 1 + 1j if dtype == jnp.complex64 else 1
    objectives = [lambda x, _, c=c: (jnp.abs(x - c * target) ** 2).astype(float) for c in (-1, 1)]
    problem = smoo.Problem(objectives, jnp.zeros((), dtype))
    schedule = decay(0.1, 500)
    found = smoo.pareto_set(problem, schedule, key=KEY, iterations=500).at([1, 3]).params
    assert found.dtype == dtype
    assert abs(complex(found) - target / 2) < 0.02


@pytest.mark.parametrize("count", [2, 4])
@WITH_ADAM
def test_devices_share_the_draws_and_change_nothing(count):
    alone, shared = (
        smoo.pareto_set(regression(), optax.adam(0.1), draws=4, devices=devices, **SHORT).front()
        for devices in (None, jax.devices()[:count])
    )
    assert_close(shared.params, alone.params, 1e-3)


def test_a_new_key_step_size_or_length_compiles_nothing(compilations):
    smoo.pareto_set(regression(), 0.1, **SHORT).front()
    with compilations() as events:
        smoo.pareto_set(regression(), 0.05, key=KEY, iterations=9, check=False).front()
    assert not events


@pytest.mark.slow
@WITH_ADAM
def test_a_checkpoint_resumes_to_the_same_bits(tmp_path, monkeypatch):
    run = functools.partial(smoo.pareto_set, regression(), optax.adam(0.1), scale="auto", **SHORT)
    saving, save, steps = {"checkpoint": tmp_path, "checkpoint_every": 2}, Checkpoint.save, []

    def interrupted(self, numbers, done, *state):
        save(self, numbers, done, *state)
        steps.append(done)
        if done == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "save", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run(**saving)
    assert_same_bits(run(**saving).front().params, run().front().params)
    assert steps == [2, 4, 6]
    with pytest.raises(ValueError, match="degree"):
        run(degree=3, **saving)


def test_where_values_are_costly_the_check_looks_at_the_middle_alone(monkeypatch):
    monkeypatch.setattr(convergence, "MOST_SECONDS", 0)
    with pytest.warns(smoo.ConvergenceWarning, match=r"At the weights \[0\.\d+, 0\.\d+\]"):
        smoo.pareto_set(parabolas(5.0), 1.5, key=KEY, iterations=3)
    assert [len(convergence.weights_to_check(parabolas()._checked, n)) for n in (3, 100)] == [1, 7]


def test_progress_is_shown(capsys):
    smoo.pareto_set(parabolas(), 0.1, progress=True, **SHORT)
    assert "Pareto set" in capsys.readouterr().err


def test_a_set_that_diverges_says_so():
    with pytest.warns(RuntimeWarning, match="non-finite"):
        learned = smoo.pareto_set(parabolas(), 50.0, key=KEY, iterations=200)
    assert not learned.front().ok.any()


@WITH_ADAM
def test_a_saved_set_gives_the_same_models(tmp_path):
    crossed().save(file := tmp_path / "set")
    front, bare = crossed().front(), smoo.ParetoSet.load(file)
    for found in (
        smoo.ParetoSet.load(file, CROSSED.problem).front(),
        bare.front().evaluate(CROSSED.problem),
    ):
        assert_same_bits(
            (found.params, found.values, found.ok), (front.params, front.values, front.ok)
        )
    assert bare.at([1, 1]).ok
    assert np.isnan(bare.at([1, 1]).values).all()
    assert "evaluate(problem)" in repr(bare.front())
    with pytest.raises(ValueError, match=r"call smoo\.ParetoSet\.load"):
        smoo.Front.load(file)
    with pytest.raises(ValueError, match="the problem that it was trained on"):
        smoo.ParetoSet.load(file, smoo.Problem(CROSSED.losses, jnp.zeros(2), names=["a", "b"]))


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (smoo.Problem([left, right], 0.0, constraints=left), {}, "smoo.pareto"),
        (smoo.Problem([left], 0.0), {}, "call smoo.solve"),
        (parabolas(), {"degree": 0}, "degree"),
        (parabolas(), {"degree": 900}, "901 control points"),
        (parabolas(), {"draws": 3, "devices": jax.devices()[:2]}, "multiple of 2"),
        (parabolas(), {"optimizer": smoo.weighted_sum(0.1)}, "the optimiser itself"),
        (parabolas(), {"optimizer": optax.lbfgs()}, "line search"),
        (parabolas(), {"iterations": None}, "iterations and epochs"),
    ],
)
def test_bad_arguments_are_refused(problem, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        smoo.pareto_set(problem, **{"optimizer": 0.1, **SHORT, **options})


@WITH_ADAM
def test_bad_weights_are_refused():
    for call, weights, message in (
        (crossed().at, [[1, 1]], "call front"),
        (crossed().front, [1, 1], "call at"),
        (crossed().at, [1, -1], "negative"),
    ):
        with pytest.raises(ValueError, match=message):
            call(weights)


def test_double_precision():
    with jax.enable_x64():
        learned = smoo.pareto_set(parabolas(), decay(0.1, 500), key=KEY, iterations=500)
        found = learned.at([1, 3]).params
    assert found.dtype == np.float64
    assert_close(found, 0.5, 0.005)
