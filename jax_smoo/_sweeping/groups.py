"""Lanes in one loop share their minibatches and their scale. Others run as sweeps apart."""

import dataclasses
import os
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jax_smoo._base.shuffling import seed_of
from jax_smoo._base.tracing import Static, is_traced
from jax_smoo._base.trees import concatenate, take
from jax_smoo._base.types import Array, Params
from jax_smoo._diagnostics.convergence import RunRecord
from jax_smoo._front.front import Front
from jax_smoo._front.history import of_one_length
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._sweeping.job import SEED, Job, RunOptions

Run: TypeAlias = Callable[[Job, RunOptions], tuple[Front, RunRecord]]


def in_groups(run: Run, job: Job, options: RunOptions) -> tuple[Front, RunRecord]:
    """Runs each group, and returns all lanes in the job's order with the first group's record."""
    if SEED not in job.by_lane and not job.has_several_scales:
        return run(job, options)

    groups = _groups(job)
    fronts: list[Front] = []
    records: list[RunRecord] = []
    for name, lanes in groups.items():
        folder = options.checkpoint and f"{os.fspath(options.checkpoint)}/{name}"
        group_job = of_lanes(job, lanes)
        group_options = dataclasses.replace(options, checkpoint=folder)
        front, record = run(group_job, group_options)
        if isinstance(job.factors, Static):
            # One scale for all, or equal rows would mean different trade-offs.
            job = dataclasses.replace(job, factors=np.asarray(record.shared.factors, np.float64))
        fronts.append(front)
        records.append(record)

    if job.every is not None:
        histories = of_one_length([front.history for front in fronts if front.history])
        fronts = [
            dataclasses.replace(front, history=history)
            for front, history in zip(fronts, histories, strict=True)
        ]
    as_run = np.concatenate(list(groups.values()))
    order = np.argsort(as_run)
    standing = concatenate(*(record.standing for record in records))
    return Front.concatenate(fronts)[order], records[0]._replace(standing=take(standing, order))


def _groups(job: Job) -> dict[str, np.ndarray]:
    """Returns the numbers of each group's lanes, by the name of its checkpoint's folder."""
    parts = []
    if SEED in job.by_lane:
        parts.append([f"seed-{seed:.0f}" for seed in job.by_lane[SEED]])
    if job.has_several_scales:
        _, numbers = np.unique(np.asarray(job.factors), axis=0, return_inverse=True)
        parts.append([f"scale-{number}" for number in numbers.ravel()])
    names = np.array(["-".join(words) for words in zip(*parts, strict=True)])
    distinct = dict.fromkeys(names.tolist())
    return {name: np.flatnonzero(names == name) for name in distinct}


def of_lanes(job: Job, lanes: np.ndarray) -> Job:
    """Returns the job of some lanes of one group."""
    job = dataclasses.replace(
        job,
        frequencies=take(job.frequencies, lanes),
        weights=take(job.weights, lanes),
        limits=take(job.limits, lanes),
        starts=take(job.starts, lanes),
        by_lane=take(job.by_lane, lanes),
    )
    if job.has_several_scales:
        job = dataclasses.replace(job, factors=np.asarray(job.factors)[lanes[0]])
    key = job.key
    starts = job.starts
    if SEED in job.by_lane:
        key, starts = seeded(job.problem, key, starts, job.by_lane[SEED][0])
    return dataclasses.replace(job, starts=starts, key=key, watched=())


def seeded(
    problem: CheckedProblem, key: jax.Array, starts: Params, seed: Array
) -> tuple[jax.Array, Params]:
    """Returns the key and the starts of lanes with this seed, which is NaN if they have none."""
    if is_traced(seed):
        has_no_seed = jnp.isnan(seed)
        folded = jax.random.fold_in(key, seed.astype(np.uint32))
        key = jnp.where(has_no_seed, key, folded)
    elif np.isnan(seed):
        return key, starts
    else:
        key = jax.random.fold_in(key, np.uint32(seed))
    if starts is not None:
        starts = problem.model.reseeded(starts, seed_of(key))
    return key, starts
