"""What `Front.explore` returns."""

import base64
import dataclasses
import io
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import anywidget
import matplotlib.pyplot as plt
import numpy as np
import traitlets
from IPython.display import display
from matplotlib.figure import Figure

from jax_smoo._base import checks
from jax_smoo._base.files import written_atomically
from jax_smoo._base.types import FilePath, Params
from jax_smoo._front.exploring import page
from jax_smoo._front.exploring.content import Content
from jax_smoo._front.exploring.variables import Names
from jax_smoo._front.exploring.view import View
from jax_smoo._front.ranges import Limit, Limits

if TYPE_CHECKING:
    from jax_smoo._front.front import Front

# A picture takes about 0.1 s and 20 kB, and a saved page has to hold all that it can show.
MOST_PICTURES = 250
# The longer side of a picture.
PIXELS = 560


class _Widget(anywidget.AnyWidget):
    _esm = page.asset("widget.js")
    # The output after the widget is the still picture, which the live page replaces.
    _css = """
        .jax-smoo-explorer { width: 100%; height: 800px; border: 0; }
        .jp-OutputArea-child:has(.jax-smoo-explorer) + .jp-OutputArea-child { display: none; }
    """
    view = traitlets.Dict().tag(sync=True)
    pictures = traitlets.Dict().tag(sync=True)


class Explorer:
    """Linked views of a front. See `Front.explore`."""

    def __init__(
        self,
        front: "Front",
        show: Callable[[Params], Figure] | None,
        title: str | None,
        names: Names,
    ) -> None:
        checks.optional_function("show", show, "params -> Matplotlib figure")
        self._front = front
        self._show = show
        self._content = Content.of(front, title, names)
        self._view = View.first(self._content)
        self._widget: _Widget | None = None
        if show is not None and front.ok.any():
            # A mistake in `show` is raised now, and not at the first click.
            self._draw(int(front.ok.argmax()))

    @property
    def selected(self) -> int | None:
        """The number of the lane that was clicked or set, or None."""
        return self._view.selected

    @selected.setter
    def selected(self, lane: int | None) -> None:
        if lane is not None:
            lane = checks.whole_number("selected", lane, minimum=0)
            if lane >= len(self._front):
                raise ValueError(
                    f"selected must be None or a lane number below {len(self._front)}, got {lane}."
                )
        self._set(dataclasses.replace(self._view, selected=lane))

    @property
    def limits(self) -> dict[str, Limit]:
        """The page's limits, as for `Front.pick`, but on any column. Assign to change them."""
        return self._view.limits_by_name(self._content)

    @limits.setter
    def limits(self, limits: Limits) -> None:
        self._set(self._view.with_limits(limits, self._content))

    @property
    def shortlist(self) -> list[int]:
        """The numbers of the lanes that the page shows, in rising order."""
        return self._view.shortlist(self._content)

    def save(self, path: FilePath) -> None:
        """Writes one HTML file that needs neither Python nor a network, and opens on this view."""
        with written_atomically(Path(path)) as file:
            pictures = {str(lane): _as_image(self._draw(lane)) for lane in self._lanes_to_draw()}
            pictures |= self._otherwise("This file has no picture of this lane.")
            html = page.written(self._content, self._view, pictures, is_in_notebook=False)
            file.write(html.encode())

    def __repr__(self) -> str:
        return f"Explorer of {len(self._front)} lanes, selected={self.selected}"

    def _ipython_display_(self) -> None:
        if self._widget is None:
            self._widget = _Widget(view=self._view.for_page(), pictures=self._picture_of_selected())
            self._widget.observe(self._follow_page, "view")
            self._widget.on_msg(self._send_page)
        still = base64.b64encode(self._still()).decode()
        display(self._widget)
        display({"image/png": still, "text/plain": repr(self)}, raw=True)

    def _set(self, view: View) -> None:
        is_another_lane = view.selected != self.selected
        self._view = view
        if self._widget is None:
            return
        self._widget.view = dict(view.for_page())
        if is_another_lane:
            self._widget.pictures = self._picture_of_selected()

    def _follow_page(self, change: traitlets.Bunch) -> None:
        self._set(View.from_page(change.new))

    def _send_page(self, widget: _Widget, *_: object) -> None:
        pictures = self._otherwise("Click a lane to draw it.")
        html = page.written(self._content, self._view, pictures, is_in_notebook=True)
        widget.send({"page": html})

    def _otherwise(self, text: str) -> page.Pictures:
        """Returns the entry that shows `text` for the lanes without a picture."""
        return {} if self._show is None else {"other": {"text": text}}

    def _picture_of_selected(self) -> page.Pictures:
        lane = self.selected
        if self._show is None or lane is None:
            return {}
        if not self._front.ok[lane]:
            return {str(lane): {"text": "A failed lane is not drawn."}}
        try:
            return {str(lane): _as_image(self._draw(lane))}
        except Exception as error:
            # After a click there is no cell in which an exception could appear.
            return {str(lane): {"text": f"show raised {error!r} for lane {lane}."}}

    def _lanes_to_draw(self) -> list[int]:
        """Returns the lanes whose pictures a saved page holds, and warns if some are left out."""
        front = self._front
        if self._show is None:
            return []
        if front.ok.sum() <= MOST_PICTURES:
            return np.flatnonzero(front.ok).tolist()

        is_listed = np.isin(np.arange(len(front)), self.shortlist)
        best = front.nondominated if front.nondominated.any() else front.ok
        lanes = self._spread(best & is_listed, MOST_PICTURES)
        lanes |= self._spread(best & ~is_listed, MOST_PICTURES - len(lanes))
        if self.selected is not None and front.ok[self.selected]:
            lanes.add(self.selected)
        checks.warn(
            f"the page holds show's pictures for only {len(lanes)} of the {len(front)} lanes, "
            f"spread over the front. To have them all, explore {MOST_PICTURES} lanes at most, as "
            f"with front[lanes].explore(show).",
            UserWarning,
        )
        return sorted(lanes)

    def _spread(self, among: np.ndarray, most: int) -> set[int]:
        """Returns at most so many of the lanes of this mask, from all along the front."""
        lanes = np.flatnonzero(among)
        along_front = lanes[self._front.values[lanes, 0].astype(float).argsort()]
        places = np.linspace(0, len(lanes) - 1, min(most, len(lanes))).round().astype(int)
        return set(along_front[places].tolist())

    def _draw(self, lane: int) -> bytes:
        """Returns the figure that `show` makes of the lane, as a PNG."""
        assert self._show is not None
        params = self._front[lane].params
        try:
            figure = self._show(params)
            if isinstance(figure, Figure):
                return _as_png(figure, dpi=PIXELS / max(figure.get_size_inches()))
        except Exception as error:
            error.add_note(f"explore called show on lane {lane}: front[{lane}].params.")
            raise
        raise TypeError(
            f"show must return a Matplotlib figure, such as ax.figure; for lane {lane} it returns "
            f"{figure!r:.60}."
        )

    def _still(self) -> bytes:
        """Returns a PNG of the front, for a notebook that is read without a kernel."""
        lane = self.selected
        with warnings.catch_warnings():
            # The live page shows every script, so a letter that this font lacks is no matter.
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
            figure = self._front.plot(chosen=lane).figure
            assert isinstance(figure, Figure)
            pictures = self._widget.pictures if self._widget else {}
            url = pictures.get(str(lane), {}).get("image")
            if url:
                beside = figure.add_axes((1.02, 0.1, 0.7, 0.8))
                png = base64.b64decode(url.partition(",")[2])
                beside.imshow(plt.imread(io.BytesIO(png)))
                beside.set_axis_off()
            return _as_png(figure, dpi=72)


def _as_png(figure: Figure, dpi: float) -> bytes:
    file = io.BytesIO()
    try:
        figure.savefig(file, format="png", dpi=dpi, bbox_inches="tight")
    finally:
        plt.close(figure)
    return file.getvalue()


def _as_image(png: bytes) -> dict[str, str]:
    return {"image": f"data:image/png;base64,{base64.b64encode(png).decode()}"}
