"""The rows of all files as one table."""

import contextlib
import dataclasses
import io
from collections.abc import Sequence
from pathlib import Path
from typing import IO

import numpy as np

from jax_smoo._cli.tables.cells import Cells
from jax_smoo._cli.tables.choices import Choices
from jax_smoo._cli.tables.files import binary, delimited, formats
from jax_smoo._cli.tables.limits import Room, TooLargeError
from jax_smoo._cli.tables.names import fold, quoted
from jax_smoo._cli.tables.table import Table

MAX_NESTING = 4


def read(
    paths: Sequence[Path], choices: Choices, preview: delimited.Preview, notes: list[str]
) -> Table:
    """Adds what it does to `notes`."""
    for path in paths:
        if not path.exists() or path.is_dir():
            problem = "is a folder" if path.is_dir() else "does not exist"
            raise FileNotFoundError(f"{path} {problem}; pass one or more files that hold a table.")
    if len({path.resolve() for path in paths}) < len(paths):
        raise ValueError("a table is named twice, which would count its rows twice.")
    reader, tables = _Reader(choices, preview, notes), []
    reader.room.check_bytes(str(paths[-1]), sum(path.stat().st_size for path in paths))
    for path in paths:
        with path.open("rb") as file, contextlib.ExitStack() as stack:
            # A pipe can be read only once, and tells no size beforehand.
            copy = formats.spooled(file, str(path), reader.room)
            seekable = file if file.seekable() else stack.enter_context(copy)
            tables += reader.tables(seekable, str(path), 0)
    for flag, value, kinds in (
        ("--sheet", choices.sheet, binary.ENGINES.keys()),
        ("--member", choices.member, {"zip", "tar"}),
    ):
        if value is not None and not reader.seen & kinds:
            what = "workbook" if flag == "--sheet" else "archive"
            raise ValueError(f"{flag} {value!r} was passed, but no table is a {what}; drop it.")
    return _joined(tables, choices)


@dataclasses.dataclass
class _Reader:
    choices: Choices
    preview: delimited.Preview
    notes: list[str]
    room: Room = dataclasses.field(default_factory=Room)
    seen: set[formats.Format] = dataclasses.field(default_factory=set)

    def tables(self, file: IO[bytes], name: str, depth: int) -> list[Table]:
        if depth > MAX_NESTING:
            raise ValueError(f"{name} is packed more than {MAX_NESTING} times; unpack it first.")
        kind = formats.format_of(file, name)
        self.seen.add(kind)
        if kind in formats.DECOMPRESSORS:
            with formats.spooled(formats.DECOMPRESSORS[kind](file), name, self.room) as inner:
                return self.tables(inner, name, depth + 1)
        if kind in ("zip", "tar"):
            return self._members(file, kind, name, depth)
        if kind == "parquet":
            return [binary.read_parquet(file, name, self.choices, self.room)]
        if kind in binary.ENGINES:
            return [binary.read_workbook(file, kind, name, self.choices, self.room, self.notes)]
        self.room.take_bytes(name, file.seek(0, io.SEEK_END))
        return [delimited.read(file, name, self.choices, self.room, self.preview, self.notes)]

    def _members(self, file: IO[bytes], kind: formats.Format, name: str, depth: int) -> list[Table]:
        """The members that `--member` names, or else the only one that has the targets."""
        pattern = None if "zip" in self.seen and depth and kind == "zip" else self.choices.member
        members = formats.members(file, kind, name, pattern)
        self.room.check_bytes(name, sum(member.size for member in members))
        is_chosen = self.choices.member is not None or len(members) == 1
        found: dict[str, list[Table]] = {}
        failures: dict[str, ValueError] = {}
        for member in members:
            label, noted = f"{name}/{member.name}", len(self.notes)
            try:
                with formats.reader_errors(label, "a packed file"):
                    stream = member.open() or io.BytesIO()
                with formats.spooled(stream, label, self.room) as inner:
                    tables = self.tables(inner, label, depth + 1)
                for target in self.choices.targets:
                    tables[0].column(target)
                found[member.name] = tables
            except ValueError as error:
                if is_chosen or isinstance(error, TooLargeError):
                    raise
                failures[member.name] = error
                del self.notes[noted:]
            if len(found) > 1 and not is_chosen:
                raise ValueError(
                    f"{name} holds several tables with the targets, among them {quoted(found)}; "
                    f"choose with --member, which takes a name or a pattern such as '*.csv'."
                )
        if not found:
            size = {member.name: member.size for member in members}
            raise ValueError(
                f"none of {quoted(failures, 10)} in {name} is a table with the targets. Of the "
                f"largest: {failures[max(failures, key=size.__getitem__)]}"
            )
        if failures:
            self.notes.append(
                f"{name}: read {quoted(found)}, and passed over {quoted(failures, 10)}, where no "
                f"table with the targets could be read; --member chooses."
            )
        return [table for tables in found.values() for table in tables]


def _joined(tables: Sequence[Table], choices: Choices) -> Table:
    """Every file's columns under the first file's names, whatever their order and letter case."""
    first = tables[0]
    if len(tables) == 1:
        return first
    spelling = {fold(name): name for name in first.columns}
    aligned = [
        {n if n in first.columns else spelling.get(fold(n), n): c for n, c in t.columns.items()}
        for t in tables
    ]
    used = {fold(name) for name in (*choices.targets, *(choices.features or ()))}
    for table, columns in zip(tables, aligned, strict=True):
        headings = table.headings | first.headings
        different = sorted(n for n in columns.keys() ^ first.columns.keys() if headings.get(n, n))
        if different and (choices.features is None or used & set(map(fold, different))):
            files = " and ".join(t.sources[0].rpartition(",")[0] for t in (table, first))
            raise ValueError(f"{files} must have the same columns, and differ in {different}.")
    shared = [name for name in first.columns if all(name in columns for columns in aligned)]
    return Table(
        {name: Cells.joined([columns[name] for columns in aligned]) for name in shared},
        {name: first.headings[name] for name in shared},
        [table.sources[0] for table in tables],
        np.concatenate([table.places + np.array([k, 0]) for k, table in enumerate(tables)]),
        {(k, line): why for k, t in enumerate(tables) for (_, line), why in t.misfits.items()},
        frozenset[str]().union(*(table.gaps for table in tables)),
    )
