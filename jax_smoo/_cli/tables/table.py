"""Named columns of cells, whatever file they came from."""

import collections
import dataclasses
from collections.abc import Sequence

import numpy as np

from jax_smoo._cli.tables.cells import Cells
from jax_smoo._cli.tables.names import fold, some, tidy, unknown


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """Each row knows its place, so that a message can say where a value is.

    Attributes:
      columns: by name. A column without a name of its own has a made-up one.
      headings: what the header says above each column, which may be nothing or a repeat.
      sources: how a place in each file begins, such as "a.csv, line".
      places: for each row, its source's number and its line.
      misfits: a complaint for each place whose fields do not fit the header, unless it is a note.
      gaps: spellings of a gap among numbers, where the parser kept none of them in the cells.
    """

    columns: dict[str, Cells]
    headings: dict[str, str]
    sources: Sequence[str]
    places: np.ndarray
    misfits: dict[tuple[int, int], str] = dataclasses.field(default_factory=dict)
    gaps: frozenset[str] = frozenset()

    @classmethod
    def of(
        cls, headings: Sequence[str], columns: Sequence[Cells], source: str, lines: np.ndarray
    ) -> "Table":
        """Returns the table of one file. `lines` holds each row's line in it."""
        names = _unique_names(headings)
        source_numbers = np.zeros(len(lines), np.int32)
        return cls(
            columns=dict(zip(names, columns, strict=True)),
            headings=dict(zip(names, headings, strict=True)),
            sources=[source],
            places=np.column_stack([source_numbers, lines.astype(np.int32)]),
        )

    def __len__(self) -> int:
        return len(self.places)

    def take(self, rows: np.ndarray) -> "Table":
        """Returns the table with only the rows of a mask."""
        if rows.all():
            return self
        kept = np.flatnonzero(rows)
        # A slice copies nothing, and most of what is left out stands at the ends.
        is_run = len(kept) > 0 and kept[-1] - kept[0] + 1 == len(kept)
        index = slice(kept[0], kept[-1] + 1) if is_run else kept
        columns = {name: cells.take(index) for name, cells in self.columns.items()}
        return dataclasses.replace(self, columns=columns, places=self.places[index])

    def where(self, *rows: int) -> str:
        """Returns the place of the first of these rows, and how many more there are."""
        sources, lines = self.places[list(rows)].T
        source = sources[0]
        lines_here = lines[sources == source]
        elsewhere = len(rows) - len(lines_here)
        others = f" and {elsewhere:,} in other files" if elsewhere else ""
        return f"{self.sources[source]} {some(lines_here)}{others}"

    def column(self, name: str) -> str:
        """Returns the header's spelling of a column that the user named."""
        headings = self.headings.items()
        found = [column for column, heading in headings if heading == tidy(name)]
        if not found:
            found = [column for column, heading in headings if fold(heading) == fold(name)]
        if not found:
            known = [heading for heading in self.headings.values() if heading]
            raise ValueError(unknown(name, known))
        if len(found) > 1 and not self.is_repeated(found[0]):
            raise ValueError(f"{name!r} could be any of the columns {found}; spell it exactly.")
        self.check_unique(found[0])
        return found[0]

    def is_repeated(self, name: str) -> bool:
        return list(self.headings.values()).count(self.headings[name]) > 1

    def check_unique(self, name: str) -> None:
        if self.is_repeated(name):
            raise ValueError(
                f"the table has two columns named {self.headings[name]!r}; rename one, or list the "
                f"other columns in --features."
            )

    def decimal_marks(self, decimal: str | None) -> dict[str, list[str]]:
        """Returns the marks that each numeric column may have.

        A column that reads either way follows the table's other columns, if they agree.
        """
        marks = {name: cells.marks for name, cells in self.columns.items() if cells.is_numeric}
        if decimal:
            return {name: [decimal] for name in marks}
        clear = {found[0] for found in marks.values() if len(found) == 1}
        if len(clear) != 1:
            return marks
        return {name: list(clear) if len(found) == 2 else found for name, found in marks.items()}


def _unique_names(headings: Sequence[str]) -> list[str]:
    """Returns the headings, with a made-up name for each one that is empty or a repeat."""
    taken = set(headings)
    seen = collections.Counter[str]()
    names = []
    for place, heading in enumerate(headings, 1):
        seen[heading] += 1
        name = heading
        if not heading or seen[heading] > 1:
            name = f"{heading} ({seen[heading]})" if heading else f"column {place}"
            while name in taken:
                name += "'"
        names.append(name)
    return names
