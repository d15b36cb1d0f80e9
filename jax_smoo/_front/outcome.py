"""How the search behind a front ended. It is a value, for which `summary.py` has the words."""

import dataclasses
import enum
from collections.abc import Sequence
from typing import TypeAlias


class Ending(enum.Enum):
    """The values are those in a saved front."""

    RUNNING = "running"
    STOPPED = "stopped"
    INTERRUPTED = "interrupted"
    UNSETTLED = "unsettled"
    STALLED = "stalled"
    SETTLED = "settled"


@dataclasses.dataclass(frozen=True)
class Searched:
    """One run of `pareto`."""

    # What each of its stages took, such as "BFGS steps".
    solvers: tuple[str, ...]
    ending: Ending
    rounds: int


@dataclasses.dataclass(frozen=True)
class Joined:
    """Several runs of `pareto`, which did not all go alike."""


@dataclasses.dataclass(frozen=True)
class Quoted:
    """A run of which only a sentence is known, as formats 2 to 4 stored no more."""

    sentence: str


# A front of a sweep has None in its place.
Outcome: TypeAlias = Searched | Joined | Quoted


def joined(outcomes: Sequence[Outcome | None]) -> Outcome | None:
    """Returns the outcome of a front that is joined from fronts with these."""
    if len(set(outcomes)) == 1:
        return outcomes[0]
    return None if None in outcomes else Joined()
