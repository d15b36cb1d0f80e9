"""Tables whose cells have types: workbooks and Parquet files."""

import itertools
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from typing import IO, Literal

import numpy as np
import pandas as pd

from jax_smoo._cli.tables.cells import Cells, plain
from jax_smoo._cli.tables.choices import Choices
from jax_smoo._cli.tables.files import header
from jax_smoo._cli.tables.files.formats import Format, needs, reader_errors
from jax_smoo._cli.tables.files.header import HEADER_SEARCH, Header, Record
from jax_smoo._cli.tables.limits import Room, check_width
from jax_smoo._cli.tables.names import fold, quoted, tidy
from jax_smoo._cli.tables.table import Table

ENGINES: dict[Format, Literal["openpyxl", "xlrd", "odf"]] = {
    "xlsx": "openpyxl",
    "xls": "xlrd",
    "ods": "odf",
}
PARQUET = "a Parquet file"

# A sheet's rows that are not blank, each with its number from 1.
_Rows = Iterator[tuple[int, Sequence[object]]]


def read_workbook(
    file: IO[bytes], kind: Format, name: str, choices: Choices, room: Room, notes: list[str]
) -> Table:
    """Returns the table on the sheet that `--sheet` names, or else the first with the targets."""
    if kind != "xls":
        with zipfile.ZipFile(file) as packed:
            room.take_bytes(name, sum(entry.file_size for entry in packed.infolist()))
    what = "an OpenDocument spreadsheet" if kind == "ods" else "an Excel workbook"
    needs(ENGINES[kind], name, what)

    file.seek(0)
    with warnings.catch_warnings():
        # They concern styles and extensions, and never values.
        warnings.filterwarnings("ignore", module="openpyxl")
        with reader_errors(name, what):
            book = pd.ExcelFile(file, engine=ENGINES[kind])
        with book:
            sheets = _sheets(book, name, choices.sheet)
            with reader_errors(name, what):
                starts = {sheet: _records(_rows(book, kind, sheet)) for sheet in sheets}
            found = {sheet: header.find(starts[sheet], choices.targets) for sheet in sheets}
            sheet, best = _chosen(found, name, choices, notes)
            source = f"{name}, sheet {sheet!r}" if len(book.sheet_names) > 1 else name

            names = best.names(source, choices.targets, notes)
            room.check_cells(source, 0, len(names))
            if choices.features is None:
                check_width(best.numeric_columns())
            most_rows = room.cells // len(names) + 1
            with reader_errors(name, what):
                rows = _rows(book, kind, sheet)
                kept = _rows_below(rows, best, width=len(names), most=most_rows)

    if not kept:
        raise ValueError(f"{source} has a header in row {best.record.line}, but no rows below it.")
    room.take_cells(source, len(kept), len(names))
    columns = _columns(kept, width=len(names))
    lines = np.array(list(kept))
    return Table.of(names, columns, f"{source}, row", lines)


def _sheets(book: pd.ExcelFile, name: str, wanted: str | None) -> list[str]:
    """Returns the sheets to search: all, or the one with the `wanted` name or number."""
    sheets = [str(sheet) for sheet in book.sheet_names]
    if wanted is None:
        return sheets
    found = [sheet for sheet in sheets if fold(sheet) == fold(wanted)]
    if not found:
        found = [sheet for place, sheet in enumerate(sheets, 1) if str(place) == wanted]
    if not found:
        raise ValueError(
            f"--sheet {wanted!r} is not in {name}; its sheets are {quoted(sheets, 20)}, or their "
            f"numbers from 1."
        )
    return found[:1]


def _rows(book: pd.ExcelFile, kind: Format, sheet: str) -> _Rows:
    if kind == "xlsx":
        # pandas would fill the whole rectangle up to a stray cell in a far corner.
        page = book.book[sheet]
        page.reset_dimensions()
        rows = page.iter_rows(values_only=True)
    else:
        rows = pd.read_excel(book, sheet, header=None, dtype=object, na_filter=False).to_numpy()
    return ((line, row) for line, row in enumerate(rows, 1) if any(map(_text, row)))


def _records(rows: _Rows) -> list[Record]:
    """Returns the first rows as texts, each at least as wide as the table."""
    texts = {}
    for line, row in itertools.islice(rows, HEADER_SEARCH):
        texts[line] = [_text(cell) for cell in row]
    # Most rows end where the table does, though a blank cell may have a style or be left out.
    ends = [_last_filled(row) for row in texts.values()]
    width = int(np.median(ends)) if ends else 0

    records = []
    for (line, fields), end in zip(texts.items(), ends, strict=True):
        padded = fields + [""] * width
        records.append(Record(line=line, end=line, fields=padded[: max(width, end)]))
    return records


def _last_filled(texts: Sequence[str]) -> int:
    """Returns the place, from 1, of the last text that is not empty."""
    return max(place for place, text in enumerate(texts, 1) if text)


def _chosen(
    found: dict[str, Header | None], name: str, choices: Choices, notes: list[str]
) -> tuple[str, Header]:
    """Returns the first sheet with the targets and rows below them, or else the closest one."""
    headers = {sheet: best for sheet, best in found.items() if best}
    if not headers:
        raise ValueError(f"{name} is empty; a table needs a header row and rows below it.")
    fitting = [
        sheet
        for sheet, best in headers.items()
        if best.score.matches == len(choices.targets) and best.below
    ]
    if len(fitting) > 1:
        notes.append(
            f"Warning: the sheets {quoted(fitting, 10)} of {name} all have the targets. Read only "
            f"{fitting[0]!r}; choose with --sheet."
        )
    elif fitting and len(found) > 1:
        notes.append(f"{name}: read the sheet {fitting[0]!r}, which alone has the targets.")
    closest = max(headers, key=lambda sheet: headers[sheet].score)
    sheet = fitting[0] if fitting else closest
    return sheet, headers[sheet]


def _rows_below(rows: _Rows, best: Header, width: int, most: int) -> dict[int, Sequence[object]]:
    """Returns the first `most` rows below the header, by their numbers."""
    # What stands to the right of the table is not read.
    below = ((line, row[:width]) for line, row in rows if line > best.record.line)
    return dict(itertools.islice(below, most))


def _columns(rows: dict[int, Sequence[object]], width: int) -> list[Cells]:
    """Returns the columns of these rows, of which the short ones end in empty cells."""
    grid = np.full((len(rows), width), "", object)
    for place, row in enumerate(rows.values()):
        grid[place, : len(row)] = row
    return [_cells(column) for column in grid.T]


def _text(cell: object) -> str:
    if isinstance(cell, float):
        return "" if np.isnan(cell) else plain(cell)
    return "" if cell is None else str(cell).strip()


def _cells(column: np.ndarray) -> Cells:
    """Keeps a column's numbers as they are, and makes texts of its other cells."""
    is_number = np.array([type(cell) in (int, float) for cell in column], bool)
    others = np.where(is_number, "", column)
    texts = Cells.of(pd.Series(others, dtype=object))
    numbers = np.where(is_number, column, np.nan).astype(float)
    return Cells(parsed=numbers, codes=texts.codes, texts=texts.texts)


def read_parquet(file: IO[bytes], name: str, choices: Choices, room: Room) -> Table:
    needs("pyarrow", name, PARQUET)
    import pyarrow.parquet

    with reader_errors(name, PARQUET):
        about = pyarrow.parquet.read_metadata(file)
        room.take_cells(name, about.num_rows, about.num_columns)
        groups = map(about.row_group, range(about.num_row_groups))
        room.take_bytes(name, sum(group.total_byte_size for group in groups))
        # A long text that repeats is stored once, and has to stay so.
        texts = [column.path for column in about.schema if column.physical_type == "BYTE_ARRAY"]
        if choices.features is None:
            check_width(about.num_columns - len(texts))
        frame = pd.read_parquet(file, engine="pyarrow", read_dictionary=texts)

    if any(level is not None for level in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    names = [tidy(str(heading)) for heading in frame.columns]
    columns = [Cells.of(column) for _, column in frame.items()]
    lines = 1 + np.arange(len(frame))
    return Table.of(names, columns, f"{name}, row", lines)
