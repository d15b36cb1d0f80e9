"""Annotations, and parameters as columns."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from flax import nnx
from sklearn.metrics import mean_absolute_error

import jax_smoo as smoo
from tests.cases import KEY, ROOT, front_of, parabolas

# Lane 4 is dominated by lane 2, and lane 5 has failed.
PLAIN = front_of([[0, 9], [2, 5], [5, 1], [9, 0], [6, 2], [0, 0]], ok=np.arange(6) < 5)
STRESS = [10, 40, 50, 60, 20, np.nan]
FRONT = PLAIN.annotate(lambda params: {"stress": STRESS[int(params["w"])], "odd": params["w"] % 2})


def assert_annotated(result, **expected):
    assert list(result.annotations) == list(expected)
    np.testing.assert_equal(dict(result.annotations), expected)


def test_any_python_code_annotates_the_lanes_that_did_not_fail():
    front = PLAIN.annotate(lambda p: {"error": mean_absolute_error([1, 3], [p["w"]] * 2)})
    assert_annotated(front, error=[2, 1, 1, 1, 2, np.nan])
    assert PLAIN.annotations is None
    assert front.to_frame()["error"].tolist()[:5] == [2, 1, 1, 1, 2]


def test_annotating_again_adds_or_replaces():
    front = FRONT[:2].annotate(lambda _: {"odd": True, "new": jnp.bfloat16(0.5)})
    assert_annotated(front, stress=[10, 40], odd=[1, 1], new=[0.5, 0.5])


def test_annotations_follow_slicing_joining_and_saving(tmp_path):
    assert_annotated(FRONT[[3, 0]], stress=[60, 10], odd=[1, 0])
    other = PLAIN[:1].annotate(lambda _: {"cost": 7})
    smoo.Front.concatenate([FRONT[1:2], other]).save(tmp_path / "front")
    loaded = smoo.Front.load(tmp_path / "front")
    assert_annotated(loaded, stress=[40, np.nan], odd=[1, np.nan], cost=[np.nan, 7])
    FRONT[3].save(tmp_path / "lane")
    assert_annotated(smoo.Solution.load(tmp_path / "lane"), stress=60, odd=1)


def test_front_4():
    front = smoo.Front.load(ROOT / "tests" / "formats" / "front-4.npz")
    assert front.values.tolist() == [[0, 9], [2, 5]]
    assert_annotated(front, stress=[10, np.nan], größe=[0.5, 1.5])


def test_evaluate_keeps_annotations_and_refine_says_that_new_lanes_have_none():
    problem, solver, run = parabolas(), smoo.weighted_sum(0.1), {"key": KEY, "iterations": 100}
    front = smoo.sweep(problem, solver, [[1, 0], [0, 1]], **run).annotate(lambda _: {"a": 1})
    assert_annotated(front.evaluate(problem), a=[1, 1])
    refined = smoo.refine(problem, solver, front, 1, **run)
    assert_annotated(refined, a=[1, 1, np.nan])
    with pytest.warns(RuntimeWarning, match="1 lane.* no value of 'a'.* annotate again"):
        assert refined.pick(limits={"a": 2}) in (0, 1)
    with pytest.raises(TypeError, match=r"front\.annotate"):
        front.evaluate(lambda params: {"a": float(params)})
    with pytest.raises(ValueError, match="cannot share its name"):
        front.evaluate(smoo.Problem(problem.objectives, 0.0, names=["a", "b"]))


def test_the_function_gets_the_whole_model():
    file = ROOT / "tests" / "formats" / "front-3.npz"
    like = {"base": np.arange(3, dtype=np.float32), "shift": np.zeros(3, np.float32)}
    front = smoo.Front.load(file, like=like).annotate(lambda p: {"total": p["base"].sum()})
    assert_annotated(front, total=[3, 3])
    assert list(smoo.Front.load(file).to_frame(params=True).filter(regex="base|shift")) == [
        f"shift[{i}]" for i in range(3)
    ]
    with pytest.raises(ValueError, match="like=model"):
        smoo.Front.load(file).annotate(lambda _: {})


@pytest.mark.parametrize(
    ("function", "error", "message"),
    [
        ({"a": 1}, TypeError, "must be a function"),
        (lambda p: {"a": 1 / (int(p["w"]) - 3)}, ZeroDivisionError, "on lane 3"),
        (lambda p: 1.5, TypeError, "dictionary .* lane 0 it returns 1.5"),
        (lambda p: {"a" if p["w"] < 2 else "b": 1}, ValueError, r"\['b'\] for lane 2, and \['a'\]"),
        *[(lambda p, x=x: {"a": x}, TypeError, "lane 0, 'a' is") for x in ("1", None, [1], 1j)],
        *[(lambda p, n=n: {n: 1}, ValueError, f"as '{n}' would") for n in ("f0", "m_f1", "ok")],
    ],
)
def test_wrong_functions(function, error, message):
    with pytest.raises(error, match=message):
        PLAIN.annotate(function)


@pytest.mark.parametrize(
    ("limits", "lane"),
    [
        ({"stress": 60}, 3),
        ({"stress": 50}, 2),
        ({"stress": 45}, 4),  # the lane that dominates it is ruled out
        ({"stress": (30, 45)}, 1),
        ({"stress": (None, 45), "f0": 5}, 1),
        ({"odd": (1, None), 0: 5}, 1),
        (pd.Series({"stress": 45, "f0": 5}), 1),
    ],
)
def test_annotations_as_limits(limits, lane):
    assert FRONT.pick("f1", limits=limits) == lane


@pytest.mark.parametrize(
    ("limits", "error", "message"),
    [
        ({"stress": 5}, ValueError, "have from 10 to 60"),
        ({"stress": "low"}, TypeError, "limit on stress must be a number"),
        ({"stres": 50}, ValueError, "Did you mean 'stress'"),
    ],
)
def test_wrong_limits(limits, error, message):
    with pytest.raises(error, match=message):
        FRONT.pick(limits=limits)


def parameter_columns(params):
    front = dataclasses.replace(PLAIN[:2], params=params)
    return front.to_frame(params=True).iloc[1, front.to_frame().shape[1] :].to_dict()


@pytest.mark.parametrize(
    ("params", "expected"),
    [
        (np.array([1, 2]), {"params": 2}),
        (np.array([[1, 2], [3, 4]], jnp.bfloat16), {"params[0]": 3, "params[1]": 4}),
        ({"depth": np.array([1, 2]), "key": jax.random.split(KEY)}, {"depth": 2}),
        ({"a": [{"w": np.arange(4).reshape(2, 2, 1)}]}, {"a[0].w[0, 0]": 2, "a[0].w[1, 0]": 3}),
        ({"f0": np.array([1, 2]), "x": np.array([3, 4])}, {"params.f0": 2, "params.x": 4}),
    ],
)
def test_parameters_are_named_by_their_paths(params, expected):
    assert parameter_columns(params) == expected


def test_the_columns_of_a_model():
    model = jax.tree.map(lambda x: np.full((2, *x.shape), 3.0), nnx.Linear(1, 1, rngs=nnx.Rngs(0)))
    assert parameter_columns(model) == {"bias[0]": 3, "kernel[0, 0]": 3}


def test_too_many_parameters_are_refused():
    with pytest.raises(ValueError, match=r"1,001 columns.*annotate"):
        parameter_columns(np.zeros((2, 1001)))


def test_a_key_of_digits_keeps_its_leading_zero():
    front = smoo.Front({"01": np.zeros(1), "1": np.ones(1)}, [[0, 1]], [True], [[1, 1]])
    assert list(front.to_frame(params=True))[-2:] == ["params[01]", "params[1]"]
