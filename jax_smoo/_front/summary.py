"""A front in a few lines, for a terminal and for a notebook."""

import html
import textwrap
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jax_smoo._front.front import Front


def _content(front: "Front") -> tuple[str, list[list[str]]]:
    best = front.nondominated
    title = f"Front of {len(front)} lanes: {best.sum()} non-dominated, {(~front.ok).sum()} failed"
    if not front.feasible.all():
        title += f", {(~front.feasible & front.ok).sum()} infeasible"
    if front.converged is not None:
        title += f", {(~front.converged & front.ok).sum()} found unconverged"
    if not best.any():
        return title, []
    lanes, losses = best.nonzero()[0], front._losses()[best]
    given = "its weights" if front._has_weights else "its frequencies"
    rows = [["objective", "best", "worst", "best lane", given]]
    for k, name in enumerate(front.names):
        first, last = lanes[losses[:, k].argmin()], lanes[losses[:, k].argmax()]
        ends = (f"{float(front.values[lane, k]):.5g}" for lane in (first, last))
        frequencies = ", ".join(
            f"{m:g}" if m % 1 == 0 else f"{m:.3g}" for m in front.frequencies[first]
        )
        label = f"{name} (max)" if front.maximize[k] else name
        rows.append([label, *ends, str(first), f"({frequencies})"])
    # Only `pareto` leaves a note, and its user gave no weights.
    return title, [row[:-1] for row in rows] if front._note else rows


def as_text(front: "Front") -> str:
    title, rows = _content(front)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    return "\n".join([title, *lines, *textwrap.wrap(front._note, 100)])


def as_html(front: "Front") -> str:
    title, rows = _content(front)
    table = "".join(
        "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"
        for tag, row in zip(["th"] + ["td"] * len(rows), rows, strict=False)
    )
    # The classes keep a notebook from reading dollar signs in a name as mathematics.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><b>{title}</b><table>{table}</table>'
        f"{html.escape(front._note)}</div>"
    )
