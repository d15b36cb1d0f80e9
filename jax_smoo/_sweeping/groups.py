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
from jax_smoo._sweeping.watching import Watcher

Run: TypeAlias = Callable[[Job, RunOptions], tuple[Front, RunRecord]]


def in_groups(run: Run, job: Job, options: RunOptions) -> tuple[Front, RunRecord]:
    """Runs each group, and returns all lanes in the job's order with the first group's record."""
    if SEED not in job.by_lane and not job.has_several_scales:
        return run(job, options)

    groups = _groups(job)
    as_run = np.concatenate(list(groups.values()))
    fronts: list[Front] = []
    records: list[RunRecord] = []
    is_ended = False

    def ends(latest: Front) -> bool:
        nonlocal is_ended
        assert options.watcher is not None
        so_far = [*(_with_iterations(front, job) for front in fronts), latest]
        is_ended = options.watcher.ends(_in_job_order(so_far, as_run))
        return is_ended

    watcher = options.watcher and Watcher(ends, options.watcher.calls_in_one_of(len(groups)))
    for name, lanes in groups.items():
        folder = options.checkpoint and f"{os.fspath(options.checkpoint)}/{name}"
        group_job = of_lanes(job, lanes)
        group_options = dataclasses.replace(options, checkpoint=folder, watcher=watcher)
        front, record = run(group_job, group_options)
        if isinstance(job.factors, Static):
            # One scale for all, or equal rows would mean different trade-offs.
            job = dataclasses.replace(job, factors=np.asarray(record.shared.factors, np.float64))
        fronts.append(front)
        records.append(record)
        if is_ended:
            break

    begun = as_run[: sum(map(len, fronts))]
    standing = concatenate(*(record.standing for record in records))
    record = records[0]._replace(standing=take(standing, np.argsort(begun)))
    if len(fronts) < len(groups) or records[-1].begun is not None:
        fronts = [_with_iterations(front, job) for front in fronts]
        record = record._replace(begun=np.sort(begun))
    return _in_job_order(fronts, as_run), record


def _in_job_order(fronts: list[Front], as_run: np.ndarray) -> Front:
    """Joins the groups' fronts. `as_run` has the job's lanes in the order in which they begin."""
    histories = [front.history for front in fronts if front.history]
    if histories:
        fronts = [
            dataclasses.replace(front, history=history)
            for front, history in zip(fronts, of_one_length(histories), strict=True)
        ]
    joined = Front.concatenate(fronts)
    return joined[np.argsort(as_run[: len(joined)])]


def _with_iterations(front: Front, job: Job) -> Front:
    """Returns a group's front with its `iterations`, to stand beside an unfinished one."""
    if front.iterations is not None:
        return front
    return dataclasses.replace(front, iterations=np.asarray(job.iterations))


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
