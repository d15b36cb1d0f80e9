"""The saved page, in a real browser."""

import itertools

import numpy as np
import pytest

from experiments.explore import on_a_sphere
from tests.cases import front_of
from tests.front.exploring.fronts import BEAMS, grey

pytestmark = pytest.mark.slow
SELECTED_ROW = "[aria-selected=true] td:first-child"


def test_hovering_shows_a_lane_and_clicking_keeps_it(opened):
    user = opened(BEAMS.explore(grey))
    user.hover(200, 5)
    user.sees("#lane", "Lane 1")
    assert user.card() == {
        "mass": "200", "sag": "5", "stress": "1001", "depth": "0.125", "m_mass": "5",
        "m_sag": "1", "violation": "0",
    }  # fmt: skip
    assert user.picture()[..., :3].mean() == pytest.approx(1 / 8, abs=0.01)
    user.click(300, 3)
    user.sees("#lane", "Lane 2, selected")
    user.hover(1, 0.75, "parallel")  # a sag of 7, on an axis from 1 to 9
    user.sees("#lane", "Lane 4")
    user.mouse.move(0, 0)
    user.sees("#lane", "Lane 2, selected")
    user.sees(SELECTED_ROW, "2")
    assert user.picture()[..., :3].mean() == pytest.approx(2 / 8, abs=0.01)
    user.click(480, 8.5, held=400)
    user.sees("#lane", "No lane selected")


def test_each_kind_of_lane_looks_different_and_can_be_hidden(opened):
    user = opened(BEAMS.explore())
    colours = [user.colour_at(*BEAMS.values[lane]) for lane in (2, 3, 4, 5)] + [np.ones(3)]
    assert min(np.abs(a - b).max() for a, b in itertools.combinations(colours, 2)) > 0.1
    assert len(set(user.drawn("marker"))) == 4
    for lane, state in (3, "non-dominated, unconverged"), (4, "dominated"), (5, "infeasible"):
        user.hover(*BEAMS.values[lane])
        user.sees("#state", state)
    user.frame.get_by_label("1 infeasible").uncheck()
    user.sees_rows([0, 1, 2, 3, 4, 6])
    assert sorted(user.drawn("x")) == [100, 200, 300, 400, 500]


def test_limits_filter_every_view(opened):
    explorer = BEAMS.explore()
    explorer.selected = 0
    user = opened(explorer)
    user.drag(1, 1, 0.6)  # from the top of the axis down to a sag of 5.8
    user.sees("#count", "4 of 7 lanes")
    assert user.field("sag at most").input_value() == "5.8"
    user.drag(0, 0.1, 0.7)  # the masses that are left run from 150 to 500
    user.sees("#count", "2 of 7 lanes")
    user.sees_rows([1, 2])
    assert user.drawn("x") == [200, 300]
    sags = [line[1] for line in user.drawn("ys", "parallel")]
    assert sags == pytest.approx([2 / 2.8, 0])  # the axis now runs from 3 to the limit
    user.drag(0, 1, 3)  # the upper limit is taken off, and the lower one stays
    user.sees_rows([1, 2, 3])
    user.frame.get_by_text("Clear limits").click()
    user.sees_rows(list(range(7)))
    user.sees("#lane", "Lane 0, selected")


def test_the_table_sorts_and_selects_under_a_limit(opened):
    user = opened(BEAMS.explore())
    user.heading("sag").click()
    user.sees_rows([3, 5, 2, 1, 4, 0, 6])
    user.drag(0, 0, 0.2)
    user.sees_rows([3, 2, 1, 4])
    user.frame.locator("td", has_text="400").first.click()
    user.sees("#lane", "Lane 4, selected")
    user.click(300, 3)
    user.sees(SELECTED_ROW, "2")


def test_missing_values_do_not_upset_the_order_of_the_table(opened):
    user = opened(front_of([[3, 0], [np.nan, 0], [1, 0], [np.nan, 0], [2, 0]]).explore())
    user.heading("f0").click()
    user.sees_rows([2, 4, 0, 1, 3])
    user.heading("f0").click()
    user.sees_rows([0, 4, 2, 1, 3])


def test_any_columns_can_be_plotted_and_decades_get_a_logarithmic_axis(opened):
    front = front_of([[10.0**-k, k] for k in range(5)])
    user = opened(front.annotate(lambda params: {"signed": (-10.0) ** params["w"]}).explore())
    gaps = np.diff([user.place("scatter", 10.0**-k, k)[0] for k in range(5)])
    assert gaps == pytest.approx([gaps[0]] * 4, rel=1e-3)
    heights = [line[0] for line in user.drawn("ys", "parallel")]
    assert heights == pytest.approx([1, 0.75, 0.5, 0.25, 0])
    user.hover(0.01, 2)
    user.sees("#lane", "Lane 2")
    user.frame.select_option("#x", label="signed")
    user.frame.select_option("#colour", label="f1")
    user.hover(-1000, 3)
    user.sees("#lane", "Lane 3")
    # The two ends of the viridis map.
    assert user.drawn("colour")[::4] == ["#440154", "#FDE724"]


def test_names_appear_as_typed_and_never_run(opened):
    names = (
        "</script><script>window.ran = 1</script>", "$$x^2$$", "\"a\" 'b' \\ &amp; ${x} $y",
        "<img src=x onerror='window.ran = 1'>", "重量 größe <!-- <%= 1 %>",
    )  # fmt: skip
    front = front_of([[0, 1, 2], [2, 1, 0]], names=names[:3])
    annotated = front.annotate(lambda _: {names[4]: 1})
    user = opened(annotated.explore(title=names[0] + names[2], names=[names[3]]))
    user.sees("h1", names[0] + names[2])
    in_order = [*names[:3], names[4], names[3]]
    user.sees(".axes b", in_order)
    assert list(user.card())[:5] == in_order
    assert user.frame.locator("#x option").all_text_contents()[1:6] == in_order
    assert user.frame.locator("th").all_text_contents()[2:7] == in_order
    user.sees("#x-title", names[0])
    user.sees("#y-title", names[1])
    user.type_limit(f"{names[2]} at most", "1")
    user.page.reload()
    user.sees_rows([1])
    assert user.frame.evaluate("window.ran") is None


@pytest.mark.parametrize(
    ("front", "points"),
    [
        (BEAMS[:0], []),
        (BEAMS[6:], []),
        (BEAMS[:1], [[100, 9]]),
        (front_of([[3], [4]]), [[1, 4], [0, 3]]),
        (front_of([[0, 1], [1, 0]]).annotate(lambda p: {"a": [np.nan, np.inf][int(p["w"])]}),
         [[0, 1], [1, 0]]),
    ],
    ids=["no lane", "only a failed lane", "one lane", "one objective", "no finite annotation"],
)  # fmt: skip
def test_small_fronts(opened, front, points):
    user = opened(front.explore(lambda _: grey({"depth": 0})))
    user.sees("#count", f"{len(front)} of {len(front)} lanes")
    user.sees_rows(list(range(len(front))))
    assert list(map(list, zip(user.drawn("x"), user.drawn("y"), strict=True))) == points
    if points:
        user.click(*points[-1])
        user.sees("#lane", ", selected", whole=False)


def test_a_maximised_objective_keeps_its_sign_and_says_so(opened):
    user = opened(front_of([[1, 0.9], [2, 0.8]], maximize=(False, True)).explore())
    user.sees(".axes small", ["", "more is better", ""])
    user.hover(2, 0.8)
    user.sees("#state", "dominated")
    assert user.card()["f1"] == "0.8"


def test_ten_thousand_lanes_of_ten_objectives_in_a_narrow_window(opened):
    front = on_a_sphere(10_000, 10)
    user = opened(front.explore(), viewport={"width": 420, "height": 900})
    assert user.frame.evaluate("document.documentElement.scrollWidth") <= 420
    user.click(*front.values[lane := front.values[:, 0].argmax(), :2])
    user.sees("#lane", f"Lane {lane}, selected")
    assert float(user.card()["f9"]) == pytest.approx(front.values[lane, 9], rel=1e-3)
    user.drag(1, 1, 0.5)
    limit = float(user.field("f1 at most").input_value())
    user.sees("#count", f"{(front.values[:, 1] <= limit).sum()} of 10000 lanes")
    left = np.flatnonzero(front.values[:, 1] <= limit)
    user.frame.locator("tbody").press("End")
    user.frame.locator("#table").evaluate("it => (it.scrollLeft = 2000)")
    user.sees_in_table(int(left[-1]))
    assert user.csv().index.tolist() == left.tolist()
