"""Finding the header among the first rows: it is the row that has the targets' names."""

import collections
import dataclasses
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from jax_smoo._cli.tables.cells import is_number
from jax_smoo._cli.tables.names import fold, tidy, unknown

# The header is looked for among this many rows.
HEADER_SEARCH = 200


class Record(NamedTuple):
    """A row that is not blank, with its first and its last line."""

    line: int
    end: int
    fields: list[str]


class Score(NamedTuple):
    """How much a row looks like the header. Scores are compared field by field.

    Attributes:
      matches: how many of the wanted names the row has.
      is_full: whether it has several fields, and most of them are filled.
      rows_as_wide: how many rows have as many fields or one more; 0 if it has only one field.
      earliness: its line, negated, so that the first of equal rows wins.
      width: the number of its fields.
    """

    matches: int
    is_full: bool
    rows_as_wide: int
    earliness: int
    width: int


@dataclasses.dataclass(frozen=True)
class Header:
    """The row at `index`, which is the most like a header among `records`.

    Of two ways to read a file, the one with the higher `score` wins.
    """

    records: Sequence[Record]
    index: int
    score: Score

    @property
    def record(self) -> Record:
        return self.records[self.index]

    @property
    def below(self) -> Sequence[Record]:
        return self.records[self.index + 1 :]

    def names(self, source: str, wanted: Sequence[str], notes: list[str]) -> list[str]:
        """Returns the columns' names, and raises if the row lacks one of the `wanted` names."""
        names = [tidy(field) for field in self.record.fields]
        folded = set(map(fold, names))
        lacking = [name for name in wanted if fold(name) not in folded]
        first = next(record for record in self.records if len(record.fields) == len(names))
        if self._is_data(first) and (lacking or first is not self.record):
            raise ValueError(
                f"the first row of {source} holds numbers ({', '.join(first.fields):.50}), so the "
                f"header seems to be missing; add a first row that names the columns."
            )
        if lacking:
            hint = "" if lacking[0].isascii() else " If the names look garbled, pass --encoding."
            known = [name for name in names if name]
            raise ValueError(unknown(lacking[0], known, where=f" in {source}") + hint)
        if self.index:
            notes.append(
                f"{source}: skipped {self.index} line(s) above the header on line "
                f"{self.record.line}."
            )
        return names

    def numeric_columns(self) -> int:
        """Counts the named columns whose first values are numbers that differ."""
        rows = [record.fields for record in self.below[:8]]
        count = 0
        for name, *values in zip(self.record.fields, *rows, strict=False):
            if name and len(set(values)) > 1 and all(map(is_number, values)):
                count += 1
        return count

    def _is_data(self, first: Record) -> bool:
        """Returns whether the row has numbers where the rows below it have."""
        if self.score.matches and not all(map(is_number, self.record.fields[-2:])):
            return False
        below = [record.fields for record in self.records if record.line > first.line][:20]
        numeric = [place for place in range(len(first.fields)) if _is_numeric(below, place)]
        numbers = sum(is_number(first.fields[place]) for place in numeric)
        return numbers >= max(2, 0.7 * len(numeric))


def _is_numeric(rows: Sequence[Sequence[str]], place: int) -> bool:
    """Returns whether most rows have a number at this place."""
    numbers = sum(place < len(row) and is_number(row[place]) for row in rows)
    return numbers > len(rows) / 2


def find(records: Sequence[Record], wanted: Iterable[str]) -> Header | None:
    """Returns the first row with most of the wanted names, or None if there are no rows.

    If no row has any of the names, it is the first of the usual width.
    """
    folded = {fold(name) for name in wanted}
    widths = collections.Counter(len(record.fields) for record in records)
    best = None
    for index, (line, _, fields) in enumerate(records):
        width = len(fields)
        matches = len(folded.intersection(map(fold, fields)))
        rows_as_wide = widths[width] + widths[width + 1] if width > 1 else 0
        is_full = width > 1 and sum(map(bool, fields)) > width / 2
        score = Score(matches, is_full, rows_as_wide, earliness=-line, width=width)
        if best is None or score > best.score:
            best = Header(records, index, score)
        if matches == len(folded) and is_full and rows_as_wide > len(records) / 2:
            break
    return best
