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
    """Returns how far, relatively, a mean over rows may depend on how the rows are grouped."""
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
    """Returns whether the losses on a few rows equal their mean over the halves of those rows."""
    halves_of_sets = [rows // 2 for rows in problem.rows if rows]
    size = min(TRIAL_ROWS, *halves_of_sets)
    counts = [2 * size if rows else 0 for rows in problem.rows]
    data = batches.subsample(problem.data, counts, lambda: np.random.default_rng(0))
    few = dataclasses.replace(problem, data=data, mean_rows=size)

    both_ways = compiled(_both_ways, on_cpu(QUICK_COMPILING))
    whole, halves = np.asarray(both_ways(few), float)

    dtypes = [x.dtype for x in jax.tree.leaves((problem.shapes(), problem.base))]
    tolerance = max(rounding(dtype) for dtype in dtypes if jnp.issubdtype(dtype, jnp.inexact))
    if not size:
        return False
    is_close = np.abs(whole - halves) <= tolerance * np.abs(whole)
    return bool(is_close.all())


def _both_ways(problem: CheckedProblem) -> jax.Array:
    """Returns the losses on all rows at once, and added up in batches, as an array (2, q)."""
    start = problem.start(jax.random.key(0), 0)
    # At the start itself, zero weights would hide the data.
    params = problem.moved(start, 0.1)
    at_once = dataclasses.replace(problem, mean_rows=0).losses(params)
    in_batches = problem.losses(params)
    return jnp.stack([at_once, in_batches])
