"""Choosing and plotting by annotations, and evaluating on another number of objectives."""

import jax.numpy as jnp
import numpy as np
import pytest

import jax_smoo as smoo
from tests.cases import KEY, assert_close, front_of, parabolas

# Lane 4 is dominated in the objectives, and the most accurate.
ACCURACY = [0.7, 0.8, 0.9, 0.6, 0.95]
COST = [1, 2, 3, 4, 5]
PLAIN = front_of([[0, 4], [1, 2], [2, 1], [4, 0], [3, 3]])


def columns(params):
    return {"accuracy": ACCURACY[int(params["w"])], "cost": COST[int(params["w"])]}


FRONT = PLAIN.annotate(columns, maximize=["accuracy"])


@pytest.mark.parametrize(
    ("weights", "limits", "lane"),
    [
        ("accuracy", None, 4),
        ("cost", None, 0),
        ("accuracy", {"cost": 4}, 2),
        ("accuracy", {"f0": 1}, 1),
        ("cost", {"accuracy": 0.8}, 1),
        ("cost", {"accuracy": (None, 0.65)}, 3),
        ({"accuracy": 1, "cost": 1}, None, 1),
        ({"accuracy": 1, 1: 1}, None, 2),
        ("f0", {"f0": (2.5, None)}, 4),
    ],
)
def test_picking_by_annotations(weights, limits, lane):
    assert FRONT.pick(weights, limits=limits) == lane


@pytest.mark.parametrize("maximize", ["accuracy", {"accuracy": True}, [True, False]])
def test_ways_to_say_that_more_is_better(maximize):
    front = PLAIN.annotate(columns, maximize=maximize)
    assert (front.pick("accuracy"), front.pick("cost")) == (4, 0)


def test_the_direction_follows_the_annotation(tmp_path):
    FRONT.save(tmp_path / "front")
    FRONT[4].save(tmp_path / "lane")
    loaded = smoo.Front.load(tmp_path / "front")
    joined = smoo.Front.concatenate([FRONT[:4], smoo.Front.load(tmp_path / "lane")])
    assert loaded.pick("accuracy") == joined.pick("accuracy") == 4
    assert FRONT.annotate(lambda _: {"other": 1}).pick("accuracy") == 4
    assert FRONT.annotate(columns).pick("accuracy") == 3
    with pytest.raises(ValueError, match="same maximize"):
        smoo.Front.concatenate([FRONT, PLAIN.annotate(columns)])


def test_wrong_names_and_missing_values():
    with pytest.raises(ValueError, match="Did you mean 'accuracy'"):
        FRONT.pick("acuracy")
    with pytest.raises(ValueError, match="Did you mean 'accuracy'"):
        PLAIN.annotate(columns, maximize="acuracy")
    with pytest.raises(ValueError, match="Did you mean 'accuracy'"):
        FRONT.plot(objectives=["acuracy", 0])
    joined = smoo.Front.concatenate([FRONT[:3], PLAIN[3:]])
    with pytest.warns(RuntimeWarning, match="2 lane.* no value of 'accuracy'"):
        assert joined.pick("accuracy") == 2


def test_a_plot_of_annotations_judges_dominance_by_them():
    ax = FRONT.plot(objectives=["cost", "accuracy"])
    faint, best = (dots.get_offsets().tolist() for dots in ax.collections)
    assert faint == [[4, 0.6]]
    assert best == [[1, 0.7], [2, 0.8], [3, 0.9], [5, 0.95]]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("cost", "accuracy (more is better)")


def test_fronts_are_matched_by_the_annotation_s_name():
    other = PLAIN.annotate(lambda params: dict(reversed(columns(params).items())))
    ax = smoo.plots.fronts([FRONT[:1], other[1:2]], objectives=["f1", "cost"])
    assert [dots.get_offsets().tolist() for dots in ax.collections] == [[[4, 1]], [[2, 2]]]


def test_the_triangle_is_coloured_by_an_annotation():
    front = front_of(np.eye(3)).annotate(columns)
    (dots, _) = smoo.plots.simplex(front, "cost").collections
    assert dots.get_array().tolist() == [1, 2, 3]


ROWS = np.array([[3, 1], [2, 2], [1, 3]])
RUN = {"solver": smoo.weighted_sum(0.1), "key": KEY, "iterations": 200, "check": False}
POWERS = smoo.Problem(lambda x, _: jnp.stack([x, x**2, x**3]), 0.0, names=["x", "square", "cube"])


@pytest.fixture(scope="module")
def swept():
    return smoo.sweep(parabolas(), frequencies=ROWS, scale=[1, 3], **RUN)


def best_x(rows):
    pulls = rows / np.array([1, 3])
    return (pulls[:, 1] - pulls[:, 0]) / pulls.sum(axis=1)


def test_evaluating_on_more_objectives(swept):
    front = swept.evaluate(POWERS)
    x = best_x(ROWS)
    assert_close(front.values, np.column_stack([x, x**2, x**3]), 1e-4)
    assert list(front.to_frame())[:5] == ["m_left", "m_right", "x", "square", "cube"]
    assert front.pick("square") == 2
    assert "cube" in repr(front)
    assert front[:0].evaluate(parabolas()).values.shape == (0, 2)
    alone = swept.evaluate(smoo.Problem([lambda x, _: x], 0.0))
    assert alone.pick() == 0


def test_lanes_keep_their_aims_through_other_objectives(swept, tmp_path):
    front = swept.evaluate(POWERS)
    front[0].save(tmp_path / "lane")
    front = smoo.Front.concatenate([smoo.Front.load(tmp_path / "lane"), front[1:]])
    flipped = smoo.Problem(parabolas().objectives[::-1], 0.0, names=["right", "left"])
    back = front.evaluate(flipped)
    assert back.frequencies.tolist() == ROWS[:, ::-1].tolist()
    assert_close(back.scale, np.array([3.0, 1]))
    assert_close(smoo.sweep(flipped, start=front, **RUN).params, best_x(ROWS), 1e-4)
    assert_close(
        smoo.solve(flipped, RUN["solver"], start=front[2], key=KEY, iterations=200).params, 0, 1e-4
    )
    refined = smoo.refine(parabolas(), front=front, lanes=1, **RUN)
    assert_close(refined.params, best_x(refined.frequencies), 1e-3)


def test_lanes_of_other_runs_are_not_joined(swept):
    other = smoo.Front(swept.params, np.zeros((3, 3)), swept.ok, np.ones((3, 3))).evaluate(POWERS)
    with pytest.raises(ValueError, match="trained on the objectives"):
        smoo.Front.concatenate([swept.evaluate(POWERS), other])


@pytest.mark.parametrize(
    ("objectives", "way_out"),
    [
        (lambda x, _: (jnp.stack([x, x]), {"accuracy": x}), r"f\(\*args\)\[0\]"),
        (lambda x, _: ([x, x], x), r"f\(\*args\)\[0\]"),
        (lambda x, _: (jnp.stack([x, x]), None), r"f\(\*args\)\[0\]"),
        ([lambda x, _: (x, {"accuracy": x})], r"objective 0 .* f\(\*args\)\[0\]"),
        (smoo.indexed(lambda x, _, k: (x, x), 2), r"f\(\*args\)\[0\]"),
        (lambda x, _: {"a": x, "b": x}, "pass the keys as names="),
    ],
)
def test_an_objective_that_returns_more_than_losses(objectives, way_out):
    with pytest.raises(ValueError, match=way_out):
        smoo.Problem(objectives, 0.0)


def test_a_float32_rate_just_at_its_limit_meets_it():
    values = np.float32([[0.7, 0.05], [0.9, 0.1], [0.95, 0.5]])
    front = smoo.Front(None, values, np.ones(3, bool), values, maximize=(True, False))
    assert front.pick("f1", limits={"f0": 0.9}) == 1
    assert front.pick("f0", limits={"f1": 0.1}) == 1
    assert front.pick("f0", limits={"f1": 0.4999999999}) == 1
    assert front.pick("f0", limits={"f1": values[1, 1]}) == 1
