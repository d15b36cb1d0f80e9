"""Which columns are the targets, and which of the others can be features."""

import collections

import numpy as np

from jax_smoo._cli.tables.choices import Choices
from jax_smoo._cli.tables.columns import Column, Interpreter, NotNumbersError
from jax_smoo._cli.tables.habits import identifiers
from jax_smoo._cli.tables.limits import MAX_LABELS, MIN_TRAINING_ROWS
from jax_smoo._cli.tables.names import as_flag
from jax_smoo._cli.tables.table import Table

_CONSTANT = "is constant"


def assign(table: Table, choices: Choices, notes: list[str]) -> tuple[list[Column], list[Column]]:
    """The targets and the features."""
    target_names = [table.column(name) for name in choices.targets]
    categorical = {table.column(name) for name in choices.categorical}
    if choices.features is None:
        names = [name for name in table.columns if name not in target_names]
    else:
        names = [table.column(name) for name in choices.features]
    if twice := [name for name, n in collections.Counter(target_names + names).items() if n > 1]:
        raise ValueError(f"column {twice[0]!r} is named twice among --targets and --features.")
    interpreter = Interpreter(table, choices, notes)
    targets = [_target(interpreter.column(name, name in categorical)) for name in target_names]
    has_targets = ~np.logical_or.reduce([target.missing for target in targets])

    features = []
    for name in names:
        is_asked_for = choices.features is not None or name in categorical
        if not table.headings[name]:
            if table.columns[name].filled:
                notes.append(f"Left out {name}, which has no name.")
            continue
        try:
            column = interpreter.column(name, name in categorical)
        except ValueError as error:
            cells = table.columns[name]
            # An odd cell does no harm in a column that goes anyway.
            reason = _sparse(cells.holding(cells.texts.is_missing), has_targets, can_be_used=False)
            if isinstance(error, NotNumbersError):
                if error.is_free_text and error.labels > MAX_LABELS:
                    reason = reason or "mixes numbers with free text"
                if is_asked_for or reason is None:
                    raise ValueError(f"{error} {_other_way(name, error.labels)}.") from None
            if is_asked_for or reason is None:
                raise
        else:
            reason = _unusable(column, name in categorical)
            if not is_asked_for:
                reason = reason or _sparse(column.missing, has_targets) or _suspect(column, notes)
        if reason is None:
            table.check_unique(name)
            features.append(column)
        elif is_asked_for and reason != _CONSTANT:
            flags = " and ".join(
                ["--features"] * (choices.features is not None)
                + ["--categorical"] * (name in categorical)
            )
            raise ValueError(f"feature {name!r} {reason}; leave it out of {flags}.")
        else:
            notes.append(f"Left out {name!r}, which {reason}.")
    return targets, features


def _target(column: Column) -> Column:
    if column.kind == "numbers":
        return column
    found = "no values"
    if column.kind != "empty":
        found = f"{column.kind}, such as {column.labels[int(column.present[0])]!r:.40}"
    raise ValueError(f"target {column.name!r} holds {found}; targets must be numbers.")


def _unusable(column: Column, is_categorical: bool) -> str | None:
    if column.kind in ("empty", "dates"):
        return "is empty" if column.kind == "empty" else "holds dates or times"
    present = column.present
    is_labels = column.kind == "labels"
    counts = np.bincount(present.astype(np.intp)) if is_labels else [1, np.ptp(present)]
    distinct = np.count_nonzero(counts)
    if distinct == 1:
        return _CONSTANT
    if is_labels and distinct > MAX_LABELS:
        return f"has {distinct:,} different labels, like an ID or free text (limit: {MAX_LABELS})"
    if is_labels and not is_categorical and distinct > max(len(present) / 2, 4):
        return f"has {distinct} different labels in {len(present)} rows, like an ID or free text"
    return None


def _sparse(is_gap: np.ndarray, has_targets: np.ndarray, can_be_used: bool = True) -> str | None:
    lost, rows = np.count_nonzero(is_gap & has_targets), np.count_nonzero(has_targets)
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
    """Numbers that are probably no measurements. They are used if the user names them."""
    if column.kind != "numbers":
        return None
    name, present = column.name, column.present
    reason = identifiers.reason_to_leave_out(name, present)
    if reason is None and (suspicion := identifiers.suspicion(name, present)):
        notes.append(
            f"Warning: {name!r} {suspicion}, like an ID, and was used as a quantity. "
            f"{_other_way(name, len(np.unique(present)))}."
        )
    return reason
