"""A checked sweep, ready to run."""

import dataclasses
from collections.abc import Mapping, Sequence

import jax
import numpy as np

from jax_smoo._algorithm.parts import Solver
from jax_smoo._algorithm.pilots import Factors, Pilots
from jax_smoo._algorithm.state import Shared
from jax_smoo._base import checks
from jax_smoo._base.types import FilePath, Params
from jax_smoo._compiling.memory import default_budget
from jax_smoo._compiling.placement import check_devices
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._sweeping.stopping import Stopping

SEED = "seed"


@dataclasses.dataclass(frozen=True)
class Job:
    """All that decides a sweep's result."""

    problem: CheckedProblem
    solver: Solver
    # Fractional rows are met on average, over the iterations.
    rows: np.ndarray
    total: int
    key: jax.Array
    iterations: int
    factors: Factors = None
    every: int | None = None
    recorded: CheckedProblem | None = None
    starts: Params = None
    # Real weights as the user gave them, if `rows` are their shares.
    weights: np.ndarray | None = None
    by_lane: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    stopping: Stopping | None = None
    validation: CheckedProblem | None = None
    # The lanes whose course the convergence check will ask for.
    watched: tuple[int, ...] = ()

    @property
    def tuning(self) -> dict[str, np.ndarray]:
        """What the optimiser takes of `by_lane`."""
        return {name: column for name, column in self.by_lane.items() if name != SEED}

    @property
    def start_numbers(self) -> np.ndarray:
        """For an `init` that is a function. Lanes with a seed start as `solve` does with it."""
        return np.arange(len(self.rows), dtype=np.int32) * (SEED not in self.by_lane)


@dataclasses.dataclass(frozen=True)
class Course:
    """What is kept of how a sweep went, for finding out what went wrong."""

    # As the run began.
    shared: Shared
    pilots: Pilots | None
    # For watched lanes, the parameters at the start and halfway, along a leading axis.
    snapshots: dict[int, Params]


@dataclasses.dataclass(frozen=True)
class Resources:
    """How it is run, which changes the result by rounding at most."""

    chunk_size: int | None = None
    memory_budget: int | None = None
    devices: Sequence[jax.Device] | None = None
    checkpoint: FilePath | None = None
    checkpoint_every: int | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        for name in ("chunk_size", "memory_budget", "checkpoint_every"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, checks.whole_number(name, value))
        object.__setattr__(self, "devices", check_devices(self.devices))

    @property
    def budget(self) -> int:
        local = [d for d in self.devices or () if d.process_index == jax.process_index()]
        return self.memory_budget or default_budget((local or jax.local_devices())[0])
