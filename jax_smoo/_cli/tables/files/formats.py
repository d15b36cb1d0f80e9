"""Telling a file's format by its content, since names mislead, and unpacking it."""

import bz2
import contextlib
import fnmatch
import functools
import gzip
import lzma
import re
import tarfile
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from pathlib import PurePosixPath
from typing import IO, Literal, NamedTuple, Protocol

from jax_smoo._cli.tables.limits import Room, TooLargeError
from jax_smoo._cli.tables.names import quoted

Format = Literal["text", "xlsx", "xls", "ods", "parquet", "zip", "tar", "gzip", "bzip2", "xz"]

_READ: dict[Format, bytes] = {
    "zip": rb"PK(?:\x03\x04|\x05\x06)",
    "xls": rb"\xd0\xcf\x11\xe0",
    "parquet": rb"PAR1[\x00-\x1f]",
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh\d1AY",
    "xz": rb"\xfd7zXZ",
    "tar": rb"(?s:.{257})ustar[\x00 ]",
}
_NOT_READ = {
    "an ARFF file": rb"(?i:(?:[ \t]*(?:%[^\n]*)?\r?\n)*[ \t]*@relation\s)",
    "JSON": rb'\s*(?:\[\s*)?\{\s*"[^"\n]*"\s*:|\s*\[\s*\[',
    "HTML or XML": rb"(?i:\s*<(?:\?xml|!doctype|html|table)\b)",
    "a PDF": rb"%PDF",
    "an SPSS file": rb"\$FL[23]",
    "a Stata file": rb"<stata_dta>",
    "a SAS file": rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}",
    "an R data file": rb"RD[XA][23]\n|X\n\x00\x00\x00",
    "a MATLAB file": rb"MATLAB \d\.\d MAT",
    "an HDF5 file": rb"\x89HDF",
    "an SQLite database": rb"SQLite format",
    "a Feather file": rb"ARROW1|FEA1\x00",
    "a NumPy file": rb"\x93NUMPY",
    "a pickle": rb"\x80[\x04\x05]\x95",
    "a 7z, RAR or Zstandard archive": rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd",
}

PIECE = 2**22


def format_of(file: IO[bytes], name: str) -> Format:
    """Returns the format that a file's first bytes show, and refuses one that is not read."""
    file.seek(0)
    start = file.read(2**16).removeprefix(b"\xef\xbb\xbf")
    file.seek(0)
    for what, pattern in _NOT_READ.items():
        if re.match(pattern, start):
            raise ValueError(
                f"{name} is {what}, a format that jax-smoo does not read; save the table as CSV, "
                f".xlsx or Parquet."
            )
    for kind, pattern in _READ.items():
        if re.match(pattern, start):
            return _zipped_format(file, name) if kind == "zip" else kind
    return "text"


def _zipped_format(file: IO[bytes], name: str) -> Format:
    """Tells workbooks, which are zip archives too, from other archives."""
    with reader_errors(name, "an Excel workbook or a zip archive"), zipfile.ZipFile(file) as packed:
        members = set(packed.namelist())
    if "[Content_Types].xml" in members:
        return "xlsx"
    return "ods" if {"mimetype", "content.xml"} <= members else "zip"


@contextlib.contextmanager
def reader_errors(name: str, what: str) -> Iterator[None]:
    """Turns the errors of many classes that libraries raise for a damaged file into one."""
    try:
        yield
    except (TooLargeError, MemoryError):
        raise
    except Exception as error:
        reason = " ".join(str(error).split()) or type(error).__name__
        raise ValueError(
            f"{name} begins like {what}, but cannot be read ({reason:.150}); if it is damaged or "
            f"has a password, save it again."
        ) from None


def needs(package: str, name: str, what: str) -> None:
    """Raises, and says what to install, if the package that reads a file is missing."""
    try:
        __import__(package)
    except ImportError:
        project = {"odf": "odfpy"}.get(package, package)
        raise ValueError(
            f"{name} is {what}, and reading it needs {project}: pip install {project}"
        ) from None


class Readable(Protocol):
    def read(self, size: int, /) -> bytes: ...


class ArchivedFile(NamedTuple):
    name: str
    size: int
    open: Callable[[], Readable | None]


DECOMPRESSORS: dict[Format, Callable[[IO[bytes]], Readable]] = {
    "gzip": gzip.open,
    "bzip2": bz2.open,
    "xz": lzma.open,
}


@contextlib.contextmanager
def spooled(stream: Readable, name: str, room: Room) -> Iterator[IO[bytes]]:
    """Yields a copy of the stream that can be read twice.

    A large one lies on the disk, so that a refusal takes no memory.
    """
    with tempfile.SpooledTemporaryFile(4 * PIECE) as copy:
        while True:
            with reader_errors(name, "a compressed file"):
                piece = stream.read(PIECE)
            if not piece:
                break
            room.check_bytes(name, copy.tell() + len(piece))
            copy.write(piece)
        yield copy


def members(file: IO[bytes], kind: Format, name: str, pattern: str | None) -> list[ArchivedFile]:
    """Returns the files that match the pattern, sorted by name, and without hidden ones."""
    with reader_errors(name, f"a {kind} archive"):
        found = _zipped_files(file) if kind == "zip" else _tarred_files(file)
    found = [member for member in found if not _is_hidden(member.name)]
    if not found:
        raise ValueError(f"{name} is an empty archive.")
    chosen = [member for member in found if pattern is None or _matches(member.name, pattern)]
    if not chosen:
        raise ValueError(
            f"--member {pattern!r} matches nothing in {name}, which holds "
            f"{quoted((member.name for member in found), 10)}."
        )
    return sorted(chosen, key=lambda member: member.name)


def _zipped_files(file: IO[bytes]) -> list[ArchivedFile]:
    zipped = zipfile.ZipFile(file)
    return [
        ArchivedFile(entry.filename, entry.file_size, open=functools.partial(zipped.open, entry))
        for entry in zipped.infolist()
        if not entry.is_dir()
    ]


def _tarred_files(file: IO[bytes]) -> list[ArchivedFile]:
    tarred = tarfile.TarFile(fileobj=file)
    return [
        ArchivedFile(entry.name, entry.size, open=functools.partial(tarred.extractfile, entry))
        for entry in tarred
        if entry.isfile()
    ]


def _is_hidden(name: str) -> bool:
    return PurePosixPath(name).name.startswith((".", "~$"))


def _matches(name: str, pattern: str) -> bool:
    """Returns whether the pattern fits a member's name, with its folders or without them."""
    spellings = (name, PurePosixPath(name).name)
    return any(
        spelling == pattern or fnmatch.fnmatchcase(spelling.lower(), pattern.lower())
        for spelling in spellings
    )
