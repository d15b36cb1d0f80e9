"""Files that released versions wrote. Never rewrite one: add a file for each new version."""

import functools
import json
import shutil
from pathlib import Path

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jax_smoo as smoo
from jax_smoo._sweeping.checkpoint import Checkpoint
from tests.cases import assert_close, assert_same_bits, output_of, parabolas, python

FOLDER = Path(__file__).parent.parent / "formats"
ROWS = np.arange(20, dtype=np.float32).reshape(10, 2) % 7
START = {"a": jnp.zeros(2), "b": jnp.zeros(())}
pytestmark = pytest.mark.usefixtures("lenient")


def loss(params, batch, k):
    return jnp.mean((params["a"].sum() * params["b"] + params["b"] - batch[:, k]) ** 2)


def test_front_1():
    front = smoo.Front.load(FOLDER / "front-1.npz")
    weights = np.array([[1.5, -2], [3, 4]], jnp.bfloat16)
    assert_same_bits(front.params, {"layers": [(weights, None)], "n": np.array([1, 2], np.int32)})
    assert (front.names, front.maximize) == (("größe", "score"), (False, True))
    np.testing.assert_array_equal(front.values, [[0.5, 2], [np.nan, 1]])
    assert (front.ok.tolist(), front.frequencies.tolist()) == ([True, False], [[1, 3], [4, 0]])
    assert (front.scale.tolist(), front.history.iterations.tolist()) == ([1, 10], [0, 5])
    assert front.history.values.tolist() == np.arange(8).reshape(2, 2, 2).tolist()


def test_front_4_from_a_set_without_its_problem():
    """d219ccc told by the note that such lanes are sound."""
    front = smoo.Front.load(FOLDER / "front-4-no-values.npz").evaluate(parabolas())
    assert front.ok.all()
    assert_close(front.values, np.array([[0, 4], [1, 1]]), 0.02)


def test_front_5():
    front = smoo.Front.load(FOLDER / "front-5.npz")
    assert front.frequencies.tolist() == [[1, 0.5], [0.25, 3]]
    assert front.scale.tolist() == [[1, 10], [4, 1]]
    np.testing.assert_array_equal(front.by_lane["step_size"], [0.1, np.nan])
    assert front.ok.tolist() == [True, False]
    evaluated = front.evaluate(parabolas())
    assert evaluated.values.tolist() == [[6.25, 0.25], [1, 9]]
    assert evaluated.ok.all()


def test_front_5_of_pareto():
    front = smoo.Front.load(FOLDER / "front-5-pareto.npz")
    assert front.values.tolist() == [[0, 4], [4, 0]]
    words = "pareto took Adam steps, then BFGS steps, and had not settled after 12 rounds."
    assert repr(front).endswith(words)


def checkpointed(**options):
    problem = smoo.Problem(smoo.indexed(loss, 2), START, ROWS, 4)
    solver = smoo.block_smoo(optax.adam(0.1), output="average")
    grid = smoo.simplex_grid(2, 3)
    return smoo.sweep(
        problem, solver, grid, key=jax.random.key(1), iterations=6, history=2, **options
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["checkpoint-1", "checkpoint-1-gradients"])
def test_checkpoint_1(name, tmp_path, monkeypatch):
    """It was interrupted after three of its six iterations."""
    saves = []
    monkeypatch.setattr(Checkpoint, "save", lambda _, lanes, done, *state: saves.append(done))
    folder = shutil.copytree(FOLDER / name, tmp_path / "checkpoint")
    resumed, unbroken = checkpointed(checkpoint=folder, checkpoint_every=1), checkpointed()
    assert saves == [4, 5, 6]
    assert_close((resumed.params, resumed.history), (unbroken.params, unbroken.history), 1e-4)


TX = smoo.alternate(optax.adam(0.1), (2, 3), blocks={"a": smoo.split(), "b": "b"})


def trained(steps, params=START, state=None):
    def step(carry, _):
        params, state = carry
        grads = jax.grad(loss)(params, jnp.asarray(ROWS), smoo.active_objective(state))
        updates, state = TX.update(grads, state)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (params, state or TX.init(params)), length=steps)[0]


def test_alternate_state_1():
    """The parameters and the state after 17 steps, as Flax writes them."""
    content = (FOLDER / "alternate-1.msgpack").read_bytes()
    saved = flax.serialization.from_bytes((START, TX.init(START)), content)
    assert_close(trained(23, *saved), trained(40), 1e-4)


@pytest.mark.slow
def test_model_1(tmp_path):
    """Only the user's own code reads this file, so the command has to keep writing it so."""
    (tmp_path / "t.csv").write_text("x,kind,a,b\n0,u,1,0\n2,v,3,0\n0,v,3,4\n2,u,1,4\n")
    args = ["front", "t.csv", "--targets", "a", "b", "--test-fraction", "0"]
    output_of(python("-m", "jax_smoo", *args, cwd=tmp_path, XDG_CACHE_HOME=str(tmp_path)))
    written = json.loads((tmp_path / "front" / "model.json").read_text())
    assert written == json.loads((FOLDER / "model-1.json").read_text())


def steered(**options):
    problem = smoo.Problem(smoo.indexed(loss, 2), START, ROWS, 4, bounds=(-3, 3))
    grid = smoo.simplex_grid(2, 3)
    return smoo.sweep(
        problem, smoo.adaptive_smoo(), grid, key=jax.random.key(1), iterations=6, **options
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:adaptive_smoo's pilot runs")
def test_checkpoint_1_with_a_method_that_has_state(tmp_path, monkeypatch):
    saves = []
    monkeypatch.setattr(Checkpoint, "save", lambda _, lanes, done, *state: saves.append(done))
    folder = shutil.copytree(FOLDER / "checkpoint-1-adaptive", tmp_path / "checkpoint")
    resumed = steered(checkpoint=folder, checkpoint_every=1)
    assert saves == [4, 5, 6]
    assert_close(resumed.params, steered().params, 1e-4)


def halved(**options):
    problem = smoo.Problem(smoo.indexed(loss, 2), optax.tree.cast(START, jnp.bfloat16), ROWS, 4)
    solver = smoo.weighted_sum(optax.adam(0.1), projection=optax.projections.projection_l2_ball)
    grid = smoo.simplex_grid(2, 3)
    return smoo.sweep(problem, solver, grid, key=jax.random.key(1), iterations=6, **options)


@pytest.mark.slow
def test_checkpoint_1_without_the_optional_fields(tmp_path, monkeypatch):
    """Its Adam state is in bfloat16, and it has no rounding remainder and no reaction."""
    # In bfloat16 the fingerprint's probes depend on how XLA fuses them.
    monkeypatch.setattr("jax_smoo._sweeping.fingerprint.PROBE_TOLERANCE", 0.02)
    saves = []
    monkeypatch.setattr(Checkpoint, "save", lambda _, lanes, done, *state: saves.append(done))
    folder = shutil.copytree(FOLDER / "checkpoint-1-bfloat16", tmp_path / "checkpoint")
    resumed = halved(checkpoint=folder, checkpoint_every=1)
    assert saves == [4, 5, 6]
    # Where the release that wrote it ends. Adam's last steps now take the projection into account.
    assert_close(resumed.params["b"], np.array([0.590, 0.594, 0.598, 0.598]), 0.03)
    assert resumed.params["b"].dtype == jnp.bfloat16


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["checkpoint-1-pilots", "checkpoint-1-adaptive-pilots", "checkpoint-1-platform"]
)
@pytest.mark.filterwarnings("ignore:adaptive_smoo's pilot runs")
def test_checkpoint_1_with_pilot_runs(name, tmp_path, monkeypatch):
    run = steered if "adaptive" in name else functools.partial(checkpointed, scale="auto")
    saves = []
    monkeypatch.setattr(Checkpoint, "save", lambda _, lanes, done, *state: saves.append(done))
    monkeypatch.setattr(Checkpoint, "save_pilots", lambda *_: saves.append("pilots run again"))
    folder = shutil.copytree(FOLDER / name, tmp_path / "checkpoint")
    resumed, unbroken = run(checkpoint=folder, checkpoint_every=1), run()
    assert saves == [4, 5, 6]
    assert_close((resumed.params, resumed.scale), (unbroken.params, unbroken.scale), 1e-4)


def seeded(**options):
    return checkpointed(by_lane={"seed": [0, 7, 0, 7]}, best_on=ROWS[:3], **options)


@pytest.mark.slow
def test_checkpoint_1_with_seeds_by_lane_and_a_best_point(tmp_path, monkeypatch):
    """Seed 0 had ended, and seed 7 was interrupted after three iterations."""
    saves = []
    monkeypatch.setattr(Checkpoint, "save", lambda _, lanes, done, *state: saves.append(done))
    folder = shutil.copytree(FOLDER / "checkpoint-1-seeds", tmp_path / "checkpoint")
    resumed, unbroken = seeded(checkpoint=folder, checkpoint_every=1), seeded()
    assert saves == [4, 5, 6]
    assert_close(*((f.params, f.history, f.iterations) for f in (resumed, unbroken)), 1e-4)


def test_pareto_set_1():
    """Three control points, of which the middle one has a coefficient of 3."""
    learned = smoo.ParetoSet.load(FOLDER / "pareto-set-1.npz")
    assert (learned.names, learned.maximize) == (("größe", "score"), (False, True))
    assert (learned.degree, learned.scale.tolist()) == (2, [1, 10])
    found = learned.front([[0, 1], [1, 1], [1, 0]]).params
    assert_close(
        found["w"], np.array([[0, 8], [(0 + 6 * 1 + 10) / 8, (8 + 6 * 4 + 0) / 8], [10, 0]])
    )
    assert_close(found["variance"], np.array([1, 2, 5]))
    assert found["count"].tolist() == [7] * 3


def learned(**options):
    problem = smoo.Problem(smoo.indexed(loss, 2), START, ROWS, 4)
    settings = {"key": jax.random.key(1), "iterations": 6, "check": False}
    return smoo.pareto_set(problem, optax.adam(0.1), **settings, **options)


@pytest.mark.slow
def test_checkpoint_1_of_a_pareto_set(tmp_path, monkeypatch):
    saves = []
    monkeypatch.setattr(Checkpoint, "save", lambda _, lanes, done, *state: saves.append(done))
    folder = shutil.copytree(FOLDER / "checkpoint-1-pareto-set", tmp_path / "checkpoint")
    resumed = learned(checkpoint=folder, checkpoint_every=1)
    assert saves == [4, 5, 6]
    assert_close(resumed.front().params, learned().front().params, 1e-4)
