"""What a column holds: numbers, labels, dates or nothing."""

import dataclasses
import functools
import re
from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd

from jax_smoo._cli.tables.cells import MARKS, Cells, point_note
from jax_smoo._cli.tables.choices import Choices
from jax_smoo._cli.tables.habits.codes import labels_among_gaps
from jax_smoo._cli.tables.names import as_flag, tidy
from jax_smoo._cli.tables.table import Table

# Past this many different texts, a sample of them tells what kind they are.
MANY_TEXTS = 5_000
# Up to this many different words among numbers are taken for slips, or for codes of gaps.
FEW_WORDS = 5
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"\d{{1,4}}([-/.])\d{{1,2}}\1\d{{1,4}}(?:[ T,].*)?|\d{{4}}[-/]\d\d"
    rf"|\d{{1,2}}:\d\d(?::\d\d.*| ?[ap]m)?"
    rf"|\d{{1,2}}[ .-]+{_MONTH}[ ,-]+\d{{2,4}}.*|(?:\w+, )?{_MONTH} \d{{1,2}},? \d{{4}}.*",
    re.IGNORECASE,
)
# A number with a unit, a currency or a bound: "12 kg", "$3", "45%", "<0.5", "(12)".
_DECORATED = re.compile(r"[-+(]?[$€£¥<>~≤≥]? ?[-+]?\d[\d.,' ]*(?: ?[%‰$€£¥)-]| [^\W\d]{1,4}\.?)?")


@dataclasses.dataclass(frozen=True, eq=False)
class Column:
    name: str
    kind: Literal["numbers", "labels", "dates", "empty"]
    # NaN where a value is missing. Texts are numbered by their place in `labels`.
    values: np.ndarray
    labels: Sequence[str] = ()

    @functools.cached_property
    def missing(self) -> np.ndarray:
        return np.isnan(self.values)

    @functools.cached_property
    def present(self) -> np.ndarray:
        return self.values[~self.missing] if self.missing.any() else self.values

    def labels_in(self, values: np.ndarray) -> dict[str, int]:
        """The labels that occur among these values, with their numbers."""
        found = np.flatnonzero(np.bincount(values.astype(np.intp)))
        return {self.labels[code]: code for code in found.tolist()}


class NotNumbersError(ValueError):
    """A column of numbers with other things among them. The way out depends on its role."""

    def __init__(self, message: str, labels: int, is_free_text: bool = False) -> None:
        super().__init__(message)
        self.labels, self.is_free_text = labels, is_free_text


class Interpreter:
    """Turns a table's cells into columns, and refuses a cell that it would have to guess at."""

    def __init__(self, table: Table, choices: Choices, notes: list[str]) -> None:
        self.table, self.choices, self.notes = table, choices, notes
        self.marks = table.decimal_marks(choices.decimal)

    def column(self, name: str, as_labels: bool) -> Column:
        cells = self.table.columns[name]
        # "+", "0" and "-" are labels, however many of them are zeros.
        is_signs = set(cells.texts.all[cells.is_present][:3]) == {"+", "0"}
        if as_labels or is_signs or not cells.is_numeric:
            return self._as_text(name, as_labels or is_signs)
        return self._as_numbers(name, cells, self.marks[name])

    def _example(self, cells: Cells, texts: np.ndarray) -> str:
        return self._cell(cells, texts[cells.codes])

    def _cell(self, cells: Cells, rows: np.ndarray) -> str:
        row = int(np.argmax(rows))
        return f"{cells.text(row)!r:.40} ({self.table.where(row)})"

    def _as_numbers(self, name: str, cells: Cells, marks: list[str]) -> Column:
        present = cells.is_present
        if (words := present & cells.texts.is_word).any():
            flags = " ".join(as_flag("--missing", f"{name}={x}") for x in cells.texts.all[words])
            is_free_text = words.sum() > FEW_WORDS
            raise NotNumbersError(
                f"column {name!r} holds numbers, but also {self._example(cells, words)}. Correct "
                f"or empty such cells{'' if is_free_text else f', or pass {flags}'}.",
                cells.as_texts().is_present.sum(), is_free_text,
            )  # fmt: skip
        if not marks or marks[0] not in cells.marks:
            misfits = {m: present & np.isnan(cells.texts.numbers[m]) for m in MARKS}
            mark = marks[0] if marks else cells.mark
            mark = mark or min(MARKS, key=lambda m: cells.share(misfits[m]))
            rows = misfits[mark][cells.codes] if misfits[mark].any() else cells.parsed % 1 > 0
            raise ValueError(
                f"column {name!r} is read with the decimal mark {mark!r}, but holds "
                f"{self._cell(cells, rows)}; use one decimal mark throughout."
            )
        if len(marks) == 2:
            self._check_mark(name, cells)
        numbers = cells.numbers(marks[0])
        if (huge := (numbers > 1e150) | (numbers < -1e150)).any():
            raise ValueError(
                f"column {name!r} holds {self._cell(cells, huge)}, which is too large to square."
            )
        return Column(name, "numbers", numbers)

    def _check_mark(self, name: str, cells: Cells) -> None:
        def holding(mark: str) -> np.ndarray:
            return cells.is_present & np.array([mark in text for text in cells.texts.all])

        if (commas := holding(",")).any():
            raise ValueError(
                f"in column {name!r} the comma of {self._example(cells, commas)} may mark "
                f"decimals or thousands; say which with --decimal ',' or --decimal '.'."
            )
        if (points := holding(".")).any():
            self.notes.append(point_note(self._example(cells, points)))

    def _as_text(self, name: str, forced: bool) -> Column:
        cells = self.table.columns[name].as_texts()
        texts, used = cells.texts.all, np.flatnonzero(cells.is_present)
        is_label = labels_among_gaps(self.table, name, cells, self.choices, self.notes)
        is_gap = cells.texts.is_missing & ~is_label
        is_gap[0] = True
        codes, labels = np.arange(len(texts)), texts
        if len(used) <= MANY_TEXTS:
            codes, labels = pd.factorize(np.array([*map(tidy, texts)], dtype=object))
        values = np.where(is_gap, np.nan, codes)[cells.codes]
        if not len(used):
            return Column(name, "empty", values)
        sample = used[:: len(used) // MANY_TEXTS + 1]

        def mostly(pattern: re.Pattern[str]) -> np.ndarray | None:
            found = np.zeros(len(texts), bool)
            found[sample] = [
                bool(pattern.fullmatch(t.replace("\u2212", "-"))) for t in texts[sample]
            ]
            return found if cells.counts[found].sum() >= cells.counts[sample].sum() / 2 else None

        if not forced and mostly(_DATE) is not None:
            return Column(name, "dates", values, labels.tolist())
        if not forced and (decorated := mostly(_DECORATED)) is not None:
            raise NotNumbersError(
                f"column {name!r} holds numbers with a unit or sign, such as "
                f"{self._example(cells, decorated & ~cells.texts.is_number)}. Write plain numbers.",
                len(used),
            )
        return Column(name, "labels", values, labels.tolist())
