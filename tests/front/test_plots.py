import io

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jax_smoo as smoo
from tests.cases import KEY, front_of, parabolas

NAMES = ("$x_", "a$b$", "_c", "<b>", "=cmd")


def front_with(q):
    """q non-dominated lanes, then a dominated and a failed one."""
    values = [*(1 - np.eye(q)), np.full(q, 2), np.full(q, np.nan)]
    front = front_of(values, names=NAMES[:q])
    return smoo.Front(front.params, values, front.ok, np.eye(q + 2, q) + 1, names=front.names)


def drawn_text(ax):
    with plt.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(picture := io.StringIO(), format="svg")
    return picture.getvalue().replace("&lt;", "<").replace("&gt;", ">")


@pytest.mark.parametrize(
    ("q", "kind"), [(1, "rectilinear"), (2, "rectilinear"), (3, "3d"), (5, None)]
)
def test_every_objective_is_named_literally(q, kind):
    ax = front_with(q).plot(chosen=0)
    assert ax.name == (kind or "rectilinear")
    for name in (*NAMES[:q], "dominated", "lane 0"):
        assert f">{name}</text>" in drawn_text(ax)


def test_dominated_lanes_are_faint_failed_ones_absent_and_the_chosen_one_marked():
    _, ax = plt.subplots()
    assert front_with(2).plot(ax, chosen=1) is ax
    faint, strong, chosen = ax.collections
    assert faint.get_offsets().tolist() == [[2, 2]]
    assert strong.get_offsets().tolist() == [[0, 1], [1, 0]]
    assert chosen.get_offsets().tolist() == [[1, 0]]
    assert faint.get_alpha() < strong.get_alpha() / 3


def test_three_dimensional_axes_fit_the_points():
    ax = front_of(11 - np.eye(3)).plot()
    assert min(ax.get_xlim()[0], ax.get_ylim()[0], ax.get_zlim()[0]) > 9


def test_parallel_coordinates_scale_each_axis():
    lines = front_with(4).plot().collections[1].get_segments()
    assert [line[:, 1].tolist() for line in lines] == ((1 - np.eye(4)) / 2).tolist()


def test_several_fronts_differ_in_colour_and_marker():
    ax = smoo.plots.fronts({"_one": front_with(3), "two": front_with(3)}, objectives=["_c", 0])
    first, second = ax.get_legend().legend_handles[:2]
    assert first.get_color() != second.get_color()
    assert first.get_marker() != second.get_marker()
    assert ax.get_xlabel() == "_c"
    assert ">_one</text>" in drawn_text(ax)


def test_the_simplex_is_coloured_by_a_value():
    ax = smoo.plots.simplex(front_with(3), "a$b$", chosen=0)
    assert ax.collections[0].get_array().tolist() == [1, 0, 1, 2]
    assert ">only a$b$</text>" in drawn_text(ax)


@pytest.mark.parametrize("q", [2, 3, 4])
def test_a_front_without_a_good_lane_still_draws(q):
    assert ">$x_</text>" in drawn_text(front_with(q)[-1:].plot())


def test_convergence():
    front = smoo.sweep(
        parabolas(), smoo.weighted_sum(0.25), [(0, 2), (1, 1)], key=KEY, iterations=2, history=1
    )
    lanes = [line.get_ydata().tolist() for line in smoo.plots.convergence(front).lines]
    assert lanes == [[1, 0.25, 0.0625], [1, 1, 1]]
    assert smoo.plots.convergence(front[0]).lines[0].get_ydata().tolist() == [1, 2.25, 3.0625]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: front_with(2).plot(chosen=9), "lane number below 4"),
        (lambda: front_with(2).plot(objectives=["z"]), "no objective 'z'"),
        (lambda: smoo.plots.fronts([front_with(2), front_with(3)]), "one number of objectives"),
        (lambda: smoo.plots.simplex(front_with(2)), "needs 3"),
        (lambda: smoo.plots.convergence(front_with(2)), "pass history="),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
