"""A checked sweep, ready to run."""

import dataclasses
from collections.abc import Mapping

import jax
import numpy as np

from jax_smoo._algorithm.parts import Solver
from jax_smoo._algorithm.pilots import Factors
from jax_smoo._algorithm.state import Shared
from jax_smoo._base import checks
from jax_smoo._base.trees import unsharded
from jax_smoo._base.types import FilePath, Params
from jax_smoo._compiling.memory import Resources
from jax_smoo._front.front import Front
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._sweeping.stopping import Stopping
from jax_smoo._sweeping.watching import Watcher

SEED = "seed"


@dataclasses.dataclass(frozen=True)
class Job:
    """All that decides a sweep's result."""

    problem: CheckedProblem
    solver: Solver
    # A vector for each lane. Fractions are met on average, over the iterations.
    frequencies: np.ndarray
    total: int
    key: jax.Array
    iterations: int
    # A row for each lane, if they differ in their scale; such a job runs in groups.
    factors: Factors = None
    every: int | None = None
    recorded: CheckedProblem | None = None
    starts: Params = None
    # Real weights as the user gave them, if `frequencies` are their shares.
    weights: np.ndarray | None = None
    # As `Lane.limits`, with a row for each lane.
    limits: np.ndarray | None = None
    by_lane: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    stopping: Stopping | None = None
    validation: CheckedProblem | None = None
    # The lanes whose snapshots the convergence check will ask for.
    watched: tuple[int, ...] = ()
    # Whether an `init` that is a function gives one start for all lanes.
    starts_alike: bool = False

    def off_the_mesh(self) -> "Job":
        """Returns the job unsharded, so that the user's mesh has no say in where the lanes run."""
        problem, key, starts, validation = unsharded(
            (self.problem, self.key, self.starts, self.validation)
        )
        recorded = problem if self.recorded is self.problem else unsharded(self.recorded)
        return dataclasses.replace(
            self, problem=problem, key=key, starts=starts, recorded=recorded, validation=validation
        )

    def scale(self, shared: Shared) -> np.ndarray | None:
        """Returns what came of `scale=`. Factors that a solver sets itself are no part of it."""
        if self.factors is None:
            return None
        return 1 / np.asarray(shared.factors, np.float64)

    @property
    def has_several_scales(self) -> bool:
        return isinstance(self.factors, np.ndarray) and self.factors.ndim == 2

    @property
    def problems(self) -> list[CheckedProblem]:
        """The problems that the job evaluates, each once."""
        given = self.problem, self.recorded, self.validation
        by_identity = {id(problem): problem for problem in given if problem is not None}
        return list(by_identity.values())

    @property
    def tuning(self) -> dict[str, np.ndarray]:
        """What the optimiser takes of `by_lane`."""
        return {name: column for name, column in self.by_lane.items() if name != SEED}

    @property
    def start_numbers(self) -> np.ndarray:
        """The number of each lane's start, for an `init` that is a function.

        Lanes with a seed start as `solve` does with it.
        """
        lanes = len(self.frequencies)
        if self.starts_alike or SEED in self.by_lane:
            return np.zeros(lanes, dtype=np.int32)
        return np.arange(lanes, dtype=np.int32)


@dataclasses.dataclass(frozen=True)
class RunOptions(Resources):
    """How a job is run, which changes its result by rounding at most, unless it is ended."""

    checkpoint: FilePath | None = None
    checkpoint_every: int | None = None
    progress: bool | None = None
    watcher: Watcher[Front] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.checkpoint_every is not None:
            if self.checkpoint is None:
                raise ValueError(
                    "checkpoint_every is given without checkpoint; pass a folder as well."
                )
            every = checks.whole_number("checkpoint_every", self.checkpoint_every)
            object.__setattr__(self, "checkpoint_every", every)
