"""Rows that sum up other rows. A word proposes such a row, and arithmetic confirms it.

Matrices here have the targets' columns first.
"""

import collections
import dataclasses
import functools
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from jax_smoo._cli.tables.names import fold, quoted
from jax_smoo._cli.tables.table import Table

# The columns whose arithmetic is checked. Chance fools a long table less, so fewer will do.
MAX_COLUMNS = 24
MAX_CELLS = 1_000_000
_TOTAL = (
    r"(?:sub[ -]?|grand |sous[ -])?(?:total(?:s|e|es|i|t)?|totaux|totaal)|sums?|\w*summe|summa"
    r"|som(?:me|ma|a)|suma|(?:ins)?gesamt(?:ergebnis)?|zusammen|razem|ogółem|celkem|összesen"
    r"|yhteensä|i alt|toplam|jumlah|итого?|всего|сумма|разом|σύνολο|المجموع|[合总總総小]?[计計]"
    r"|합계|총계|소계"
)
_WORDS = {
    ("sum", "mean"): _TOTAL + r"|all|alle|overall|combined|world|national|ensemble|tous|todos",
    ("mean",): r"means?|averages?|avg|mittel(?:wert)?|durchschnitt|moyenne|m[eé]dia|promedio"
    r"|gemiddelde?|среднее|平均值?|평균|ø",
    ("median",): "median",
    ("std",): r"sd|std|st\.? ?dev|standard deviation",
    ("min",): "min|minimum",
    ("max",): "max|maximum",
    ("count",): "count",
}
_PATTERNS = {statistics: re.compile(rf"\b(?:{words})\b") for statistics, words in _WORDS.items()}
_SAYS_TOTAL = re.compile(rf"\b(?:{_TOTAL})\b|[合总總総小][计計]")
_IS_TOTAL = re.compile(rf"\W*(?:{_TOTAL})\W*")
_ANY = re.compile("|".join(regex.pattern for regex in (_SAYS_TOTAL, *_PATTERNS.values())))

# Published parts are rounded, and add up to their total only roughly.
SUM_TOLERANCE = 0.003
# As a share of the standard deviation.
MEAN_TOLERANCE = 0.03
LEAST_PARTS = 5


@dataclasses.dataclass(frozen=True)
class Addends:
    """Rows that another row may sum up.

    `values` has shape (rows, columns), with NaN for a gap, and the first `targets` columns are the
    targets. The counts, sums and spreads have shape (columns,).
    """

    values: np.ndarray
    targets: int

    @functools.cached_property
    def counts(self) -> np.ndarray:
        return len(self.values) - np.isnan(self.values).sum(axis=0)

    @functools.cached_property
    def sums(self) -> np.ndarray:
        return self.values.sum(axis=0, where=~np.isnan(self.values))

    @functools.cached_property
    def spreads(self) -> np.ndarray:
        stride = len(self.values) // 5_000 + 1
        return self._statistic("std", self.values[::stride])

    def _statistic(self, name: str, values: np.ndarray) -> np.ndarray:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            return getattr(np, f"nan{name}")(values, axis=0)

    def _agrees(self, name: str, row: np.ndarray) -> np.ndarray:
        """Returns a mask of the columns in which the row holds the statistic of this name."""
        if name == "sum":
            return (np.abs(row - self.sums) <= SUM_TOLERANCE * np.abs(row)) & (row != 0)
        if name == "count":
            return row == self.counts
        if name == "mean":
            value = self.sums / np.maximum(self.counts, 1)
        else:
            value = self._statistic(name, self.values)
        slack = MEAN_TOLERANCE
        if name == "std":
            slack += 1 / len(self.values)
        return np.abs(row - value) <= slack * self.spreads

    def gives(self, row: np.ndarray, statistics: Iterable[str], least: int = 2) -> bool:
        """Returns whether the row has one of these statistics in all targets, or in most columns.

        In either case, no fewer than `least` columns must agree.
        """
        if len(self.values) < 2:
            return False
        telling = (self.spreads > 0) & ~np.isnan(row)
        agrees = np.any([self._agrees(name, row) for name in statistics], axis=0) & telling
        is_enough = agrees[: self.targets].all() or agrees.sum() > telling.sum() / 2
        return bool(is_enough and agrees.sum() >= least)


@dataclasses.dataclass(frozen=True)
class _Label:
    """A text that may mark summaries, with the rows that hold it."""

    text: str
    rows: np.ndarray
    is_among_numbers: bool

    @property
    def says_total(self) -> bool:
        return bool(_SAYS_TOTAL.search(fold(self.text)))

    @property
    def statistics(self) -> Sequence[str]:
        """The statistics that the text may stand for."""
        text = fold(self.text)
        found: list[str] = []
        for names, pattern in _PATTERNS.items():
            if pattern.search(text):
                found.extend(names)
        return found or ["sum", "mean"]


def without_totals(
    table: Table, targets: Sequence[str], decimal: str | None, notes: list[str]
) -> Table:
    """Returns the table without the rows that sum up others, and warns of the doubtful ones."""
    marks = table.decimal_marks(decimal)
    if not set(targets) <= marks.keys():
        return table
    values = _checked_values(table, targets, marks)

    is_total = np.zeros(len(table), bool)
    named = []
    doubtful = []
    starts = np.flatnonzero(np.diff(table.places[:, 0], prepend=-1))
    ends = [*starts[1:], len(table)]
    for start, end in zip(starts, ends, strict=True):
        labels = list(_labels(table, slice(start, end)))
        own = values[start:end]
        # A view, so what is found in one file is marked in `is_total`.
        found = is_total[start:end]
        for label, is_sure in _judged(labels, own, len(targets)):
            if is_sure:
                found[label.rows] = True
                named.append(label.text)
            else:
                doubtful.append((label.text, start + label.rows))
        rest = np.flatnonzero(~found)
        unnamed = unnamed_summaries(own[rest] if found.any() else own, len(targets))
        found[rest[unnamed]] = True

    _note_totals(table, is_total, named, notes)
    _warn_of_doubtful(table, is_total, doubtful, notes)
    return table.take(~is_total)


def _checked_values(
    table: Table, targets: Sequence[str], marks: Mapping[str, list[str]]
) -> np.ndarray:
    """Returns the numbers whose arithmetic is checked, in shape (rows, columns)."""
    affordable = min(MAX_COLUMNS, MAX_CELLS // len(table))
    most = max(affordable, len(targets), 4)
    others = [name for name in marks if name not in targets]
    names = [*targets, *others][:most]

    values = np.empty((len(table), len(names)), order="F")
    for place, name in enumerate(names):
        mark = marks[name][0] if marks[name] else "."
        values[:, place] = table.columns[name].numbers(mark)
    # Such cells are refused later, by name.
    values[(values > 1e150) | (values < -1e150)] = np.nan
    return values


def _note_totals(
    table: Table, is_total: np.ndarray, named: Sequence[str], notes: list[str]
) -> None:
    rows = np.flatnonzero(is_total)
    if rows.size:
        texts = f": {quoted(dict.fromkeys(named))}" if named else ""
        notes.append(
            f"Left out {len(rows):,} row(s) of totals or averages of other rows "
            f"({table.where(*rows)}{texts}); --keep-totals keeps them."
        )


def _warn_of_doubtful(
    table: Table, is_total: np.ndarray, doubtful: Sequence[tuple[str, np.ndarray]], notes: list[str]
) -> None:
    """Warns of the first few doubtful texts, each given with its rows, of which some row stays."""
    staying = [(text, rows) for text, rows in doubtful if not is_total[rows].all()]
    for text, rows in staying[:3]:
        notes.append(
            f"Warning: {text!r:.40} ({table.where(*rows)}) may mark totals or averages, but the "
            f"other rows do not add up to them, so they stay. Pass --skip-rows {text!r:.40} to "
            f"leave them out, or --keep-totals if they are data."
        )


def _labels(table: Table, rows: slice) -> Iterator[_Label]:
    """Yields the texts in a slice of rows that may mark summaries, with their rows within it."""
    for cells in table.columns.values():
        if not cells.texts.is_word.any():
            continue
        texts = cells.texts.all
        codes = cells.codes[rows]
        # Among so many different texts, only those at the ends are worth the search.
        searched = np.r_[codes[:100], codes[-100:]] if len(texts) > 20_000 else codes
        counts = np.bincount(searched, minlength=len(texts))
        words = np.flatnonzero((counts > 0) & cells.texts.is_word)
        found = [code for code in words if _names_a_summary(texts[code])]
        if not found:
            continue

        places = collections.defaultdict(list)
        for row in np.flatnonzero(np.isin(codes, found)):
            places[codes[row]].append(row)
        for code, own in places.items():
            if len(own) <= len(codes) / 2:
                yield _Label(texts[code], rows=np.array(own), is_among_numbers=cells.is_numeric)


def _names_a_summary(text: str) -> bool:
    return len(text) <= 60 and bool(_ANY.search(text.casefold()))


def _judged(
    labels: Sequence[_Label], values: np.ndarray, targets: int
) -> Iterator[tuple[_Label, bool]]:
    """Yields the labels that mark summaries or may do so, and whether that is sure."""
    if not labels:
        return
    is_marked = np.zeros(len(values), bool)
    for label in labels:
        if label.says_total or len(label.rows) == 1:
            is_marked[label.rows] = True
    if is_marked.all():
        return

    marked = np.flatnonzero(is_marked)
    data = np.flatnonzero(~is_marked)
    everything = Addends(values[data], targets)
    largest = np.nan_to_num(np.abs(everything.values[:, :targets])).max(axis=0)
    for label in labels:
        is_at_an_end = ((label.rows > data[-1]) | (label.rows < data[0])).all()
        is_bare = bool(_IS_TOTAL.fullmatch(fold(label.text)))
        if (
            (label.says_total and label.is_among_numbers)
            or (is_bare and is_at_an_end)
            or _adds_up(label, values, marked, everything, is_at_an_end)
        ):
            yield label, True
        elif label.says_total:
            sizes = np.abs(values[label.rows, :targets])
            is_large = (sizes > largest).all(axis=1).any()
            if is_bare or is_large:
                yield label, False
        elif is_at_an_end and _PATTERNS["mean",].fullmatch(fold(label.text)):
            yield label, False


def _adds_up(
    label: _Label, values: np.ndarray, marked: np.ndarray, everything: Addends, is_at_an_end: bool
) -> bool:
    """Returns whether most of a label's rows sum up the run above, the run below or the table.

    `marked` has the sorted numbers of the rows that may be summaries, and `everything` the others.
    """
    statistics = label.statistics
    targets = everything.targets
    if not {"sum", "mean"} & set(statistics):
        # Any row may hold a group's least or largest values.
        return is_at_an_end and everything.gives(values[label.rows[0]], statistics)

    if len(label.rows) > 1:
        # In a long table, the rows for "both sexes" may stand far from their parts.
        own = Addends(values[label.rows], targets).sums
        others = everything.sums if label.says_total else everything.sums - own
        is_half = np.abs(own - others) < 0.01 * np.abs(own)
        if "sum" in statistics and is_half[:targets].all() and len(label.rows) < 0.4 * len(values):
            return True
        marked = np.union1d(marked, label.rows)

    stride = len(label.rows) // 50 + 1
    tried = label.rows[::stride]
    agreeing = 0
    for row in tried:
        groups = [Addends(values[run], targets) for run in _runs(row, marked, len(values))]
        if any(group.gives(values[row], statistics) for group in (*groups, everything)):
            agreeing += 1
    return agreeing > len(tried) / 2


def _runs(row: int, marked: np.ndarray, rows: int) -> Iterator[slice]:
    """Yields the nearest run of unmarked rows above a row, and then the nearest below it.

    A few marked rows may lie between, as a mean may part a sum from its parts.
    """
    place = int(np.searchsorted(marked, row))
    top = bottom = place
    while top > max(place - 5, 0) and marked[top - 1] == marked[top] - 1:
        top -= 1
    while bottom < min(place + 5, len(marked) - 1) and marked[bottom + 1] == marked[bottom] + 1:
        bottom += 1
    start = marked[top - 1] + 1 if top else 0
    yield slice(start, marked[top])
    end = marked[bottom + 1] if bottom + 1 < len(marked) else rows
    yield slice(marked[bottom] + 1, end)


def unnamed_summaries(values: np.ndarray, targets: int) -> np.ndarray:
    """Returns the indices of the summaries that only their numbers give away.

    Chance must not do so, hence the strictness. `values` has shape (rows, columns).
    """
    rows = np.arange(len(values))
    if len(rows) <= LEAST_PARTS:
        return rows[:0]
    downwards = slice(None)
    upwards = slice(None, None, -1)
    for search in (_last_rows, _subtotals):
        for order in (downwards, upwards):
            found = search(values[order], targets)
            if found.size:
                return np.sort(rows[order][found])
    return _grand_total(values, targets)


def _last_rows(values: np.ndarray, targets: int) -> np.ndarray:
    """Returns the indices of the sums and means that stand below everything else."""
    most = min(3, len(values) - LEAST_PARTS)
    for count in range(most, 0, -1):
        # The targets alone rule nearly every table out, at a fraction of the cost.
        few = Addends(values[:-count, :targets], targets)
        if all(few.gives(row[:targets], ("sum", "mean")) for row in values[-count:]):
            body = Addends(values[:-count], targets)
            if all(_is_summary(row, body) for row in values[-count:]):
                return np.arange(len(values) - count, len(values))
    return np.arange(0)


def _is_summary(row: np.ndarray, body: Addends) -> bool:
    parts = (np.abs(body.values[:, : body.targets]) > 0).sum(axis=0)
    if parts.min() < LEAST_PARTS:
        return False
    return body.gives(row, ["sum"]) or body.gives(row, ["sum", "mean"], least=4)


def _subtotals(values: np.ndarray, targets: int) -> np.ndarray:
    """Returns the indices of the sums, if the table is made of groups that each end in their sum.

    The sum of them all may follow.
    """
    parts = np.nan_to_num(values[:, :targets])
    above = np.cumsum(parts, axis=0) - parts
    found = []
    start = 0
    window = 64
    while start < len(parts):
        rows = slice(start, start + window)
        sums_so_far = above[rows] - above[start]
        errors = np.abs(parts[rows] - sums_so_far)
        is_sum = (errors < SUM_TOLERANCE * np.abs(parts[rows])).all(axis=1)
        is_sum[0] = False
        if is_sum.any():
            found.append(start + int(is_sum.argmax()))
            start = found[-1] + 1
            window = 64
        elif start + window < len(parts):
            window *= 16
        else:
            break

    # A table in which every row stands twice would otherwise pass for groups of one.
    if len(found) < 2 or start < max(len(parts) - 1, 3 * len(found), 9):
        return np.arange(0)
    if start < len(parts) and Addends(values[found], targets).gives(values[-1], ["sum"]):
        found.append(start)
    return np.array(found)


def _grand_total(values: np.ndarray, targets: int) -> np.ndarray:
    """Returns the index of a row anywhere that holds half of each target, if there is one.

    "World" does so among countries.
    """
    parts = np.nan_to_num(values[:, :targets])
    row = int(parts[:, 0].argmax())
    others = np.delete(parts, row, axis=0)
    is_total = (others >= 0).all() and _is_summary(parts[row], Addends(others, targets))
    return np.array([row] if is_total else [], int)
