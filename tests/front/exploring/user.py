"""What a person does with the page, with a real pointer, and what they then see."""

import base64
import io

import matplotlib.image
from playwright.sync_api import expect

from experiments.explore import FRAMES

# In milliseconds. Nothing waits this long unless a test fails.
PATIENCE = 90_000
MODEL = "Bokeh.documents[0].get_model_by_name(name)"


class User:
    def __init__(self, frame):
        self.frame, self.mouse = frame, frame.page.mouse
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

    def drawn(self, field, chart="scatter"):
        return self.read(chart, f"it.renderers[0].data_source.data.{field}")

    def card(self):
        rows = self.frame.locator(".groups p").all()
        return dict(row.locator("span, output").all_text_contents() for row in rows)

    def sees_rows(self, lanes):
        """From top to bottom. The table keeps its rows in any order, and places them by style."""
        table = self.frame.locator("#table .grid-canvas").first.element_handle()
        self.frame.wait_for_function(
            """([table, lanes]) => [...table.querySelectorAll(".l0")]
                .sort((a, b) => a.getBoundingClientRect().y - b.getBoundingClientRect().y)
                .map((cell) => cell.textContent).join() === lanes.join()""",
            arg=[table, lanes],
        )

    def picture(self):
        element = self.frame.locator("#picture[style*=base64]")
        encoded = element.get_attribute("style").partition("base64,")[2].partition('"')[0]
        return matplotlib.image.imread(io.BytesIO(base64.b64decode(encoded)))

    def colour_at(self, x, y):
        across, down = self.place("scatter", x, y)
        clip = {"x": int(across), "y": int(down), "width": 1, "height": 1}
        return matplotlib.image.imread(io.BytesIO(self.frame.page.screenshot(clip=clip)))[0, 0, :3]
