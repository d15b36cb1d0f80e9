"""A front in a few lines, for a terminal and for a notebook."""

import html
import textwrap
from typing import TYPE_CHECKING

import numpy as np

from jax_smoo._front.outcome import Ending, Joined, Outcome, Quoted

if TYPE_CHECKING:
    from jax_smoo._front.front import Front

NO_VALUES = "A set that is loaded without its problem has no values; call evaluate(problem)."
ENDINGS = {
    Ending.RUNNING: "was still searching",
    Ending.STOPPED: "was stopped by its callback",
    Ending.INTERRUPTED: "was interrupted",
    Ending.UNSETTLED: "had not settled",
    Ending.STALLED: "stalled",
    Ending.SETTLED: "settled",
}


def _content(front: "Front") -> tuple[str, list[list[str]]]:
    """Returns the title, and the rows of the table. It has none if no lane is non-dominated."""
    best = front.nondominated
    title = _title(front, best)
    rows = _table(front, best) if best.any() else []
    return title, rows


def _title(front: "Front", best: np.ndarray) -> str:
    failed = ~front.ok & ~front._lacks_values
    title = f"Front of {len(front)} lanes: {best.sum()} non-dominated, {failed.sum()} failed"
    if front._lacks_values.any():
        title += f", {front._lacks_values.sum()} without values"
    if not front.feasible.all():
        title += f", {(~front.feasible & front.ok).sum()} infeasible"
    if front.converged is not None:
        title += f", {(~front.converged & front.ok).sum()} found unconverged"
    return title


def _table(front: "Front", best: np.ndarray) -> list[list[str]]:
    """Returns the headings, and a row for each objective with its range over the lanes `best`."""
    lanes = best.nonzero()[0]
    losses = front._losses()[best]
    given = "its weights" if front._has_weights else "its frequencies"
    rows = [["objective", "best", "worst", "best lane", given]]
    for k, name in enumerate(front.names):
        best_lane = lanes[losses[:, k].argmin()]
        worst_lane = lanes[losses[:, k].argmax()]
        ends = (f"{float(front.values[lane, k]):.5g}" for lane in (best_lane, worst_lane))
        frequencies = ", ".join(
            f"{m:g}" if m % 1 == 0 else f"{m:.3g}" for m in front.frequencies[best_lane]
        )
        label = f"{name} (max)" if front.maximize[k] else name
        rows.append([label, *ends, str(best_lane), f"({frequencies})"])
    if front._outcome is not None:
        # The user of `pareto` gave no weights.
        rows = [row[:-1] for row in rows]
    return rows


def _remarks(front: "Front") -> str:
    sentences = []
    if front._outcome is not None:
        sentences.append(_in_words(front._outcome))
    if front._lacks_values.any():
        sentences.append(NO_VALUES)
    return " ".join(sentences)


def _in_words(outcome: Outcome) -> str:
    if isinstance(outcome, Quoted):
        return outcome.sentence
    if isinstance(outcome, Joined):
        return "Joined from several runs of pareto."
    taken = ", then ".join(outcome.solvers)
    return f"pareto took {taken}, and {ENDINGS[outcome.ending]} after {outcome.rounds} rounds."


def as_text(front: "Front") -> str:
    title, rows = _content(front)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    remarks = textwrap.wrap(_remarks(front), width=100)
    return "\n".join([title, *lines, *remarks])


def _html_row(row: list[str], tag: str) -> str:
    cells = "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
    return f"<tr>{cells}</tr>"


def as_html(front: "Front") -> str:
    title, rows = _content(front)
    table = "".join(_html_row(row, "th" if i == 0 else "td") for i, row in enumerate(rows))
    # The classes keep a notebook from reading dollar signs in a name as mathematics.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><b>{title}</b><table>{table}</table>'
        f"{html.escape(_remarks(front))}</div>"
    )
