"""Telling the user what is wrong with a finished sweep."""

import dataclasses

import jax
import numpy as np

from jax_smoo._front.front import Front
from jax_smoo._methods.state import Shared
from jax_smoo._problem import checks
from jax_smoo._problem.accumulation import fits_in_memory, on_held_rows
from jax_smoo._problem.warnings import ConvergenceWarning
from jax_smoo._running import failures
from jax_smoo._running.convergence.check import judge, watched
from jax_smoo._running.job import Course, Job
from jax_smoo._running.seeds import of_lanes


def to_watch(rows: np.ndarray, check: object) -> tuple[int, ...]:
    if not isinstance(check, bool | np.bool_):
        raise TypeError(f"check must be True or False, got {check!r}.")
    return tuple(watched(rows).tolist()) if check else ()


def checked_front(job: Job, front: Front, course: Course) -> Front:
    # A lane that is best on validation data is not meant to be at the minimum.
    if job.validation is not None or not fits_in_memory(job.problem):
        return front
    length = job.iterations if front.iterations is None else int(front.iterations.max())
    job = dataclasses.replace(job, problem=on_held_rows(job.problem), iterations=length)
    converged, warning = judge(job, front, course)
    if warning is not None:
        checks.warn(warning, ConvergenceWarning)
    return dataclasses.replace(front, converged=converged)


def warn_of_failures(job: Job, front: Front, course: Course) -> None:
    if front.ok.all():
        return
    lane = int(np.argmin(front.ok))
    alone = of_lanes(job, np.array([lane]))
    start, row, tuning = jax.tree.map(lambda x: x[0], (alone.starts, alone.rows, alone.tuning))
    start = job.problem.start(alone.key, job.start_numbers[lane]) if start is None else start
    fresh = Shared.first(job.problem, alone.key, 1, 1)
    shared = course.shared._replace(seed=fresh.seed, key=fresh.key)
    cause = failures.explain(
        job.problem, job.solver, front.names, start, row, shared, job.iterations, tuning
    )
    checks.warn(
        f"{(~front.ok).sum()} of {len(front)} lanes turned non-finite; they have ok == False and "
        f"count in no front. The first was traced. {cause}"
    )
