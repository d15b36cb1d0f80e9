"""Whole models, their state, and their modes."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

import jax_smoo as smoo
from jax_smoo._sweeping.checkpoint import Checkpoint
from tests.cases import KEY, assert_close
from tests.problem.models.networks import (
    OPTIMIZER,
    STEPS,
    Equinox,
    Linen,
    Nnx,
    X,
    Y,
    by_hand,
    equinox_losses,
    equinox_start,
    errors,
    linen_losses,
    nnx_loss,
    nnx_losses,
)

pytestmark = pytest.mark.usefixtures("lenient")
SOLVER, ROWS = smoo.weighted_sum(OPTIMIZER), [(1, 3), (3, 1)]
LISTED = [functools.partial(nnx_loss, k=k) for k in range(2)]


def swept(problem, solver=SOLVER, **options):
    return smoo.sweep(problem, solver, ROWS, **{"key": KEY, "iterations": STEPS} | options)


def floats(model):
    return jax.tree.leaves(eqx.filter(model, eqx.is_inexact_array))


@functools.cache
def nnx_by_hand():
    graph, params, state = nnx.split(Nnx(), nnx.Param, ...)

    def losses(params, state):
        model = nnx.merge(graph, params, state, copy=True)
        return nnx_losses(model, (X, Y)), nnx.split(model, nnx.Param, ...)[2]

    return nnx.merge(graph, *by_hand(params, state, losses))


@pytest.mark.slow
@pytest.mark.parametrize("form", [nnx_losses, LISTED, smoo.indexed(nnx_loss, 2)])
def test_an_nnx_module_is_trained_as_by_hand(form):
    model = Nnx()
    lane = swept(smoo.Problem(form, model, (X, Y)), check=False)[0]
    assert_close(floats(lane.params), floats(nnx_by_hand()))
    assert_close(nnx_losses(lane.params, (X, Y)), lane.values)
    assert lane.params.norm.use_running_average
    assert not model.norm.use_running_average
    assert not model.norm.mean[...].any()


def test_linen_is_trained_as_by_hand():
    start = Linen().init(KEY, X, False)
    problem = smoo.Problem(linen_losses, start, (X, Y), mutable="batch_stats")
    found = smoo.solve(problem, SOLVER, ROWS[0], key=KEY, iterations=STEPS)
    params, state = by_hand(
        start["params"],
        {"batch_stats": start["batch_stats"]},
        lambda params, state: linen_losses({"params": params, **state}, (X, Y), True),
    )
    assert_close(found.params, {"params": params, **state})
    assert_close(found.values, errors(Linen().apply(found.params, X, False), Y))


@pytest.mark.slow
def test_equinox_is_trained_as_by_hand_and_comes_back_from_a_file(tmp_path):
    start = equinox_start()
    problem = smoo.Problem(equinox_losses, start, (X, Y), mutable="state")
    front = swept(problem, check=False)
    params, settings = eqx.partition(start["model"], eqx.is_inexact_array)

    def losses(params, state):
        values, new = equinox_losses(
            {"model": eqx.combine(params, settings), "state": state}, (X, Y)
        )
        return values, new["state"]

    assert_close(floats(front[0].params), floats(by_hand(params, start["state"], losses)))
    assert_close(equinox_losses(front[0].params, (X, Y))[0], front.values[0])

    front[1].save(tmp_path / "lane.npz")
    front.save(tmp_path / "front.npz")
    lane = smoo.Solution.load(tmp_path / "lane.npz", like=start).params
    assert lane["model"].norm.inference
    assert_close(problem.evaluate(lane), front.values[1])
    joined = smoo.Front.concatenate([front[1:], smoo.Front.load(tmp_path / "front.npz", start)])
    assert_close(joined.evaluate(problem).values, front.values[[1, 0, 1]])


@pytest.mark.slow
def test_dropout_is_fresh_in_each_step_off_in_the_values_and_goes_on(tmp_path, monkeypatch):
    problem = smoo.Problem(nnx_losses, functools.partial(Nnx, rate=0.5), (X, Y), bounds=(-9, 9))
    run = functools.partial(swept, problem, smoo.weighted_sum(0.05))
    whole = run(iterations=6)
    assert whole.converged is not None
    assert whole.params.dropout.rngs.count[...].tolist() == [6, 6]
    assert_close(nnx_losses(whole[1].params, (X, Y)), whole.values[1])
    assert_close(run(iterations=3, start=run(iterations=3), check=False).values, whole.values)

    save = Checkpoint.save

    def save_and_stop(*arguments):
        save(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(Checkpoint, "save", save_and_stop)
        run(iterations=6, checkpoint=tmp_path, checkpoint_every=3)
    assert_close(run(iterations=6, checkpoint=tmp_path, checkpoint_every=3).values, whole.values)


def counted(variables, batch, k):
    """Objective k adds its batch to entry k of one state, and 1 to another."""
    seen = variables["seen"]
    new = {"own": seen["own"].at[k].add(batch[0]), "all": seen["all"] + 1}
    return (variables["a"] + variables["b"] - 1) ** 2, {"seen": new}


COUNTING = {"a": 0.0, "b": 0.0, "seen": {"own": np.zeros(2), "all": 0}}


@pytest.mark.parametrize("has_sets", [False, True])
@pytest.mark.parametrize(
    ("solver", "own", "steps"),
    [
        (smoo.weighted_sum(0.1), [[2, 2], [2, 0]], 2),
        (smoo.block_smoo(0.1, jacobi=True), [[4, 8], [12, 0]], 12),
    ],
)
def test_state_follows_the_objectives_that_count(solver, own, steps, has_sets):
    data = smoo.per_objective([np.ones(1), np.ones(2)]) if has_sets else np.ones(1)
    problem = smoo.Problem(smoo.indexed(counted, 2), COUNTING, data, mutable="seen")
    front = smoo.sweep(problem, solver, [(1, 2), (3, 0)], key=KEY, iterations=2, check=False)
    assert_close(front.params["seen"], {"own": np.array(own), "all": np.array([steps] * 2)})


def test_state_is_averaged_with_the_parameters_and_hidden_from_a_projection():
    problem = smoo.Problem(smoo.indexed(counted, 1), COUNTING, np.ones(1), mutable="seen")
    solver = smoo.weighted_sum(
        1.0, output="average", projection=optax.projections.projection_l2_sphere
    )
    state = smoo.init(problem, solver, (1,), key=KEY)
    for _ in range(3):
        state = smoo.step(problem, solver, state)
    assert_close(state.params["a"] ** 2 + state.params["b"] ** 2, 1.0)
    assert_close(state.output["seen"]["own"], np.array([1, 0]))


def test_a_flag_that_was_left_open_trains():
    modes = []

    def noted(model, _):
        modes.append(model.deterministic)
        return model(X[None]).sum()

    attention = nnx.MultiHeadAttention(1, 3, dropout_rate=0.1, decode=False, rngs=nnx.Rngs(0))
    smoo.Problem([noted], attention)
    assert set(modes) == {False, True}


class Tied(nnx.Module):
    def __init__(self):
        self.first = self.second = nnx.Param(jnp.ones(()))


def test_tied_weights_stay_tied():
    problem = smoo.Problem([lambda m, _: m.first[...] + 2 * m.second[...]], Tied())
    front = smoo.sweep(problem, smoo.weighted_sum(1.0), [[1]], key=KEY, iterations=1, check=False)
    model = front[0].params
    assert model.first is model.second
    assert model.first[...] == -2


def test_a_plain_objective_is_told_the_mode_only_if_it_must_be():
    def told(x, _, training):
        return (x - training) ** 2

    def own(x, _, training=True):
        return (x - training) ** 2

    found = smoo.solve(
        smoo.Problem([told, own], 0.0), smoo.weighted_sum(0.5), (1, 1), key=KEY, iterations=1
    )
    assert_close((found.params, found.values), (1.0, np.array([1, 0])))


def test_statistics_that_would_stay_at_their_start_are_reported():
    graph, params, rest = nnx.split(Nnx(), nnx.Param, ...)
    with pytest.warns(RuntimeWarning, match="will stay at their start"):
        smoo.Problem(
            lambda p, b: nnx_losses(nnx.merge(graph, p, rest, copy=True), b), params, (X, Y)
        )
    variables = Linen().init(KEY, X, False)
    with pytest.warns(RuntimeWarning, match="will stay at their start"):
        smoo.Problem(lambda v, b: linen_losses(v, b, True)[0], variables, (X, Y))
    with pytest.warns(RuntimeWarning, match="will stay at their start"):
        smoo.Problem(lambda both, b: equinox_losses(both, b)[0], equinox_start(), (X, Y))
    with pytest.warns(RuntimeWarning, match="in evaluation too"):
        smoo.Problem(
            lambda v, b: linen_losses(v, b, True), variables, (X, Y), mutable="batch_stats"
        )
    model = Nnx()
    model.eval()
    with pytest.warns(RuntimeWarning, match=r"model\.train\(\)"):
        smoo.Problem(nnx_losses, model, (X, Y))
    smoo.Problem(lambda v, b: linen_losses(v, b, False)[0], variables, (X, Y))


def test_a_failed_lane_of_a_model_is_traced():
    problem = smoo.Problem(nnx_losses, Nnx(), (X, Y))
    with pytest.warns(RuntimeWarning, match="ran away"):
        smoo.solve(problem, smoo.weighted_sum(1e3), (1, 1), key=KEY, iterations=40)


@pytest.mark.parametrize(
    ("objective", "init", "mutable", "message"),
    [
        (counted, COUNTING, "sen", "init has only"),
        (counted, Equinox(KEY), "seen", "must be a dictionary"),
        (counted, COUNTING, COUNTING["seen"], "names the entries"),
        (lambda *args: counted(*args)[0], COUNTING, "seen", "its value and the new state"),
        (lambda v, *_: (v["a"], {"seen": {"all": 1}}), COUNTING, "seen", "keep its layout"),
        (lambda v, *_: (v["a"], {"b": 1.0}), COUNTING, "seen", "mutable names only"),
    ],
)
def test_state_that_does_not_fit_is_refused(objective, init, mutable, message):
    with pytest.raises((TypeError, ValueError), match=message):
        smoo.Problem(smoo.indexed(objective, 2), init, np.ones(1), mutable=mutable)


@pytest.mark.slow
def test_pareto_carries_state_and_reports_in_evaluation_mode():
    problem = smoo.Problem(nnx_losses, Nnx(rate=0.1), (X, Y), 16)
    front = smoo.pareto(problem, key=KEY, points=4, effort=0.1)
    model = front[0].params
    assert_close(nnx_losses(model, (X, Y)), front.values[0], 1e-4)
    assert_close(model.offsets, np.arange(4.0))
    assert_close(model.norm.mean[...], model.trunk(X).mean(axis=0), 0.3)
    assert (front.values.min(axis=0) < 0.1 * Y.var(axis=0)).all()
