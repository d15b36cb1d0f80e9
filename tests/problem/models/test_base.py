"""`train=`: part of a model is trained, and its base is held once and never stored."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jax_smoo as smoo
from jax_smoo._sweeping.checkpoint import Checkpoint
from tests.cases import KEY, assert_close, assert_same_bits
from tests.problem.models import networks
from tests.problem.models.adapted import (
    OPTIMIZER,
    STEPS,
    WEIGHTS,
    A,
    B,
    Equinox,
    Linen,
    Nnx,
    W,
    X,
    Y,
    by_hand,
    errors,
    is_adapter,
    losses,
    outputs_of,
    plain,
    problem_of,
    swept,
)

pytestmark = pytest.mark.usefixtures("lenient")
OTHER = W + np.eye(*W.shape, dtype=np.float32) * 1e-6
MODELS = {
    "NNX, a class": lambda: (Nnx(), nnx.LoRAParam),
    "NNX, a filter": lambda: (Nnx(), nnx.Not(nnx.PathContains("w"))),
    "NNX, a function": lambda: (Nnx(), is_adapter),
    "NNX, made from a key": lambda: (lambda _: Nnx(), nnx.LoRAParam),
    "Linen": lambda: (Linen().init(KEY, X), is_adapter),
    "Equinox": lambda: (Equinox(*map(jnp.asarray, (W, A, B))), Equinox(False, True, True)),
    "booleans": lambda: (plain(), {"lora_a": True, "lora_b": True}),
}


def assert_as_by_hand(front, w=W):
    for lane, weights in zip(front, WEIGHTS, strict=True):
        expected = by_hand(weights, w)
        assert_close(outputs_of(lane.params, X), expected)
        assert_close(lane.values, errors(expected, Y))


@pytest.mark.parametrize("name", MODELS)
def test_only_the_adapter_is_trained_held_in_lanes_and_saved(name, tmp_path):
    model, train = MODELS[name]()
    problem = problem_of(model, train)
    front = swept(problem, check=False)
    assert_as_by_hand(front)
    assert sum(x.size for x in jax.tree.leaves(front.params)) == 2 * (A.size + B.size)
    first, second = (max(jax.tree.leaves(lane.params), key=np.size) for lane in front)
    assert first is second
    assert_same_bits(first, W)

    like = front[1].params
    front.save(tmp_path / "front.npz")
    front[0].save(tmp_path / "lane.npz")
    assert all(file.stat().st_size < W.nbytes / 4 for file in tmp_path.iterdir())
    assert_as_by_hand(smoo.Front.load(tmp_path / "front.npz", like=like))
    lane = smoo.Solution.load(tmp_path / "lane.npz", like=like)
    assert_close(problem.evaluate(lane.params), front.values[0])


@pytest.mark.filterwarnings("ignore:adaptive_smoo's pilot runs")
@pytest.mark.parametrize(
    "solver",
    [smoo.block_smoo, smoo.function_alternate, smoo.adaptive_smoo, smoo.multi_gradient],
)
def test_every_solver_ends_where_it_does_with_the_base_closed_over(solver):
    def closed(adapter, batch):
        return losses(adapter | {"w": W}, batch)

    settings = {"frequencies": [(1, 3)], "key": KEY, "iterations": 3, "check": False}
    expected = smoo.sweep(
        smoo.Problem(closed, {"lora_a": A, "lora_b": B}, (X, Y), 8), solver(0.5), **settings
    )
    found = smoo.sweep(problem_of(plain(), batch_size=8), solver(0.5), **settings)
    assert_close(found[0].params, expected[0].params | {"w": W})


def test_solve_and_single_steps_give_whole_models():
    problem, solver = problem_of(Nnx()), smoo.weighted_sum(OPTIMIZER)
    solution = smoo.solve(problem, solver, weights=WEIGHTS[0], key=KEY, iterations=STEPS)
    state = smoo.init(problem, solver, weights=WEIGHTS[0], key=KEY)
    for _ in range(STEPS):
        state = smoo.step(problem, solver, state)
    assert_close([solution.params(X), state.params(X)], [by_hand(WEIGHTS[0])] * 2)


def test_pareto_moves_only_what_is_trained():
    def wells(p, _):
        return jnp.stack([((p["x"] + p["w"]) ** 2).sum(), ((p["x"] - p["w"]) ** 2).sum()])

    problem = smoo.Problem(wells, {"x": np.zeros(2), "w": np.array([0.6, 0.8])}, train={"x": True})
    front = smoo.pareto(problem, key=KEY, points=10)
    assert_close(np.sqrt(front.values).sum(axis=1), np.full(10, 2), 1e-2)
    assert front.params["w"] is None
    assert_same_bits(front[3].params["w"], np.float32([0.6, 0.8]))


def test_another_base_is_an_argument_of_the_same_code(compilations):
    swept(problem_of(plain()), check=False)
    with compilations() as compiled:
        front = swept(problem_of(plain(-W)), check=False)
    assert not compiled
    assert_as_by_hand(front, -W)


def test_a_base_keeps_its_dtype():
    w = jnp.asarray(W, jnp.bfloat16)
    front = swept(problem_of(Nnx(w)))
    assert_as_by_hand(front, w)
    assert front[0].params.w.dtype == jnp.bfloat16
    assert front.params.lora_a.dtype == jnp.float32


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_a_base_stays_sharded_over_two_devices(kind):
    mesh = jax.make_mesh((2,), ("model",), (kind,))
    sharding = NamedSharding(mesh, PartitionSpec(None, "model"))
    problem = problem_of(plain(jax.device_put(W, sharding)))
    front = swept(problem)
    assert_as_by_hand(front)
    assert front[0].params["w"].sharding == sharding
    assert_close(front.evaluate((X, Y)).values, front.values)
    with jax.set_mesh(mesh):
        assert_close(front.evaluate((X, Y)).values, front.values)
    solver = smoo.weighted_sum(OPTIMIZER)
    alone = smoo.solve(problem, solver, weights=WEIGHTS[0], key=KEY, iterations=STEPS)
    assert_close(alone.values, front.values[0])
    assert alone.params["w"].sharding == sharding
    with pytest.raises(ValueError, match="leave devices out"):
        swept(problem, devices=jax.devices()[2:])


def test_lanes_are_sharded_beside_one_base():
    assert_as_by_hand(swept(problem_of(plain()), devices=jax.devices()[:2]))


def test_statistics_move_in_a_base_that_is_not_trained():
    data, head = (networks.X, networks.Y), nnx.PathContains("head")
    problem = smoo.Problem(networks.nnx_losses, networks.Nnx(), data, train=head)
    found, start = swept(problem, iterations=1)[0].params, networks.Nnx()
    assert_close(found.norm.mean[...], 0.2 * start.trunk(networks.X).mean(axis=0))
    assert_same_bits(found.trunk.kernel[...], start.trunk.kernel[...])
    assert (found.head.kernel[...] != start.head.kernel[...]).all()


def test_a_tied_variable_of_the_base_stays_tied():
    model = Nnx()
    model.again = model.w
    found = swept(problem_of(model), check=False)[0].params
    assert found.again is found.w


def test_another_base_is_refused(tmp_path):
    front, other = swept(problem_of(plain()), check=False), problem_of(plain(OTHER))
    front.save(file := tmp_path / "front.npz")
    for refused in (
        lambda: smoo.Front.load(file, like=plain(OTHER)),
        lambda: smoo.Front.load(file).evaluate(other),
        lambda: swept(other, start=front),
        lambda: swept(other, start=front[0]),
        lambda: swept(other, start=smoo.Front.load(file)),
        lambda: smoo.refine(other, smoo.weighted_sum(0.1), front, 1, key=KEY, iterations=1),
        lambda: smoo.Front.concatenate([front, swept(other, check=False)]),
    ):
        with pytest.raises(ValueError, match=r"another base.*\['w'\]"):
            refused()


def test_a_file_without_its_base_still_has_values_and_adapters(tmp_path):
    problem = problem_of(plain())
    (front := swept(problem, check=False)).save(file := tmp_path / "front.npz")
    loaded = smoo.Front.load(file)
    assert_same_bits((loaded.values, loaded.params), (front.values, front.params))
    assert_as_by_hand(loaded.evaluate(problem))
    with pytest.raises(ValueError, match="like=model"):
        loaded[0]
    with pytest.raises(ValueError, match="If init is a function"):
        smoo.Front.load(file, like=plain)


@pytest.mark.slow
def test_a_checkpoint_is_small_and_resumes_only_on_its_own_base(tmp_path, monkeypatch):
    run, save = functools.partial(swept, checkpoint=tmp_path, checkpoint_every=3), Checkpoint.save

    def interrupted(*arguments):
        save(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "save", interrupted)
        with pytest.raises(KeyboardInterrupt):
            run(problem_of(Nnx()))
    assert 0 < sum(x.stat().st_size for x in tmp_path.rglob("*") if x.is_file()) < W.nbytes
    with pytest.raises(ValueError, match="base"):
        run(problem_of(Nnx(OTHER)))
    assert_as_by_hand(run(problem_of(Nnx())))


@pytest.mark.parametrize(
    ("model", "train", "error", "words"),
    [
        (Nnx, nnx.BatchStat, ValueError, "selects none"),
        (plain, lambda path, leaf: False, ValueError, "selects none"),
        (plain, False, ValueError, "selects none"),
        (plain, {"lora": True}, ValueError, "train marks 'lora'.*lora_a"),
        (plain, {"lora_a": A > 0}, TypeError, "one boolean for a whole array"),
    ],
)
def test_a_bad_choice_is_refused(model, train, error, words):
    with pytest.raises(error, match=words):
        problem_of(model(), train)


def test_training_a_whole_model_with_adapters_warns_unless_it_is_meant():
    with pytest.warns(RuntimeWarning, match=r"train=nnx\.LoRAParam"):
        swept(problem_of(Nnx(), None), check=False)
    assert (swept(problem_of(Nnx(), True), check=False)[0].params.w[...] != W).any()


def test_frozen_takes_an_nnx_filter():
    solver = smoo.weighted_sum(OPTIMIZER, frozen=nnx.Not(nnx.LoRAParam))
    problem = problem_of(Nnx(), None)
    assert_as_by_hand(smoo.sweep(problem, solver, weights=WEIGHTS, key=KEY, iterations=STEPS))


@pytest.mark.slow
def test_distilgpt2_learns_each_text_as_a_plain_loop_does():
    from experiments import pretrained
    from notebooks import gpt2

    model, tokenizer = gpt2.load("distilbert/distilgpt2")
    start = np.array([tokenizer.encode("The Statue of Liberty stands in New").ids])
    assert tokenizer.decode([int(model(start)[0, -1].argmax())]) == " York"

    texts = [gpt2.sequences(tokenizer, text, 16)[-2:] for text in gpt2.code_and_prose()]
    weights, before = np.float32([[0.9, 0.1], [0.1, 0.9]]), np.array(model.wte.weight[...])
    problem = smoo.Problem(
        pretrained.both_losses, model, np.stack(texts, axis=1), train=nnx.LoRAParam
    )
    solver = smoo.weighted_sum(optax.adam(optax.cosine_decay_schedule(pretrained.STEP_SIZE, 2)))
    front = smoo.sweep(problem, solver, weights=weights, key=KEY, iterations=2)
    assert_close(front.values, pretrained.by_hand(model, texts, weights, 2, False), 1e-2)
    assert front.values.argmin(axis=0).tolist() == [0, 1]
    assert_same_bits(front[0].params.wte.weight[...], before)
