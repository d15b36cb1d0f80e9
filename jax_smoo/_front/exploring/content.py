"""What the page shows of a front: its columns with their scales, and the kind of each lane."""

import dataclasses
import itertools
import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from matplotlib.ticker import MaxNLocator

from jax_smoo._front import columns

if TYPE_CHECKING:
    from jax_smoo._front.front import Front

# A design with more variables has none of them shown.
MOST_VARIABLES = 24
# Variables get parallel axes only if there are then no more axes than this.
MOST_AXES = 10
# An axis is logarithmic if its values span this factor, and half of them would crowd into this
# share of a linear axis. So one value that is nearly 0 does not squeeze all the others together.
DECADES, CROWDED = 100, 0.15
ERRORS = "Standard errors"


class Kind(NamedTuple):
    name: str
    colour: str
    marker: str
    symbol: str


# Later kinds are drawn on top of earlier ones. Failed lanes are only in the table.
KINDS = (
    Kind("failed", "#555555", "dash", "–"),
    Kind("infeasible", "#CC79A7", "x", "✕"),
    Kind("dominated", "#A9B0B8", "square", "■"),
    Kind("non-dominated, unconverged", "#E69F00", "triangle", "▲"),
    Kind("non-dominated", "#0072B2", "circle", "●"),
)
FAILED, INFEASIBLE, DOMINATED, UNCONVERGED, NONDOMINATED = range(len(KINDS))


def kinds_of(front: "Front") -> tuple[np.ndarray, list[str]]:
    """Returns each lane's place in `KINDS`, and its state in words, converged or not."""
    is_unconverged = np.zeros(len(front), bool) if front.converged is None else ~front.converged
    is_unconverged &= front.ok
    kinds = np.select(
        [~front.ok, ~front.feasible, ~front.nondominated],
        [FAILED, INFEASIBLE, DOMINATED],
        default=NONDOMINATED,
    )
    states = []
    for lane, kind in enumerate(kinds):
        note = ", unconverged" if is_unconverged[lane] else ""
        states.append(KINDS[kind].name + note)
    kinds = np.where(is_unconverged & (kinds == NONDOMINATED), UNCONVERGED, kinds)
    return kinds, states


@dataclasses.dataclass(frozen=True)
class Scale:
    low: float
    high: float
    is_log: bool
    # As many significant digits as tell the values apart.
    digits: int

    @classmethod
    def of(cls, values: np.ndarray) -> "Scale":
        values = values[np.isfinite(values)]
        low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)
        if low == high:
            margin = abs(low) or 1
            return cls(low - margin, high + margin, is_log=False, digits=6)
        is_crowded = float(np.median(values)) - low < CROWDED * (high - low)
        is_log = low > 0 and high >= DECADES * low and is_crowded
        digits = 4 + math.log10(max(-low, high) / (high - low))
        return cls(low, high, is_log, digits=int(np.clip(digits, 4, 15)))

    def ticks(self) -> list[float]:
        if self.is_log:
            powers = range(math.ceil(math.log10(self.low)), math.floor(math.log10(self.high)) + 1)
            stride = len(powers) // 6 + 1
            return [10.0**power for power in powers[::stride]]
        ticks = MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]).tick_values(self.low, self.high)
        return [float(tick) for tick in ticks if self.low <= tick <= self.high]


class ShownColumn(NamedTuple):
    name: str
    group: str
    values: np.ndarray
    scale: Scale
    is_maximised: bool
    # The number of the column that holds its standard errors, if there is one.
    errors: int | None = None

    @property
    def label(self) -> str:
        return f"{self.name} (more is better)" if self.is_maximised else self.name


def columns_of(front: "Front") -> list[ShownColumn]:
    """Returns the columns of real numbers: first the lanes' numbers, and next the objectives."""
    groups = _groups_of(front)
    maximised = {name for name, more in zip(front.names, front.maximize, strict=True) if more}
    maximised |= front._maximised_annotations
    shown = []
    for group, entries in groups.items():
        for name, values in entries:
            if values.dtype.kind in "cOSU":
                continue
            scale = Scale.of(values[front.ok].astype(float))
            shown.append(ShownColumn(name, group, values, scale, is_maximised=name in maximised))

    of_errors = [c for c, column in enumerate(shown) if column.group == ERRORS]
    for objective, c in enumerate(of_errors, start=1):
        shown[objective] = shown[objective]._replace(errors=c)
    return shown


def _groups_of(front: "Front") -> dict[str, columns.Columns]:
    """Returns the front's columns by the title of their group."""
    run = columns.of_the_run(front)
    groups: dict[str, columns.Columns] = {
        "": [("lane", np.arange(len(front)))],
        "Objectives": list(zip(front.names, front.values.T, strict=True)),
        ERRORS: columns.of_errors(front),
        "Annotations": list((front.annotations or {}).items()),
    }
    if columns.count_parameters(front.params) <= MOST_VARIABLES:
        taken = {name for name, _ in itertools.chain(*groups.values())}
        groups["Variables"] = columns.of_parameters(front.params, {*taken, *run})
    # The user of `pareto` gave no weights.
    if front._outcome is None:
        title = "Weights" if front._has_weights else "Frequencies"
        groups[title] = columns.of_frequencies(front)
    # The kind of a lane already says what the flags do.
    flags = {"ok", "nondominated", "converged", "feasible"}
    if front.feasible.all():
        flags.add("violation")
    groups["Run"] = [(name, values) for name, values in run.items() if name not in flags]
    return groups


def axes_of(shown: list[ShownColumn]) -> list[int]:
    """Returns the numbers of the columns that get a parallel axis."""
    axes = [i for i, column in enumerate(shown) if column.group in ("Objectives", "Annotations")]
    variables = [i for i, column in enumerate(shown) if column.group == "Variables"]
    return axes + variables if len(axes) + len(variables) <= MOST_AXES else axes
