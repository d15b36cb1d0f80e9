"""Codes for missing values, such as -999, and labels that only look like a gap, such as NA."""

import dataclasses
import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from jax_smoo._cli.tables.cells import Cells, number, plain
from jax_smoo._cli.tables.choices import Choices
from jax_smoo._cli.tables.names import fold, quoted, some
from jax_smoo._cli.tables.table import Table

# Nines and their neighbours in surveys, and the ends of the integer types.
_CUSTOMARY = re.compile(
    r"-?(?:9+[6-9]|9{2,}0|9+\.9+|7{2,}|8{2,}|[16]{4,}|999\.25|3276[78]|65535|214748364[78]"
    r"|[\d.]+e\+[23]\d)|-[789]"
)
# Gaps that are often labels.
_DOUBTFUL = frozenset(["NA", "Na", "na", "N/A", "n/a", "-", "nil", "Nil", "Nan", "Nat"])
_SIGNS = re.compile(r"[-+\u2212\u2013±/]+")


def with_declared(table: Table, choices: Choices, notes: list[str]) -> Table:
    """Applies `--skip-rows` and `--missing`."""
    for flag in choices.skip_rows:
        table = _without_rows(table, flag, choices.decimal, notes)
    for flag in choices.missing:
        table = _with_gaps(table, flag, choices.decimal, notes)
    return table


def _without_rows(table: Table, flag: str, decimal: str | None, notes: list[str]) -> Table:
    matches = _matches(table, flag, decimal)
    rows = np.logical_or.reduce(list(matches.values()))
    if rows.any():
        notes.append(f"Left out {rows.sum():,} row(s) that hold {flag!r}.")
    else:
        notes.append(f"Warning: no cell holds {flag!r}, which --skip-rows names.")
    return table.take(~rows)


def _with_gaps(table: Table, flag: str, decimal: str | None, notes: list[str]) -> Table:
    matches = _matches(table, flag, decimal)
    found = {name: rows for name, rows in matches.items() if rows.any()}
    emptied = {name: table.columns[name].emptied(rows) for name, rows in found.items()}
    if found:
        counts = [f"{name} {rows.sum():,}" for name, rows in found.items()]
        notes.append(f"Read {flag!r} as missing ({some(counts, 5)}).")
    else:
        notes.append(f"Warning: no cell holds {flag!r}, which --missing names.")
    return dataclasses.replace(table, columns=table.columns | emptied)


def _matches(table: Table, flag: str, decimal: str | None) -> dict[str, np.ndarray]:
    """Returns, by column, a mask of the rows that hold `VALUE`, or `COLUMN=VALUE`."""
    column, text = _parts(flag, table.columns)
    marks = table.decimal_marks(decimal)
    value = _value(text)
    spellings = frozenset([text.strip().casefold()])
    names = [table.column(column)] if column else table.columns

    found = {}
    for name in names:
        cells = table.columns[name]
        found[name] = cells.holding(cells.texts.among(spellings))
        if not np.isnan(value):
            possible_marks = marks.get(name) or ["."]
            numbers = cells.numbers(possible_marks[0])
            # A fraction may have been stored in single precision.
            slack = 0 if value.is_integer() and abs(value) < 1e15 else 1e-7 * abs(value)
            found[name] |= np.abs(numbers - value) <= slack
    return found


def _parts(flag: str, columns: Iterable[str]) -> tuple[str, str]:
    """Returns a flag's column, which is empty for all columns, and its value."""
    equals_signs = [place for place, mark in enumerate(flag) if mark == "="]
    for place in reversed(equals_signs):
        column = flag[:place]
        if fold(column) in map(fold, columns):
            return column, flag[place + 1 :]
    return "", flag


def _genuine(flags: Sequence[str], name: str) -> list[str]:
    """Returns the values that `--not-missing` vouches for in a column."""
    parts = [_parts(flag, [name]) for flag in flags]
    return [text.strip() for _, text in parts]


def _value(text: str) -> float:
    """Returns the number that a text spells with either decimal mark, or else NaN."""
    value = number(text.strip(), ".")
    return number(text.strip(), ",") if np.isnan(value) else value


def warn_of_codes(
    columns: Mapping[str, np.ndarray], genuine: Sequence[str], notes: list[str]
) -> list[float]:
    """Warns of the numbers that look like codes for missing values, and returns them.

    Only the user can know that a number is no measurement, so they stay in the table. Each column
    has shape (rows,), with NaN for a gap. `genuine` has the values of `--not-missing`.
    """
    ends = {
        name: (np.fmin.reduce(values), np.fmax.reduce(values)) for name, values in columns.items()
    }
    found: dict[float, dict[str, int]] = {}
    for name, column in columns.items():
        if not any(end.is_integer() or _is_customary(end) for end in ends[name]):
            continue
        for code, count in _codes_at_both_ends(column):
            if code not in map(_value, _genuine(genuine, name)):
                found.setdefault(code, {})[name] = count

    for code, counts in list(found.items())[:5]:
        holders = _holders(code, columns)
        # Once a code is known, it needs less evidence in the other columns.
        for name, count in holders.items():
            if abs(code) > 9 and code in ends[name]:
                counts[name] = count
        notes.append(_code_warning(code, counts, is_genuine_elsewhere=len(counts) < len(holders)))
    return list(found)


def _holders(code: float, columns: Mapping[str, np.ndarray]) -> dict[str, int]:
    """Returns the columns that hold a number, and how often each does."""
    counts = {name: int((values == code).sum()) for name, values in columns.items()}
    return {name: count for name, count in counts.items() if count}


def _code_warning(code: float, counts: Mapping[str, int], is_genuine_elsewhere: bool) -> str:
    """Returns the warning of a code, given its count in each column where it is suspected."""
    text = plain(code)
    # On its own, argparse would take -1e+30 for a flag.
    space = "=" if code < 0 and "e" in text else " "
    if is_genuine_elsewhere:
        flags = " " + " ".join(repr(f"{name}={text}") for name in counts)
    else:
        flags = space + text
    where = some((f"{count:,} in {name!r}" for name, count in counts.items()), 5)
    return (
        f"Warning: {text} looks like a code for missing values, as it stands apart from the "
        f"other values ({where}). It was read as a number; declare it with --missing{flags}, "
        f"or pass --not-missing{space}{text}."
    )


def _is_customary(value: float) -> bool:
    """Returns whether a number is a customary code, also if it was stored in single precision."""
    return any(_CUSTOMARY.fullmatch(text) for text in (f"{value:.7g}", plain(value)))


def _codes_at_both_ends(column: np.ndarray) -> list[tuple[float, int]]:
    """Returns the codes among a column's least and largest values, each with its count."""
    values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    least = _codes(values, counts)
    largest = _codes(values[::-1], counts[::-1])
    return least + largest


def _codes(values: np.ndarray, counts: np.ndarray) -> list[tuple[float, int]]:
    """Returns the first few of these sorted values with their counts, if they are codes.

    There may be several, as surveys have -9, -8 and -7.
    """
    for size in (3, 2, 1):
        pairs = zip(values[:size], counts, strict=False)
        ends = [(float(value), int(count)) for value, count in pairs]
        is_usual = size == 1 or all(_is_customary(value) or value == -1 for value, _ in ends)
        rest = values[size:]
        if len(rest) >= 2 and is_usual:
            innermost, count = ends[-1]
            if _stands_apart(innermost, count, rest, tally=counts[size:]):
                return ends
    return []


def _stands_apart(value: float, count: int, rest: np.ndarray, tally: np.ndarray) -> bool:
    """Returns whether a value that occurs `count` times stands apart as a code does.

    `rest` are the other distinct values, the nearest first, and `tally` has their counts.
    """
    gap = abs(rest[0] - value)
    span = abs(rest[-1] - rest[0])
    if tally.sum() < 10:
        return False
    step = np.median(np.abs(np.diff(rest[:10])))
    is_only_negative = value < 0 <= rest[0]
    # More frequent than its neighbour, where the tail of a distribution thins out.
    is_spike = count >= 3 and count > 2 * tally[:3].max()

    if _is_customary(value):
        least_spans = 0.5 if count > 1 and abs(value) > 9 else 2
        is_far = gap > least_spans * span
        return gap > 3 * step and (is_far or is_only_negative or (is_spike and gap > span / 8))
    if value == 9:
        return count > 1 and 0 <= rest[-1] < rest[0] <= 5 and bool((rest % 1 == 0).all())
    if not value.is_integer() or count < 2 or len(rest) < 5:
        return False
    if is_only_negative:
        rises_by_ones = rest[0] >= 1 and step == 1
        return gap > 5 * step or (is_spike and len(rest) >= 10) or rises_by_ones
    if value == 0:
        return _zero_stands_apart(count, gap, rest, tally)
    least_spans = 1 if value < 0 else 3
    return count >= 3 and len(rest) >= 10 and gap > least_spans * span


def _zero_stands_apart(count: int, gap: float, rest: np.ndarray, tally: np.ndarray) -> bool:
    """Returns True for a blood pressure of 0, but not for an income of 0."""
    mean = np.average(rest, weights=tally)
    variance = np.average((rest - mean) ** 2, weights=tally)
    spread = np.sqrt(variance)
    is_rare = 3 <= count < tally.sum() / 4 and len(rest) >= 20
    return bool(is_rare and abs(mean) > 3.5 * spread and gap > 1.5 * spread)


def labels_among_gaps(
    table: Table, name: str, cells: Cells, choices: Choices, notes: list[str]
) -> np.ndarray:
    """Returns a mask of a column's texts that spell a gap, but are labels like their neighbours."""
    texts = cells.texts.all
    genuine = _genuine(choices.not_missing, name)
    found = cells.texts.among(frozenset(text.casefold() for text in genuine))
    if not 0 < cells.is_present.sum() <= 1_000:
        return found

    others = list(texts[cells.is_present])
    # Beside a single label, as in "x" and "-", a dash can only mean "no".
    has_signs = len(others) == 1 or any(_SIGNS.fullmatch(text) and "+" in text for text in others)
    for code in np.flatnonzero(cells.texts.is_missing & (cells.counts > 0) & ~found):
        text = texts[code]
        if not text:
            continue
        is_alike = all(_is_alike(text, other) for other in others)
        is_a_gap = _is_a_gap(text, table)
        flag = f"{name}={text}"
        if (has_signs and _SIGNS.fullmatch(text)) or (is_alike and not is_a_gap):
            found[code] = True
            notes.append(
                f"Read {text!r} in {name!r} as a label, like {quoted(others, 2)}; if it means "
                f"missing, pass --missing {flag!r}."
            )
        elif is_alike or not is_a_gap:
            is_costly = text in _DOUBTFUL and cells.counts[code] > len(cells.codes) / 10
            prefix = "Warning: " if is_alike or is_costly else ""
            notes.append(
                f"{prefix}{text!r} in {name!r} was read as missing in {cells.counts[code]:,} "
                f"row(s). If it is a label like {quoted(others, 2)}, pass --not-missing {flag!r}."
            )
    return found


def _is_alike(text: str, other: str) -> bool:
    """Returns whether a spelling of a gap has the form of another label.

    It may be North America among regions, Namibia among countries, or sodium among elements.
    """
    patterns = {"NA": r"[A-Z][A-Z&/]{1,5}|Ro[Ww]", "Na": r"[A-Z][a-z]?", "na": r"[a-z]{2}"}
    return text in patterns and bool(re.fullmatch(patterns[text], other))


def _is_a_gap(text: str, table: Table) -> bool:
    """Returns whether the table's columns of numbers spell a gap in this way."""

    def holds(cells: Cells) -> bool:
        return cells.is_numeric and bool(cells.counts[cells.texts.all == text].any())

    return text in table.gaps or any(map(holds, table.columns.values()))
