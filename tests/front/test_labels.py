"""No two texts of a picture overlap, and each tick says where it stands."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.path import Path
from matplotlib.text import Text
from matplotlib.transforms import Affine2D

import jax_smoo as smoo
from jax_smoo._front.history import History

NAMES = ["daily return", "daily variance", "turnover", "worst drawdown", "skew", "concentration"]
# The least value, the range, and whether more is better.
VALUES = {
    "near 1e-4": (1e-4, 2e-4, False),
    "negative and maximised": (-1.2e-4, 3e-5, True),
    "a narrow range": (1.234e-4, 1e-8, False),
    "large": (2e6, 3e5, True),
}
PICTURES = {
    "2-D": (2, smoo.plots.fronts),
    "3-D": (3, smoo.plots.fronts),
    "parallel": (6, smoo.plots.fronts),
    "simplex": (3, smoo.plots.simplex),
    "convergence": (3, smoo.plots.convergence),
}


def front_near(q, least, span, maximize):
    rows = smoo.simplex_grid(q, 3)
    values = least + span * rows / np.linalg.norm(rows, axis=1, keepdims=True)
    steps = np.arange(0, 100_001, 20_000)
    history = History(steps, values[:, None] + span * np.exp(-steps / 2e4)[:, None])
    return smoo.Front(
        np.zeros(len(rows)), values, np.ones(len(rows), bool), rows, names=NAMES[:q],
        maximize=(maximize,) * q, history=history,
    )  # fmt: skip


def outline(text):
    """Its box, turned as the text is."""
    box, angle = text.get_window_extent(), text.get_rotation()
    text.set_rotation(0)
    size = text.get_window_extent().size
    text.set_rotation(angle)
    place = Affine2D().translate(-0.5, -0.5).scale(*size).rotate_deg(angle)
    return Path.unit_rectangle().transformed(place.translate(*box.corners().mean(axis=0)))


def drawn(figure, monkeypatch):
    """An axis also holds labels that it does not draw."""
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    texts, draw = [], Text.draw
    with monkeypatch.context() as patch:
        patch.setattr(Text, "draw", lambda text, to: (texts.append(text), draw(text, to)))
        figure.canvas.draw()
    return [text for text in dict.fromkeys(texts) if text.get_visible() and text.get_text()]


def overlaps(texts):
    pairs = itertools.combinations([(text.get_text(), outline(text)) for text in texts], 2)
    return [(a, b) for (a, first), (b, second) in pairs if first.intersects_path(second)]


@pytest.mark.parametrize(
    "is_small", [False, pytest.param(True, marks=pytest.mark.slow)], ids=["alone", "in a panel"]
)
@pytest.mark.parametrize("values", VALUES)
@pytest.mark.parametrize("picture", PICTURES)
def test_no_labels_overlap(picture, values, is_small, monkeypatch):
    (q, plot), ax = PICTURES[picture], None
    if is_small:
        figure = plt.figure(figsize=(4.2, 4), layout="constrained")
        ax = figure.add_subplot(projection="3d" if picture == "3-D" else None)
    figure = plot(front_near(q, *VALUES[values]), ax=ax, chosen=1).figure
    texts = drawn(figure, monkeypatch)
    assert sum(text.get_text()[-1].isdigit() for text in texts) > q
    assert not overlaps(texts)
    for text in texts:
        assert figure.bbox.padded(2).count_contains(outline(text).vertices) == 5, text


def test_the_measure_sees_matplotlibs_own_labels_overlap(monkeypatch):
    figure, ax = plt.subplots()
    ax.plot([1e-4, 3e-4], [0, 1])
    assert overlaps(drawn(figure, monkeypatch))


@pytest.mark.parametrize("values", [*VALUES.values(), (-1e-4, 2e-4, False), (0, 1, False)])
def test_a_label_is_the_whole_value(values):
    ax = front_near(2, *values).plot()
    labels = [float(label.get_text().replace("−", "-")) for label in ax.get_xticklabels()]
    np.testing.assert_allclose(labels, ax.get_xticks(), atol=1e-6 * values[1], rtol=0)


def test_the_ends_of_a_parallel_axis_differ():
    texts = front_near(4, 1.234e-4, 1e-8, False).plot().texts
    assert [text.get_text() for text in texts[:2]] == ["1.234e−4", "1.2341e−4"]


def test_ticks_that_the_user_sets_are_kept():
    _, ax = plt.subplots()
    ax.set(xticks=[1e-4, 3e-4], yscale="log")
    front_near(2, *VALUES["near 1e-4"]).plot(ax)
    assert ax.get_xticks().tolist() == [1e-4, 3e-4]
    assert "10^{-4}" in "".join(label.get_text() for label in ax.get_yticklabels())
    ax = front_near(2, *VALUES["near 1e-4"]).plot()
    ax.ticklabel_format(style="plain")
    assert "0.00020" in [label.get_text() for label in ax.get_xticklabels()]
