"""How a text table is written: its encoding, and what separates its columns."""

import codecs
import csv
import dataclasses
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import IO, NamedTuple

from jax_smoo._cli.tables.files import header
from jax_smoo._cli.tables.files.header import HEADER_SEARCH, Header, Record

DELIMITERS = ",;\t|"
_COMMENT = re.compile(r"^[ \t]*#+[ \t]*(?=\S)", re.MULTILINE)

PIECE = 2**22
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def as_text(
    file: IO[bytes], name: str, encoding: str | None, notes: list[str]
) -> tuple[IO[str], int]:
    """Returns the file as text with every line end as `\\n`, and the number of its lines."""
    file.seek(0)
    start = file.read(4096)
    encoding = _marked_encoding(start) or encoding
    if encoding is None:
        encoding = _unmarked_utf16(start)
    _check_encoding(encoding)

    lines, is_valid = _lines(file, name, encoding or "utf-8")
    if not is_valid and encoding is None:
        if _has_some_utf8(file):
            raise ValueError(
                f"{name} reads as UTF-8 in places, but not on line {lines}; correct that line, or "
                f"name the file's code page with --encoding, such as cp1252 or shift_jis."
            )
        lines, is_valid = _lines(file, name, "cp1252")
        if is_valid:
            encoding = "cp1252"
            # Any code page keeps the numbers, and keeps different labels apart.
            notes.append(
                f"{name} is not UTF-8 and was read as Windows-1252; if names look wrong, pass "
                f"--encoding."
            )
    if not is_valid:
        raise ValueError(
            f"{name} is not {encoding or 'UTF-8'} text (line {lines}); name its code page with "
            f"--encoding, such as cp1251 or shift_jis, or save it as UTF-8."
        )
    file.seek(0)
    return io.TextIOWrapper(file, encoding or "utf-8"), lines


def _marked_encoding(start: bytes) -> str | None:
    """Returns the encoding that a byte order mark names, if the file starts with one."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    return None


def _unmarked_utf16(start: bytes) -> str | None:
    """Returns the kind of UTF-16 that the zero bytes show, if any: ASCII has one in each pair."""
    if start.count(0) <= len(start) / 20:
        return None
    zeros_first = start[::2].count(0)
    zeros_second = start[1::2].count(0)
    if zeros_first > 4 * zeros_second:
        return "utf-16-be"
    if zeros_second > 4 * zeros_first:
        return "utf-16-le"
    return None


def _check_encoding(encoding: str | None) -> None:
    try:
        io.TextIOWrapper(io.BytesIO(), encoding or "utf-8")
    except LookupError:
        raise ValueError(
            f"--encoding {encoding} is unknown; try utf-8, cp1252 or utf-16."
        ) from None


def _lines(file: IO[bytes], name: str, encoding: str) -> tuple[int, bool]:
    """Returns the number of lines and True, or the first undecodable line's number and False."""
    file.seek(0)
    decoder = codecs.getincrementaldecoder(encoding)()
    lines = 1
    is_padded = False
    while True:
        piece = file.read(PIECE)
        try:
            text = decoder.decode(piece, final=not piece)
        except UnicodeError as error:
            first_bad_byte = getattr(error, "start", 0)
            return lines + piece.count(b"\n", 0, first_bad_byte), False
        content = text.rstrip("\0\x1a")
        if "\0" in content or (is_padded and content):
            raise ValueError(f"{name} holds binary data, not a text table; save it as CSV.")
        is_padded = is_padded or text.endswith("\0")
        lines += text.count("\n") or text.count("\r")
        if not piece:
            return lines, True


def _has_some_utf8(file: IO[bytes]) -> bool:
    file.seek(0)
    pieces = iter(lambda: file.read(PIECE), b"")
    return not all(piece.decode(errors="ignore").isascii() for piece in pieces)


@dataclasses.dataclass(frozen=True)
class Dialect:
    """What separates the columns. A space stands for any run of spaces and tabs."""

    delimiter: str

    def prepared(self, text: str) -> str:
        """Returns the text in a form that both `csv` and pandas can split."""
        if self.delimiter == " ":
            # R escapes a quotation mark with a backslash.
            return text.replace("\t", " ").replace('\\"', '""')
        return text

    def records(self, text: str) -> Iterator[Record]:
        """Yields each record of a prepared text that is not blank."""
        reader = csv.reader(io.StringIO(text), delimiter=self.delimiter, skipinitialspace=True)
        line = 1
        for record in reader:
            fields = [field.strip() for field in record]
            if any(fields):
                is_padded = self.delimiter == " " and not fields[-1]
                if is_padded:
                    fields = fields[:-1]
                yield Record(line=line, end=reader.line_num, fields=fields)
            line = reader.line_num + 1


class _Reading(NamedTuple):
    """A way to split a file, and the header that it gives."""

    dialect: Dialect
    header: Header

    def has_all(self, wanted: Sequence[str]) -> bool:
        return self.header.score.matches == len(wanted)


def detect(start: str, name: str, wanted: Sequence[str]) -> tuple[Dialect, Header]:
    """Returns the way to read the start of a file that gives most of the wanted names."""
    found = _best(start, wanted)
    if found and not found.has_all(wanted) and _COMMENT.search(start):
        # NumPy and many instruments write the header as a comment.
        uncommented = _best(_COMMENT.sub("", start), wanted)
        if uncommented and uncommented.has_all(wanted):
            found = uncommented

    if found is None and start.strip(f'{DELIMITERS}\n\0\x1a "'):
        raise ValueError(f"{name} cannot be split into rows; is a quotation mark left open?")
    if found is None:
        raise ValueError(f"{name} is empty; a table needs a header line and rows.")
    record = found.header.record
    if len(record.fields) == 1:
        raise ValueError(
            f"{name} has no commas, semicolons, tabs, bars or spaces between its columns (line "
            f"{record.line} is {record.fields[0]!r:.60}); save it as CSV."
        )

    if found.dialect.delimiter == " " and found.has_all(wanted) and _is_commented(found.header):
        return _best(_COMMENT.sub("", start), wanted) or found
    return found


def has_row_names(dialect: Dialect, found: Header) -> bool:
    """Returns whether each row begins with a name that has no heading, as R writes them."""
    width = len(found.record.fields)
    longer = [record.fields for record in found.below if len(record.fields) == width + 1]
    if len(longer) <= 0.8 * len(found.below) or not any(fields[-1] for fields in longer):
        return False
    names = [fields[0] for fields in longer]
    # Among commas, a decimal comma in the first column would look the same.
    is_plausible = dialect.delimiter != "," or names[0] in "01" or not names[0][-1].isdigit()
    return is_plausible and len(set(names)) == len(names)


def _best(start: str, wanted: Sequence[str]) -> _Reading | None:
    """Returns the reading whose header scores highest, with spaces as the last resort."""
    best = _best_without_spaces(start, wanted)
    if best and best.has_all(wanted):
        return best
    spaced = _reading(Dialect(" "), start, wanted)
    if spaced is None or best is None:
        return best

    # Titles and labels hold spaces too, so spaces win only where nothing else splits the rows.
    score = best.header.score
    is_split = score.rows_as_wide > len(best.header.records) / 2
    if spaced.has_all(wanted) or (not is_split and spaced.header.score.matches >= score.matches):
        return spaced
    return best


def _best_without_spaces(start: str, wanted: Sequence[str]) -> _Reading | None:
    searched = start[: 2**18]
    readings = [
        _reading(Dialect(delimiter), start, wanted)
        for delimiter in DELIMITERS
        if delimiter == "," or delimiter in searched
    ]
    found = [reading for reading in readings if reading]
    return max(found, key=lambda reading: reading.header.score, default=None)


def _reading(dialect: Dialect, start: str, wanted: Sequence[str]) -> _Reading | None:
    """Looks for the header in one dialect. Returns None if that gives no rows."""
    try:
        records = dialect.records(dialect.prepared(start))
        first_records = list(itertools.islice(records, HEADER_SEARCH))
    except csv.Error:
        return None
    found = header.find(first_records, wanted)
    return _Reading(dialect, found) if found else None


def _is_commented(found: Header) -> bool:
    """Returns whether a leading `#` marks a comment, and does not head a column of row numbers."""
    fields = found.record.fields
    if fields[0] != "#":
        return False
    return all(len(record.fields) == len(fields) - 1 for record in found.below[:3])
