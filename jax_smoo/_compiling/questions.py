"""What the other folders want to know of a `Trace`, answered in plain values.

JAX promises no compatibility for the inside of a trace, so no other folder looks in there.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from jax_smoo._base.tracing import is_traced
from jax_smoo._compiling import dataflow, jaxprs, liveness
from jax_smoo._compiling.cost import Cost, cost_of_trace
from jax_smoo._compiling.identity import Identities
from jax_smoo._compiling.retracing import Trace


class Indexing(NamedTuple):
    """How a function indexes arrays by integers that it was given."""

    # Whether it writes or adds into an array at such indices, as a sum over segments does.
    scatters: bool = False
    # The lengths of the axes that it reads from at such indices.
    lengths: frozenset[int] = frozenset()


def cost(trace: Trace, parameters: int) -> Cost:
    """Returns the arithmetic of a function whose last inputs are so many arrays of parameters."""
    return cost_of_trace(trace.jaxpr.jaxpr, [True] * parameters)


def peak_bytes(trace: Trace) -> int:
    """Returns an estimate of the most that the function's results hold at once."""
    return liveness.peak_bytes(trace.jaxpr.jaxpr)


def has_custom_vjp(trace: Trace) -> bool:
    return jaxprs.has_custom_vjp(trace.jaxpr)


def is_safe_anywhere(trace: Trace) -> bool:
    """Returns whether the function can be tried on made-up inputs.

    At a far point a simulator's loop may never end, and a callback must not see such a point.
    """
    jaxpr = trace.jaxpr.jaxpr
    return not (jaxpr.effects or jaxprs.is_open_ended(jaxpr))


def reads_first_input(trace: Trace) -> bool:
    jaxpr = trace.jaxpr.jaxpr
    operands = [var for equation in jaxpr.eqns for var in equation.invars]
    return any(var is jaxpr.invars[0] for var in [*jaxpr.outvars, *operands])


def ignores_its_inputs(trace: Trace) -> bool:
    """Returns whether no output is computed from an input, and no callback could be given one."""
    jaxpr = trace.jaxpr.jaxpr
    return not (jaxpr.effects or any(jaxprs.outputs_reached(jaxpr, jaxpr.invars)))


def constants(trace: Trace) -> Hashable:
    """Returns a value that is equal for two traces if their arrays and numbers are."""
    jaxpr = trace.jaxpr.jaxpr
    operands = [var for equation in jaxpr.eqns for var in equation.invars]
    literals = [var.val for var in [*operands, *jaxpr.outvars] if isinstance(var, Literal)]
    concrete = [x for x in [*trace.jaxpr.consts, *literals] if not is_traced(x)]
    return Identities(with_rules=False).of(concrete)


def seems_smooth(trace: Trace, is_parameter: Sequence[bool], most_entries: int) -> bool:
    """Returns whether every output seems to have a gradient in the marked ones of the last inputs.

    An array of up to `most_entries` that is put together from parts needs one in each part.
    """
    return all(dataflow.smooth_outputs(trace.jaxpr.jaxpr, is_parameter, most_entries))


def indexing(trace: Trace, is_index: Sequence[bool]) -> Indexing:
    """Returns how the function indexes by the marked ones of its last inputs."""
    lookups: list[JaxprEqn] = []
    dataflow.find_lookups(trace.jaxpr.jaxpr, is_index, lookups)
    gathers = [x for x in lookups if x.primitive.name == "gather"]
    lengths = frozenset(length for gather in gathers for length in _indexed_lengths(gather))
    return Indexing(scatters=len(gathers) < len(lookups), lengths=lengths)


def _indexed_lengths(gather: JaxprEqn) -> list[int]:
    shape = jaxprs.aval_of(gather.invars[0]).shape
    return [shape[axis] for axis in gather.params["dimension_numbers"].start_index_map]


def sums_within(trace: Trace, function_name: str) -> bool:
    """Returns whether a sum was traced during a call of the function with this qualified name."""
    return _sums_within(trace.jaxpr.jaxpr, function_name)


def _sums_within(jaxpr: Jaxpr, function_name: str) -> bool:
    for equation in jaxpr.eqns:
        if equation.primitive.name == "reduce_sum" and function_name in _callers(equation):
            return True
        for inner in jaxprs_in_params(equation.params):
            # JAX's own functions are traced once, and keep the stack of whoever called them first.
            if not _is_of_jax_numpy(inner) and _sums_within(inner, function_name):
                return True
    return False


def _callers(equation: JaxprEqn) -> set[str]:
    """Returns the qualified names in the Python stack that made it; none if JAX does not tell."""
    frames = getattr(equation.source_info.traceback, "frames", ())
    return {getattr(frame, "function_name", "") for frame in frames}


def _is_of_jax_numpy(jaxpr: Jaxpr) -> bool:
    source = jaxpr.debug_info.func_src_info or ""
    return "/jax/_src/numpy/" in source.replace("\\", "/")
