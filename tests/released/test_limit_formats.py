"""What training to limits stores. Never rewrite a sample: add one for each new version."""

import shutil

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jax_smoo as smoo
from jax_smoo._sweeping.checkpoint import Checkpoint
from tests.cases import ROOT, assert_close

FOLDER = ROOT / "tests" / "formats"
START = jnp.array([0.3, -0.2])
TX = smoo.constrain(optax.sgd(0.05), [None, 4.0], steps=600)


def losses(x, _=None):
    """Under a limit of r ** 2, the best point is r * (0.6, 0.8), and the multiplier 5 / r - 1."""
    return jnp.stack([((x - jnp.array([3.0, 4])) ** 2).sum(), (x**2).sum()])


def trained(steps, params, state):
    def step(carry, _):
        params, state = carry
        values, pull = jax.vjp(losses, params)
        updates, state = TX.update(pull(smoo.active_weights(state))[0], state, values=values)
        return (params + updates, state), None

    return jax.lax.scan(step, (params, state), length=steps)[0]


def test_constrain_state_1():
    """The parameters and the state after 500 steps, as Flax writes them. They stay at the best."""
    content = (FOLDER / "constrain-1.msgpack").read_bytes()
    saved = flax.serialization.from_bytes((START, TX.init(START)), content)
    params, state = trained(10, *saved)
    assert_close(params, np.array([1.2, 1.6]), 2e-3)
    assert_close(smoo.active_weights(state), np.array([1, 1.5]), 0.01)


def swept(**options):
    problem = smoo.Problem(losses, START, names=["far", "size"])
    run = {"limits": {"size": [1, 4]}, "key": jax.random.key(1), "iterations": 600}
    return smoo.sweep(problem, smoo.weighted_sum(0.05), **run, **options)


def test_front_5_with_limits():
    front = smoo.Front.load(FOLDER / "front-5-limits.npz")
    assert front.limits["size"].tolist() == [1, 4]
    assert front.feasible.all()
    assert_close(front.values, np.array([[16, 1], [9, 4]]), 5e-3)
    assert_close(front.frequencies, np.array([[1, 4], [1, 1.5]]), 0.01)


@pytest.mark.slow
def test_checkpoint_1_with_limits(tmp_path, monkeypatch):
    """It was interrupted ten iterations before its end, which are too few to begin anew."""
    saves = []
    monkeypatch.setattr(Checkpoint, "save", lambda _, lanes, done, *state: saves.append(done))
    folder = shutil.copytree(FOLDER / "checkpoint-1-limits", tmp_path / "checkpoint")
    resumed = swept(checkpoint=folder, checkpoint_every=590)
    assert saves == [600]
    assert_close(resumed.params, np.array([[0.6, 0.8], [1.2, 1.6]]), 2e-3)
