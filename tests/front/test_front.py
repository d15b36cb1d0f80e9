import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import jax_smoo as smoo
from tests.cases import KEY, START, X, Y, assert_close, front_of, regression

# Lane 4 is dominated, and lane 5 has failed.
VALUES = [[0, 1000], [0.2, 300], [0.5, 100], [1, 0], [0.6, 400], [-1, -1]]
FRONT = front_of(VALUES, ok=np.arange(6) < 5, names=("PM2.5", "SO2"))


@pytest.mark.parametrize(
    ("index", "lanes"),
    [(slice(1, 3), [1, 2]), ([3, -1], [3, 5]), (FRONT.nondominated, [0, 1, 2, 3]), ([], [])],
)
def test_indexing_keeps_parameters_and_values_together(index, lanes):
    part = FRONT[index]
    assert part.params["w"].tolist() == lanes
    assert part.values.tolist() == [VALUES[lane] for lane in lanes]
    assert (part.ok.tolist(), part.names) == ([lane < 5 for lane in lanes], FRONT.names)


def test_a_lane_is_a_solution():
    assert isinstance(FRONT[2], smoo.Solution)
    assert [(lane.params["w"], lane.values.tolist()) for lane in FRONT] == list(enumerate(VALUES))
    with pytest.raises(IndexError):
        FRONT[6]
    for index in ("SO2", (0, 1), 0.5):
        with pytest.raises(TypeError, match=r"front\.values\[:, k\]"):
            FRONT[index]


def test_evaluating_judges_other_bounds():
    def within(bounds):
        return smoo.Problem(
            [lambda x, _: x.sum(), lambda x, _: -x.sum()], jnp.zeros(2), bounds=bounds
        )

    params = np.array([[0, 0], [1, -1], [0.5, 3], [-1.5, 0]], np.float32)
    front = dataclasses.replace(front_of(np.zeros((4, 2))), params=params)
    tight = front.evaluate(within((-1, 1)))
    assert tight.feasible.tolist() == tight.nondominated.tolist() == [True, True, False, False]
    assert tight.violation.tolist() == [0, 0, 2, 0.5]
    assert tight.evaluate(within((-1, None))).feasible.tolist() == [True, True, True, False]


def test_evaluating_on_other_data_and_other_objectives():
    grid = smoo.simplex_grid(3, 4)
    front = smoo.sweep(regression(), smoo.block_smoo(0.05), grid, key=KEY, iterations=3)
    errors = X[:5] @ np.asarray(front.params["U"]) @ np.asarray(front.params["V"]) - Y[:5]
    assert_close(front.evaluate((X[:5], Y[:5])).values, np.mean(errors**2, axis=1))

    def scores(params, batch):
        return -jnp.abs(batch[0] @ params["U"] @ params["V"] - batch[1]).max(axis=0)

    scored = front.evaluate(smoo.Problem(scores, START, (X[:5], Y[:5])), maximize=True)
    assert_close(scored.values, -np.abs(errors).max(axis=1))
    assert scored.pick(1) == np.abs(errors).max(axis=1)[:, 1].argmin()
    with pytest.raises(ValueError, match="pass a Problem"):
        FRONT.evaluate((X, Y))


@pytest.mark.parametrize(
    ("weights", "limits", "lane"),
    [
        (None, None, 1),
        ((0.8, 0.2), None, 1),
        ({"PM2.5": 20, "SO2": 80}, None, 2),
        ("PM2.5", None, 0),
        (1, None, 3),
        ("PM2.5", {"SO2": 299}, 2),
        ("SO2", {"PM2.5": 0.2}, 1),
    ],
)
def test_picking(weights, limits, lane):
    assert FRONT.pick(weights, limits=limits) == lane


def test_weights_ignore_units_and_reach_a_concave_part():
    angles = np.linspace(0, np.pi / 2, 91)
    front = front_of(np.stack([np.cos(angles), 1e3 * np.sin(angles) - 5e3], axis=1))
    assert front.pick() == front.knee() == 45
    assert front.pick((0.8, 0.2)) == round(np.degrees(np.arctan(4)))


def test_the_knee_is_the_bulge():
    assert front_of([[0, 10], [0.05, 4], [0.3, 3], [0.6, 2], [1, 0]]).knee() == 1


def test_limits_on_a_maximised_objective_are_floors():
    front = front_of([[0.9, 3], [0.8, 2], [0.7, 1]], maximize=(True, False))
    assert front.pick("f1", limits={"f0": 0.75}) == 1


@pytest.mark.parametrize(
    ("weights", "limits", "message"),
    [
        (None, {"SO2": -5}, "SO2 <= -5; the nearest is lane 3, with SO2 = 0"),
        (None, {"PM2.5": 0.1, "SO2": 250}, "nearest is lane 1, with PM2.5 = 0.2 and SO2 = 300"),
        ("S02", None, "Did you mean 'SO2'"),
        ((1, -1), None, "non-negative"),
        ((1, 2, 3), None, "weights must be 2"),
        (None, {"SO2": np.nan}, "must be a number"),
        (None, [0.9], "must be a dictionary"),
    ],
)
def test_impossible_choices(weights, limits, message):
    with pytest.raises((ValueError, TypeError), match=message):
        FRONT.pick(weights, limits=limits)


def test_a_front_of_failed_lanes():
    front = front_of([[np.nan, 1]])
    assert repr(front) == "Front of 1 lanes: 0 non-dominated, 1 failed"
    with pytest.raises(ValueError, match="none to choose"):
        front.knee()


def test_summaries_and_the_data_frame():
    assert repr(FRONT).splitlines()[0] == "Front of 6 lanes: 4 non-dominated, 1 failed"
    assert repr(FRONT).splitlines()[3].split()[:4] == ["SO2", "0", "1000", "3"]
    frame = FRONT.to_frame()
    assert list(frame) == ["m_PM2.5", "m_SO2", "PM2.5", "SO2", "ok", "nondominated"]
    assert frame.loc[4].tolist() == [1, 1, 0.6, 400, True, False]
    page = front_of(VALUES, names=("<b>x</b>", "y"))._repr_html_()
    assert "<td>&lt;b&gt;x&lt;/b&gt;</td>" in page
