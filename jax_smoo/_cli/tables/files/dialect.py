"""How a text table is written: its encoding, and what separates its columns."""

import codecs
import csv
import dataclasses
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import IO

from jax_smoo._cli.tables.files import header
from jax_smoo._cli.tables.files.header import HEADER_SEARCH, Header, Record

DELIMITERS = ",;\t|"
_COMMENT = re.compile(r"^[ \t]*#+[ \t]*(?=\S)", re.MULTILINE)

PIECE = 2**22
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def as_text(
    file: IO[bytes], name: str, encoding: str | None, notes: list[str]
) -> tuple[IO[str], int]:
    """The file with every line end as `\\n`, and the number of its lines."""
    file.seek(0)
    start = file.read(4096)
    encoding = next((known for mark, known in _MARKS if start.startswith(mark)), encoding)
    if encoding is None and start.count(0) > len(start) / 20:
        first, second = start[::2].count(0), start[1::2].count(0)
        encoding = (
            "utf-16-be" if first > 4 * second else "utf-16-le" if second > 4 * first else None
        )
    try:
        io.TextIOWrapper(io.BytesIO(), encoding or "utf-8")
    except LookupError:
        raise ValueError(
            f"--encoding {encoding} is unknown; try utf-8, cp1252 or utf-16."
        ) from None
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


def _lines(file: IO[bytes], name: str, encoding: str) -> tuple[int, bool]:
    """The lines up to the first that cannot be decoded, and whether there is none such."""
    file.seek(0)
    decoder, lines, is_padded = codecs.getincrementaldecoder(encoding)(), 1, False
    while True:
        piece = file.read(PIECE)
        try:
            text = decoder.decode(piece, final=not piece)
        except UnicodeError as error:
            return lines + piece.count(b"\n", 0, getattr(error, "start", 0)), False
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
    """A space stands for any run of spaces and tabs."""

    delimiter: str

    def prepared(self, text: str) -> str:
        if self.delimiter == " ":
            # R escapes a quotation mark with a backslash.
            return text.replace("\t", " ").replace('\\"', '""')
        return text

    def records(self, text: str) -> Iterator[Record]:
        """Each record of a prepared text that is not blank."""
        reader = csv.reader(io.StringIO(text), delimiter=self.delimiter, skipinitialspace=True)
        line = 1
        for record in reader:
            fields = [field.strip() for field in record]
            if any(fields):
                is_padded = self.delimiter == " " and not fields[-1]
                yield Record(line, reader.line_num, fields[:-1] if is_padded else fields)
            line = reader.line_num + 1


def detect(start: str, name: str, wanted: Sequence[str]) -> tuple[Dialect, Header]:
    """The way to read the start of a file that gives most of the wanted names."""
    found = _best(start, wanted)
    if found and found[1].score[0] < len(wanted) and _COMMENT.search(start):
        # NumPy and many instruments write the header as a comment.
        uncommented = _best(_COMMENT.sub("", start), wanted)
        found = uncommented if uncommented and uncommented[1].score[0] == len(wanted) else found
    if found is None and start.strip(f'{DELIMITERS}\n\0\x1a "'):
        raise ValueError(f"{name} cannot be split into rows; is a quotation mark left open?")
    if found is None:
        raise ValueError(f"{name} is empty; a table needs a header line and rows.")
    dialect, best = found
    if len(best.record.fields) == 1:
        raise ValueError(
            f"{name} has no commas, semicolons, tabs, bars or spaces between its columns (line "
            f"{best.record.line} is {best.record.fields[0]!r:.60}); save it as CSV."
        )
    if dialect.delimiter == " " and best.score[0] == len(wanted) and _is_commented(best):
        return _best(_COMMENT.sub("", start), wanted) or found
    return found


def has_row_names(dialect: Dialect, found: Header) -> bool:
    """R writes a name before each row, and nothing above it in the header."""
    longer = [r.fields for r in found.below if len(r.fields) == len(found.record.fields) + 1]
    if len(longer) <= 0.8 * len(found.below) or not any(fields[-1] for fields in longer):
        return False
    names = [fields[0] for fields in longer]
    # Among commas, a decimal comma in the first column would look the same.
    is_plausible = dialect.delimiter != "," or names[0] in "01" or not names[0][-1].isdigit()
    return is_plausible and len(set(names)) == len(names)


def _best(start: str, wanted: Sequence[str]) -> tuple[Dialect, Header] | None:
    first = start[: 2**18]
    found = [
        (dialect, best)
        for dialect in (Dialect(d) for d in DELIMITERS if d == "," or d in first)
        if (best := _header(dialect, start, wanted))
    ]
    best_so_far = max(found, key=lambda pair: pair[1].score, default=None)
    if best_so_far and best_so_far[1].score[0] == len(wanted):
        return best_so_far
    spaced = _header(Dialect(" "), start, wanted)
    if spaced is None or best_so_far is None:
        return best_so_far
    # Titles and labels hold spaces too, so spaces win only where nothing else splits the rows.
    matches, _, usual, *_ = best_so_far[1].score
    is_split = usual > len(best_so_far[1].records) / 2
    if spaced.score[0] == len(wanted) or (not is_split and spaced.score[0] >= matches):
        return Dialect(" "), spaced
    return best_so_far


def _header(dialect: Dialect, start: str, wanted: Sequence[str]) -> Header | None:
    try:
        records = list(itertools.islice(dialect.records(dialect.prepared(start)), HEADER_SEARCH))
    except csv.Error:
        return None
    return header.find(records, wanted)


def _is_commented(found: Header) -> bool:
    """Whether a leading `#` marks a comment, and does not head a column of row numbers."""
    fields = found.record.fields
    return fields[0] == "#" and all(len(r.fields) == len(fields) - 1 for r in found.below[:3])
