"""The limits of `pick`, as a range of allowed values for each measure that has one."""

import math
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from jax_smoo._base import checks
from jax_smoo._base.types import ObjectiveId
from jax_smoo._front.measures import Measures
from jax_smoo._problem.names import by_number, has_labels

Limit: TypeAlias = float | tuple[float | None, float | None]
Limits: TypeAlias = Mapping[str, Limit] | Mapping[int, float] | Mapping[ObjectiveId, Limit] | None

_EXAMPLE = "0.9, or a pair (least, largest) such as (0.5, None)"
# Below this, float32 holds every whole number.
_WHOLE_IN_FLOAT32 = 2**24


class Range(NamedTuple):
    """The values allowed in one column of the `Measures`. An open end is infinite."""

    column: int
    name: str
    least: float
    largest: float

    def excess(self, measures: Measures) -> np.ndarray:
        """Returns how far each lane lies outside: at most 0 within, and NaN without a value."""
        values = measures.values[:, self.column]
        with np.errstate(invalid="ignore"):
            return np.fmax(self.least - values, values - self.largest)

    def holds(self, values: np.ndarray) -> np.ndarray:
        """Returns a mask of the values within. A float32 that reads as an end is at that end."""
        is_above = (values >= self.least) | (values == _as_float32(self.least))
        is_below = (values <= self.largest) | (values == _as_float32(self.largest))
        return is_above & is_below

    def __str__(self) -> str:
        if self.least == -math.inf:
            return f"{self.name} <= {self.largest:.6g}"
        if self.largest == math.inf:
            return f"{self.name} >= {self.least:.6g}"
        return f"{self.least:.6g} <= {self.name} <= {self.largest:.6g}"


def _as_float32(end: float) -> float:
    """Returns the float32 that prints as this number, such as a rate of 90 in 100, or else it."""
    if not abs(end) < _WHOLE_IN_FLOAT32:
        return end
    single = np.float32(end)
    return float(single) if float(str(single)) == end else end


def check_limits(limits: Limits, measures: Measures) -> list[Range]:
    """Returns a range for each entry of the argument `limits`."""
    if limits is None:
        return []
    if not has_labels(limits):
        raise TypeError(
            f"limits must be a dictionary such as {{{measures.names[0]!r}: 0.9}}, got {limits!r}."
        )
    found: dict[int, Limit] = {}
    if measures.annotations:
        entries: dict[ObjectiveId, Limit] = dict(limits.items())
        for name in list(entries):
            if isinstance(name, str):
                checks.one_of("a name in limits", name, measures.names)
            if name in measures.annotations:
                found[measures.number(name)] = entries.pop(name)
        limits = entries
    found |= by_number("limits", limits, measures.names[: measures.objectives])
    return [_range(measures, column, limit) for column, limit in sorted(found.items())]


def _range(measures: Measures, column: int, limit: Limit) -> Range:
    """Returns the range of a pair, or of a single number, which is the worst value allowed."""
    name = measures.names[column]

    def number(end: object) -> float:
        found = checks.real_number(f"the limit on {name}", end, _EXAMPLE)
        if math.isnan(found):
            raise ValueError(f"the limit on {name} must be a number, got {limit!r}.")
        return found

    if isinstance(limit, tuple | list) and len(limit) == 2:
        least = -math.inf if limit[0] is None else number(limit[0])
        largest = math.inf if limit[1] is None else number(limit[1])
        return Range(column, name, least, largest)
    if measures.maximize[column]:
        return Range(column, name, number(limit), math.inf)
    return Range(column, name, -math.inf, number(limit))


def excess(ranges: list[Range], measures: Measures, among: np.ndarray) -> np.ndarray:
    """Returns each lane's largest excess, as a share of the extent of the lanes `among`."""
    largest = np.full(len(among), -np.inf)
    for limit in ranges:
        extent = np.ptp(measures.values[among, limit.column])
        largest = np.maximum(largest, limit.excess(measures) / (extent or 1))
    return largest


def in_words(ranges: list[Range]) -> str:
    return " and ".join(map(str, ranges))


def reached(ranges: list[Range], measures: Measures, lane: int) -> str:
    """Returns the lane's values of the limited measures, with any errors, for a message."""
    parts = []
    for limit in ranges:
        value = measures.values[lane, limit.column]
        error = measures.errors[lane, limit.column]
        spread = f" ± {error:.2g}" if error > 0 else ""
        parts.append(f"{limit.name} = {value:.6g}{spread}")
    return " and ".join(parts)
