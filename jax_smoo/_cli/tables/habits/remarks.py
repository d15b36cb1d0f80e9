"""Rows that hold no data: blank ones, units, section titles, footnotes, the header again."""

import numpy as np

from jax_smoo._cli.tables.cells import number
from jax_smoo._cli.tables.names import tidy
from jax_smoo._cli.tables.table import Table


def without_remarks(table: Table, notes: list[str]) -> Table:
    """Returns the table without such rows, and refuses any other that does not fit the header."""
    filled, numbers, words = _counts(table)
    first = next(iter(table.columns.values()))
    begins_with_word = first.holding(first.texts.is_word)
    is_misfit = _misfits(table)
    is_repeat = _repeats_the_header(table)

    is_prose = words + is_misfit > numbers
    is_prose |= begins_with_word & (words > 0) & (words == numbers)
    is_data = (numbers > 0) & ~is_prose
    # Words between the rows of data may be a second table or a slip, and stay to be refused.
    is_remark = is_prose & _outside(is_data, sources=table.places[:, 0])
    is_remark |= (filled == 1) & (numbers == 0) & (begins_with_word | (words > 0))
    is_remark &= ~is_repeat & numbers.any()

    wrong = np.flatnonzero(is_misfit & ~is_remark)
    if wrong.size:
        source, line = table.places[wrong[0]]
        raise ValueError(table.misfits[source, line])
    _note_left_out(table, is_repeat, is_remark, notes)

    is_kept = (filled > 0) & ~is_repeat & ~is_remark
    if not is_kept.any():
        file = table.sources[0].rpartition(",")[0]
        raise ValueError(f"{file} has a header, but no rows below it.")
    return table.take(is_kept)


def _counts(table: Table) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Counts each row's filled cells, and its numbers and its words in the numeric columns."""
    filled, numbers, words = np.zeros((3, len(table)), np.int16)
    for cells in table.columns.values():
        filled += cells.is_filled
        if cells.is_numeric:
            numbers += cells.is_parsed | cells.holding(cells.texts.is_number)
            words += cells.holding(cells.texts.is_word)
    return filled, numbers, words


def _misfits(table: Table) -> np.ndarray:
    """Returns a mask of the rows whose fields do not fit the header."""
    found = np.zeros(len(table), bool)
    for source in {source for source, _ in table.misfits}:
        lines = [line for other, line in table.misfits if other == source]
        found |= (table.places[:, 0] == source) & np.isin(table.places[:, 1], lines)
    return found


def _note_left_out(
    table: Table, is_repeat: np.ndarray, is_remark: np.ndarray, notes: list[str]
) -> None:
    if is_repeat.any():
        rows = np.flatnonzero(is_repeat)
        notes.append(f"{table.where(*rows)}: a repeat of the header.")
    if is_remark.any():
        rows = np.flatnonzero(is_remark)
        text = " ".join(cells.text(rows[0]) for cells in table.columns.values())
        notes.append(
            f"Left out {len(rows):,} row(s) of text, such as a footnote or units "
            f"({table.where(*rows)}): {tidy(text)[:50]!r}."
        )


def _repeats_the_header(table: Table) -> np.ndarray:
    found = np.ones(len(table), bool)
    for name, heading in table.headings.items():
        if heading and found.any():
            cells = table.columns[name]
            is_heading = cells.texts.among(frozenset([heading.casefold()]))
            found &= cells.holding(is_heading) | (cells.parsed == number(heading, "."))
    return found


def _outside(is_data: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """Returns a mask of the rows above a file's first row of data, and of those below its last.

    `sources` has the number of each row's file. All three arrays have shape (rows,).
    """
    found = np.zeros(len(sources), bool)
    starts = np.flatnonzero(np.diff(sources, prepend=-1))
    ends = [*starts[1:], len(sources)]
    for start, end in zip(starts, ends, strict=True):
        rows = start + np.flatnonzero(is_data[start:end])
        if rows.size:
            found[start : rows[0]] = True
            found[rows[-1] + 1 : end] = True
    return found
