"""Choosing from a Pareto set, and choosing the set itself on validation data."""

import functools

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jax_smoo as smoo
from jax_smoo._sweeping.checkpoint import Checkpoint
from tests.cases import KEY, assert_close, parabolas

pytestmark = pytest.mark.usefixtures("lenient")
ADAM = optax.adam(optax.cosine_decay_schedule(0.05, 1500))
RUN = {"key": KEY, "iterations": 1500, "check": False}
CENTRES = np.eye(3, dtype=np.float32)


@functools.cache
def on_a_line():
    return smoo.pareto_set(parabolas(), ADAM, **RUN)


@pytest.mark.parametrize("limit", [0.3, 1.234, 3.0])
def test_the_best_model_lies_at_its_limit(limit):
    best = on_a_line().pick("left", limits={"right": limit})
    assert best.values[1] <= limit
    assert best.params == pytest.approx(1 - limit**0.5, abs=2e-4)
    assert_close(on_a_line().at(best.frequencies).params, best.params, 1e-5)


def test_a_slack_limit_gives_an_end():
    assert on_a_line().pick("left", limits={"right": 9}).params == pytest.approx(-1, abs=0.01)


def test_two_limits_in_very_different_units():
    units = np.array([1e-3, 1, 1e3], np.float32)
    problem = smoo.Problem(lambda x, _: units * ((x - CENTRES) ** 2).sum(axis=1), jnp.zeros(3))
    learned = smoo.pareto_set(problem, ADAM, scale=units, **RUN)
    target = np.array([0.2, 0.5, 0.3])
    values = units * ((target - CENTRES) ** 2).sum(axis=1)
    best = learned.pick(0, limits={1: values[1], 2: values[2]})
    assert (best.values[1:] <= values[1:]).all()
    assert_close(best.params, target, 0.005)


def test_hard_metrics_on_other_rows_and_a_loaded_set(tmp_path):
    rows = np.linspace(-1, 1, 1001)
    metrics = smoo.Problem(
        lambda x, rows: [jnp.mean(rows < x), x**2, x],
        0.0,
        rows,
        names=["recall", "square", "x"],
        maximize={"recall": True},
    )
    on_a_line().save(tmp_path / "set")
    loaded = smoo.ParetoSet.load(tmp_path / "set")
    best = loaded.pick("x", limits={"recall": 0.777}, on=metrics)
    assert best.params == pytest.approx(rows[777], abs=2e-4)
    with pytest.raises(ValueError, match="pass a Problem"):
        loaded.pick("left", limits={"right": 1})


def test_limits_that_no_model_meets():
    with pytest.raises(
        ValueError, match=r"left <= 0.5 and right <= 0.5; the nearest has the weights"
    ):
        on_a_line().pick("left", limits={"left": 0.5, "right": 0.5})
    with pytest.raises(ValueError, match="Did you mean 'left'"):
        on_a_line().pick("lft", limits={})


def distances(x, rows):
    return jnp.stack([((x - rows - 1) ** 2).mean(), ((x - rows + 1) ** 2).mean()])


# Training carries every model from 0 to 10 ± 1, past where the validation rows would have it.
DRIFTING = smoo.Problem(distances, 0.0, np.full(8, 10.0))
VALIDATION = np.array([2.0, 8, 2, 8])
drift = functools.partial(smoo.pareto_set, DRIFTING, optax.adam(0.02), **RUN)


def test_best_on_keeps_the_set_that_was_best_on_validation_data(tmp_path):
    learned = drift(best_on=VALIDATION, history=100, history_data=VALIDATION)
    assert drift().at([1, 1]).params == pytest.approx(10, abs=0.3)
    assert learned.at([1, 1]).params == pytest.approx(5, abs=0.5)
    assert 150 < learned.iterations < 500
    best = learned.pick(0, limits={1: 13.0}, on=VALIDATION)
    assert_close(best.values, DRIFTING.evaluate(best.params, VALIDATION))

    learned.save(tmp_path / "set")
    loaded = smoo.ParetoSet.load(tmp_path / "set", like=DRIFTING)
    history = loaded.front().history
    assert loaded.iterations == learned.iterations
    assert history.iterations.tolist() == list(range(0, 1501, 100))
    assert_close(history.values[:, 0], np.tile([45.0, 25], (66, 1)))
    assert_close(history.values[:, -1], drift().front().evaluate(VALIDATION).values, 1e-4)


@pytest.mark.slow
def test_the_best_set_and_the_history_survive_a_checkpoint(tmp_path, monkeypatch):
    options = {"best_on": VALIDATION, "history": 500}
    saving = {"checkpoint": tmp_path / "run", "checkpoint_every": 1500}
    drift(callback=lambda so_far: len(so_far.history.iterations) == 3, **options, **saving)
    monkeypatch.setattr(Checkpoint, "save", lambda *_: None)
    seen = []
    resumed = drift(callback=seen.append, **options, **saving)
    whole = drift(**options)
    assert len(seen) == 1
    assert resumed.iterations == whole.iterations
    np.testing.assert_array_equal(resumed.front().params, whole.front().params)
    np.testing.assert_array_equal(resumed.history.values, whole.history.values)
