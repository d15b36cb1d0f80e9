"""What the rules store. Never rewrite a sample: add one for each new version."""

import shutil

import flax.serialization
import jax
import jax.numpy as jnp
import optax
import pytest

import jax_smoo as smoo
from jax_smoo._sweeping.checkpoint import Checkpoint
from tests.cases import ROOT, assert_close

FOLDER = ROOT / "tests" / "formats"
START = jnp.array([0.1, 0.2, 3.0])


def losses(x, _=None):
    ends = jnp.array([[9.0, 0, 0], [-5, 8, 0], [-4, -9, 0]])
    return ((x[None] - ends) ** 2).sum(axis=1) * jnp.array([1.0, 3, 9])


def optimizer(rule):
    return optax.chain(smoo.combine(rule, key=jax.random.key(3)), optax.sgd(0.002))


def trained(rule, steps, params, state):
    def step(carry, _):
        updates, state = optimizer(rule).update(jax.jacrev(losses)(carry[0]), carry[1])
        return (carry[0] + updates, state), None

    return jax.lax.scan(step, (params, state), length=steps)[0]


@pytest.mark.parametrize("rule", ["balance", "pcgrad"])
def test_combine_state_1(rule):
    """The parameters and the state after 7 steps, as Flax writes them."""
    first = START, optimizer(rule).init(START)
    content = (FOLDER / f"combine-1-{rule}.msgpack").read_bytes()
    saved = flax.serialization.from_bytes(first, content)
    assert_close(trained(rule, 7, *saved), trained(rule, 14, *first), 1e-4)


def swept(rule, **options):
    problem, solver = smoo.Problem(losses, START), smoo.multi_gradient(0.002, **rule)
    grid = [[1, 1, 1], [1, 0, 2]]
    return smoo.sweep(problem, solver, grid, key=jax.random.key(1), iterations=6, **options)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "rule"), [("mgda", {}), ("balance", {"rule": "balance"})])
def test_checkpoint_1_of_multi_gradient(name, rule, tmp_path, monkeypatch):
    """Both were interrupted after three iterations. That of MGDA is from before it had a name."""
    saves = []
    monkeypatch.setattr(Checkpoint, "save", lambda _, lanes, done, *state: saves.append(done))
    folder = shutil.copytree(FOLDER / f"checkpoint-1-{name}", tmp_path / "checkpoint")
    resumed = swept(rule, checkpoint=folder, checkpoint_every=1)
    assert saves == [4, 5, 6]
    assert_close(resumed.params, swept(rule).params, 1e-4)
    with pytest.raises(ValueError, match=r"rule \(was .*, is 'upgrad'\)"):
        swept({"rule": "upgrad"}, checkpoint=folder)
