"""Whether the models hold up on rows that they were not fitted to."""

import unicodedata
from collections.abc import Sequence

import numpy as np

from jax_smoo._cli.tables.design import Design
from jax_smoo._cli.tables.names import quoted
from jax_smoo._front.front import Front

# On fewer rows, chance alone would set the warnings off, so only a disaster does.
MIN_ROWS = 10
# Far worse: this many times the training error, and more by this share of the target's variance.
FAR_WORSE = (4, 0.25)
DISASTER = (25, 10)
# No better than the mean: no target's error is under the first share of the mean's, and on average
# they are not under the second.
NO_BETTER_AT_BEST = 0.9
NO_BETTER_ON_AVERAGE = 0.97


def report(front: Front, tested: np.ndarray | None, data: Design, is_shuffled: bool) -> list[str]:
    """Returns the lines of a table of errors, and of any warnings.

    `tested` holds every lane's errors on the held-out rows, `(lanes, q)`, if there are such rows.
    """
    knee = front.knee()
    candidates = np.where(front.nondominated[:, None], front.values, np.inf)
    best = candidates.argmin(axis=0)
    rows = _table_of_errors(front.values, tested, data, best, knee)
    lines = ["Errors: MSE is standardised, and RMSE is in the target's own units.", *_aligned(rows)]
    if tested is None:
        return lines

    targets = np.arange(len(front.names))
    trained = front.values[best, targets]
    held = tested[best, targets]
    return lines + verdict(data, trained, held, is_shuffled)


def _table_of_errors(
    trained: np.ndarray, tested: np.ndarray | None, data: Design, best: np.ndarray, knee: int
) -> list[list[str]]:
    """Returns a header and three rows of cells for each target. `best` is each target's lane."""
    of_lanes = {"training": trained}
    # The targets are centred on the training rows, so predicting their mean is predicting 0.
    of_mean = [np.ones(len(best))]
    if tested is not None:
        of_lanes["held-out"] = tested
        of_mean.append((data.y[data.train :] ** 2).mean(axis=0))

    header = ["target", "model"]
    for measure in ("MSE", "RMSE"):
        header += [f"{side} {measure}" for side in of_lanes]
    rows = [header]
    for k, target in enumerate(data.targets):
        models = {
            f"its best, lane {best[k]}": [errors[best[k], k] for errors in of_lanes.values()],
            f"the knee, lane {knee}": [errors[knee, k] for errors in of_lanes.values()],
            "the training mean": [errors[k] for errors in of_mean],
        }
        for place, (model, mse) in enumerate(models.items()):
            name = target["column"] if place == 0 else ""
            rmse = np.sqrt(mse) * target["std"]
            figures = [_figure(error) for error in (*mse, *rmse)]
            rows.append([name, model, *figures])
    return rows


def verdict(data: Design, trained: np.ndarray, held: np.ndarray, is_shuffled: bool) -> list[str]:
    """Returns what the user should know about the errors on the held-out rows.

    `trained` and `held` are each target's errors at its own best lane, `(q,)`, since the other
    lanes give it up on purpose.
    """
    names = np.array([target["column"] for target in data.targets])
    rows = data.y[data.train :]
    lines = []

    factor, margin = FAR_WORSE if len(rows) >= MIN_ROWS else DISASTER
    is_worse = (held > factor * trained) & (held > trained + margin)
    if is_worse.any():
        worst = int(np.argmax(np.where(is_worse, held, 0)))
        lines.append(
            f"Warning: the held-out errors are far worse than the training errors for "
            f"{quoted(names[is_worse].tolist())} (MSE {_figure(held[worst])} against "
            f"{_figure(trained[worst])}). {_cause(data, is_shuffled)}"
        )
    if len(rows) < MIN_ROWS:
        return lines or [f"{len(rows)} held-out row(s) are too few to tell if the models hold up."]

    errors_of_mean = (rows**2).mean(axis=0)
    ratios = held / np.maximum(errors_of_mean, 1e-300)
    is_useless = ratios >= 1
    if ratios.min() > NO_BETTER_AT_BEST and ratios.mean() > NO_BETTER_ON_AVERAGE:
        warning = "Warning: on the held-out rows the models do no better than the mean, or hardly."
        if trained.min() > 0.8:
            warning += " The features say little about the targets."
        elif not is_worse.any():
            # Otherwise the warning above has given the cause.
            warning += f" {_cause(data, is_shuffled)}"
        lines.append(warning)
    elif is_useless.any():
        lines.append(
            f"On the held-out rows the models do no better than the mean for "
            f"{quoted(names[is_useless].tolist())}."
        )
    return lines


def _cause(data: Design, is_shuffled: bool) -> str:
    if is_shuffled or len(data.features) > data.train / 3:
        return "Look for outliers, or pass fewer --features."
    column = data.sorted_by()
    order = f"the table is sorted by {column!r}" if column else "under a drift"
    return f"The last rows may differ from the rest, as {order}; --shuffle holds out random rows."


def _figure(value: float) -> str:
    if 1e4 <= value < 1e12:
        return f"{value:,.0f}"
    return f"{value:#.4g}".rstrip(".")


def _aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Returns a line for each row, with its two names aligned left and its figures right."""
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        cells = []
        for place, cell in enumerate(row):
            padding = " " * (widths[place] - _width(cell))
            cells.append(cell + padding if place < 2 else padding + cell)
        lines.append("  " + "  ".join(cells))
    return lines


def _width(text: str) -> int:
    """Returns how many columns the text takes in a terminal."""
    wide = sum(1 for character in text if unicodedata.east_asian_width(character) in "WF")
    combining = sum(1 for character in text if unicodedata.combining(character))
    return len(text) + wide - combining
