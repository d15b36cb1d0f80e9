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

# In characters: what is searched for the header, what is first read as text, and a later block.
START = 2**18
FIRST_BLOCK = 2**16
BLOCK = 2**23
FIRST_LINES = 12
GAPS = ["", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "None", "#N/A", "?", "-", "."]
_PANDAS_VERSION = tuple(int(part) for part in pd.__version__.split(".")[:2])
# Before 3.1 the default parser drops the digits after the 17th, and counts leading zeros as digits.
_EXACT = {} if _PANDAS_VERSION >= (3, 1) else {"float_precision": "round_trip"}

# Sees the first rows of a long file and the number of its lines, and may refuse it.
Preview = Callable[[Table, int], None]


def read(
    file: IO[bytes], name: str, choices: Choices, room: Room, preview: Preview, notes: list[str]
) -> Table:
    """Returns the table in a text file, and adds what it does to `notes`."""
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

    parser = _Parser(text, name, names, style, above=header.record.end)
    first = parser.block(FIRST_BLOCK)
    if first is None:
        raise ValueError(f"{name} has a header on line {header.record.line}, but no rows below it.")
    blocks = [first]
    if text.read(1):
        if line_count > 3 * len(first):
            preview(first, line_count - header.record.end)
        parser = _Parser(text, name, names, style, above=header.record.end)
        parser.plan(first, choices, notes)
        blocks = list(iter(lambda: parser.block(BLOCK), None))

    if parser.short:
        notes.append(
            f"{name}, line {some(parser.short)}: fewer than {parser.width} fields, so some count "
            f"as missing."
        )
    table = _joined(blocks, names, f"{name}, line")
    return dataclasses.replace(table, misfits=parser.misfits, gaps=frozenset(parser.gaps))


def _joined(blocks: Sequence[Table], headings: Sequence[str], source: str) -> Table:
    """Returns the blocks' rows as one table, and leaves the blocks without columns."""
    # Each block gives up a column as it is joined, so that the table is never held twice.
    columns = []
    for name in list(blocks[0].columns):
        columns.append(Cells.joined([block.columns.pop(name) for block in blocks]))
    lines = np.concatenate([block.places[:, 1] for block in blocks])
    return Table.of(headings, columns, source, lines)


class _Parser:
    """Parses the rows below the header, which ends on line `above`, a block at a time.

    Attributes:
      line: the number of the next block's first line.
      width: the number of columns, up to the last that has a heading.
      mark: the decimal mark.
      numeric: the places of the columns that pandas parses as numbers.
      repetitive: the places of the columns that have few distinct texts.
      short: the lines with too few fields.
      gaps: the spellings of a gap that were met among numbers.
      misfits: a complaint for each place whose fields do not fit the header, as in `Table`.
    """

    def __init__(
        self, text: IO[str], name: str, names: Sequence[str], style: dialect.Dialect, above: int
    ) -> None:
        text.seek(0)
        for _ in range(above):
            text.readline()
        self.text = text
        self.name = name
        self.names = names
        self.style = style
        self.line = above + 1
        self.width = max(place for place, heading in enumerate(names) if heading) + 1
        self.mark = "."
        self.numeric: set[int] = set()
        self.repetitive: set[int] = set()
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

        if self.mark == ".":
            example = _doubtful_point(first, marks)
            if example:
                notes.append(point_note(f"{example!r} ({self.name})"))

    def block(self, size: int) -> Table | None:
        """Returns the rows in `size` more characters and a few lines, or None at the file's end."""
        more_lines = itertools.islice(iter(self.text.readline, ""), FIRST_LINES + 1)
        text = "".join([self.text.read(size), *more_lines])
        if not text:
            return None
        fields = len(self.names)
        while True:
            prepared = self.style.prepared(text.rstrip("\0\x1a"))
            try:
                frame = self._frame(prepared, fields)
                return self._table(frame, prepared)
            except pd.errors.ParserError as error:
                too_many = re.search(r"saw (\d+)", str(error))
                if too_many and fields < 2 * MAX_COLUMNS:
                    needed = max(int(too_many[1]), 2 * fields)
                    fields = min(needed, 2 * MAX_COLUMNS)
                    Room().check_cells(self.name, text.count("\n"), min(fields, MAX_COLUMNS))
                    continue
                # The block may have ended inside quotation marks.
                may_grow = not too_many and len(text) < 4 * BLOCK
                more = self.text.read(FIRST_BLOCK) if may_grow else ""
                if not more:
                    raise self._refusal(error, has_too_many=bool(too_many)) from None
                text += more + self.text.read(len(text) // 2) + self.text.readline()

    def _refusal(self, error: pd.errors.ParserError, has_too_many: bool) -> ValueError:
        """Returns pandas' complaint about a block in plain words, with the line in the file."""
        line = self.line
        row = re.search(r"(?:row|line) (\d+)", str(error))
        if row:
            # pandas counts lines from 1 and rows from 0, and both include the line `_frame` adds.
            first_row = 2 if has_too_many else 1
            line += int(row[1]) - first_row
        what = "has too many fields" if has_too_many else "leaves a quotation mark open"
        return ValueError(f"{self.name}, line {line} {what}; correct it.")

    def _frame(self, text: str, fields: int) -> pd.DataFrame:
        """Has pandas parse a prepared text into `fields` columns."""
        delimiter = self.style.delimiter
        # pandas takes the width from the first line, and would cut that line short in silence.
        content = f"{delimiter.join('0' * fields)}\n{text}".encode()
        dtypes = {
            place: "category" if place in self.repetitive else object
            for place in range(fields)
            if place not in self.numeric
        }
        frame = pd.read_csv(  # type: ignore[call-overload]
            io.BytesIO(content),
            sep=r"\s+" if delimiter == " " else delimiter,
            header=None,
            dtype=dtypes,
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
        """Returns the table of a block's frame, and notes what is amiss in its rows."""
        columns = [Cells.of(column, self.mark) for _, column in frame.items()]
        lines = self.line + np.arange(len(frame))
        line_count = text.count("\n")
        if not text.endswith("\n"):
            line_count += 1
        if line_count > len(frame):
            lines += self._breaks_above(columns, lines)

        extra = columns[len(self.names) :]
        columns = columns[: len(self.names)]
        if extra:
            self._note_overfull(extra, lines)
        if not columns[self.width - 1].is_filled.all():
            self._note_short(text, len(frame))
        if not self.gaps:
            self._note_gaps(columns, lines, text)
        self.line += line_count
        return Table.of(self.names, columns, f"{self.name}, line", lines)

    def _breaks_above(self, columns: Sequence[Cells], lines: np.ndarray) -> np.ndarray:
        """Returns the number of line breaks inside the cells above each row, of shape (rows,)."""
        breaks = np.zeros(len(lines), int)
        for cells in columns:
            in_text = np.array([text.count("\n") for text in cells.texts.all])
            for code in np.flatnonzero(in_text):
                if cells.texts.all[code].count(self.style.delimiter) >= self.width - 1:
                    row = np.argmax(cells.codes == code)
                    raise ValueError(
                        f"{self.name}, line {lines[row] + breaks[:row].sum()} opens a quotation "
                        f"mark that swallows the next line."
                    )
            breaks += in_text[cells.codes]
        return np.cumsum(breaks) - breaks

    def _note_overfull(self, extra: Sequence[Cells], lines: np.ndarray) -> None:
        """Notes the rows that have values in the `extra` columns, beyond the header's."""
        filled_places = [np.where(cells.codes > 0, k, 0) for k, cells in enumerate(extra, 1)]
        beyond = np.max(filled_places, axis=0)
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
            first_gap = columns[place].is_filled.argmin()
            line = texts[lines[first_gap] - self.line]
            for record in self.style.records(line):
                self.gaps.update(record.fields[place : place + 1])

    def _note_short(self, text: str, rows: int) -> None:
        """Notes the short rows. pandas fills them up, so they look like gaps in the last column."""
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


def _doubtful_point(first: Table, marks: dict[str, list[str]]) -> str | None:
    """Returns a text whose point could be a decimal point or could mark thousands, if any."""
    for name, possible in marks.items():
        if len(possible) == 2:
            for text in first.columns[name].texts.all:
                if "." in text[1:-1]:
                    return text
    return None
