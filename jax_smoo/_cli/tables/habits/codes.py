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
        rows = np.logical_or.reduce(list(_matches(table, flag, choices.decimal).values()))
        notes.append(
            f"Left out {rows.sum():,} row(s) that hold {flag!r}."
            if rows.any()
            else f"Warning: no cell holds {flag!r}, which --skip-rows names."
        )
        table = table.take(~rows)
    for flag in choices.missing:
        found = {n: m for n, m in _matches(table, flag, choices.decimal).items() if m.any()}
        emptied = {name: table.columns[name].emptied(rows) for name, rows in found.items()}
        table = dataclasses.replace(table, columns=table.columns | emptied)
        counts = some((f"{name} {rows.sum():,}" for name, rows in found.items()), 5)
        notes.append(
            f"Read {flag!r} as missing ({counts})."
            if found
            else f"Warning: no cell holds {flag!r}, which --missing names."
        )
    return table


def _matches(table: Table, flag: str, decimal: str | None) -> dict[str, np.ndarray]:
    """The cells that hold `VALUE`, or `COLUMN=VALUE`."""
    column, text = _parts(flag, table.columns)
    marks, value, found = table.decimal_marks(decimal), _value(text), {}
    for name in [table.column(column)] if column else table.columns:
        cells = table.columns[name]
        found[name] = cells.holding(cells.texts.among(frozenset([text.strip().casefold()])))
        if not np.isnan(value):
            numbers = cells.numbers([*marks.get(name, []), "."][0])
            # A fraction may have been stored in single precision.
            slack = 0 if value.is_integer() and abs(value) < 1e15 else 1e-7 * abs(value)
            found[name] |= np.abs(numbers - value) <= slack
    return found


def _parts(flag: str, columns: Iterable[str]) -> tuple[str, str]:
    """The column, which is empty for all columns, and the value."""
    splits = [(flag[:i], flag[i + 1 :]) for i, mark in enumerate(flag) if mark == "="]
    return next((x for x in reversed(splits) if fold(x[0]) in map(fold, columns)), ("", flag))


def _genuine(flags: Sequence[str], name: str) -> list[str]:
    """What `--not-missing` says of a column."""
    return [_parts(flag, [name])[1].strip() for flag in flags]


def _value(text: str) -> float:
    value = number(text.strip(), ".")
    return number(text.strip(), ",") if np.isnan(value) else value


def warn_of_codes(
    columns: Mapping[str, np.ndarray], genuine: Sequence[str], notes: list[str]
) -> list[float]:
    """Returns them. Only the user can know that a number is no measurement, so they stay."""
    ends = {
        name: (np.fmin.reduce(values), np.fmax.reduce(values)) for name, values in columns.items()
    }
    found: dict[float, dict[str, int]] = {}
    for name, column in columns.items():
        if any(end.is_integer() or _is_customary(end) for end in ends[name]):
            values, tally = np.unique(column[~np.isnan(column)], return_counts=True)
            for code, count in (*_codes(values, tally), *_codes(values[::-1], tally[::-1])):
                if code not in map(_value, _genuine(genuine, name)):
                    found.setdefault(code, {})[name] = count
    for code, counts in list(found.items())[:5]:
        holders = {name: n for name, v in columns.items() if (n := int((v == code).sum()))}
        # Once a code is known, it needs less evidence in the other columns.
        counts |= {name: n for name, n in holders.items() if abs(code) > 9 and code in ends[name]}
        text = plain(code)
        # On its own, argparse would take -1e+30 for a flag.
        space = "=" if code < 0 and "e" in text else " "
        flags = space + text
        if len(counts) < len(holders):
            flags = " " + " ".join(repr(f"{name}={text}") for name in counts)
        where = some((f"{count:,} in {name!r}" for name, count in counts.items()), 5)
        notes.append(
            f"Warning: {text} looks like a code for missing values, as it stands apart from the "
            f"other values ({where}). It was read as a number; declare it with --missing{flags}, "
            f"or pass --not-missing{space}{text}."
        )
    return list(found)


def _is_customary(value: float) -> bool:
    """Also if it was stored in single precision."""
    return any(_CUSTOMARY.fullmatch(text) for text in (f"{value:.7g}", plain(value)))


def _codes(values: np.ndarray, counts: np.ndarray) -> list[tuple[float, int]]:
    """The first few of these sorted values, if they are codes: surveys have -9, -8 and -7."""
    for size in (3, 2, 1):
        ends = [(float(v), int(c)) for v, c in zip(values[:size], counts, strict=False)]
        rest, tally = values[size:], counts[size:]
        is_usual = size == 1 or all(_is_customary(v) or v == -1 for v, _ in ends)
        if len(rest) >= 2 and is_usual and _stands_apart(*ends[-1], rest, tally):
            return ends
    return []


def _stands_apart(value: float, count: int, rest: np.ndarray, tally: np.ndarray) -> bool:
    """`rest` are the other distinct values, the nearest first."""
    gap, span = abs(rest[0] - value), abs(rest[-1] - rest[0])
    if tally.sum() < 10:
        return False
    step = np.median(np.abs(np.diff(rest[:10])))
    is_only_negative = value < 0 <= rest[0]
    # More frequent than its neighbour, where the tail of a distribution thins out.
    is_spike = count >= 3 and count > 2 * tally[:3].max()
    if _is_customary(value):
        is_far = gap > (0.5 if count > 1 and abs(value) > 9 else 2) * span and gap > 3 * step
        return is_far or (gap > 3 * step and (is_only_negative or (is_spike and gap > span / 8)))
    if value == 9:
        return count > 1 and 0 <= rest[-1] < rest[0] <= 5 and bool((rest % 1 == 0).all())
    if not value.is_integer() or count < 2 or len(rest) < 5:
        return False
    if is_only_negative:
        return gap > 5 * step or (is_spike and len(rest) >= 10) or rest[0] >= 1 == step
    if value == 0:
        # A blood pressure of 0, but not an income of 0.
        mean = np.average(rest, weights=tally)
        spread = np.sqrt(np.average((rest - mean) ** 2, weights=tally))
        is_rare = 3 <= count < tally.sum() / 4 and len(rest) >= 20
        return bool(is_rare and abs(mean) > 3.5 * spread and gap > 1.5 * spread)
    return count >= 3 and len(rest) >= 10 and gap > (1 if value < 0 else 3) * span


def labels_among_gaps(
    table: Table, name: str, cells: Cells, choices: Choices, notes: list[str]
) -> np.ndarray:
    """A mask of a column's texts that spell a gap, but are labels like their neighbours."""
    texts = cells.texts.all
    found = cells.texts.among(frozenset(map(str.casefold, _genuine(choices.not_missing, name))))
    if not 0 < cells.is_present.sum() <= 1_000:
        return found
    others = list(texts[cells.is_present])
    # Beside a single label, as in "x" and "-", a dash can only mean "no".
    has_signs = len(others) == 1 or any(_SIGNS.fullmatch(t) and "+" in t for t in others)
    for code in np.flatnonzero(cells.texts.is_missing & (cells.counts > 0) & ~found):
        if not (text := texts[code]):
            continue
        is_alike, is_a_gap = all(_is_alike(text, other) for other in others), _is_a_gap(text, table)
        if (has_signs and _SIGNS.fullmatch(text)) or (is_alike and not is_a_gap):
            found[code] = True
            notes.append(
                f"Read {text!r} in {name!r} as a label, like {quoted(others, 2)}; if it means "
                f"missing, pass --missing {f'{name}={text}'!r}."
            )
        elif is_alike or not is_a_gap:
            is_costly = text in _DOUBTFUL and cells.counts[code] > len(cells.codes) / 10
            notes.append(
                f"{'Warning: ' * bool(is_alike or is_costly)}{text!r} in {name!r} was read as "
                f"missing in {cells.counts[code]:,} row(s). If it is a label like "
                f"{quoted(others, 2)}, pass --not-missing {f'{name}={text}'!r}."
            )
    return found


def _is_alike(text: str, other: str) -> bool:
    """North America among regions, Namibia among countries, or sodium among elements."""
    patterns = {"NA": r"[A-Z][A-Z&/]{1,5}|Ro[Ww]", "Na": r"[A-Z][a-z]?", "na": r"[a-z]{2}"}
    return text in patterns and bool(re.fullmatch(patterns[text], other))


def _is_a_gap(text: str, table: Table) -> bool:
    def holds(cells: Cells) -> bool:
        return cells.is_numeric and bool(cells.counts[cells.texts.all == text].any())

    return text in table.gaps or any(map(holds, table.columns.values()))
