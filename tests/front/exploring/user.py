"""What a person does with the page, by pointer, keys or finger, and what they then see."""

import base64
import io
from pathlib import Path

import matplotlib.image
import pandas
from playwright.sync_api import expect

from experiments.explore import FRAMES

# In milliseconds. Nothing waits this long unless a test fails.
PATIENCE = 90_000
MODEL = "Bokeh.documents[0].get_model_by_name(name)"
PHONE = {"viewport": {"width": 390, "height": 760}, "is_mobile": True, "has_touch": True}


class User:
    def __init__(self, frame):
        self.frame = frame
        self.page = frame.page
        self.mouse = frame.page.mouse
        self.keyboard = frame.page.keyboard
        self.sees("#count", " lanes", whole=False)

    def sees(self, selector, text, whole=True):
        found = expect(self.frame.locator(selector))
        (found.to_have_text if whole else found.to_contain_text)(text)

    def read(self, name, expression):
        """From the Bokeh model of that name, once it has been painted."""
        self.frame.evaluate(FRAMES)
        return self.frame.evaluate(f"name => {{ const it = {MODEL}; return {expression} }}", name)

    def place(self, chart, x, y):
        element = self.frame.locator(f"#{chart}")
        element.scroll_into_view_if_needed()
        scale = "Bokeh.index.find_one(it).frame.{}_scale.compute({})".format
        across, down = self.read(chart, f"[{scale('x', x)}, {scale('y', y)}]")
        box = element.bounding_box()
        return box["x"] + across, box["y"] + down

    def hover(self, x, y, chart="scatter"):
        self.mouse.move(*self.place(chart, x, y), steps=2)

    def click(self, x, y, chart="scatter", held=0):
        self.mouse.click(*self.place(chart, x, y), delay=held)

    def drag(self, axis, start, end):
        """Between two heights on a parallel axis, which runs from 0 to 1."""
        start, end = (self.place("parallel", axis, height) for height in (start, end))
        self.mouse.move(*start)
        self.mouse.down()
        self.mouse.move(*end, steps=4)
        self.mouse.up()

    def field(self, label):
        return self.frame.get_by_label(label, exact=True)

    def type_limit(self, label, text):
        self.field(label).fill(text)
        self.field(label).press("Enter")

    def upper_handle(self, axis):
        handle = self.frame.locator(".track").nth(axis).locator(".handle").last
        handle.evaluate("it => it.scrollIntoView({block: 'center', inline: 'center'})")
        box = handle.bounding_box()
        return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2

    def swipe(self, points, until=lambda: False):
        """Moves a finger along the points, as the browser's own touch events."""
        line = self.page.context.new_cdp_session(self.page)
        for i, (x, y) in enumerate(points):
            kind = "touchMove" if i else "touchStart"
            line.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": [{"x": x, "y": y}]})
            self.frame.evaluate(FRAMES)
            if until():
                break
        line.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})

    def focused(self):
        return self.frame.evaluate(
            "document.activeElement.ariaLabel ?? document.activeElement.textContent.slice(0, 99)"
        )

    def tab_to(self, name, key="Tab"):
        for _ in range(30):
            self.keyboard.press(key)
            if self.focused().startswith(name):
                return
        raise AssertionError(f"no stop at {name}")

    def heading(self, name):
        return self.frame.locator("thead").get_by_role("button", name=name, exact=True)

    def download(self, action=None):
        with self.page.expect_download() as saving:
            (action or self.frame.get_by_role("button", name="CSV").click)()
        return Path(saving.value.path()).read_bytes()

    def csv(self, action=None):
        """Read by Python's own `float`, as that of older pandas loses the last digit."""
        texts = pandas.read_csv(io.BytesIO(self.download(action)), dtype=str, index_col="lane")
        numbers = texts.map(lambda text: float({"True": 1, "False": 0}.get(text, text)))
        return numbers.set_axis(texts.index.astype(int))

    def drawn(self, field, chart="scatter", layer="lanes"):
        renderer = f"it.renderers.find((renderer) => renderer.name === '{layer}')"
        return self.read(chart, f"{renderer}.data_source.data.{field}")

    def card(self):
        rows = self.frame.locator(".groups p").all()
        return dict(row.locator("span, b").all_text_contents() for row in rows)

    def sees_rows(self, lanes):
        self.sees("tbody td:first-child", [str(lane) for lane in lanes])

    def sees_in_table(self, lane):
        """Its row is in sight, and not under the headings."""
        self.frame.wait_for_function(
            """(lane) => {
                const cell = document.querySelector(`#row${lane} td`);
                const { x, y, height } = cell?.getBoundingClientRect() ?? {};
                return cell && document.elementFromPoint(x + 9, y + height / 2) === cell;
            }""",
            arg=lane,
        )

    def picture(self):
        element = self.frame.locator("#picture[style*=base64]")
        encoded = element.get_attribute("style").partition("base64,")[2].partition('"')[0]
        return matplotlib.image.imread(io.BytesIO(base64.b64decode(encoded)))

    def colour_at(self, x, y):
        across, down = self.place("scatter", x, y)
        clip = {"x": int(across), "y": int(down), "width": 1, "height": 1}
        return matplotlib.image.imread(io.BytesIO(self.frame.page.screenshot(clip=clip)))[0, 0, :3]
