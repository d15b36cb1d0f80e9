"""Features that give a target away, because one was worked out from the other.

A strong predictor is no leak. So a relation counts only if it is exact, up to the rounding of the
numbers in it, or if one feature is all but a copy of something made from the targets.
"""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from jax_smoo._cli.tables.names import quoted

MIN_ROWS = 12
MAX_ROWS = 2_000
MAX_TERMS = 8
# Shares of the variance: what is exact without doubt, and the most that rounding may excuse.
EXACT = 1e-6
ROUNDED = 5e-3
# What a feature may differ by from a target, and still be a copy of it.
COPY = 5e-4


@dataclasses.dataclass(frozen=True)
class _Numbers:
    """Standardised columns, and the variance that rounding has put into each.

    `values` has shape (rows, columns), and `rounding` has shape (columns,).
    """

    names: Sequence[str]
    values: np.ndarray
    rounding: np.ndarray

    @classmethod
    def of(
        cls, columns: Mapping[str, np.ndarray], rows: int, log: bool = False, levels: int = 6
    ) -> "_Numbers":
        """Standardises the quantities among the columns, or the logarithms of the positive ones.

        Columns with fewer distinct values than `levels` are left out, as two of them would agree
        by design or by chance.
        """

        def is_usable(values: np.ndarray) -> bool:
            if values.dtype.kind != "f" or len(np.unique(values)) < levels:
                return False
            return not log or values.min() > 0

        usable = {name: values for name, values in columns.items() if is_usable(values)}
        raw = np.array(list(usable.values())).reshape(len(usable), rows).T
        steps = np.array([_step(column) for column in raw.T])
        # The error of rounding is uniform over one step.
        rounding = steps**2 / 12
        if log:
            rounding = rounding * (np.maximum(raw, 1e-100) ** -2).mean(axis=0)
            raw = np.log(raw)

        spread = np.maximum(raw.std(axis=0), 1e-150)
        standardised = (raw - raw.mean(axis=0)) / spread
        return cls(names=list(usable), values=standardised, rounding=rounding / spread**2)

    def only(self, places: Sequence[int] | np.ndarray) -> "_Numbers":
        names = [self.names[place] for place in places]
        return _Numbers(names, self.values[:, places], self.rounding[places])


def leaks(
    features: Mapping[str, np.ndarray],
    targets: Mapping[str, np.ndarray],
    may_leave_out: bool,
    notes: list[str],
) -> set[str]:
    """Warns of every leak, and returns the features to leave out. Takes complete rows.

    Each column has shape (rows,). Labels come as integers, and quantities as floats.
    """
    rows = len(next(iter(targets.values())))
    x = _Numbers.of(features, rows)
    y = _Numbers.of(targets, rows)

    derived = _relations(known=_Numbers.of(targets, rows, levels=2), sought=x)
    # If all features follow from the targets, it is the targets that were worked out.
    left_out = set(derived) if may_leave_out and len(derived) <= len(features) / 2 else set()
    for name, sources in list(derived.items())[:10]:
        notes.append(_derived_warning(name, sources, is_left_out=name in left_out))
    if derived.keys() - left_out:
        return left_out

    rest = {name: values for name, values in features.items() if name not in derived}
    if derived:
        x = _Numbers.of(rest, rows)
    log_x = _Numbers.of(rest, rows, log=True)
    log_y = _Numbers.of(targets, rows, log=True)
    found = (
        _given_away(x, y)
        or _given_away(log_x, log_y)
        or _made_from_targets(x, log_y)
        or _made_from_targets(log_x, y)
        or _copies(x, y, targets)
        or _classes(rest, targets)
    )
    for target, names in found.items():
        notes.append(
            f"Warning: {quoted(names, MAX_TERMS)} can give the target {target!r} away: the one was "
            f"worked out from the other, it seems. List the features that are known before the "
            f"target is in --features."
        )
    return left_out


def _derived_warning(name: str, sources: Sequence[str], is_left_out: bool) -> str:
    if is_left_out:
        advice = "It was left out; name it in --features to use it"
    else:
        advice = "Leave it out of --features, unless it is known before the targets are"
    return (
        f"Warning: {name!r} gives the targets away: it can be worked out from "
        f"{quoted(sources, 5)}, as a sum, mean, difference or change of units can. {advice}."
    )


def _step(values: np.ndarray) -> float:
    """Returns the unit of the last decimal that is in use, or 0 if the values look unrounded."""
    for decimals in range(9):
        scaled = values * 10**decimals
        if (np.abs(scaled - np.rint(scaled)) < 1e-6).all():
            return 10.0**-decimals
    return 0.0


def _relations(known: _Numbers, sought: _Numbers) -> dict[str, list[str]]:
    """Returns each sought column that is a linear function of known ones, with their names."""
    rows, count = known.values.shape
    if not count or not sought.names or rows < 2 * count + 8:
        return {}
    weights = _least_squares(known.values, sought.values)
    residuals = sought.values - known.values @ weights
    is_close = np.median(residuals**2, axis=0) < 10 * ROUNDED

    found = {}
    for place in np.flatnonzero(is_close).tolist():
        # A few mistyped rows must not hide a relation.
        by_error = np.argsort(np.abs(residuals[:, place]))
        kept = by_error[: rows - rows // 25]
        terms = _exact_terms(known, sought, place, kept)
        if terms:
            found[sought.names[place]] = terms
    return found


def _exact_terms(known: _Numbers, sought: _Numbers, place: int, rows: np.ndarray) -> list[str]:
    """Returns the known columns that give the sought one at `place`, in the rows of these numbers.

    The list is empty unless they do so exactly, up to rounding.
    """
    inputs = known.values[rows]
    inputs = inputs - inputs.mean(axis=0)
    output = sought.values[rows, place]
    output = output - output.mean()

    weights = _least_squares(inputs, output)
    degrees_of_freedom = len(rows) - len(known.names) - 1
    error = ((output - inputs @ weights) ** 2).sum() / degrees_of_freedom
    least_weight = max(3 * error**0.5, 1e-4)
    terms = np.flatnonzero(np.abs(weights) > least_weight)
    if not terms.size:
        return []

    rounding = sought.rounding[place] + weights[terms] ** 2 @ known.rounding[terms]
    variance = output.var()
    excused = max(EXACT * variance, 1.2 * rounding)
    if error < min(excused, ROUNDED * variance):
        return [known.names[term] for term in terms.tolist()]
    return []


def _least_squares(inputs: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    weights, *_ = np.linalg.lstsq(inputs, outputs, rcond=1e-7)
    return weights


def _given_away(x: _Numbers, y: _Numbers) -> dict[str, list[str]]:
    """Returns the targets that follow from a few features, each with those features' names.

    The other targets may have a part in the relation too.
    """
    if not x.names or not y.names:
        return {}
    most = min(60, len(x.values) // 3)
    if len(x.names) > most:
        closeness = np.abs(x.values.T @ y.values).max(axis=1)
        x = x.only(np.argsort(-closeness)[:most])
    found = _relations(known=x, sought=y) or _relations_with_other_targets(x, y)

    # One relation is found from each of its targets, and is named once.
    first_target = {}
    for target, names in reversed(found.items()):
        features = tuple(name for name in names if name in x.names)
        if 0 < len(features) <= MAX_TERMS:
            first_target[features] = target
    return {target: list(features) for features, target in first_target.items()}


def _relations_with_other_targets(x: _Numbers, y: _Numbers) -> dict[str, list[str]]:
    """Returns each target that is a linear function of all other columns, with its terms' names."""
    both = _Numbers(
        names=[*y.names, *x.names],
        values=np.hstack([y.values, x.values]),
        rounding=np.r_[y.rounding, x.rounding],
    )
    found: dict[str, list[str]] = {}
    for place in range(len(y.names)):
        others = [other for other in range(len(both.names)) if other != place]
        found |= _relations(known=both.only(others), sought=y.only([place]))
    return found


def _made_from_targets(x: _Numbers, y: _Numbers) -> dict[str, list[str]]:
    """Returns features that are linear functions of targets, each under the first of those."""
    relations = _relations(known=y, sought=x)
    return {sources[0]: [name] for name, sources in relations.items()}


def _copies(x: _Numbers, y: _Numbers, targets: Mapping[str, np.ndarray]) -> dict[str, list[str]]:
    """Returns, by target, the features that are all but a copy of one of its `_forms`."""
    raw = np.array(list(targets.values()))
    total = raw.sum(axis=0)
    found: dict[str, tuple[float, str]] = {}
    for target in y.names:
        own = targets[target]
        forms = _forms(own, raw, total)
        correlations = forms.values.T @ x.values / len(own)
        closeness = (correlations**2).max(axis=0)
        for place in np.flatnonzero(1 - closeness < COPY).tolist():
            feature = x.names[place]
            closest_so_far, _ = found.get(feature, (0, ""))
            if closeness[place] > closest_so_far + 1e-12:
                found[feature] = closeness[place], target

    copies: dict[str, list[str]] = {}
    for feature, (_, target) in found.items():
        copies.setdefault(target, []).append(feature)
    return copies


def _forms(own: np.ndarray, raw: np.ndarray, total: np.ndarray) -> _Numbers:
    """Returns a target, its share and its rank, and the sum and the extremes of all targets.

    `raw` has all targets, in shape (targets, rows). The target `own` and their sum `total` have
    shape (rows,).
    """
    forms = [own, total, raw.max(axis=0), raw.min(axis=0)]
    if raw.min() >= 0:
        share = own / np.maximum(total, 1e-150)
        forms.append(share)
    # Whatever grows with time follows the rank of a target that does.
    trend = np.sign(np.diff(own)).mean()
    if abs(trend) < 0.5:
        rank = np.searchsorted(np.sort(own), own)
        forms.append(rank.astype(float))
    named = {str(place): form for place, form in enumerate(forms)}
    return _Numbers.of(named, rows=len(own))


def _classes(
    features: Mapping[str, np.ndarray], targets: Mapping[str, np.ndarray]
) -> dict[str, list[str]]:
    """Returns, by target, the features that cut it into classes, as "high" and "low" do."""
    found: dict[str, list[str]] = {}
    orders = {target: np.argsort(values) for target, values in targets.items()}
    for name, values in features.items():
        _, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
        if not 2 <= len(counts) <= 10 or len(codes) - counts.max() < 15:
            continue
        for target, order in orders.items():
            cuts = np.flatnonzero(np.diff(codes[order]))
            steps = np.diff(targets[target][order])
            # Groups that really differ leave a gap between them, and a trend keeps the rows' order.
            is_tight = (steps[cuts] < 0.2 * targets[target].std()).all() and steps[cuts].all()
            is_trend = np.count_nonzero(np.diff(codes)) == len(cuts)
            if len(cuts) == len(counts) - 1 and is_tight and not is_trend:
                found.setdefault(target, []).append(name)
    return found
