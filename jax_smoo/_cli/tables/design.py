"""From a table's columns to standardised features and targets."""

import dataclasses
from collections.abc import Iterable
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
    """A table as standardised matrices, with the training rows first.

    Attributes:
      x: the features; `(rows, features)`.
      y: the targets; `(rows, q)`.
      train: the number of training rows.
      features: how each column of `x` was made.
      targets: how each column of `y` was made.
    """

    x: np.ndarray
    y: np.ndarray
    train: int
    features: list[Scaling]
    targets: list[Scaling]

    def sorted_by(self) -> str | None:
        """Returns a column that never falls, or never rises, from one row to the next, if any."""
        for matrix, scalings in ((self.y, self.targets), (self.x, self.features)):
            for values, scaling in zip(matrix.T, scalings, strict=True):
                steps = np.diff(values)
                if steps.min() >= 0 or steps.max() <= 0:
                    return scaling["column"]
        return None


def refuse_early(first: Table, rows: int, choices: Choices) -> None:
    """Judges by a long file's first rows whether its features will be past the limits."""
    try:
        table = remarks.without_remarks(first, [])
        targets, features = roles.assign(table, choices, [])
    except ValueError:
        # The whole file gives the better message.
        return
    is_complete = ~_has_gap([*targets, *features])
    complete_rows = int(rows * is_complete.mean())

    # A column whose labels keep coming may pass the limit on labels, and then gives no feature.
    # That cannot be ruled out for any, so the largest does not count either.
    labelled = [column.values[is_complete] for column in features if column.kind == "labels"]
    label_counts = sorted(len(np.unique(values)) for values in labelled if _is_settled(values))
    one_hot = sum(label_counts[:-1])
    numeric = len(features) - len(labelled)
    limits.check_design(complete_rows, numeric + one_hot)


def _has_gap(columns: list[Column]) -> np.ndarray:
    """Returns a mask of the rows in which any of these columns lacks a value."""
    return np.logical_or.reduce([column.missing for column in columns])


def _is_settled(labels: np.ndarray) -> bool:
    """Returns whether the later half of the rows mostly repeats labels of the earlier half."""
    earlier, later = np.array_split(labels, 2)
    repeats = np.isin(later, earlier).sum()
    return bool(repeats > 0.8 * len(later))


def build(table: Table, choices: Choices, notes: list[str]) -> Design:
    """Returns the table's standardised features and targets, and adds what it does to `notes`."""
    table = codes.with_declared(table, choices, notes)
    if not choices.keep_totals:
        names = [table.column(name) for name in choices.targets]
        table = totals.without_totals(table, names, choices.decimal, notes)
    targets, features = roles.assign(table, choices, notes)

    columns = [*targets, *features]
    numeric = {column.name: column.values for column in columns if column.kind == "numbers"}
    suspects = codes.warn_of_codes(numeric, choices.not_missing, notes)
    features = _without_leaks(targets, features, suspects, choices, notes)

    rows, train = _split(targets, features, choices, notes)
    return _encoded(targets, features, rows, train, notes)


def _without_leaks(
    targets: list[Column],
    features: list[Column],
    suspects: list[float],
    choices: Choices,
    notes: list[str],
) -> list[Column]:
    """Returns the features, less those that are left out for giving the targets away.

    `suspects` are the numbers that may be codes for a gap.
    """
    columns = [*targets, *features]
    rows = np.flatnonzero(~_has_gap(columns))
    rows = rows[:: len(rows) // leaks.MAX_ROWS + 1]
    # An undeclared code would hide a relation, or make one where all sensors fail together.
    numeric = [column for column in columns if column.kind == "numbers"]
    is_coded = [np.isin(column.values[rows], suspects) for column in numeric]
    rows = rows[~np.logical_or.reduce(is_coded)]
    if len(rows) < leaks.MIN_ROWS:
        return features

    x = {}
    for column in features:
        values = column.values[rows]
        x[column.name] = values.astype(int) if column.kind == "labels" else values
    y = {column.name: column.values[rows] for column in targets}
    may_leave_out = choices.features is None
    left_out = leaks.leaks(x, y, may_leave_out, notes)
    return [column for column in features if column.name not in left_out]


def _split(
    targets: list[Column], features: list[Column], choices: Choices, notes: list[str]
) -> tuple[np.ndarray, int]:
    """Returns the indices of the complete rows, and how many of the first are for training."""
    rows = _complete_rows([*targets, *features], notes)
    if choices.shuffle:
        rows = np.random.default_rng(choices.seed).permutation(rows)

    # Rounded first, or 0.7 * 90 would be a little under 63.
    train = int(round((1 - choices.test_fraction) * len(rows), 6))
    if train < MIN_TRAINING_ROWS:
        total = len(targets[0].values)
        raise ValueError(
            f"{len(rows)} of {total} rows are complete, which leaves {train} to train "
            f"on; {MIN_TRAINING_ROWS} are the least. Lower --test-fraction, or leave columns with "
            f"gaps out through --features."
        )

    test = len(rows) - train
    if not test:
        held_out = "none"
    elif choices.shuffle:
        held_out = f"a random {test:,}"
    else:
        held_out = f"the last {test:,}"
    notes.append(f"Training on {train:,} rows and testing on {held_out}.")
    return rows, train


def _complete_rows(columns: list[Column], notes: list[str]) -> np.ndarray:
    """Returns the indices of the rows without a gap, and notes which columns cost the others."""
    is_incomplete = _has_gap(columns)
    if is_incomplete.any():
        gaps = {column.name: column.missing.sum() for column in columns if column.missing.any()}
        worst = sorted(gaps, key=lambda name: -gaps[name])
        listing = ", ".join(f"{name} {gaps[name]:,}" for name in worst[:5])
        notes.append(
            f"Dropped {is_incomplete.sum():,} of {len(is_incomplete):,} rows as incomplete (most "
            f"gaps: {listing})."
        )
        if is_incomplete.mean() > 0.5:
            notes.append(
                f"Warning: gaps cost most of the rows. To keep more, leave {worst[0]!r} and other "
                f"columns with many gaps out of --features or --targets."
            )
    return np.flatnonzero(~is_incomplete)


def _encoded(
    targets: list[Column], features: list[Column], rows: np.ndarray, train: int, notes: list[str]
) -> Design:
    """Returns the design on these rows, with labels one-hot and everything standardised."""
    for target in targets:
        if np.ptp(target.values[rows[:train]]) == 0:
            raise ValueError(
                f"target {target.name!r} is constant on the training rows, so there is nothing to "
                f"predict; leave it out."
            )
    encodings = [(column, _encoding_of(column, rows, train, notes)) for column in features]
    count = sum(len(encoding) for _, encoding in encodings)
    if count == 0:
        raise ValueError("no feature is left: every other column is constant or was left out.")
    limits.check_design(len(rows), count)

    x, feature_scalings = _standardised(encodings, rows, train)
    y, target_scalings = _standardised([(target, {None: 0}) for target in targets], rows, train)

    numeric = [column.name for column, encoding in encodings if None in encoding]
    notes.append(_standardising_note(count, numeric))
    if count + 1 >= train:
        notes.append(
            f"Warning: {count} features can fit {train} training rows exactly, so the training "
            f"errors say little."
        )
    return Design(x, y, train, features=feature_scalings, targets=target_scalings)


def _standardising_note(count: int, numeric: list[str]) -> str:
    listing = ""
    if numeric:
        more = ", ..." if len(numeric) > 20 else ""
        listing = f" ({', '.join(numeric[:20])}{more})"
    return (
        f"Standardised {count} features, {len(numeric)} of them numeric{listing}, and the targets "
        f"by the training rows' mean and population standard deviation."
    )


def _encoding_of(column: Column, rows: np.ndarray, train: int, notes: list[str]) -> Encoding:
    """Returns the features that a column gives: none if it is constant on the training rows."""
    is_numbers = column.kind == "numbers"
    first_rows = rows[: min(train, 100)]
    if is_numbers and np.ptp(column.values[first_rows]):
        return {None: 0}
    values = column.values[rows[:train]]
    if not np.ptp(values):
        notes.append(f"Left out {column.name!r}, which is constant on the training rows.")
        return {}
    if is_numbers:
        return {None: 0}

    seen = column.labels_in(values)
    notes.append(f"One-hot encoded {column.name!r}: {len(seen)} labels.")
    _warn_of_spellings(column.name, seen, notes)
    tested = column.labels_in(column.values[rows[train:]])
    unseen = sorted(tested.keys() - seen)
    if unseen:
        notes.append(
            f"Warning: {len(unseen)} label(s) of {column.name!r}, such as {unseen[0]!r:.40}, "
            f"occur only in the test rows and get no feature; --shuffle mixes the rows."
        )
    return {label: seen[label] for label in sorted(seen)}


def _warn_of_spellings(name: str, labels: Iterable[str], notes: list[str]) -> None:
    """Warns of labels that differ only in such things as letter case or a final point."""
    spellings: dict[str, str] = {}
    for label in labels:
        folded = fold(label).rstrip(".")
        first = spellings.setdefault(folded, label)
        if first != label:
            notes.append(
                f"Warning: {name!r} has the labels {first!r:.40} and {label!r:.40}, which "
                f"stay apart; spell them alike if they mean the same."
            )


def _standardised(
    encodings: list[tuple[Column, Encoding]], rows: np.ndarray, train: int
) -> tuple[np.ndarray, list[Scaling]]:
    """Returns a matrix `(rows, features)`, and how each of its columns was made.

    Each column has mean 0 and standard deviation 1 on the first `train` rows.
    """
    count = sum(len(encoding) for _, encoding in encodings)
    matrix = np.empty((len(rows), count), order="F")
    scalings: list[Scaling] = []
    for column, encoding in encodings:
        label_codes = column.values[rows] if None not in encoding else None
        for label, code in encoding.items():
            feature = matrix[:, len(scalings)]
            if label_codes is None:
                np.take(column.values, rows, out=feature, mode="clip")
            else:
                np.equal(label_codes, code, out=feature)

            mean = float(feature[:train].mean())
            deviation = float(feature[:train].std())
            if not deviation > 0:
                raise ValueError(
                    f"column {column.name!r} varies too little to standardise; rescale it."
                )
            feature -= mean
            feature /= deviation
            scalings.append({"column": column.name, "label": label, "mean": mean, "std": deviation})
    return matrix, scalings
