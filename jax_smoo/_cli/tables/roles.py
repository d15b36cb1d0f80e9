"""Which columns are the targets, and which of the others can be features."""

import collections

import numpy as np

from jax_smoo._cli.tables.cells import Cells
from jax_smoo._cli.tables.choices import Choices
from jax_smoo._cli.tables.columns import Column, Interpreter, NotNumbersError
from jax_smoo._cli.tables.habits import identifiers
from jax_smoo._cli.tables.limits import MAX_LABELS, MIN_TRAINING_ROWS
from jax_smoo._cli.tables.names import as_flag
from jax_smoo._cli.tables.table import Table

_CONSTANT = "is constant"


def assign(table: Table, choices: Choices, notes: list[str]) -> tuple[list[Column], list[Column]]:
    """Returns the targets and the features, and notes why other columns were left out."""
    target_names = [table.column(name) for name in choices.targets]
    categorical = {table.column(name) for name in choices.categorical}
    if choices.features is None:
        names = [name for name in table.columns if name not in target_names]
    else:
        names = [table.column(name) for name in choices.features]
    mentions = collections.Counter(target_names + names)
    for name, count in mentions.items():
        if count > 1:
            raise ValueError(f"column {name!r} is named twice among --targets and --features.")

    interpreter = Interpreter(table, choices, notes)
    targets = []
    for name in target_names:
        column = interpreter.column(name, as_labels=name in categorical)
        targets.append(_target(column))
    has_targets = ~np.logical_or.reduce([target.missing for target in targets])

    features = []
    for name in names:
        if not table.headings[name]:
            if table.columns[name].filled:
                notes.append(f"Left out {name}, which has no name.")
            continue
        feature = _feature(interpreter, name, has_targets, is_categorical=name in categorical)
        if feature is not None:
            features.append(feature)
    return targets, features


def _feature(
    interpreter: Interpreter, name: str, has_targets: np.ndarray, is_categorical: bool
) -> Column | None:
    """Returns a column as a feature, or notes why it is left out and returns None.

    A column that the user asked for is refused rather than left out, unless it is constant.
    `has_targets` is a mask of the rows in which no target is missing.
    """
    table = interpreter.table
    notes = interpreter.notes
    flags = _flags_that_name(interpreter.choices, is_categorical)
    is_asked_for = bool(flags)

    try:
        column = interpreter.column(name, as_labels=is_categorical)
    except ValueError as error:
        # An odd cell does no harm in a column that goes anyway.
        reason = _goes_anyway(table.columns[name], error, has_targets)
        if is_asked_for or reason is None:
            if isinstance(error, NotNumbersError):
                raise ValueError(f"{error} {_other_way(name, error.labels)}.") from None
            raise
    else:
        reason = _unusable(column, is_categorical)
        if not is_asked_for:
            reason = reason or _sparse(column.missing, has_targets) or _suspect(column, notes)

    if reason is None:
        table.check_unique(name)
        return column
    if is_asked_for and reason != _CONSTANT:
        raise ValueError(f"feature {name!r} {reason}; leave it out of {' and '.join(flags)}.")
    notes.append(f"Left out {name!r}, which {reason}.")
    return None


def _flags_that_name(choices: Choices, is_categorical: bool) -> list[str]:
    """Returns the flags through which the user asked for a feature."""
    flags = []
    if choices.features is not None:
        flags.append("--features")
    if is_categorical:
        flags.append("--categorical")
    return flags


def _goes_anyway(cells: Cells, error: ValueError, has_targets: np.ndarray) -> str | None:
    """Returns a reason to leave out a column that could not be read, if there is one."""
    is_gap = cells.holding(cells.texts.is_missing)
    reason = _sparse(is_gap, has_targets, can_be_used=False)
    if reason is not None:
        return reason
    if isinstance(error, NotNumbersError) and error.is_free_text and error.labels > MAX_LABELS:
        return "mixes numbers with free text"
    return None


def _target(column: Column) -> Column:
    if column.kind == "numbers":
        return column
    found = "no values"
    if column.kind != "empty":
        example = column.labels[int(column.present[0])]
        found = f"{column.kind}, such as {example!r:.40}"
    raise ValueError(f"target {column.name!r} holds {found}; targets must be numbers.")


def _unusable(column: Column, is_categorical: bool) -> str | None:
    """Returns why a column can be no feature even if the user asks for it, or None."""
    if column.kind == "empty":
        return "is empty"
    if column.kind == "dates":
        return "holds dates or times"
    present = column.present
    if column.kind == "numbers":
        return _CONSTANT if np.ptp(present) == 0 else None

    counts = np.bincount(present.astype(np.intp))
    distinct = np.count_nonzero(counts)
    if distinct == 1:
        return _CONSTANT
    if distinct > MAX_LABELS:
        return f"has {distinct:,} different labels, like an ID or free text (limit: {MAX_LABELS})"
    if not is_categorical and distinct > max(len(present) / 2, 4):
        return f"has {distinct} different labels in {len(present)} rows, like an ID or free text"
    return None


def _sparse(is_gap: np.ndarray, has_targets: np.ndarray, can_be_used: bool = True) -> str | None:
    """Returns a reason to leave out a column whose gaps would cost most of the rows, or None."""
    lost = np.count_nonzero(is_gap & has_targets)
    rows = np.count_nonzero(has_targets)
    if lost <= rows / 2:
        return None
    reason = f"is mostly empty and would cost {lost:,} of {rows:,} rows"
    if can_be_used and rows - lost >= 2 * MIN_TRAINING_ROWS:
        return f"{reason} (name it in --features to use it)"
    return reason


def _other_way(name: str, labels: int) -> str:
    if labels <= MAX_LABELS:
        return f"To read it as labels, pass {as_flag('--categorical', name)}"
    return "To leave it out, list the other columns in --features"


def _suspect(column: Column, notes: list[str]) -> str | None:
    """Returns a reason to leave out numbers that are probably no measurements, or None.

    They are used if the user names them. A weaker suspicion only adds a warning to `notes`.
    """
    if column.kind != "numbers":
        return None
    reason = identifiers.reason_to_leave_out(column.name, column.present)
    if reason is not None:
        return reason
    suspicion = identifiers.suspicion(column.name, column.present)
    if suspicion:
        distinct = len(np.unique(column.present))
        notes.append(
            f"Warning: {column.name!r} {suspicion}, like an ID, and was used as a quantity. "
            f"{_other_way(column.name, distinct)}."
        )
    return None
