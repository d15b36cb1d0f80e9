"""Text tables, parsed by pandas a block at a time.

The first rows are read as text, which shows the decimal mark and the columns of numbers. In a
longer file pandas then parses those. One odd cell makes text of one block only, not of the file.
"""

import csv
import dataclasses
import io
import itertools
import re
from collections.abc import Callable, Sequence
from typing import IO

import numpy as np
import pandas as pd

from jax_smoo._cli.tables.cells import Cells, point_note
from jax_smoo._cli.tables.choices import Choices
from jax_smoo._cli.tables.files import dialect
from jax_smoo._cli.tables.limits import MAX_COLUMNS, Room, check_width
from jax_smoo._cli.tables.names import fold, some
from jax_smoo._cli.tables.table import Table

START, FIRST_BLOCK, BLOCK = 2**18, 2**16, 2**23
FIRST_LINES = 12
GAPS = ["", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "None", "#N/A", "?", "-", "."]
# Before 3.1 the default parser drops the digits after the 17th, and counts leading zeros as digits.
_IS_EXACT = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
_EXACT = {} if _IS_EXACT else {"float_precision": "round_trip"}

# Sees the first rows of a long file and the number of its lines, and may refuse it.
Preview = Callable[[Table, int], None]


def read(
    file: IO[bytes], name: str, choices: Choices, room: Room, preview: Preview, notes: list[str]
) -> Table:
    text, line_count = dialect.as_text(file, name, choices.encoding, notes)
    with text:
        return _read(text, line_count, name, choices, room, preview, notes)


def _read(
    text: IO[str],
    line_count: int,
    name: str,
    choices: Choices,
    room: Room,
    preview: Preview,
    notes: list[str],
) -> Table:
    start = (text.read(START) + text.readline()).rstrip("\0\x1a")
    style, header = dialect.detect(start, name, choices.targets)
    names = header.names(name, choices.targets, notes)
    if dialect.has_row_names(style, header):
        names = ["", *names]
    room.take_cells(name, line_count - 1, len(names))
    if choices.features is None:
        check_width(header.numeric_columns())

    parser = _Parser(text, name, names, style, header.record.end)
    first = parser.block(FIRST_BLOCK)
    if first is None:
        raise ValueError(f"{name} has a header on line {header.record.line}, but no rows below it.")
    blocks = [first]
    if text.read(1):
        if line_count > 3 * len(first):
            preview(first, line_count - header.record.end)
        parser = _Parser(text, name, names, style, header.record.end)
        parser.plan(first, choices, notes)
        blocks = list(iter(lambda: parser.block(BLOCK), None))
    if parser.short:
        notes.append(
            f"{name}, line {some(parser.short)}: fewer than {parser.width} fields, so some count "
            f"as missing."
        )
    # Each block gives up a column as it is joined, so that the table is never held twice.
    columns = [Cells.joined([b.columns.pop(n) for b in blocks]) for n in list(first.columns)]
    lines = np.concatenate([block.places[:, 1] for block in blocks])
    table = Table.of(names, columns, f"{name}, line", lines)
    return dataclasses.replace(table, misfits=parser.misfits, gaps=frozenset(parser.gaps))


class _Parser:
    def __init__(
        self, text: IO[str], name: str, names: Sequence[str], style: dialect.Dialect, above: int
    ) -> None:
        text.seek(0)
        for _ in range(above):
            text.readline()
        self.text, self.name, self.names, self.style = text, name, names, style
        self.line = above + 1
        self.width = max(place for place, heading in enumerate(names) if heading) + 1
        self.mark, self.numeric, self.repetitive = ".", set[int](), set[int]()
        self.short: list[int] = []
        self.gaps: set[str] = set()
        self.misfits: dict[tuple[int, int], str] = {}

    def plan(self, first: Table, choices: Choices, notes: list[str]) -> None:
        """Chooses the decimal mark, and the columns that pandas is to parse with it."""
        marks = first.decimal_marks(choices.decimal)
        clear = list(marks.values())
        self.mark = "," if clear.count([","]) > clear.count(["."]) else "."
        labels = set(map(fold, choices.categorical))
        self.numeric = {
            place
            for place, name in enumerate(first.columns)
            if self.mark in marks.get(name, []) and fold(name) not in labels
        }
        sizes = (len(cells.texts.all) for cells in first.columns.values())
        self.repetitive = {place for place, size in enumerate(sizes) if size < len(first) / 2}
        doubtful = (first.columns[name] for name, found in marks.items() if len(found) == 2)
        points = (text for cells in doubtful for text in cells.texts.all if "." in text[1:-1])
        if self.mark == "." and (example := next(points, None)):
            notes.append(point_note(f"{example!r} ({self.name})"))

    def block(self, size: int) -> Table | None:
        more_lines = itertools.islice(iter(self.text.readline, ""), FIRST_LINES + 1)
        text = "".join([self.text.read(size), *more_lines])
        if not text:
            return None
        fields = len(self.names)
        while True:
            prepared = self.style.prepared(text.rstrip("\0\x1a"))
            try:
                return self._table(self._frame(prepared, fields), prepared)
            except pd.errors.ParserError as error:
                if (saw := re.search(r"saw (\d+)", str(error))) and fields < 2 * MAX_COLUMNS:
                    fields = min(max(int(saw[1]), 2 * fields), 2 * MAX_COLUMNS)
                    Room().check_cells(self.name, text.count("\n"), min(fields, MAX_COLUMNS))
                elif not saw and len(text) < 4 * BLOCK and (more := self.text.read(FIRST_BLOCK)):
                    # The block ended inside quotation marks.
                    text += more + self.text.read(len(text) // 2) + self.text.readline()
                else:
                    row = re.search(r"(?:row|line) (\d+)", str(error))
                    line = self.line + (int(row[1]) - 1 - bool(saw) if row else 0)
                    what = "has too many fields" if saw else "leaves a quotation mark open"
                    raise ValueError(f"{self.name}, line {line} {what}; correct it.") from None

    def _frame(self, text: str, fields: int) -> pd.DataFrame:
        delimiter = self.style.delimiter
        # pandas takes the width from the first line, and would cut that line short in silence.
        content = f"{delimiter.join('0' * fields)}\n{text}".encode()
        frame = pd.read_csv(  # type: ignore[call-overload]
            io.BytesIO(content),
            sep=r"\s+" if delimiter == " " else delimiter,
            header=None,
            dtype={
                place: "category" if place in self.repetitive else object
                for place in range(fields)
                if place not in self.numeric
            },
            na_values=dict.fromkeys(self.numeric, GAPS),
            keep_default_na=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            decimal=self.mark,
            low_memory=False,
            **_EXACT,
        )
        return frame.iloc[1:]

    def _table(self, frame: pd.DataFrame, text: str) -> Table:
        columns = [Cells.of(column, self.mark) for _, column in frame.items()]
        lines = self.line + np.arange(len(frame))
        count = text.count("\n") + (not text.endswith("\n"))
        if count > len(frame):
            lines += self._breaks_above(columns, lines)
        columns, extra = columns[: len(self.names)], columns[len(self.names) :]
        if extra:
            self._note_overfull(extra, lines)
        if not columns[self.width - 1].is_filled.all():
            self._note_short(text, len(frame))
        if not self.gaps:
            self._note_gaps(columns, lines, text)
        self.line += count
        return Table.of(self.names, columns, f"{self.name}, line", lines)

    def _breaks_above(self, columns: Sequence[Cells], lines: np.ndarray) -> np.ndarray:
        """For each row, the line breaks inside the cells above it."""
        breaks = np.zeros(len(lines), int)
        for cells in columns:
            own = np.array([text.count("\n") for text in cells.texts.all])
            for code in np.flatnonzero(own):
                if cells.texts.all[code].count(self.style.delimiter) >= self.width - 1:
                    row = np.argmax(cells.codes == code)
                    raise ValueError(
                        f"{self.name}, line {lines[row] + breaks[:row].sum()} opens a quotation "
                        f"mark that swallows the next line."
                    )
            breaks += own[cells.codes]
        return np.cumsum(breaks) - breaks

    def _note_overfull(self, extra: Sequence[Cells], lines: np.ndarray) -> None:
        beyond = np.max([(cells.codes > 0) * k for k, cells in enumerate(extra, 1)], axis=0)
        for row in np.flatnonzero(beyond)[:1000]:
            self.misfits[0, int(lines[row])] = (
                f"{self.name}, line {lines[row]} has {len(self.names) + beyond[row]} fields and "
                f"the header has {len(self.names)}; put quotation marks around a value that holds "
                f"{self.style.delimiter!r}."
            )

    def _note_gaps(self, columns: Sequence[Cells], lines: np.ndarray, text: str) -> None:
        """Looks up how the first gap of each column of numbers is spelled."""
        gappy = [place for place in self.numeric if not columns[place].is_filled.all()]
        texts = text.split("\n") if gappy else []
        for place in gappy:
            line = texts[lines[columns[place].is_filled.argmin()] - self.line]
            for record in self.style.records(line):
                self.gaps.update(record.fields[place : place + 1])

    def _note_short(self, text: str, rows: int) -> None:
        """pandas fills a short row up, so it looks like a gap in the last column."""
        delimiter = self.style.delimiter
        if delimiter != " " and text.count(delimiter) == rows * (len(self.names) - 1):
            return
        try:
            for line, _, fields in self.style.records(text):
                if not 1 < len(fields) < self.width:
                    continue
                place = self.line + line - 1
                if delimiter != " ":
                    self.short.append(place)
                    continue
                self.misfits[0, place] = (
                    f"{self.name}, line {place} has {len(fields)} fields where {self.width} are "
                    f"expected, and spaces do not tell which is missing. Write NA for a gap and "
                    f"put quotation marks around a name with spaces, or save the table as CSV."
                )
        except csv.Error as error:
            raise ValueError(f"{self.name}: {error}; is a quotation mark left open?") from None
