"""What the page shows of a front: its columns, and the kind of each lane."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jax_smoo._front import columns
from jax_smoo._front.columns import Columns
from jax_smoo._front.exploring.variables import Names, shown_variables

if TYPE_CHECKING:
    from jax_smoo._front.front import Front

# Variables get parallel axes only if there are then no more axes than this.
MOST_AXES = 10
OBJECTIVES = "Objectives"
ERRORS = "Standard errors"
ANNOTATIONS = "Annotations"
VARIABLES = "Variables"


class Kind(NamedTuple):
    name: str
    colour: str
    colour_on_dark: str
    marker: str
    symbol: str


# Later kinds are drawn on top of earlier ones. Failed lanes are only in the table.
KINDS = (
    Kind("failed", "#555555", "#AAAAAA", "dash", "–"),
    Kind("infeasible", "#CC79A7", "#CC79A7", "x", "✕"),
    Kind("dominated", "#A9B0B8", "#7C848D", "square", "■"),
    Kind("non-dominated, unconverged", "#E69F00", "#F0E442", "triangle", "▲"),
    Kind("non-dominated", "#0072B2", "#56B4E9", "circle", "●"),
)
FAILED, INFEASIBLE, DOMINATED, UNCONVERGED, NONDOMINATED = range(len(KINDS))


class ShownColumn(NamedTuple):
    name: str
    # The name, with a number if an earlier column has the same. Limits and addresses use it.
    key: str
    group: str
    values: np.ndarray
    is_maximised: bool
    # The number of the column that holds its standard errors, if there is one.
    errors: int | None = None

    @property
    def label(self) -> str:
        return f"{self.name} (more is better)" if self.is_maximised else self.name


@dataclasses.dataclass(frozen=True)
class Content:
    title: str
    # Those of real numbers: first the lanes' numbers, and next the objectives.
    columns: list[ShownColumn]
    # The columns of a saved shortlist.
    csv: Columns
    # Each lane's place in `KINDS`, and its state in words, converged or not.
    kinds: np.ndarray
    states: list[str]

    @classmethod
    def of(cls, front: "Front", title: str | None, names: Names) -> "Content":
        if title is None:
            title = " against ".join(front.names) if len(front.names) == 2 else "A Pareto front"
        if not isinstance(title, str):
            raise TypeError(f"title must be a text, such as 'Which beam?'; got {title!r:.60}.")
        of_frame = [("lane", np.arange(len(front))), *columns.of_the_frame(front)]
        variables = shown_variables(front.params, names, taken=dict(of_frame))
        kinds, states = _kinds_of(front)
        return cls(title, _columns_of(front, variables), of_frame + variables, kinds, states)

    @property
    def objectives(self) -> int:
        return len(self._in_group(OBJECTIVES))

    @property
    def axes(self) -> list[int]:
        """The numbers of the columns that get a parallel axis."""
        axes = self._in_group(OBJECTIVES) + self._in_group(ANNOTATIONS)
        variables = self._in_group(VARIABLES)
        return axes + variables if len(axes) + len(variables) <= MOST_AXES else axes

    def _in_group(self, group: str) -> list[int]:
        return [c for c, column in enumerate(self.columns) if column.group == group]


def _kinds_of(front: "Front") -> tuple[np.ndarray, list[str]]:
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


def _columns_of(front: "Front", variables: Columns) -> list[ShownColumn]:
    maximised = {name for name, more in zip(front.names, front.maximize, strict=True) if more}
    maximised |= front._maximised_annotations
    shown: list[ShownColumn] = []
    for group, entries in _groups_of(front, variables).items():
        for name, values in entries:
            if values.dtype.kind in "cOSU":
                continue
            key = _unused(name, {column.key for column in shown})
            is_maximised = name in maximised and group in (OBJECTIVES, ANNOTATIONS)
            shown.append(ShownColumn(name, key, group, values.astype(float), is_maximised))

    lanes = np.arange(len(front), dtype=float)
    key = _unused("lane", {column.key for column in shown})
    shown.insert(0, ShownColumn("lane", key, "", lanes, is_maximised=False))
    of_errors = [c for c, column in enumerate(shown) if column.group == ERRORS]
    for objective, c in enumerate(of_errors, start=1):
        shown[objective] = shown[objective]._replace(errors=c)
    return shown


def _unused(name: str, taken: set[str]) -> str:
    key = name
    number = 1
    while not key or key in taken:
        number += 1
        key = f"{name} ({number})"
    return key


def _groups_of(front: "Front", variables: Columns) -> dict[str, Columns]:
    """Returns the front's columns by the title of their group."""
    groups: dict[str, Columns] = {
        OBJECTIVES: list(zip(front.names, front.values.T, strict=True)),
        ERRORS: columns.of_errors(front),
        ANNOTATIONS: list((front.annotations or {}).items()),
        VARIABLES: variables,
    }
    # The user of `pareto` gave no weights.
    if front._outcome is None:
        title = "Weights" if front._has_weights else "Frequencies"
        groups[title] = columns.of_frequencies(front)
    # The kind of a lane already says what the flags do.
    flags = {"ok", "nondominated", "converged", "feasible"}
    if front.feasible.all():
        flags.add("violation")
    run = columns.of_the_run(front)
    groups["Run"] = [(name, values) for name, values in run.items() if name not in flags]
    return groups
