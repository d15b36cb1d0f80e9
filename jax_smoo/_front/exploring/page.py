"""Fills in `page.html`. Every name is escaped here, so that it shows as typed."""

import itertools
import json
from html import escape
from string import Template
from typing import TYPE_CHECKING, TypeAlias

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
    columns, (kinds, states) = content.columns_of(front), content.kinds_of(front)
    axes, count = content.axes_of(columns), len(front.names)
    script, elements = charts.embedded(columns, axes, kinds, states)
    bokeh = Resources("inline", components=["bokeh", "bokeh-widgets", "bokeh-tables"])
    boxes = [
        f'<label><input id="kind{k}" type="checkbox" checked> <span style="color: {kind.colour}">'
        f"{kind.symbol}</span> {lanes} {kind.name}</label>"
        for k, kind in enumerate(KINDS)
        if (lanes := (kinds == k).sum())
    ]
    return Template(charts.asset("page.html")).substitute(
        elements,
        title=escape(" against ".join(front.names) if count == 2 else "A Pareto front"),
        bokeh=bokeh.render_js(),
        script=script,
        gradient=", ".join(Viridis8),
        colour=charts.SELECTED,
        selected=json.dumps(selected),
        kinds="".join(reversed(boxes)),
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


def _options(columns: list[ShownColumn], chosen: int | None) -> str:
    return "".join(
        f'<option value="{c}"{" selected" * (c == chosen)}>{escape(column.name)}</option>'
        for c, column in enumerate(columns)
    )


def _groups(columns: list[ShownColumn]) -> str:
    def row(c: int) -> str:
        return f'<p><span>{escape(columns[c].name)}</span><output id="value{c}"></output></p>'

    groups = itertools.groupby(range(1, len(columns)), lambda c: columns[c].group)
    return "".join(
        f"<section><h3>{title}</h3>{''.join(map(row, group))}</section>" for title, group in groups
    )


def _heading(column: ShownColumn) -> str:
    notes = ["more is better"] * column.is_maximised + ["log scale"] * column.scale.is_log
    return f"<b>{escape(column.name)}<small>{', '.join(notes)}</small></b>"
