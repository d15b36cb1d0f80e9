"""The Bokeh models of the page. `page.js` fills their sources, and links them."""

import dataclasses
import html
from importlib import resources

import numpy as np
from bokeh import embed, models, palettes, plotting
from bokeh.document import Document
from bokeh.events import DocumentReady

from jax_smoo._front.exploring.content import KINDS, ShownColumn

SELECTED = "#D55E00"
# In pixels.
ROW, LETTER = 25, 7


def asset(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")


def embedded(
    columns: list[ShownColumn], axes: list[int], kinds: np.ndarray, states: list[str]
) -> tuple[str, dict[str, str]]:
    """Returns a script, and the elements `scatter`, `parallel` and `table` that it draws in."""
    fields = "x", "y", "xs", "ys", "colour", "alpha", "fill", "marker"
    layers = {name: _source(*fields) for name in ("shown", "chosen", "hovered")}
    bars = _source("x0", "y0", "x1", "y1", "colour", "alpha")
    bands = _source("x", "bottom", "top", "alpha")
    labels = _source("x", "y", "text")
    roots = {
        "scatter": _scatter(layers, bars, len(kinds)),
        "parallel": _parallel(layers, len(axes), bands, labels),
        "table": _table(columns, states),
    }

    described = [_described(column) for column in columns]
    arguments = {
        **roots,
        **layers,
        "bars": bars,
        "bands": bands,
        "labels": labels,
        "columns": described,
        "axes": axes,
        "kinds": kinds.astype(np.int32),
        "looks": [kind._asdict() for kind in KINDS],
        "palette": palettes.Viridis256,
        "scales": [[models.LinearScale(), models.LogScale()] for _ in "xy"],
        "tickers": [models.BasicTicker(desired_num_ticks=5), models.LogTicker()],
    }

    document = Document()
    for name, root in roots.items():
        root.name = name
        document.add_root(root)
    script = models.CustomJS(args=arguments, code=asset("page.js"))
    document.js_on_event(DocumentReady, script)
    return embed.components(roots)


def _described(column: ShownColumn) -> dict[str, object]:
    """Returns what `page.js` needs to draw an axis for the column."""
    return {
        **dataclasses.asdict(column.scale),
        "ticks": column.scale.ticks(),
        "errors": column.errors,
        "title": models.PlainText(column.label),
    }


def _source(*fields: str) -> models.ColumnDataSource:
    return models.ColumnDataSource({field: [] for field in fields})


def _figure(x_range: tuple[float, float], y_range: tuple[float, float]) -> plotting.figure:
    figure = plotting.figure(x_range=x_range, y_range=y_range, tools="", toolbar_location=None)
    figure.update(sizing_mode="stretch_both", outline_line_color=None)
    return figure


def _scatter(
    layers: dict[str, models.ColumnDataSource], bars: models.ColumnDataSource, lanes: int
) -> plotting.figure:
    figure = _figure((0, 1), (0, 1))
    figure.segment("x0", "y0", "x1", "y1", source=bars, line_color="colour", line_alpha="alpha")
    figure.scatter(
        "x",
        "y",
        source=layers["shown"],
        marker="marker",
        fill_color="fill",
        line_color="fill",
        size=8 if lanes <= 1000 else 3,
        fill_alpha=0.8,
        line_width=1.5,
    )
    # The overlay is painted alone, so that hovering does not redraw every lane.
    for layer, colour, width in (("chosen", SELECTED, 3), ("hovered", "black", 1.5)):
        figure.scatter(
            "x",
            "y",
            source=layers[layer],
            size=17,
            fill_color=None,
            line_color=colour,
            line_width=width,
            level="overlay",
        )

    written = models.CustomJSTickFormatter(code="return written(tick, 12, 1e7)")
    for axis in figure.axis:
        axis.update(
            formatter=written,
            axis_label_text_font_style="normal",
            minor_tick_line_color=None,
            axis_line_color="#888888",
            major_tick_line_color="#888888",
        )
    figure.grid.grid_line_color = "#EEF0F2"
    figure.update(min_border_right=20)
    return figure


def _parallel(
    layers: dict[str, models.ColumnDataSource],
    axes: int,
    bands: models.ColumnDataSource,
    labels: models.ColumnDataSource,
) -> plotting.figure:
    """Returns the figure of parallel coordinates. Axis k stands at k and runs from 0 to 1."""
    figure = _figure((-0.5, axes - 0.5), (-0.06, 1.06))
    figure.update(min_border=0)
    figure.axis.visible = False
    figure.grid.visible = False

    figure.multi_line("xs", "ys", source=layers["shown"], line_color="colour", line_alpha="alpha")
    for layer, colour, width in (("chosen", SELECTED, 3), ("hovered", "black", 2)):
        figure.multi_line(
            "xs", "ys", source=layers[layer], line_color=colour, line_width=width, level="overlay"
        )

    figure.segment(x0="x", y0=0, x1="x", y1=1, source=bands, color="#444444", level="overlay")
    figure.segment(
        x0="x",
        y0="bottom",
        x1="x",
        y1="top",
        source=bands,
        color="#222222",
        line_alpha="alpha",
        line_width=12,
        level="overlay",
    )
    for end in ("bottom", "top"):
        figure.rect(
            x="x",
            y=end,
            width=18,
            height=6,
            width_units="screen",
            height_units="screen",
            source=bands,
            fill_color="white",
            line_color="#222222",
            border_radius=2,
            level="overlay",
        )
    figure.text(
        "x",
        "y",
        "text",
        source=labels,
        x_offset=-11,
        anchor="center_right",
        padding=(2, 0),
        text_font_size="11px",
        background_fill_color="white",
        background_fill_alpha=0.8,
        level="overlay",
    )
    return figure


def _as_typed(title: str) -> str:
    """Before Bokeh 3.10 gave titles a type for HTML, the table read any title as HTML."""
    has_html_type = models.TableColumn.lookup("title").property.is_valid(models.dom.HTML(""))
    return title if has_html_type else html.escape(title)


def _table(columns: list[ShownColumn], states: list[str]) -> models.DataTable:
    def entry(field: str, title: str, letters: int, template: str) -> models.TableColumn:
        return models.TableColumn(
            field=field,
            title=_as_typed(title),
            width=40 + LETTER * max(len(title), letters),
            formatter=models.HTMLTemplateFormatter(template=f"<%- {template} %>"),
        )

    longest = max(map(len, states), default=0)
    entries = []
    for i, column in enumerate(columns):
        digits = column.scale.digits
        entries.append(entry(f"c{i}", column.name, digits + 4, f"written(value, {digits})"))
    entries[:1] = [
        entry("c0", "lane", letters=4, template="value"),
        entry("state", "state", letters=longest, template="value"),
    ]

    data = {f"c{i}": column.values.astype(float) for i, column in enumerate(columns)}
    return models.DataTable(
        source=models.ColumnDataSource(data | {"state": states}),
        columns=entries,
        view=models.CDSView(filter=models.IndexFilter()),
        index_position=None,
        reorderable=False,
        sizing_mode="stretch_width",
        autosize_mode="none",
        row_height=ROW,
        height=ROW * (min(len(states), 8) + 2),
        stylesheets=[".slick-cell.selected { background: #FBE3D0 !important; }"],
    )
