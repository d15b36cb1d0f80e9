"""`by_lane=`: step sizes, Optax hyperparameters and seeds with an entry for each lane."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import numpy.typing as npt

from jax_smoo._algorithm.parts import Setup, Solver
from jax_smoo._base.checks import listing
from jax_smoo._optax import optimizer
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.names import columns_of
from jax_smoo._sweeping.job import SEED

ByLane: TypeAlias = Mapping[str, npt.ArrayLike] | None


def check_by_lane(
    by_lane: ByLane, problem: CheckedProblem, solver: Solver, vectors: int
) -> tuple[dict[str, np.ndarray], int]:
    """Returns the columns, each of shape (lanes,), and the number of lanes.

    `vectors` counts the rows of frequencies or weights. A single row serves any number of lanes.
    """
    if by_lane is None:
        return {}, vectors
    if not (isinstance(by_lane, Mapping) or columns_of(by_lane) is not None):
        raise TypeError(
            f"by_lane must be a dictionary with an entry per lane for each name, such as "
            f"{{'step_size': [0.1, 0.01], 'seed': [0, 1]}}; got {by_lane!r:.60}."
        )
    names = map(str, columns_of(by_lane) or by_lane)
    columns = {name: np.asarray(by_lane[name]) for name in names}
    known = settings_of(problem, solver)
    unknown = [name for name in columns if name not in known]
    if unknown:
        raise ValueError(
            f"by_lane names {listing(unknown)}, but this solver has only {listing(known)}. A plain "
            f"number as the optimiser is 'step_size'. An Optax optimiser shows its constants once "
            f"it is made as optax.inject_hyperparams(optax.adam)(learning_rate=1e-3)."
        )

    lanes = vectors
    if vectors == 1:
        sizes = [column.size for column in columns.values()]
        lanes = max([vectors, *sizes])
    return {name: _column(name, column, lanes) for name, column in columns.items()}, lanes


def settings_of(problem: CheckedProblem, solver: Solver) -> list[str]:
    """Returns the names that can differ by lane."""
    shapes = problem.shapes()
    whole = Setup.of(problem, solver, shapes).whole(shapes)
    trained = whole.take(shapes)
    return [*optimizer.names_of(solver.optimizer, trained), SEED]


def _column(name: str, column: np.ndarray, lanes: int) -> np.ndarray:
    if column.shape not in ((), (lanes,)):
        raise ValueError(
            f"by_lane[{name!r}] has shape {column.shape} for {lanes} lanes; give each lane an "
            f"entry. To cross settings with rows, use numpy.repeat and numpy.tile."
        )
    if column.dtype.kind not in "iuf" or not np.isfinite(column).all():
        raise ValueError(f"by_lane[{name!r}] must hold finite numbers, got {column!r:.60}.")
    if name == SEED and not _are_seeds(column):
        raise ValueError(f"by_lane['seed'] must hold whole numbers from 0, got {column!r:.60}.")
    if name == optimizer.STEP_SIZE and (column < 0).any():
        raise ValueError(
            f"by_lane[{name!r}] holds the step size {column.min()}; pass positive ones."
        )
    dtype = np.int64 if name == SEED else np.float64
    return np.broadcast_to(column, lanes).astype(dtype)


def _are_seeds(column: np.ndarray) -> bool:
    has_fraction = column % 1 != 0
    is_out_of_range = (column < 0) | (column >= 2**32)
    return not (has_fraction | is_out_of_range).any()
