"""Fills in `page.html`. Every name is escaped here, so that it shows as typed."""

import itertools
import json
from html import escape
from string import Template
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from bokeh.palettes import Viridis8
from bokeh.resources import Resources

from jax_smoo._front.exploring import charts, content
from jax_smoo._front.exploring.content import KINDS, ShownColumn

if TYPE_CHECKING:
    from jax_smoo._front.front import Front

# By lane, an `image` as a data URL or a `text` in its place. "other" stands for all other lanes.
Pictures: TypeAlias = dict[str, dict[str, str]]
# The pixels that a parallel axis needs for its labels. In a narrower window the axes scroll.
AXIS_WIDTH = 116


def written(front: "Front", selected: int | None, pictures: Pictures) -> str:
    """Returns the whole page as HTML, with Bokeh's scripts in it."""
    columns = content.columns_of(front)
    kinds, states = content.kinds_of(front)
    axes = content.axes_of(columns)
    count = len(front.names)
    script, elements = charts.embedded(columns, axes, kinds, states)
    bokeh = Resources("inline", components=["bokeh", "bokeh-widgets", "bokeh-tables"])
    return Template(charts.asset("page.html")).substitute(
        elements,
        title=escape(" against ".join(front.names) if count == 2 else "A Pareto front"),
        bokeh=bokeh.render_js(),
        script=script,
        gradient=", ".join(Viridis8),
        colour=charts.SELECTED,
        selected=json.dumps(selected),
        kinds=_checkboxes(kinds),
        x=_options(columns, 1 if count > 1 else 0),
        y=_options(columns, 2 if count > 1 else 1),
        third=_options(columns, 3 if count > 2 else None),
        groups=_groups(columns),
        picture='<div id="picture"></div>' if pictures else "",
        pictures=json.dumps(pictures).replace("<", r"\u003c"),
        width=AXIS_WIDTH * len(axes),
        axes="".join(_heading(columns[c]) for c in axes),
        limits="".join(f'<output id="limit{c}"></output>' for c in axes),
    )


def _checkboxes(kinds: np.ndarray) -> str:
    """Returns a checkbox for each kind that some lane is of, with the best kind first."""
    boxes = []
    for k, kind in enumerate(KINDS):
        lanes = (kinds == k).sum()
        if lanes:
            symbol = f'<span style="color: {kind.colour}">{kind.symbol}</span>'
            box = f'<input id="kind{k}" type="checkbox" checked>'
            boxes.append(f"<label>{box} {symbol} {lanes} {kind.name}</label>")
    return "".join(reversed(boxes))


def _options(columns: list[ShownColumn], chosen: int | None) -> str:
    options = []
    for c, column in enumerate(columns):
        selected = " selected" if c == chosen else ""
        options.append(f'<option value="{c}"{selected}>{escape(column.name)}</option>')
    return "".join(options)


def _groups(columns: list[ShownColumn]) -> str:
    """Returns a section for each group of columns, with a place for each of a lane's values."""

    def row(c: int) -> str:
        return f'<p><span>{escape(columns[c].name)}</span><output id="value{c}"></output></p>'

    sections = []
    for title, group in itertools.groupby(range(1, len(columns)), lambda c: columns[c].group):
        rows = "".join(map(row, group))
        sections.append(f"<section><h3>{title}</h3>{rows}</section>")
    return "".join(sections)


def _heading(column: ShownColumn) -> str:
    notes = []
    if column.is_maximised:
        notes.append("more is better")
    if column.scale.is_log:
        notes.append("log scale")
    return f"<b>{escape(column.name)}<small>{', '.join(notes)}</small></b>"
