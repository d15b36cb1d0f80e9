"""What needs no browser."""

import dataclasses
import json
import re

import matplotlib.pyplot as plt
import numpy as np
import pytest

from jax_smoo._front.exploring import explorer
from tests.cases import front_of, output_of, python
from tests.front.exploring.fronts import BEAMS, grey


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


def test_limits_are_those_of_pick_and_give_the_shortlist():
    front = dataclasses.replace(BEAMS, maximize=(True, False))
    view = front.explore()
    assert (view.limits, view.shortlist) == ({}, list(range(7)))
    view.limits = {0: 200, "sag": (3, None), "stress": np.float32(4000.5)}
    assert view.limits == {"mass": 200, "sag": (3, None), "stress": 4000.5}
    assert view.shortlist == [1, 2, 4]
    assert front.pick("sag", limits=view.limits) == 2
    view.limits = {"depth": (0.25, 9), "sag": np.inf}
    assert (view.limits, view.shortlist) == ({"depth": (0.25, 9)}, [2, 3, 4, 5])
    view.limits = None
    assert len(view.shortlist) == 7


@pytest.mark.parametrize(
    ("limits", "words"),
    [
        ({"sagg": 1}, "Did you mean 'sag'"),
        ({"sag": "1"}, "the limit on sag"),
        ({"sag": np.nan}, "must be a number"),
        ({"sag": -np.inf}, "no finite value"),
        ([1, 2], "must be a dictionary"),
    ],
)
def test_wrong_limits_change_nothing(limits, words):
    view = BEAMS.explore()
    view.limits = {"sag": 4}
    with pytest.raises((TypeError, ValueError), match=words):
        view.limits = limits
    assert view.limits == {"sag": 4}


NESTED = {"width": np.zeros(2), "holes": np.zeros((2, 2))}


def labels_of(params, names):
    front = dataclasses.replace(front_of([[0, 1], [1, 0]]), params=params)
    columns = front.explore(names=names)._content.columns
    return [column.name for column in columns if column.group == "Variables"]


@pytest.mark.parametrize(
    ("params", "names", "labels"),
    [
        (np.zeros((2, 2)), np.array(["a", "b"]), ["a", "b"]),
        (np.zeros(2), "a", ["a"]),
        (np.zeros((2, 1, 2)), [["a", "b"]], ["a", "b"]),
        (NESTED, ["a", "b", "c"], ["a", "b", "c"]),
        (NESTED, {"width": "c", "holes": ("a", "b")}, ["a", "b", "c"]),
        (NESTED, {"holes": "a"}, ["a[0]", "a[1]", "width"]),
        ((np.zeros((2, 2)), np.zeros(2)), ("a", "b"), ["a[0]", "a[1]", "b"]),
        ({"many": np.zeros((2, 30)), "one": np.zeros(2)}, {"one": "a"}, ["a"]),
    ],
)
def test_names_label_the_variables(params, names, labels):
    assert labels_of(params, names) == labels


@pytest.mark.parametrize(
    ("names", "words"),
    [
        (["a", "b"], "each of the 3 variables"),
        ({"holes": ["a"]}, "each of the 3 variables"),
        ({"widht": "a"}, "'width'"),
        (["a", "b", 3], "it has 3"),
        (["a", "a", "b"], "gives 'a' to a variable"),
        (["a", "f0", "b"], "gives 'f0' to a variable"),
        (["Width, cm", "a", "b"], "Pass a tree"),
    ],
)
def test_wrong_names(names, words):
    with pytest.raises((TypeError, ValueError), match=words):
        labels_of(NESTED, names)


def test_a_title_is_a_text():
    with pytest.raises(TypeError, match="title must be a text"):
        BEAMS.explore(title=3)
