"""The rows of all files as one table."""

import contextlib
import dataclasses
import io
import itertools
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
    """Returns the rows of all files as one table, and adds what it does to `notes`."""
    _check_paths(paths)
    reader = _Reader(choices, preview, notes)
    size = sum(path.stat().st_size for path in paths)
    reader.room.check_bytes(str(paths[-1]), size)

    tables = []
    for path in paths:
        with path.open("rb") as file, contextlib.ExitStack() as stack:
            # A pipe can be read only once, and tells no size beforehand.
            copy = formats.spooled(file, str(path), reader.room)
            seekable = file if file.seekable() else stack.enter_context(copy)
            tables += reader.tables(seekable, str(path), depth=0)

    _check_flags_were_used(choices, reader.seen)
    return _joined(tables, choices)


def _check_paths(paths: Sequence[Path]) -> None:
    for path in paths:
        if not path.exists() or path.is_dir():
            problem = "is a folder" if path.is_dir() else "does not exist"
            raise FileNotFoundError(f"{path} {problem}; pass one or more files that hold a table.")
    if len({path.resolve() for path in paths}) < len(paths):
        raise ValueError("a table is named twice, which would count its rows twice.")


def _check_flags_were_used(choices: Choices, seen: set[formats.Format]) -> None:
    for flag, value, what, kinds in (
        ("--sheet", choices.sheet, "a workbook", binary.ENGINES.keys()),
        ("--member", choices.member, "an archive", {"zip", "tar"}),
    ):
        if value is not None and not seen & kinds:
            raise ValueError(f"{flag} {value!r} was passed, but no table is {what}; drop it.")


@dataclasses.dataclass
class _Reader:
    """Reads files within the limits that they share, and remembers the formats it has `seen`."""

    choices: Choices
    preview: delimited.Preview
    notes: list[str]
    room: Room = dataclasses.field(default_factory=Room)
    seen: set[formats.Format] = dataclasses.field(default_factory=set)
    # Whether an archive around the present file has already been chosen from by `--member`.
    is_in_archive: bool = False

    def tables(self, file: IO[bytes], name: str, depth: int) -> list[Table]:
        """Returns the tables in a file that lies inside `depth` layers of packing."""
        if depth > MAX_NESTING:
            raise ValueError(f"{name} is packed more than {MAX_NESTING} times; unpack it first.")
        kind = formats.format_of(file, name)
        self.seen.add(kind)
        if kind in formats.DECOMPRESSORS:
            stream = formats.DECOMPRESSORS[kind](file)
            with formats.spooled(stream, name, self.room) as inner:
                return self.tables(inner, name, depth + 1)
        if kind in ("zip", "tar"):
            return self._members(file, kind, name, depth)
        if kind == "parquet":
            return [binary.read_parquet(file, name, self.choices, self.room)]
        if kind in binary.ENGINES:
            return [binary.read_workbook(file, kind, name, self.choices, self.room, self.notes)]
        size = file.seek(0, io.SEEK_END)
        self.room.take_bytes(name, size)
        return [delimited.read(file, name, self.choices, self.room, self.preview, self.notes)]

    def _members(self, file: IO[bytes], kind: formats.Format, name: str, depth: int) -> list[Table]:
        """Reads the members that `--member` names, or else the only one that has the targets."""
        is_inner_zip = kind == "zip" and self.is_in_archive
        pattern = None if is_inner_zip else self.choices.member
        members = formats.members(file, kind, name, pattern)
        self.room.check_bytes(name, sum(member.size for member in members))
        is_chosen = self.choices.member is not None or len(members) == 1

        found: dict[str, list[Table]] = {}
        failures: dict[str, ValueError] = {}
        for member in members:
            notes_before = len(self.notes)
            try:
                found[member.name] = self._member(member, f"{name}/{member.name}", depth)
            except ValueError as error:
                if is_chosen or isinstance(error, TooLargeError):
                    raise
                failures[member.name] = error
                del self.notes[notes_before:]
            if len(found) > 1 and not is_chosen:
                raise ValueError(
                    f"{name} holds several tables with the targets, among them {quoted(found)}; "
                    f"choose with --member, which takes a name or a pattern such as '*.csv'."
                )

        if not found:
            size = {member.name: member.size for member in members}
            largest = max(failures, key=size.__getitem__)
            raise ValueError(
                f"none of {quoted(failures, 10)} in {name} is a table with the targets. Of the "
                f"largest: {failures[largest]}"
            )
        if failures:
            self.notes.append(
                f"{name}: read {quoted(found)}, and passed over {quoted(failures, 10)}, where no "
                f"table with the targets could be read; --member chooses."
            )
        return list(itertools.chain.from_iterable(found.values()))

    def _member(self, member: formats.ArchivedFile, label: str, depth: int) -> list[Table]:
        """Returns the tables in an archive's member, and raises if the first lacks a target."""
        with formats.reader_errors(label, "a packed file"):
            stream = member.open() or io.BytesIO()
        inside = dataclasses.replace(self, is_in_archive=True)
        with formats.spooled(stream, label, self.room) as inner:
            tables = inside.tables(inner, label, depth + 1)
        for target in self.choices.targets:
            tables[0].column(target)
        return tables


def _joined(tables: Sequence[Table], choices: Choices) -> Table:
    """Joins the files' columns under the first file's names, whatever their order and case."""
    first = tables[0]
    if len(tables) == 1:
        return first

    aligned = [_renamed_as(first, table) for table in tables]
    for table, columns in zip(tables, aligned, strict=True):
        _check_same_columns(first, table, columns, choices)

    joined = {}
    for name in first.columns:
        if all(name in columns for columns in aligned):
            joined[name] = Cells.joined([columns[name] for columns in aligned])

    places = []
    misfits = {}
    for source, table in enumerate(tables):
        places.append(table.places + np.array([source, 0]))
        for (_, line), complaint in table.misfits.items():
            misfits[source, line] = complaint

    return Table(
        columns=joined,
        headings={name: first.headings[name] for name in joined},
        sources=[table.sources[0] for table in tables],
        places=np.concatenate(places),
        misfits=misfits,
        gaps=frozenset[str]().union(*(table.gaps for table in tables)),
    )


def _renamed_as(first: Table, table: Table) -> dict[str, Cells]:
    """Returns the columns of `table`, with their names spelled as in `first`."""
    spellings = {fold(name): name for name in first.columns}
    columns = {}
    for name, cells in table.columns.items():
        spelling = name if name in first.columns else spellings.get(fold(name), name)
        columns[spelling] = cells
    return columns


def _check_same_columns(
    first: Table, table: Table, columns: dict[str, Cells], choices: Choices
) -> None:
    """Raises if only one of the two tables has a column that is to be used.

    `columns` are those of `table`, with their names spelled as in `first`.
    """
    headings = table.headings | first.headings
    unshared = columns.keys() ^ first.columns.keys()
    different = sorted(name for name in unshared if headings.get(name, name))
    if not different:
        return
    if choices.features is not None:
        used = {fold(name) for name in (*choices.targets, *choices.features)}
        if used.isdisjoint(map(fold, different)):
            return
    files = " and ".join(each.sources[0].rpartition(",")[0] for each in (table, first))
    raise ValueError(f"{files} must have the same columns, and differ in {different}.")
