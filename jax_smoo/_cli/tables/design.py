"""From a table's columns to standardised features and targets."""

import dataclasses
from typing import TypedDict

import numpy as np

from jax_smoo._cli.tables import limits, roles
from jax_smoo._cli.tables.choices import Choices
from jax_smoo._cli.tables.columns import Column
from jax_smoo._cli.tables.habits import codes, leaks, remarks, totals
from jax_smoo._cli.tables.limits import MIN_TRAINING_ROWS
from jax_smoo._cli.tables.names import fold
from jax_smoo._cli.tables.table import Table

# The features that a column gives: its labels with their numbers, or None for its own values.
Encoding = dict[str | None, int]


class Scaling(TypedDict):
    """How a feature or a target was made from its column; an entry of `model.json`."""

    column: str
    label: str | None
    mean: float
    std: float


@dataclasses.dataclass(frozen=True)
class Design:
    """The training rows come first."""

    x: np.ndarray
    y: np.ndarray
    train: int
    features: list[Scaling]
    targets: list[Scaling]

    def sorted_by(self) -> str | None:
        """A column that never falls, or never rises, from one row to the next."""
        for matrix, scalings in ((self.y, self.targets), (self.x, self.features)):
            for values, scaling in zip(matrix.T, scalings, strict=True):
                steps = np.diff(values)
                if steps.min() >= 0 or steps.max() <= 0:
                    return scaling["column"]
        return None


def refuse_early(first: Table, rows: int, choices: Choices) -> None:
    """Judges by a long file's first rows whether its features will be past the limits."""
    try:
        targets, features = roles.assign(remarks.without_remarks(first, []), choices, [])
    except ValueError:
        # The whole file gives the better message.
        return
    is_complete = ~np.logical_or.reduce([column.missing for column in (*targets, *features)])
    # A column whose labels keep coming may pass the limit on labels, and then gives no feature.
    # That cannot be ruled out for any, so the largest does not count either.
    labelled = [column.values[is_complete] for column in features if column.kind == "labels"]
    counts = sorted(len(np.unique(values)) for values in labelled if _is_settled(values))
    numeric = len(features) - len(labelled)
    limits.check_design(int(rows * is_complete.mean()), numeric + sum(counts[:-1]))


def _is_settled(labels: np.ndarray) -> bool:
    earlier, later = np.array_split(labels, 2)
    return bool(np.isin(later, earlier).sum() > 0.8 * len(later))


def build(table: Table, choices: Choices, notes: list[str]) -> Design:
    """Adds what it does to `notes`."""
    table = codes.with_declared(table, choices, notes)
    if not choices.keep_totals:
        names = [table.column(name) for name in choices.targets]
        table = totals.without_totals(table, names, choices.decimal, notes)
    targets, features = roles.assign(table, choices, notes)
    numeric = {c.name: c.values for c in (*targets, *features) if c.kind == "numbers"}
    suspects = codes.warn_of_codes(numeric, choices.not_missing, notes)
    features = _without_leaks(targets, features, suspects, choices, notes)
    return _split(targets, features, choices, notes)


def _without_leaks(
    targets: list[Column],
    features: list[Column],
    suspects: list[float],
    choices: Choices,
    notes: list[str],
) -> list[Column]:
    columns = [*targets, *features]
    rows = np.flatnonzero(~np.logical_or.reduce([column.missing for column in columns]))
    rows = rows[:: len(rows) // leaks.MAX_ROWS + 1]
    # An undeclared code would hide a relation, or make one where all sensors fail together.
    is_coded = [np.isin(c.values[rows], suspects) for c in columns if c.kind == "numbers"]
    rows = rows[~np.logical_or.reduce(is_coded)]
    if len(rows) < leaks.MIN_ROWS:
        return features
    x, y = ({column.name: column.values[rows] for column in part} for part in (features, targets))
    x |= {c.name: x[c.name].astype(int) for c in features if c.kind == "labels"}
    left_out = leaks.leaks(x, y, choices.features is None, notes)
    return [column for column in features if column.name not in left_out]


def _split(
    targets: list[Column], features: list[Column], choices: Choices, notes: list[str]
) -> Design:
    rows, total = _complete_rows([*targets, *features], notes), len(targets[0].values)
    if choices.shuffle:
        rows = np.random.default_rng(choices.seed).permutation(rows)
    # Rounded first, or 0.7 * 90 would be a little under 63.
    train = int(round((1 - choices.test_fraction) * len(rows), 6))
    if train < MIN_TRAINING_ROWS:
        raise ValueError(
            f"{len(rows)} of {total} rows are complete, which leaves {train} to train "
            f"on; {MIN_TRAINING_ROWS} are the least. Lower --test-fraction, or leave columns with "
            f"gaps out through --features."
        )
    which = (
        f"a random {len(rows) - train:,}" if choices.shuffle else f"the last {len(rows) - train:,}"
    )
    notes.append(
        f"Training on {train:,} rows and testing on {which if train < len(rows) else 'none'}."
    )

    for target in targets:
        if np.ptp(target.values[rows[:train]]) == 0:
            raise ValueError(
                f"target {target.name!r} is constant on the training rows, so there is nothing to "
                f"predict; leave it out."
            )
    encodings = [(column, _labels_of(column, rows, train, notes)) for column in features]
    count = sum(len(labels) for _, labels in encodings)
    if count == 0:
        raise ValueError("no feature is left: every other column is constant or was left out.")
    limits.check_design(len(rows), count)
    x, described = _standardised(encodings, rows, train)
    y, described_targets = _standardised([(target, {None: 0}) for target in targets], rows, train)
    numeric = [column.name for column, labels in encodings if None in labels]
    listing = (
        f" ({', '.join(numeric[:20])}{', ...' if len(numeric) > 20 else ''})" if numeric else ""
    )
    notes.append(
        f"Standardised {count} features, {len(numeric)} of them numeric{listing}, and the targets "
        f"by the training rows' mean and population standard deviation."
    )
    if count + 1 >= train:
        notes.append(
            f"Warning: {count} features can fit {train} training rows exactly, so the training "
            f"errors say little."
        )
    return Design(x, y, train, described, described_targets)


def _complete_rows(columns: list[Column], notes: list[str]) -> np.ndarray:
    gaps = {column.name: column.missing for column in columns}
    incomplete = np.logical_or.reduce(list(gaps.values()))
    if incomplete.any():
        worst = sorted((name for name in gaps if gaps[name].any()), key=lambda n: -gaps[n].sum())
        listing = ", ".join(f"{name} {gaps[name].sum():,}" for name in worst[:5])
        notes.append(
            f"Dropped {incomplete.sum():,} of {len(incomplete):,} rows as incomplete (most gaps: "
            f"{listing})."
        )
        if incomplete.mean() > 0.5:
            notes.append(
                f"Warning: gaps cost most of the rows. To keep more, leave {worst[0]!r} and other "
                f"columns with many gaps out of --features or --targets."
            )
    return np.flatnonzero(~incomplete)


def _labels_of(column: Column, rows: np.ndarray, train: int, notes: list[str]) -> Encoding:
    is_numbers = column.kind == "numbers"
    if is_numbers and np.ptp(column.values[rows[: min(train, 100)]]):
        return {None: 0}
    values = column.values[rows[:train]]
    if not np.ptp(values):
        notes.append(f"Left out {column.name!r}, which is constant on the training rows.")
        return {}
    if is_numbers:
        return {None: 0}
    seen = column.labels_in(values)
    notes.append(f"One-hot encoded {column.name!r}: {len(seen)} labels.")
    spellings: dict[str, str] = {}
    for label in seen:
        if (other := spellings.setdefault(fold(label).rstrip("."), label)) != label:
            notes.append(
                f"Warning: {column.name!r} has the labels {other!r:.40} and {label!r:.40}, which "
                f"stay apart; spell them alike if they mean the same."
            )
    if unseen := sorted(column.labels_in(column.values[rows[train:]]).keys() - seen):
        notes.append(
            f"Warning: {len(unseen)} label(s) of {column.name!r}, such as {unseen[0]!r:.40}, "
            f"occur only in the test rows and get no feature; --shuffle mixes the rows."
        )
    return {label: seen[label] for label in sorted(seen)}


def _standardised(
    encodings: list[tuple[Column, Encoding]], rows: np.ndarray, train: int
) -> tuple[np.ndarray, list[Scaling]]:
    matrix = np.empty((len(rows), sum(len(labels) for _, labels in encodings)), order="F")
    described: list[Scaling] = []
    for column, labels in encodings:
        values = column.values[rows] if None not in labels else None
        for label, code in labels.items():
            raw = matrix[:, len(described)]
            if values is None:
                np.take(column.values, rows, out=raw, mode="clip")
            else:
                np.equal(values, code, out=raw)
            mean, deviation = float(raw[:train].mean()), float(raw[:train].std())
            if not deviation > 0:
                raise ValueError(
                    f"column {column.name!r} varies too little to standardise; rescale it."
                )
            raw -= mean
            raw /= deviation
            described.append(
                {"column": column.name, "label": label, "mean": mean, "std": deviation}
            )
    return matrix, described
