"""Pareto sets of whole models: batch statistics, random streams and a shared base."""

import equinox as eqx
import flax.linen as nn
import jax
import numpy as np
import optax
import pytest
from flax import nnx

import jax_smoo as smoo
from tests.cases import KEY, assert_close, assert_same_bits, decay
from tests.problem.models import adapted
from tests.problem.models.networks import Equinox, Nnx, X, Y

pytestmark = pytest.mark.usefixtures("lenient")
SETTINGS = {"key": KEY, "iterations": 300, "check": False}
ADAM = optax.adam(decay(0.05, 300))
WEIGHTS = [[1, 0], [0.83, 0.17], [0.4, 0.6], [1e-3, 1]]


def conflicting(outputs, y):
    return ((outputs[:, :1] - y) ** 2).mean(axis=0)


def nnx_losses(model, batch):
    return conflicting(model(batch[0]), batch[1])


def assert_statistics_of(features, mean, variance):
    assert np.abs((mean - features.mean(axis=0)) / features.std(axis=0)).max() < 0.01
    assert_close(variance / features.var(axis=0), np.ones(4), 0.02)


@pytest.mark.parametrize("options", [{}, {"devices": jax.devices()[:2]}])
def test_nnx_statistics_are_those_of_the_weights_asked_for_and_are_saved(options, tmp_path):
    problem = smoo.Problem(nnx_losses, Nnx(rate=0.1), (X, Y))
    learned = smoo.pareto_set(problem, ADAM, **SETTINGS, **options)
    learned.save(tmp_path / "set")
    loaded = smoo.ParetoSet.load(tmp_path / "set", like=Nnx(rate=0.1))
    for weights in WEIGHTS:
        model = learned.at(weights).params
        assert_statistics_of(model.trunk(X), model.norm.mean[...], model.norm.var[...])
        assert_same_bits(loaded.at(weights).params(X), model(X))
        assert_same_bits(model.offsets, Nnx().offsets)


def test_a_long_momentum_and_a_second_layer_need_no_long_run():
    class Slow(nn.Module):
        @nn.compact
        def __call__(self, x, training):
            for _ in range(2):
                self.sow("seen", "features", x := nn.Dense(4)(x))
                x = nn.tanh(nn.BatchNorm(not training, momentum=0.999)(x))
            return nn.Dense(1)(x)

    def losses(variables, batch, training):
        outputs, state = Slow().apply(variables, batch[0], training, mutable=["batch_stats"])
        return conflicting(outputs, batch[1]), state

    init = {name: x for name, x in Slow().init(KEY, X, False).items() if name != "seen"}
    problem = smoo.Problem(losses, init, (X, Y), mutable="batch_stats")
    for lane in smoo.pareto_set(problem, ADAM, **SETTINGS).front(WEIGHTS):
        seen = Slow().apply(lane.params, X, True, mutable=True)[1]["seen"]["features"]
        for features, found in zip(seen, lane.params["batch_stats"].values(), strict=True):
            assert_statistics_of(features, found["mean"], found["var"])


def test_equinox_gives_the_same_outputs_on_its_running_statistics():
    def outputs(both, x):
        return jax.vmap(both["model"], (0, None), (0, None), axis_name="rows")(x, both["state"])

    def losses(both, batch):
        found, state = outputs(both, batch[0])
        return conflicting(found, batch[1]), {"state": state}

    init = dict(zip(("model", "state"), eqx.nn.make_with_state(Equinox)(KEY), strict=True))
    learned = smoo.pareto_set(smoo.Problem(losses, init, (X, Y), mutable="state"), ADAM, **SETTINGS)
    for weights in WEIGHTS:
        both = learned.at(weights).params
        on_batch = both | {"model": eqx.nn.inference_mode(both["model"], False)}
        assert_close(outputs(both, X)[0][:, 0], outputs(on_batch, X)[0][:, 0], 0.05)


def test_only_adapters_are_learned_and_saved(tmp_path):
    problem = adapted.problem_of(adapted.Nnx(), nnx.LoRAParam)
    learned = smoo.pareto_set(problem, ADAM, **SETTINGS)
    lanes = smoo.sweep(problem, smoo.weighted_sum(ADAM), weights=adapted.WEIGHTS, **SETTINGS)
    sums = [
        (x.values * adapted.WEIGHTS).sum(axis=1) for x in (learned.front(adapted.WEIGHTS), lanes)
    ]
    assert_close(*sums, 0.01)
    learned.save(file := tmp_path / "set")
    assert file.stat().st_size < 3 * (adapted.A.nbytes + adapted.B.nbytes) + 2000
    for like in (adapted.Nnx(), problem):
        model = smoo.ParetoSet.load(file, like).at([1, 2]).params
        assert_same_bits(model.w[...], adapted.W)
        assert_same_bits(model(adapted.X), learned.at([1, 2]).params(adapted.X))
    with pytest.raises(ValueError, match="another base"):
        smoo.ParetoSet.load(file, adapted.Nnx(2 * adapted.W))
    with pytest.raises(ValueError, match="like="):
        smoo.ParetoSet.load(file).at([1, 2])
