"""Following marked inputs through a trace, to see what they reach.

Marks stand for the *last* inputs, as a loop or a call takes its constants before its arguments.
"""

import itertools
from collections.abc import Sequence

import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

from jax_smoo._compiling.jaxprs import CUSTOM_RULES, aval_of, is_float, size_of

# These turn floats into floats, and pass no gradient on.
STEPWISE = {"round", "floor", "ceil", "sign", "stop_gradient"}
# Each entry of their result comes from just one of their operands.
ASSEMBLING = "concatenate", "stack", "select_n", "scatter", "dynamic_update_slice"


def smooth_outputs(jaxpr: Jaxpr, is_smooth: Sequence[bool], most_entries: int) -> list[bool]:
    """Returns, for each output, whether it seems to have a gradient in the marked inputs.

    An array of up to `most_entries` that is put together from parts needs one in each part.
    """
    smooth = _marked_inputs(jaxpr, is_smooth)
    for equation in jaxpr.eqns:
        marks = [id(var) in smooth for var in equation.invars]
        results = _smooth_results(equation, marks, most_entries)
        marked = itertools.compress(equation.outvars, results)
        smooth.update(id(var) for var in marked if is_float(aval_of(var)))
    return [id(var) in smooth for var in jaxpr.outvars]


def _smooth_results(equation: JaxprEqn, marks: list[bool], most_entries: int) -> list[bool]:
    name = equation.primitive.name
    if name.startswith(ASSEMBLING) and size_of(equation.outvars) <= most_entries:
        operands = zip(equation.invars, marks, strict=True)
        return [all(mark for var, mark in operands if is_float(aval_of(var)))]
    if name not in (*CUSTOM_RULES, "while"):
        bodies = jaxprs_in_params(equation.params)
        of_bodies = [smooth_outputs(body, marks, most_entries) for body in bodies]
        if of_bodies and len(of_bodies[0]) == len(equation.outvars):
            return [all(in_each) for in_each in zip(*of_bodies, strict=True)]
    return [any(marks) and name not in STEPWISE] * len(equation.outvars)


def find_lookups(jaxpr: Jaxpr, is_index: Sequence[bool], found: list[JaxprEqn]) -> list[bool]:
    """Adds to `found` the gathers and scatters whose indices come from the marked inputs.

    Returns the same marks for the outputs. Integer arithmetic passes them on, and ranking does not.
    """
    indices = _marked_inputs(jaxpr, is_index)
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        marks = [id(var) in indices for var in equation.invars]
        if name.startswith(("gather", "scatter")) and marks[1]:
            found.append(equation)
        results = [any(marks) and name not in ("sort", "top_k")] * len(equation.outvars)
        for inner in jaxprs_in_params(equation.params):
            results = find_lookups(inner, marks, found)
        marked = itertools.compress(equation.outvars, results)
        indices.update(id(x) for x in marked if jnp.issubdtype(aval_of(x).dtype, jnp.integer))
    return [id(var) in indices for var in jaxpr.outvars]


def _marked_inputs(jaxpr: Jaxpr, marks: Sequence[bool]) -> set[int]:
    """Returns their ids."""
    return set(map(id, itertools.compress(jaxpr.invars[::-1], marks[::-1])))
