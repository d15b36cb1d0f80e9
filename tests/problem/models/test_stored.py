"""Samples with state, weights, stopping and settings by lane. Never rewrite one."""

import shutil

import numpy as np
import pytest

import jax_smoo as smoo
from jax_smoo._sweeping.checkpoint import Checkpoint
from tests.cases import KEY, ROOT, assert_close, parabolas
from tests.problem.models import stored

FOLDER = ROOT / "tests" / "formats"
pytestmark = pytest.mark.usefixtures("lenient")


def test_front_2():
    front = smoo.Front.load(FOLDER / "front-2.npz")
    assert front.to_frame().to_dict("list") == {
        "m_cost": [1, 1e-6], "m_gain": [0.5, 3], "cost": [0.5, 0.25], "gain": [2, 4],
        "ok": [True, True], "nondominated": [True, False], "converged": [True, False],
        "violation": [0, 0.125], "feasible": [True, False], "iterations": [40, 7],
        "seed": [0, 5], "step_size": [0.1, 0.01],
    }  # fmt: skip
    assert (front.params.tolist(), front.scale.tolist()) == ([1.5, -2], [1, 10])
    assert (front.maximize, front.history.iterations.tolist()) == ((False, True), [0, 40])
    assert "a note" in repr(front)
    assert front._constraints == ("weight",)
    continued = smoo.sweep(
        parabolas(), smoo.block_smoo(0.1), start=front[:1], key=KEY, iterations=0
    )
    np.testing.assert_array_equal(continued.frequencies, [[1, 0.5]])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "run"),
    [
        ("checkpoint-1-batch-norm", stored.with_batch_norm),
        ("checkpoint-1-stream", stored.streamed_and_stopped),
        ("checkpoint-1-base", stored.on_a_base),
    ],
)
def test_checkpoints_resume(name, run, tmp_path, monkeypatch):
    """Each was interrupted halfway; the first by the release that trained the statistics too."""
    folder, saves, save = shutil.copytree(FOLDER / name, tmp_path / name), [], Checkpoint.save

    def noted(checkpoint, lanes, done, *state):
        saves.append(done)
        save(checkpoint, lanes, done, *state)

    monkeypatch.setattr(Checkpoint, "save", noted)
    unbroken = run(check=False)
    for _ in range(2):
        resumed = run(checkpoint=folder, checkpoint_every=3, check=False)
        assert_close(
            (resumed.params, resumed.iterations), (unbroken.params, unbroken.iterations), 1e-4
        )
    assert saves == [6]


def test_front_3():
    like = {"base": np.arange(3, dtype=np.float32), "shift": np.zeros(3, np.float32)}
    front = smoo.Front.load(FOLDER / "front-3.npz", like=like)
    assert front.values.tolist() == [[0, 12], [12, 0]]
    assert front.params["base"] is None
    assert {name: x.tolist() for name, x in front[1].params.items()} == {
        "base": [0, 1, 2], "shift": [1, 0, -1],
    }  # fmt: skip
    with pytest.raises(ValueError, match="another base"):
        smoo.Front.load(FOLDER / "front-3.npz", like=like | {"base": np.ones(3, np.float32)})
