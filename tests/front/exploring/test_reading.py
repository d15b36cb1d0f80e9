"""Whether what the saved page shows can be read, and trusted."""

import dataclasses

import numpy as np
import pytest

from experiments.explore import on_a_sphere
from tests.cases import front_of
from tests.front.exploring.user import PHONE

pytestmark = pytest.mark.slow


def test_which_axes_are_logarithmic(opened):
    columns = [
        ([1, 1, 10, 100, 1000], "log scale"),
        ([1, 10, 1000, np.nan, np.inf], "log scale"),
        ([1, 1, 2, 2, 50], ""),
        ([0, 1, 1, 10, 1000], ""),
        ([-1, 1, 1, 10, 1000], ""),
        ([1e-9, 0.2, 0.4, 0.6, 0.8], ""),
    ]
    annotations = {f"a{k}": np.array(values) for k, (values, _) in enumerate(columns)}
    user = opened(front_of([[k] for k in range(5)], annotations=annotations).explore())
    user.sees(".axes small", ["", *(note for _, note in columns), ""])


def test_an_outlier_hides_nothing(opened):
    values = [*np.linspace(1000.1, 1000.9, 49), 1e9]
    user = opened(front_of([[value, -k] for k, value in enumerate(values)]).explore())
    texts = user.frame.locator("tbody td:nth-child(3)").all_text_contents()
    assert len(set(texts)) == 50
    assert list(map(float, texts)) == pytest.approx(values, abs=0.06)
    user.type_limit("f0 at most", "2000")
    user.sees("#count", "49 of 50 lanes")
    heights = [line[0] for line in user.drawn("ys", "parallel")]
    assert heights == pytest.approx(np.linspace(0, 1, 49), abs=1e-6)
    user.drag(0, 1, 0.5)
    assert user.field("f0 at most").input_value() == "1000.5"


def test_neighbouring_floats_look_different(opened):
    values = [1, np.nextafter(1, 2), 1e300, np.nextafter(1e300, 0), 1e-300, -0.5]
    user = opened(front_of([[value, 0] for value in values]).explore())
    assert len(set(user.frame.locator("tbody td:nth-child(3)").all_text_contents())) == 6
    user.type_limit("f0 at least", "1")
    user.type_limit("f0 at most", "2")
    user.sees_rows([0, 1])


def test_lanes_without_a_value_are_counted(opened):
    scores = np.where(np.arange(30) < 7, np.nan, np.arange(30))
    user = opened(front_of([[k, -k] for k in range(30)], annotations={"s": scores}).explore())
    user.frame.select_option("#y", label="s")
    user.sees("#not-drawn", "7 lanes could not be drawn", whole=False)
    user.heading("s").dblclick()
    user.sees_rows([*range(29, 6, -1), *range(7)])
    user.type_limit("s at least", "0")
    user.sees("#not-drawn", "")


def test_error_bars_reach_one_error_to_either_side(opened):
    front = front_of([[1, 4], [3, 2]], errors=np.array([[0.5, 0], [0.25, 0.125]]))
    user = opened(front.explore())
    ends = [user.drawn(end, layer="bars") for end in ("x0", "y0", "x1", "y1")]
    assert np.transpose(ends).tolist() == [
        [0.5, 4, 1.5, 4],
        [2.75, 2, 3.25, 2],
        [3, 1.875, 3, 2.125],
    ]
    assert user.csv()["error_f1"].tolist() == [0, 0.125]


@pytest.mark.parametrize("screen", [{}, PHONE], ids=["desktop", "phone"])
def test_ten_long_names_wrap_and_the_legend_fits_the_colours(opened, screen):
    names = tuple(
        f"{'The yearly cost of the upkeep ' * 2}of plant {k}, in kEUR/a" for k in range(10)
    )
    user = opened(dataclasses.replace(on_a_sphere(30, 10), names=names).explore(), **screen)
    texts = user.frame.locator("html, #x-title, #y-title, .axes > div, th, .groups p")
    assert texts.evaluate_all("all => all.every((it) => it.scrollWidth <= it.clientWidth + 1)")
    assert user.heading(names[0]).bounding_box()["width"] < 200

    user.sees("#colour-note", names[2])
    assert user.drawn("colour") == user.drawn("colour", "parallel")
    assert user.frame.locator("[data-kind]").first.evaluate("it => it.style.color") == ""
