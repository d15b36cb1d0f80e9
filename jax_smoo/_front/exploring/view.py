"""What a person has set on the page. `view.js` holds the same fields, and columns are numbers."""

import dataclasses
import math
from typing import Self, TypedDict

import numpy as np

from jax_smoo._front import ranges
from jax_smoo._front.exploring.content import FAILED, Content
from jax_smoo._front.measures import Measures
from jax_smoo._front.ranges import Limit, Limits

# The least and the largest value allowed. An open end is None.
Ends = tuple[float | None, float | None]


class PageView(TypedDict):
    """A view as JSON."""

    limits: dict[str, list[float | None]]
    hidden: list[int]
    x: int
    y: int
    colour: int | None
    sort: int | None
    isDescending: bool
    selected: int | None


@dataclasses.dataclass(frozen=True)
class View:
    x: int
    y: int
    # For these two, None stands for the lanes' states.
    colour: int | None
    sort: int | None = 0
    is_descending: bool = False
    limits: dict[int, Ends] = dataclasses.field(default_factory=dict)
    # The kinds of lane that are unticked.
    hidden: tuple[int, ...] = ()
    selected: int | None = None

    @classmethod
    def first(cls, content: Content) -> Self:
        if content.objectives == 1:
            return cls(x=0, y=1, colour=None)
        return cls(x=1, y=2, colour=3 if content.objectives > 2 else None)

    @classmethod
    def from_page(cls, view: PageView) -> Self:
        return cls(
            x=view["x"],
            y=view["y"],
            colour=view["colour"],
            sort=view["sort"],
            is_descending=view["isDescending"],
            limits={int(c): _ends(*ends) for c, ends in view["limits"].items()},
            hidden=tuple(view["hidden"]),
            selected=view["selected"],
        )

    def for_page(self) -> PageView:
        return PageView(
            x=self.x,
            y=self.y,
            colour=self.colour,
            sort=self.sort,
            isDescending=self.is_descending,
            limits={str(c): list(ends) for c, ends in self.limits.items()},
            hidden=list(self.hidden),
            selected=self.selected,
        )

    def shortlist(self, content: Content) -> list[int]:
        """Returns the lanes that are left, by the same rule as `filter` in `view.js`."""
        is_left = ~np.isin(content.kinds, self.hidden)
        for c, (least, largest) in self.limits.items():
            column = content.columns[c]
            least = -math.inf if least is None else least
            largest = math.inf if largest is None else largest
            is_left &= ranges.Range(c, column.key, least, largest).holds(column.values)
            is_left &= content.kinds != FAILED
        return np.flatnonzero(is_left).tolist()

    def limits_by_name(self, content: Content) -> dict[str, Limit]:
        """Returns the limits as `pick` takes them: one number where only the worse end is set."""
        found: dict[str, Limit] = {}
        for c, ends in sorted(self.limits.items()):
            column = content.columns[c]
            worst, best = ends if column.is_maximised else ends[::-1]
            found[column.key] = worst if best is None and worst is not None else ends
        return found

    def with_limits(self, limits: Limits, content: Content) -> Self:
        """Checks limits as `pick` does, but for any column, and returns the view with just them."""
        found = {}
        for limit in ranges.check_limits(limits, _as_measures(content)):
            if limit.least == math.inf or limit.largest == -math.inf:
                raise ValueError(f"limits asks for {limit}, which no finite value meets.")
            ends = _ends(limit.least, limit.largest)
            if ends != (None, None):
                found[limit.column + 1] = ends
        return dataclasses.replace(self, limits=found)


def _ends(least: float | None, largest: float | None) -> Ends:
    def end(value: float | None) -> float | None:
        return None if value is None or math.isinf(value) else float(value)

    return end(least), end(largest)


def _as_measures(content: Content) -> Measures:
    """Returns all columns but the lanes' numbers, with the others as if they were annotations."""
    columns = content.columns[1:]
    values = np.column_stack([column.values for column in columns])
    return Measures(
        names=tuple(column.key for column in columns),
        objectives=content.objectives,
        maximize=np.array([column.is_maximised for column in columns]),
        values=values,
        errors=np.full(values.shape, np.nan),
        counts=content.kinds != FAILED,
    )
