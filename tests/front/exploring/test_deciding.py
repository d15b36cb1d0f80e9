"""The lightest beam that sags at most 0.15 mm, found on the saved page in three ways."""

import itertools

import jax
import numpy as np
import pandas
import pytest

import jax_smoo as smoo
from experiments.explore import beam
from tests.front.exploring.user import PHONE

pytestmark = pytest.mark.slow
SIZES = "height", "width", "web", "flange"
NAMES = [f"{size}, cm" for size in SIZES]
SAG = "sag, mm at most"


@pytest.fixture(scope="module")
def beams():
    def measures(x):
        return beam(dict(zip(SIZES, x, strict=True)))

    problem = smoo.Problem(
        lambda x, _: measures(x)[:2],
        np.array([50, 30, 2, 2], np.float32),
        names=["mass, kg", "sag, mm"],
        bounds=([10, 10, 0.9, 0.9], [80, 50, 5, 5]),
        constraints=lambda x, _: measures(x)[2] - 160,
    )
    front = smoo.pareto(problem, key=jax.random.key(0))
    # Shuffled, so that the first row is the answer only once the table is sorted.
    return front[np.random.default_rng(0).permutation(len(front))]


def assert_decided(user, beams, table):
    lane = beams.pick("mass, kg", limits={"sag, mm": 0.15})
    user.sees("#lane", f"Lane {lane}, selected")
    user.sees("#outside", "")
    assert float(user.card()["width, cm"]) == pytest.approx(float(beams.params[lane, 1]), 1e-3)

    frame = beams.to_frame(params=True)
    frame.columns = [*beams.to_frame().columns, *NAMES]
    expected = frame[frame["sag, mm"] <= 0.15].sort_values("mass, kg")
    pandas.testing.assert_frame_equal(table.astype(float), expected.astype(float), check_exact=True)


def test_by_mouse_with_a_held_drag(opened, beams):
    user = opened(beams.explore(names=NAMES))
    x, y = user.upper_handle(1)
    user.mouse.move(x, y)
    user.mouse.down()
    user.page.wait_for_timeout(600)
    for pixels in range(1, 220):
        user.mouse.move(x, y + pixels)
        if user.field(SAG).input_value() == "0.15":
            break
    user.page.wait_for_timeout(400)
    user.mouse.up()
    user.sees("#lane", "No lane selected")
    user.heading("mass, kg").click()
    user.frame.locator("tbody td").first.click()
    assert_decided(user, beams, user.csv())


def test_by_keyboard_alone(opened, beams):
    user = opened(beams.explore(names=NAMES), viewport={"width": 1200, "height": 600})
    user.tab_to(SAG)
    user.keyboard.type("0,15")
    user.tab_to("mass, kg")
    user.keyboard.press("Enter")
    user.tab_to("The rows")
    user.keyboard.press("ArrowDown")
    user.sees_in_table(beams.pick("mass, kg", limits={"sag, mm": 0.15}))
    user.tab_to("CSV", "Shift+Tab")
    assert_decided(user, beams, user.csv(lambda: user.keyboard.press("Enter")))


def test_by_touch_on_a_phone(opened, beams):
    user = opened(beams.explore(names=NAMES), **PHONE)
    x, y = user.upper_handle(1)
    scrolled = user.frame.evaluate("scrollY")
    path = [(x, y + pixels) for pixels in itertools.chain(range(0, 150, 30), range(150, 220))]
    user.swipe(path, until=lambda: user.field(SAG).input_value() == "0.15")
    assert user.frame.evaluate("scrollY") == scrolled
    user.heading("mass, kg").tap()
    user.frame.locator("tbody td").first.tap()
    assert_decided(user, beams, user.csv(user.frame.get_by_role("button", name="CSV").tap))
