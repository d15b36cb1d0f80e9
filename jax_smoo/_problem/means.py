"""Telling whether losses are means over rows, and so can be added up batch by batch.

A trace shows that rows meet only in sums, and that those enter the losses linearly, whatever the
parameters. A trial then tells means from totals, and finds what moves entries from row to row.
"""

import contextlib
import dataclasses
import enum
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

from jax_smoo._compiling.cache import QUICK_COMPILING, compiled, on_cpu
from jax_smoo._compiling.cost import VIEWS
from jax_smoo._problem import batches
from jax_smoo._problem.checked import CheckedProblem

# A prime that no model has as a dimension, so the arrays that have an entry for each row stand out.
MANY_ROWS = 7919
SUMS = {"reduce_sum", "dot_general"}
LINEAR = VIEWS | {
    "add", "add_any", "concatenate", "convert_element_type", "copy", "dynamic_slice", "gather",
    "neg", "reduce_sum", "select_n", "slice", "split", "stack", "stop_gradient", "sub", "unstack",
}  # fmt: skip
CONTROL_FLOW = {"cond", "scan", "while"}
# The trial takes two batches of at most so many rows.
TRIAL_ROWS = 4


class _Rows(enum.IntEnum):
    """How a value depends on the rows."""

    APART = 0
    SUMMED = 1
    MIXED = 2


def rounding(dtype: np.dtype) -> float:
    """How far a mean over rows may depend on how the rows are grouped."""
    return max(1e-4, 4 * float(jnp.finfo(dtype).eps))


def are_means(problem: CheckedProblem) -> bool:
    """False if it cannot be told."""
    shapes, sample = problem.shapes(), problem.sample_shapes()
    batch = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((MANY_ROWS, *x.shape[1:]), x.dtype), sample.batch
    )
    # Objectives that are written for one number of rows fail in all kinds of ways.
    with contextlib.suppress(Exception):
        traces = (problem.reported or problem.objectives).traces(
            shapes, sample._replace(batch=batch)
        )
        worst = max(max(_of_results(trace.jaxpr.jaxpr, ())) for trace in traces)
        return worst < _Rows.MIXED and _agree(problem)
    return False


def _of_results(jaxpr: Jaxpr, inputs: Sequence[_Rows]) -> list[_Rows]:
    known = dict(zip(map(id, jaxpr.invars), inputs, strict=False))
    for equation in jaxpr.eqns:
        operands = [known.get(id(var), _Rows.APART) for var in equation.invars]
        bodies = list(jaxprs_in_params(equation.params))
        is_call = len(bodies) == 1 and equation.primitive.name not in CONTROL_FLOW
        if is_call and len(bodies[0].invars) == len(operands):
            found = _of_results(bodies[0], operands)
        elif any(any(_of_results(body, ())) for body in bodies):
            found = [_Rows.MIXED] * len(equation.outvars)
        else:
            found = [_of_result(equation, var, operands) for var in equation.outvars]
        known.update(zip(map(id, equation.outvars), found, strict=True))
    return [known.get(id(var), _Rows.APART) for var in jaxpr.outvars]


def _of_result(equation: JaxprEqn, result: Var, operands: list[_Rows]) -> _Rows:
    name = equation.primitive.name
    if _Rows.MIXED in operands or _has_rows(result, MANY_ROWS**2):
        return _Rows.MIXED
    if any(operands):
        is_scaled = name in ("mul", "dot_general") or (name == "div" and not operands[1])
        is_linear = name in LINEAR or (is_scaled and sum(operands) == 1)
        is_float = jnp.issubdtype(result.aval.dtype, jnp.floating)  # type: ignore[attr-defined]
        is_rounded = name == "convert_element_type" and not is_float
        return _Rows.SUMMED if is_linear and not (is_rounded or _has_rows(result)) else _Rows.MIXED
    if any(map(_has_rows, equation.invars)) and not _has_rows(result):
        return _Rows.SUMMED if name in SUMS else _Rows.MIXED
    return _Rows.APART


def _has_rows(var: Var | Literal, rows: int = MANY_ROWS) -> bool:
    return (size := getattr(var.aval, "size", 0)) > 0 and size % rows == 0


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
