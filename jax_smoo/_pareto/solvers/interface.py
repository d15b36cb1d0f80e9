"""What the search tells a local solver, and what it asks of one."""

import dataclasses
import enum
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jax_smoo._base.types import Projection
from jax_smoo._compiling.memory import Resources
from jax_smoo._pareto.archive import Archive, Points, Scales
from jax_smoo._pareto.region import Region
from jax_smoo._pareto.subproblems import Subproblems
from jax_smoo._problem.checked import CheckedProblem


class Stall(enum.Enum):
    """Why a front that no longer changes is not to be trusted."""

    FLAT = enum.auto()
    INFEASIBLE_LANES = enum.auto()
    NOT_STATIONARY = enum.auto()
    SHORT_END = enum.auto()
    KINK = enum.auto()
    SOLVES_FAIL = enum.auto()


class Evidence(NamedTuple):
    """What speaks against a front."""

    stall: Stall
    # The number of the objective at fault; the share of lanes that failed; or the gap that is left.
    amount: float


@dataclasses.dataclass(frozen=True)
class Stage:
    """Rounds with one local solver on one set of rows."""

    # With the rows that a step sees.
    problem: CheckedProblem
    solver: "Callable[[Stage, Context, LocalSolver | None], LocalSolver]"
    # For the front's summary.
    description: str
    # Of one step of one lane; see `Cost.work`.
    work: float
    lanes: int
    # Of a round that searches, and of one that fills holes or polishes the chosen points.
    steps: int
    last_steps: int
    least_rounds: int
    most_rounds: int
    # The share of lanes that look for other valleys.
    exploring: float = 0.0
    # Whether its values are those of a sample of the rows.
    is_sampled: bool = False
    # Whether it is left out if the stage before it settled.
    is_fallback: bool = False
    # Whether it is left out unless the stage before it met a kink.
    is_for_kinks: bool = False
    # Whether optimising its machine code would take longer than all of its steps.
    compiles_quickly: bool = False
    # Whether its lanes are solved one after the other and to the end, so that none comes free.
    is_serial: bool = False


@dataclasses.dataclass(frozen=True)
class Context:
    """What all stages of a search share."""

    region: Region
    projection: Projection | None
    scales: Scales
    # For the minibatches and the objectives' noise, and for the host's own choices.
    key: jax.Array
    rng: np.random.Generator
    resources: Resources
    # The problem on the data of `best_on`.
    validation: CheckedProblem | None = None
    # One point: the first start, or the middle of the front as a stage finds it.
    start: Points | None = None
    # Is told each share of a round that has been done.
    report: Callable[[float], object] = lambda _: None


class LocalSolver:
    """One way of solving subproblems. `plan.py` chooses among the subclasses."""

    def __init__(self, stage: Stage, context: Context, previous: "LocalSolver | None") -> None:
        """`previous` ran the stage before this one, and may have learned something of use."""
        self.stage = stage
        self.context = context
        self.description = stage.description

    def evaluate_starts(self, starts: Points) -> Points:
        """Returns the starts that are finite, with their values.

        It also sets `context.scales`, and which parameters the region keeps still.
        """
        raise NotImplementedError

    def before_round(self, archive: Archive, number: int) -> None:
        """Lets the solver measure the problem anew, near the front as it now is."""

    def solve(self, subproblems: Subproblems, steps: int, is_final: bool = False) -> Points:
        """Returns the best point of each lane, if it is finite.

        A final round only fills holes or polishes.
        """
        raise NotImplementedError

    def normals(self, points: Points, span: np.ndarray) -> np.ndarray:
        """Returns the front's normals (points, q) at the points that the user will get.

        This is the last chance to correct them. `span` (q,) is the front's range.
        """
        return points.normal

    def evidence(self, archive: Archive) -> Evidence | None:
        """Returns what speaks against the front after the solver's last round.

        That is None if its lanes did what they were meant to.
        """
        raise NotImplementedError


def not_finite(first_values: np.ndarray) -> ValueError:
    """Returns the error for a problem that is finite at none of its starts."""
    return ValueError(
        f"the objectives or constraints are not finite at any start; at the first they are "
        f"{first_values.tolist()!s:.300}. Pass an init, or bounds, where they are."
    )
