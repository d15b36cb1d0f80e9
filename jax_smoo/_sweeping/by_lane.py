"""`by_lane=`: step sizes, Optax hyperparameters and seeds with an entry for each lane."""

import dataclasses
import os
from collections.abc import Callable, Mapping
from typing import TypeAlias

import jax
import numpy as np
import numpy.typing as npt

from jax_smoo._algorithm.parts import Setup, Solver
from jax_smoo._base.checks import listing
from jax_smoo._base.shuffling import seed_of
from jax_smoo._base.tracing import Static
from jax_smoo._base.trees import take
from jax_smoo._diagnostics.convergence import RunRecord
from jax_smoo._front.front import Front
from jax_smoo._front.history import of_one_length
from jax_smoo._optax import optimizer
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.names import columns_of
from jax_smoo._sweeping.job import SEED, Job, RunOptions

ByLane: TypeAlias = Mapping[str, npt.ArrayLike] | None


def check_by_lane(
    by_lane: ByLane, problem: CheckedProblem, solver: Solver, vectors: int
) -> tuple[dict[str, np.ndarray], int]:
    """The columns, and the number of lanes: a single row of weights serves any number."""
    if by_lane is None:
        return {}, vectors
    if not (isinstance(by_lane, Mapping) or columns_of(by_lane) is not None):
        raise TypeError(
            f"by_lane must be a dictionary with an entry per lane for each name, such as "
            f"{{'step_size': [0.1, 0.01], 'seed': [0, 1]}}; got {by_lane!r:.60}."
        )
    names = map(str, columns_of(by_lane) or by_lane)
    columns = {name: np.asarray(by_lane[name]) for name in names}
    shapes = problem.shapes()
    part = Setup.of(problem, solver, shapes).whole(shapes).take(shapes)
    known = [*optimizer.names_of(solver.optimizer, part), SEED]
    if unknown := [name for name in columns if name not in known]:
        raise ValueError(
            f"by_lane names {listing(unknown)}, but this solver has only {listing(known)}. A plain "
            f"number as the optimiser is 'step_size'. An Optax optimiser shows its constants once "
            f"it is made as optax.inject_hyperparams(optax.adam)(learning_rate=1e-3)."
        )
    lanes = max([vectors, *(x.size for x in columns.values())]) if vectors == 1 else vectors
    return {name: _column(name, x, lanes) for name, x in columns.items()}, lanes


def _column(name: str, column: np.ndarray, lanes: int) -> np.ndarray:
    if column.shape not in ((), (lanes,)):
        raise ValueError(
            f"by_lane[{name!r}] has shape {column.shape} for {lanes} lanes; give each lane an "
            f"entry. To cross settings with rows, use numpy.repeat and numpy.tile."
        )
    if column.dtype.kind not in "iuf" or not np.isfinite(column).all():
        raise ValueError(f"by_lane[{name!r}] must hold finite numbers, got {column!r:.60}.")
    if name == SEED and (column % 1 + (column < 0) + (column >= 2**32)).any():
        raise ValueError(f"by_lane['seed'] must hold whole numbers from 0, got {column!r:.60}.")
    if name == optimizer.STEP_SIZE and (column < 0).any():
        raise ValueError(
            f"by_lane[{name!r}] holds the step size {column.min()}; pass positive ones."
        )
    return np.broadcast_to(column, lanes).astype(np.int64 if name == SEED else np.float64)


def of_lanes(job: Job, lanes: np.ndarray) -> Job:
    """The job of some lanes, which have one seed if they have any."""
    fields = "frequencies", "weights", "starts", "by_lane"
    job = dataclasses.replace(job, **{name: take(getattr(job, name), lanes) for name in fields})
    key, starts = job.key, job.starts
    if SEED in job.by_lane:
        key = jax.random.fold_in(key, np.uint32(job.by_lane[SEED][0]))
        starts = None if starts is None else job.problem.model.reseeded(starts, seed_of(key))
    return dataclasses.replace(job, starts=starts, key=key, watched=())


def seed_by_seed(
    run: Callable[[Job, RunOptions], tuple[Front, RunRecord]], job: Job, options: RunOptions
) -> tuple[Front, RunRecord]:
    """Lanes with different seeds share no minibatches, so each seed's run as a sweep apart."""
    seeds, fronts, courses = job.by_lane[SEED], list[Front](), list[RunRecord]()
    groups = {seed: np.flatnonzero(seeds == seed) for seed in dict.fromkeys(seeds.tolist())}
    for seed, lanes in groups.items():
        folder = options.checkpoint and f"{os.fspath(options.checkpoint)}/seed-{seed}"
        front, record = run(of_lanes(job, lanes), dataclasses.replace(options, checkpoint=folder))
        if isinstance(job.factors, Static):
            # One scale for all, or equal rows would mean different trade-offs.
            job = dataclasses.replace(job, factors=np.asarray(record.shared.factors, np.float64))
        fronts.append(front)
        courses.append(record)
    if job.every is not None:
        histories = of_one_length([front.history for front in fronts if front.history])
        fronts = [dataclasses.replace(f, history=h) for f, h in zip(fronts, histories, strict=True)]
    return Front.concatenate(fronts)[np.argsort(np.concatenate([*groups.values()]))], courses[0]
