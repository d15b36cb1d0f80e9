"""Fills in `page.html`. Every name is escaped here, so that it shows as typed."""

import base64
import itertools
import json
from html import escape
from importlib import resources
from string import Template
from typing import TypeAlias

import numpy as np
from bokeh.resources import Resources

from jax_smoo._front.exploring import charts, packing
from jax_smoo._front.exploring.content import KINDS, Content, ShownColumn
from jax_smoo._front.exploring.view import View

# By lane, an `image` as a data URL or a `text` in its place. "other" stands for all other lanes.
Pictures: TypeAlias = dict[str, dict[str, str]]
# The pixels that a parallel axis needs for its fields. In a narrower window the axes scroll.
AXIS_WIDTH = 124
# With a name of more letters, the panel has one column.
LONG_NAME = 32
SIDES = "at least", "at most"


def asset(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")


def written(content: Content, view: View, pictures: Pictures, *, is_in_notebook: bool) -> str:
    """Returns the whole page as HTML, with Bokeh's script in it."""
    columns = content.columns
    axes = content.axes
    script, elements = charts.embedded(len(content.kinds), len(axes))
    return Template(asset("page.html")).substitute(
        elements,
        title=escape(content.title),
        style=asset("page.css"),
        bokeh=Resources("inline", components=["bokeh"]).render_js(),
        modules=_as_json({"imports": _modules()}),
        script=script,
        content=_as_json(packing.packed(content, view, is_in_notebook)),
        pictures=_as_json(pictures),
        kinds=_checkboxes(content.kinds),
        options=_options(columns),
        groups=_groups(columns),
        picture='<div id="picture"></div>' if pictures else "",
        width=AXIS_WIDTH * len(axes),
        axis_names="".join(_axis_name(c, columns[c]) for c in axes),
        tracks="".join(map(_track, axes)),
        axis_fields="".join(_fields(c, columns[c]) for c in axes),
        other_fields=_other_fields(columns, axes),
        headings=_headings(columns),
    )


def _as_json(value: object) -> str:
    """Returns JSON that cannot end the script element which holds it."""
    return json.dumps(value).replace("<", r"\u003c")


def _modules() -> dict[str, str]:
    """Returns each script as a data URL, by the name under which the others import it."""
    urls = {}
    for file in resources.files(__package__).joinpath("scripts").iterdir():
        if file.name.endswith(".js"):
            code = base64.b64encode(file.read_bytes()).decode()
            urls[file.name.removesuffix(".js")] = f"data:text/javascript;base64,{code}"
    return urls


def _checkboxes(kinds: np.ndarray) -> str:
    """Returns a checkbox for each kind that some lane is of, with the best kind first."""
    boxes = []
    for k, kind in enumerate(KINDS):
        lanes = (kinds == k).sum()
        if lanes:
            symbol = f'<span data-kind="{k}" aria-hidden="true">{kind.symbol}</span>'
            box = f'<input type="checkbox" value="{k}" autocomplete="off" checked>'
            boxes.append(f"<label>{box} {symbol} {lanes} {kind.name}</label>")
    return "".join(reversed(boxes))


def _options(columns: list[ShownColumn]) -> str:
    return "".join(
        f'<option value="{c}">{escape(column.name)}</option>' for c, column in enumerate(columns)
    )


def _groups(columns: list[ShownColumn]) -> str:
    """Returns a section for each group of columns, with a place for each of a lane's values."""

    def row(c: int) -> str:
        return f'<p><span>{escape(columns[c].name)}</span><b id="value{c}"></b></p>'

    sections = []
    for title, group in itertools.groupby(range(1, len(columns)), lambda c: columns[c].group):
        rows = "".join(map(row, group))
        sections.append(f"<section><h3>{title}</h3>{rows}</section>")
    is_long = any(len(column.name) > LONG_NAME for column in columns)
    return f'<div class="{"long-names" if is_long else ""}">{"".join(sections)}</div>'


def _axis_name(c: int, column: ShownColumn) -> str:
    return f'<div><b>{escape(column.name)}</b><small id="note{c}"></small></div>'


def _track(c: int) -> str:
    parts = "".join(f'<div class="{part}"></div>' for part in ("ticks", "band", "handle", "handle"))
    return f'<div id="track{c}" class="track">{parts}</div>'


def _fields(c: int, column: ShownColumn) -> str:
    """Returns the fields for a column's two limits, the upper one first, as on its axis."""
    # A phone's keys for decimals have no minus.
    keys = "text" if (column.values < 0).any() else "decimal"
    labels = [
        f'<label>{words} <input type="text" inputmode="{keys}" autocomplete="off" '
        f'data-column="{c}" data-side="{side}" aria-label="{escape(column.key)} {words}"></label>'
        for side, words in enumerate(SIDES)
    ]
    return f'<div class="ends">{"".join(reversed(labels))}</div>'


def _other_fields(columns: list[ShownColumn], axes: list[int]) -> str:
    """Returns the fields of the columns that have no axis, folded away."""
    others = "".join(
        f"<div><b>{escape(column.name)}</b>{_fields(c, column)}</div>"
        for c, column in enumerate(columns)
        if c > 0 and c not in axes
    )
    if not others:
        return ""
    summary = "<summary>Limits on the other columns</summary>"
    return f'<details>{summary}<div class="others">{others}</div></details>'


def _headings(columns: list[ShownColumn]) -> str:
    def heading(c: int | str, name: str) -> str:
        return f'<th scope="col" data-column="{c}"><button>{escape(name)}</button></th>'

    headings = [heading(c, column.name) for c, column in enumerate(columns)]
    headings.insert(1, heading("", "state"))
    return "".join(headings)
