"""A front in a few lines, for a terminal and for a notebook."""

import html
import textwrap
from typing import TYPE_CHECKING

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
    best = front.nondominated
    failed = ~front.ok & ~front._lacks_values
    title = f"Front of {len(front)} lanes: {best.sum()} non-dominated, {failed.sum()} failed"
    if front._lacks_values.any():
        title += f", {front._lacks_values.sum()} without values"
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
    if front._outcome is not None:
        # The user of `pareto` gave no weights.
        rows = [row[:-1] for row in rows]
    return title, rows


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
    return "\n".join([title, *lines, *textwrap.wrap(_remarks(front), 100)])


def as_html(front: "Front") -> str:
    title, rows = _content(front)
    table = "".join(
        "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"
        for tag, row in zip(["th"] + ["td"] * len(rows), rows, strict=False)
    )
    # The classes keep a notebook from reading dollar signs in a name as mathematics.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><b>{title}</b><table>{table}</table>'
        f"{html.escape(_remarks(front))}</div>"
    )
