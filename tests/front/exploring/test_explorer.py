"""What needs no browser."""

import json
import re

import matplotlib.pyplot as plt
import numpy as np
import pytest

from jax_smoo._front.exploring import explorer
from jax_smoo._front.exploring.content import Scale
from tests.cases import front_of, output_of, python
from tests.front.exploring.fronts import BEAMS, grey


@pytest.mark.parametrize(
    ("values", "is_log"),
    [
        ([1, 10, 100, 1000], True),
        ([1, 10, 1000, np.nan, np.inf], True),
        ([1, 2, 50], False),
        ([0, 1, 10, 1000], False),
        ([-1, 1, 10, 1000], False),
        ([1e-9, 0.2, 0.4, 0.6, 0.8], False),
    ],
)
def test_which_axes_are_logarithmic(values, is_log):
    assert Scale.of(np.array(values, float)).is_log == is_log


def test_close_values_get_enough_digits():
    digits = Scale.of(np.array([1000.001, 1000.002])).digits
    assert f"{1000.001:.{digits}g}" != f"{1000.00101:.{digits}g}"


def test_selected_is_a_lane_or_none():
    view = BEAMS.explore()
    assert view.selected is None
    view.selected = np.int64(6)
    assert (view.selected, type(view.selected)) == (6, int)
    with pytest.raises(ValueError, match="below 7, got 7"):
        view.selected = 7


def test_a_wrong_show_is_refused_at_once():
    with pytest.raises(TypeError, match="show must be a function"):
        BEAMS.explore("depth")
    with pytest.raises(TypeError, match=r"ax\.figure; for lane 0 it returns None"):
        BEAMS.explore(lambda _: None)


def test_an_error_in_show_names_the_lane_and_leaves_no_file(tmp_path):
    view = BEAMS.explore(lambda x: 1 / 0 if x["depth"] == 0.5 else grey(x))
    with pytest.raises(ZeroDivisionError, match="show on lane 4"):
        view.save(tmp_path / "front.html")
    assert not list(tmp_path.iterdir())
    assert not plt.get_fignums()


def test_a_page_says_when_it_cannot_hold_every_picture(tmp_path, monkeypatch):
    monkeypatch.setattr(explorer, "MOST_PICTURES", 3)
    view = front_of([[k, -k] for k in range(9)]).explore(lambda _: grey({"depth": 0}))
    view.selected = 1
    with pytest.warns(UserWarning, match="only 4 of the 9 lanes"):
        view.save(tmp_path / "front.html")
    text = (tmp_path / "front.html").read_text(encoding="utf-8")
    pictures = json.loads(re.search(r'id="pictures".*?>(.*?)</script>', text)[1])
    assert list(pictures) == ["0", "1", "4", "8", "other"]


@pytest.mark.parametrize("front", [BEAMS[:0], BEAMS[6:], front_of([[0, 1]], names=("重量", "$"))])
def test_a_notebook_gets_a_still_picture_of_any_front(front, monkeypatch):
    shown = []
    monkeypatch.setattr(explorer, "display", lambda output, **_: shown.append(output))
    front.explore()._ipython_display_()
    assert shown[1]["image/png"].startswith("iVBOR")  # a PNG's signature, in base 64
    assert len(json.dumps(shown[0].get_state())) < 5000


@pytest.mark.slow
def test_without_the_extra_it_gives_the_install_command():
    code = """
import sys, jax_smoo as smoo
sys.modules["bokeh"] = None
try:
    smoo.Front(None, [[0, 1]], [True], [[1, 1]]).explore()
except ImportError as error:
    print(error)
"""
    assert "pip install '.[explore]'" in output_of(python("-c", code))
