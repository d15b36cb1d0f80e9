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
# The square of a number up to this size is well within float64.
MAX_MAGNITUDE = 1e150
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
    """A column whose kind is known, with one float for each row."""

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
        """Returns the labels that occur among these values, with their numbers."""
        counts = np.bincount(values.astype(np.intp))
        found = np.flatnonzero(counts)
        return {self.labels[code]: code for code in found.tolist()}


class NotNumbersError(ValueError):
    """A column of numbers with other things among them. The way out depends on its role."""

    def __init__(self, message: str, labels: int, is_free_text: bool = False) -> None:
        super().__init__(message)
        self.labels = labels
        self.is_free_text = is_free_text


class Interpreter:
    """Turns a table's cells into columns, and refuses a cell that it would have to guess at."""

    def __init__(self, table: Table, choices: Choices, notes: list[str]) -> None:
        self.table = table
        self.choices = choices
        self.notes = notes
        self.marks = table.decimal_marks(choices.decimal)

    def column(self, name: str, as_labels: bool) -> Column:
        cells = self.table.columns[name]
        # "+", "0" and "-" are labels, however many of them are zeros.
        is_signs = set(cells.texts.all[cells.is_present][:3]) == {"+", "0"}
        if as_labels or is_signs or not cells.is_numeric:
            return self._as_text(name, forced=as_labels or is_signs)
        return self._as_numbers(name, cells, self.marks[name])

    def _example(self, cells: Cells, texts: np.ndarray) -> str:
        """Quotes the first cell that holds a text of this mask, and says where it is."""
        return self._cell(cells, texts[cells.codes])

    def _cell(self, cells: Cells, rows: np.ndarray) -> str:
        """Quotes the first cell in this mask of the rows, and says where it is."""
        row = int(np.argmax(rows))
        return f"{cells.text(row)!r:.40} ({self.table.where(row)})"

    def _as_numbers(self, name: str, cells: Cells, marks: list[str]) -> Column:
        """Returns a column of numbers. `marks` are the decimal marks that it may have."""
        self._check_no_words(name, cells)
        self._check_one_mark(name, cells, marks)
        if len(marks) == 2:
            self._check_ambiguous_mark(name, cells)

        numbers = cells.numbers(marks[0])
        is_huge = (numbers > MAX_MAGNITUDE) | (numbers < -MAX_MAGNITUDE)
        if is_huge.any():
            raise ValueError(
                f"column {name!r} holds {self._cell(cells, is_huge)}, which is too large to square."
            )
        return Column(name, "numbers", numbers)

    def _check_no_words(self, name: str, cells: Cells) -> None:
        is_word = cells.is_present & cells.texts.is_word
        if not is_word.any():
            return
        is_free_text = is_word.sum() > FEW_WORDS
        other_way = ""
        if not is_free_text:
            flags = [as_flag("--missing", f"{name}={word}") for word in cells.texts.all[is_word]]
            other_way = f", or pass {' '.join(flags)}"
        raise NotNumbersError(
            f"column {name!r} holds numbers, but also {self._example(cells, is_word)}. Correct "
            f"or empty such cells{other_way}.",
            labels=cells.as_texts().is_present.sum(),
            is_free_text=is_free_text,
        )

    def _check_one_mark(self, name: str, cells: Cells, marks: list[str]) -> None:
        """Refuses a column whose numbers cannot all be read with the first of `marks`."""
        if marks and marks[0] in cells.marks:
            return
        misfits = {mark: cells.is_present & np.isnan(cells.texts.numbers[mark]) for mark in MARKS}
        if marks:
            mark = marks[0]
        elif cells.mark:
            mark = cells.mark
        else:
            mark = min(MARKS, key=lambda candidate: cells.share(misfits[candidate]))
        # If every text fits, it is the parsed fractions that had the other mark.
        rows = misfits[mark][cells.codes] if misfits[mark].any() else cells.parsed % 1 > 0
        raise ValueError(
            f"column {name!r} is read with the decimal mark {mark!r}, but holds "
            f"{self._cell(cells, rows)}; use one decimal mark throughout."
        )

    def _check_ambiguous_mark(self, name: str, cells: Cells) -> None:
        """Refuses a comma, and notes a point, in a column that can be read with either mark."""

        def holding(mark: str) -> np.ndarray:
            return cells.is_present & np.array([mark in text for text in cells.texts.all])

        commas = holding(",")
        if commas.any():
            raise ValueError(
                f"in column {name!r} the comma of {self._example(cells, commas)} may mark "
                f"decimals or thousands; say which with --decimal ',' or --decimal '.'."
            )
        points = holding(".")
        if points.any():
            self.notes.append(point_note(self._example(cells, points)))

    def _as_text(self, name: str, forced: bool) -> Column:
        """Returns a column of labels or dates, or an empty one.

        With `forced`, texts are labels even if they look like dates, or like numbers with a unit.
        """
        cells = self.table.columns[name].as_texts()
        used = np.flatnonzero(cells.is_present)
        is_label = labels_among_gaps(self.table, name, cells, self.choices, self.notes)
        is_gap = cells.texts.is_missing & ~is_label
        is_gap[0] = True

        labels = cells.texts.all
        codes = np.arange(len(labels))
        if len(used) <= MANY_TEXTS:
            tidied = np.array([tidy(text) for text in labels], dtype=object)
            codes, labels = pd.factorize(tidied)
        values = np.where(is_gap, np.nan, codes)[cells.codes]
        if not len(used):
            return Column(name, "empty", values)
        if forced:
            return Column(name, "labels", values, labels.tolist())

        sample = used[:: len(used) // MANY_TEXTS + 1]
        if _mostly(_DATE, cells, sample) is not None:
            return Column(name, "dates", values, labels.tolist())
        is_decorated = _mostly(_DECORATED, cells, sample)
        if is_decorated is not None:
            example = self._example(cells, is_decorated & ~cells.texts.is_number)
            raise NotNumbersError(
                f"column {name!r} holds numbers with a unit or sign, such as {example}. "
                f"Write plain numbers.",
                labels=len(used),
            )
        return Column(name, "labels", values, labels.tolist())


def _mostly(pattern: re.Pattern[str], cells: Cells, sample: np.ndarray) -> np.ndarray | None:
    """Returns a mask of the texts that match, or None if they fill under half of the rows.

    Only the texts whose codes are in `sample`, and the rows that hold them, are looked at.
    """
    texts = [text.replace("\u2212", "-") for text in cells.texts.all[sample]]
    matches = np.zeros(len(cells.texts.all), bool)
    matches[sample] = [bool(pattern.fullmatch(text)) for text in texts]
    matching_rows = cells.counts[matches].sum()
    sampled_rows = cells.counts[sample].sum()
    return matches if matching_rows >= sampled_rows / 2 else None
