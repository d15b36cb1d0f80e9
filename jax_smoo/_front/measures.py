"""All that lanes can be chosen or drawn by: a front's objectives, and then its annotations."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jax_smoo._base import checks
from jax_smoo._problem.names import objective_number, signs_of

if TYPE_CHECKING:
    from jax_smoo._front.front import Front


class Measures(NamedTuple):
    names: tuple[str, ...]
    # How many of them are objectives.
    objectives: int
    maximize: np.ndarray
    # Both `(lanes, measures)`. An error that is not known is NaN.
    values: np.ndarray
    errors: np.ndarray
    # A mask of the lanes that are neither failed nor infeasible.
    counts: np.ndarray

    @classmethod
    def of(cls, front: "Front") -> "Measures":
        annotations = front.annotations or {}
        values = np.column_stack([front.values.astype(float), *annotations.values()])
        errors = np.full(values.shape, np.nan)
        if front.errors is not None:
            errors[:, : len(front.names)] = front.errors
        are_maximised = [name in front._maximised_annotations for name in annotations]
        return cls(
            names=(*front.names, *annotations),
            objectives=len(front.names),
            maximize=np.array([*front.maximize, *are_maximised]),
            values=values,
            errors=errors,
            counts=front.ok & front.feasible,
        )

    @property
    def signs(self) -> np.ndarray:
        return signs_of(self.maximize.tolist())

    @property
    def annotations(self) -> tuple[str, ...]:
        return self.names[self.objectives :]

    @property
    def losses_of_objectives(self) -> np.ndarray:
        return self.losses(range(self.objectives))

    def losses(self, columns: Sequence[int] | np.ndarray) -> np.ndarray:
        """Returns those columns, maximised ones negated, with NaN where a lane does not count."""
        losses = (self.values * self.signs)[:, columns]
        return np.where(self.counts[:, None], losses, np.nan)

    def number(self, measure: object) -> int:
        """Returns the column of an objective, by its name or number, or of an annotation."""
        if isinstance(measure, str) and self.annotations:
            return self.names.index(
                checks.one_of("an objective or annotation", measure, self.names)
            )
        return objective_number(measure, self.names[: self.objectives])
