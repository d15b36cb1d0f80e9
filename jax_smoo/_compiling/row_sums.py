"""Telling from a trace whether rows of data meet only in sums, which enter the results linearly."""

import enum
from collections.abc import Sequence

import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

from jax_smoo._compiling.cost import VIEWS
from jax_smoo._compiling.retracing import Trace

# A prime that no model has as a dimension, so the arrays that have an entry for each row stand out.
MANY_ROWS = 7919
SUMS = {"reduce_sum", "dot_general"}
LINEAR = VIEWS | {
    "add",
    "add_any",
    "concatenate",
    "copy",
    "dynamic_slice",
    "gather",
    "neg",
    "reduce_sum",
    "select_n",
    "slice",
    "split",
    "stack",
    "stop_gradient",
    "sub",
    "unstack",
}
CONTROL_FLOW = {"cond", "scan", "while"}


class _Rows(enum.IntEnum):
    """How a value depends on the rows."""

    APART = 0
    SUMMED = 1
    MIXED = 2


def only_sums_rows(trace: Trace) -> bool:
    """Returns that for a function which was traced on a batch of `MANY_ROWS` rows."""
    return max(_of_results(trace.jaxpr.jaxpr, ())) < _Rows.MIXED


def _of_results(jaxpr: Jaxpr, inputs: Sequence[_Rows]) -> list[_Rows]:
    """Returns how each output depends on the rows. Inputs that are not given keep them apart."""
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
    # A result with an entry for each pair of rows mixes them too.
    if _Rows.MIXED in operands or _has_rows(result, MANY_ROWS**2):
        return _Rows.MIXED
    if _Rows.SUMMED in operands:
        stays_a_sum = _is_linear(equation, result, operands) and not _has_rows(result)
        return _Rows.SUMMED if stays_a_sum else _Rows.MIXED
    if any(map(_has_rows, equation.invars)) and not _has_rows(result):
        return _Rows.SUMMED if equation.primitive.name in SUMS else _Rows.MIXED
    return _Rows.APART


def _is_linear(equation: JaxprEqn, result: Var, operands: list[_Rows]) -> bool:
    """Returns whether the result is linear in those operands that are sums over rows."""
    name = equation.primitive.name
    if name == "convert_element_type":
        return jnp.issubdtype(result.aval.dtype, jnp.floating)  # type: ignore[attr-defined]
    is_scaled = name in ("mul", "dot_general") or (name == "div" and not operands[1])
    return name in LINEAR or (is_scaled and operands.count(_Rows.SUMMED) == 1)


def _has_rows(var: Var | Literal, rows: int = MANY_ROWS) -> bool:
    size = getattr(var.aval, "size", 0)
    return size > 0 and size % rows == 0
