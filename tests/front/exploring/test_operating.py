"""Limits, keys and fingers on the saved page, and what is taken away from it."""

import dataclasses

import numpy as np
import pytest

from tests.cases import front_of
from tests.front.exploring.fronts import BEAMS
from tests.front.exploring.user import PHONE

pytestmark = pytest.mark.slow
LINE = front_of([[k, 299 - k] for k in range(300)])


def test_typed_limits_are_exact(opened):
    above = np.nextafter(0.15, 1)
    user = opened(front_of([[0.15, -3], [above, -2e-7], [0.1, 1500]]).explore())
    for text, lanes in (
        ("0,15", [0, 2]),
        (str(above), [0, 1, 2]),
        (" 1e-1 ", [2]),
        ("", [0, 1, 2]),
    ):
        user.type_limit("f0 at most", text)
        user.sees_rows(lanes)
    user.type_limit("f1 at least", "−2,5E-7")
    user.sees_rows([1, 2])
    for text in ("1,500.5", "0x10", "1 5", "1e999"):
        user.type_limit("f1 at least", text)
        user.sees("#complaint", f"“{text}” is no number", whole=False)
        user.sees("#complaint", "is still −2.5e−7", whole=False)
        user.sees_rows([1, 2])
    user.type_limit("f1 at least", "5")
    user.type_limit("f1 at most", "1")
    user.sees("#complaint", "f1 cannot be at least 5 and at most 1.")
    user.frame.get_by_text("Clear limits").click()
    user.frame.get_by_text("Limits on the other columns").click()
    user.field("m_f0 at least").fill("2")  # and no Enter
    user.sees("#count", "0 of 3 lanes")


def test_a_nudge_moves_a_limit_and_a_press_does_nothing(opened):
    user = opened(LINE.explore())
    x, y = user.upper_handle(0)
    user.mouse.click(x, y, delay=400)
    user.mouse.wheel(0, 100)
    user.sees("#count", "300 of 300 lanes")
    x, y = user.upper_handle(0)
    user.mouse.move(x, y)
    user.mouse.down()
    user.mouse.move(x, y + 2)
    user.mouse.up()
    assert 294 <= float(user.field("f0 at most").input_value()) <= 298
    user.mouse.move(0, 0)
    user.sees("#lane", "No lane selected")


def test_a_swipe_over_the_axes_only_scrolls(opened):
    user = opened(LINE.explore(), **PHONE)
    x, y = user.upper_handle(0)
    scrolled = user.frame.evaluate("scrollY")
    user.swipe([(x, y + pixels) for pixels in range(50, 200, 25)])
    assert user.frame.evaluate("scrollY") < scrolled
    user.sees("#count", "300 of 300 lanes")
    user.sees("#lane", "No lane selected")


def test_the_table_is_read_only(opened):
    user = opened(BEAMS.explore())
    before = user.frame.locator("tbody").inner_text()
    for lane, keys in ((0, ["Control+c"]), (1, ["Control+v", "F2", "7", "Delete"])):
        user.frame.locator(f"#row{lane} td").nth(2).dblclick()
        for key in keys:
            user.keyboard.press(key)
    assert user.frame.locator("tbody").inner_text() == before
    assert user.card()["mass"] == "200"


def test_the_focus_is_neither_trapped_nor_stolen(opened):
    user = opened(LINE.explore(), viewport={"width": 1200, "height": 600})
    user.heading("f1").press("ArrowDown")
    for key, lane in (("End", 299), ("PageUp", 290), ("ArrowUp", 289), ("Home", 0), ("End", 299)):
        user.keyboard.press(key)
        user.sees("#lane", f"Lane {lane}, selected")
        user.sees_in_table(lane)
    user.keyboard.press("Tab")
    assert not user.frame.evaluate("document.activeElement.closest('#table') !== null")

    box = user.frame.get_by_label("300 non-dominated")
    box.focus()
    for count in (0, 300):
        user.keyboard.press("Space")
        user.sees("#count", f"{count} of 300 lanes")
    assert user.frame.evaluate("[scrollY, document.activeElement.type]") == [0, "checkbox"]


def test_a_new_limit_shows_the_top_of_the_shortlist_and_marks_a_lane_outside(opened):
    explorer = LINE.explore()
    explorer.selected = 250
    user = opened(explorer)
    user.sees_in_table(250)
    user.type_limit("f0 at most", "249.99999")
    user.sees_in_table(0)
    user.sees("#lane", "Lane 250, selected")
    user.sees("#outside", "Lane 250 is outside the limits: f0 is 250, over 249.99999.")


def test_the_address_keeps_the_view(opened):
    explorer = BEAMS.explore()
    explorer.limits = {"mass": 250}
    user = opened(explorer)
    user.sees_rows([0, 1, 5])
    user.type_limit("mass at most", "")
    user.type_limit("sag at most", "7.000000001")
    user.frame.get_by_label("1 infeasible").uncheck()
    user.frame.select_option("#y", label="stress")
    user.heading("sag").click()
    user.frame.locator("#row2 td").first.click()
    address = "#" + user.frame.evaluate("location.hash")[1:]
    user.page.reload()
    for reader in (user, opened(explorer, address)):
        reader.sees_rows([3, 2, 1, 4])
        reader.sees("#y-title", "stress")
        reader.sees("#lane", "Lane 2, selected")
        assert reader.field("sag at most").input_value() == "7.000000001"

    garbled = [
        address[: address.index("0001")],
        address.replace("lane=2", "lane=99"),
        address.replace("7.000000001", "seven"),
        address.replace("sag", "__proto__"),
        "#%E0%A4%A&<script>",
    ]
    for wrong in garbled:
        for text, lanes in ((wrong, [0, 1, 5]), (address, [3, 2, 1, 4])):
            user.frame.evaluate("text => (location.hash = text)", text)
            user.sees_rows(lanes)
    opened(explorer, garbled[-1]).sees_rows([0, 1, 5])


def test_a_spreadsheet_gets_text_as_text_and_every_digit(opened):
    front = front_of([[-1 / 3, 1e-300], [np.nan, 2]], names=('=1+2, "größe"', "-a\nb"))
    front = dataclasses.replace(front, by_lane={"@who": np.array(["=cmd()", "b"])})
    user = opened(front.explore(), locale="de-DE")
    assert user.download().decode() == (
        '\ufeff"lane","m_=1+2, ""größe""","m_-a\nb","\'=1+2, ""größe""","\'-a\nb","ok",'
        '"nondominated","\'@who","w"\r\n'
        '0,1,1,-0.3333333333333333,1e-300,True,True,"\'=cmd()",0\r\n'
        '1,1,1,,2,False,False,"b",1\r\n'
    )
    button = user.frame.get_by_text("Save with decimal commas")
    assert b"0;1;1;-0,3333333333333333;1e-300;True" in user.download(button.click)


def test_a_float32_at_its_limit_meets_it_and_a_click_after_typing_counts(opened):
    sizes = np.float32([0.9, 0.8, 0.5, 1])
    explorer = dataclasses.replace(LINE[:4], params={"w": sizes}).explore()
    explorer.limits = {"w": (0.5000000001, 0.8)}
    assert explorer.shortlist == [1]
    user = opened(explorer)
    user.sees_rows([1])
    user.type_limit("w at most", "")
    user.field("w at least").fill("0.9")
    user.frame.locator("#row3 td").first.click(delay=100)
    user.sees_rows([0, 3])
    user.sees("#lane", "Lane 3, selected")
    user.sees("#row0 td:nth-child(5)", "0.9")
