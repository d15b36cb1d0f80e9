"""Telling whether losses are means over rows, and so can be added up batch by batch.

A trace shows that rows meet only in sums, and that those enter the losses linearly, whatever the
parameters. A trial then tells means from totals, and finds what moves entries from row to row.
"""

import contextlib
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jax_smoo._compiling.cache import QUICK_COMPILING, compiled, on_cpu
from jax_smoo._compiling.row_sums import MANY_ROWS, only_sums_rows
from jax_smoo._problem import batches
from jax_smoo._problem.checked import CheckedProblem

# The trial takes two batches of at most so many rows.
TRIAL_ROWS = 4


def rounding(dtype: np.dtype) -> float:
    """How far a mean over rows may depend on how the rows are grouped."""
    return max(1e-4, 4 * float(jnp.finfo(dtype).eps))


def are_means(problem: CheckedProblem) -> bool:
    """Returns whether the losses are means over rows; False if that cannot be told."""
    shapes = problem.shapes()
    sample = problem.sample_shapes()
    many_rows = jax.tree.map(_with_many_rows, sample.batch)
    objectives = problem.reported or problem.objectives
    # Objectives that are written for one number of rows fail in all kinds of ways.
    with contextlib.suppress(Exception):
        traces = objectives.traces(shapes, sample._replace(batch=many_rows))
        return all(map(only_sums_rows, traces)) and _agree(problem)
    return False


def _with_many_rows(array: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((MANY_ROWS, *array.shape[1:]), array.dtype)


def _agree(problem: CheckedProblem) -> bool:
    size = min(TRIAL_ROWS, *(rows // 2 for rows in problem.rows if rows))
    counts = [2 * size * bool(rows) for rows in problem.rows]
    data = batches.subsample(problem.data, counts, lambda: np.random.default_rng(0))
    few = dataclasses.replace(problem, data=data, mean_rows=size)
    whole, halves = np.asarray(compiled(_both_ways, on_cpu(QUICK_COMPILING))(few), float)
    dtypes = (x.dtype for x in jax.tree.leaves((problem.shapes(), problem.base)))
    tolerance = max(rounding(x) for x in dtypes if jnp.issubdtype(x, jnp.inexact))
    return bool(size and (np.abs(whole - halves) <= tolerance * np.abs(whole)).all())


def _both_ways(problem: CheckedProblem) -> jax.Array:
    """Not at the start itself, where zero weights would hide the data."""
    params = problem.moved(problem.start(jax.random.key(0), 0), 0.1)
    return jnp.stack(
        [dataclasses.replace(problem, mean_rows=0).losses(params), problem.losses(params)]
    )
