"""The Bokeh models of the page. `scatter.js` and `parallel.js` fill their sources."""

from bokeh import embed, models, plotting
from bokeh.document import Document
from bokeh.events import DocumentReady

# The marks on single lanes, with their lines' widths. They lie in the overlay, which is painted
# alone, so that hovering does not redraw every lane.
MARKS = {"selected": 3, "hovered": 1.5}
AXIS_COLOUR = "#888888"


def embedded(lanes: int, axes: int) -> tuple[str, dict[str, str]]:
    """Returns a script, and the elements `scatter` and `parallel` that it draws in."""
    roots = {"scatter": _scatter(lanes), "parallel": _parallel(axes)}
    document = Document()
    for name, root in roots.items():
        root.name = name
        document.add_root(root)

    scales = {name: [models.LinearScale(), models.LogScale()] for name in "xy"}
    hand_over = models.CustomJS(
        args={**roots, "scales": scales}, code="handOverCharts({ scatter, parallel, scales })"
    )
    document.js_on_event(DocumentReady, hand_over)
    return embed.components(roots)


def _source(*fields: str) -> models.ColumnDataSource:
    return models.ColumnDataSource({field: [] for field in (*fields, "colour")})


def _figure(x_range: tuple[float, float], y_range: tuple[float, float]) -> plotting.figure:
    figure = plotting.figure(x_range=x_range, y_range=y_range, tools="", toolbar_location=None)
    figure.update(
        sizing_mode="stretch_both",
        outline_line_color=None,
        background_fill_color=None,
        border_fill_color=None,
    )
    return figure


def _scatter(lanes: int) -> plotting.figure:
    figure = _figure((0, 1), (0, 1))
    ends = "x0", "y0", "x1", "y1"
    figure.segment(*ends, source=_source(*ends), line_color="colour", name="bars")
    figure.scatter(
        "x",
        "y",
        source=_source("x", "y", "marker"),
        marker="marker",
        color="colour",
        size=8 if lanes <= 1000 else 3,
        fill_alpha=0.8,
        line_width=1.5,
        name="lanes",
    )
    for name, width in MARKS.items():
        figure.scatter(
            "x",
            "y",
            source=_source("x", "y"),
            size=17,
            fill_color=None,
            line_color="colour",
            line_width=width,
            level="overlay",
            name=name,
        )

    for axis in figure.axis:
        axis.update(
            ticker=models.FixedTicker(),
            axis_line_color=AXIS_COLOUR,
            major_tick_line_color=AXIS_COLOUR,
        )
    figure.update(min_border_right=20)
    return figure


def _parallel(axes: int) -> plotting.figure:
    """Returns the figure of parallel coordinates. Axis k stands at k and runs from 0 to 1."""
    figure = _figure((-0.5, axes - 0.5), (-0.1, 1.1))
    figure.update(min_border=0)
    figure.axis.visible = False
    figure.grid.visible = False

    figure.multi_line("xs", "ys", source=_source("xs", "ys"), line_color="colour", name="lanes")
    for name, width in MARKS.items():
        figure.multi_line(
            "xs",
            "ys",
            source=_source("xs", "ys"),
            line_color="colour",
            line_width=width,
            level="overlay",
            name=name,
        )
    return figure
