"""Reading and replaying JAX's traces, for which `jax.extend` promises no compatibility."""

import itertools
import math
import typing
from collections.abc import Iterable, Iterator, Sequence

import jax
import jax.numpy as jnp
from jax.extend import source_info_util
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

CUSTOM_RULES = {"custom_jvp_call", "custom_vjp_call"}
REPORTS = {"debug_callback", "debug_print", "io_callback"}
# These turn floats into floats, and pass no gradient on.
STEPWISE = {"round", "floor", "ceil", "sign", "stop_gradient"}
# Each entry of their result comes from just one of their operands.
ASSEMBLING = "concatenate", "stack", "select_n", "scatter", "dynamic_update_slice"


def equations_in(equations: Iterable[JaxprEqn]) -> Iterator[JaxprEqn]:
    """These, and those in their loops, branches and calls."""
    for equation in equations:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations_in(inner.eqns)


def is_open_ended(jaxpr: Jaxpr) -> bool:
    """Whether it holds a loop or a callback, of which the trace does not tell how long it takes."""
    return any(x.primitive.name in ("while", "pure_callback") for x in equations_in(jaxpr.eqns))


def has_custom_vjp(traced: ClosedJaxpr) -> bool:
    return any(x.primitive.name == "custom_vjp_call" for x in equations_in(traced.eqns))


def bytes_closed_over(traced: ClosedJaxpr) -> int:
    """Of its constants, and of those of the jitted functions that it calls."""
    settings = (x for equation in equations_in(traced.eqns) for x in equation.params.values())
    closed = [traced, *(x for x in settings if isinstance(x, ClosedJaxpr))]
    return sum(getattr(constant, "nbytes", 0) for each in closed for constant in each.consts)


def without_reports(traced: ClosedJaxpr) -> ClosedJaxpr:
    """The same results, without the callbacks and prints that return nothing."""

    def silenced(part: typing.Any) -> object:
        if type(part) is tuple:
            return tuple(map(silenced, part))
        if not (isinstance(part, Jaxpr | ClosedJaxpr) and part.effects):
            return part
        if not isinstance(part, Jaxpr):
            return part.replace(jaxpr=silenced(part.jaxpr))
        kept = [rebuilt(x) for x in part.eqns if x.primitive.name not in REPORTS or x.outvars]
        return part.replace(eqns=kept, effects=frozenset().union(*(x.effects for x in kept)))

    def rebuilt(equation: JaxprEqn) -> JaxprEqn:
        if not any(inner.effects for inner in jaxprs_in_params(equation.params)):
            return equation
        settings = {name: silenced(x) for name, x in equation.params.items()}
        has_effects = any(inner.effects for inner in jaxprs_in_params(settings))
        effects = equation.effects if has_effects else frozenset()
        return equation.replace(params=settings, effects=effects)

    return typing.cast(ClosedJaxpr, silenced(traced))


def outputs_reached(jaxpr: Jaxpr, inputs: Iterable[Var]) -> list[bool]:
    """For each output, whether it is computed from any of these inputs."""
    reached = set(map(id, inputs))
    for equation in jaxpr.eqns:
        if any(id(var) in reached for var in equation.invars):
            reached.update(map(id, equation.outvars))
    return [id(var) in reached for var in jaxpr.outvars]


def smooth_outputs(jaxpr: Jaxpr, is_smooth: Sequence[bool], most_entries: int) -> list[bool]:
    """For each output, whether it seems to have a gradient in the last inputs, if those are marked.

    An array of up to `most_entries` that is put together from parts needs one in each part.
    """
    smooth = set(map(id, itertools.compress(jaxpr.invars[::-1], is_smooth[::-1])))
    for equation in jaxpr.eqns:
        name, marks = equation.primitive.name, [id(var) in smooth for var in equation.invars]
        results = [any(marks) and name not in STEPWISE] * len(equation.outvars)
        if name.startswith(ASSEMBLING) and size_of(equation.outvars) <= most_entries:
            operands = zip(equation.invars, marks, strict=True)
            results = [all(mark for var, mark in operands if is_float(aval_of(var)))]
        elif name not in (*CUSTOM_RULES, "while"):
            inner = [
                smooth_outputs(x, marks, most_entries) for x in jaxprs_in_params(equation.params)
            ]
            if inner and len(inner[0]) == len(results):
                results = list(map(all, zip(*inner, strict=True)))
        marked = itertools.compress(equation.outvars, results)
        smooth.update(id(var) for var in marked if is_float(aval_of(var)))
    return [id(var) in smooth for var in jaxpr.outvars]


def lookups(jaxpr: Jaxpr, is_given: Sequence[bool], found: list[JaxprEqn]) -> list[bool]:
    """Adds the gathers and scatters whose indices are the last inputs, if those are marked.

    Gives the same marks for the outputs. Integer arithmetic passes them on, and ranking does not.
    """
    given = set(map(id, itertools.compress(jaxpr.invars[::-1], is_given[::-1])))
    for equation in jaxpr.eqns:
        name, marks = equation.primitive.name, [id(var) in given for var in equation.invars]
        if name.startswith(("gather", "scatter")) and marks[1]:
            found.append(equation)
        results = [any(marks) and name not in ("sort", "top_k")] * len(equation.outvars)
        for inner in jaxprs_in_params(equation.params):
            results = lookups(inner, marks, found)
        marked = itertools.compress(equation.outvars, results)
        given.update(id(x) for x in marked if jnp.issubdtype(aval_of(x).dtype, jnp.integer))
    return [id(var) in given for var in jaxpr.outvars]


def callers(equation: JaxprEqn) -> set[str]:
    """The qualified names in the Python stack that made it; none if JAX does not tell."""
    frames = getattr(equation.source_info.traceback, "frames", ())
    return {getattr(frame, "function_name", "") for frame in frames}


def aval_of(var: Var | Literal) -> jax.core.ShapedArray:
    return typing.cast(jax.core.ShapedArray, var.aval)


def is_float(aval: jax.core.ShapedArray) -> bool:
    return jnp.issubdtype(aval.dtype, jnp.inexact)


def size_of(variables: Iterable[Var | Literal]) -> int:
    return sum(math.prod(getattr(var.aval, "shape", ())) for var in variables)


def terms_of(equation: JaxprEqn) -> int:
    """How many products are summed into each entry of the result."""
    layout = equation.params.get("dimension_numbers", ())
    if equation.primitive.name == "dot_general":
        return math.prod(aval_of(equation.invars[0]).shape[axis] for axis in layout[0][0])
    if equation.primitive.name == "conv_general_dilated":
        return math.prod(aval_of(equation.invars[1]).shape[axis] for axis in layout.rhs_spec[1:])
    return 0


def bind(
    equation: JaxprEqn, *operands: jax.Array, within: Sequence[JaxprEqn] = ()
) -> Sequence[jax.Array]:
    """The equation on other operands, with its `named_scope`s and its place in the user's code."""
    primitive, source = equation.primitive, equation.source_info
    names = source_info_util.current_name_stack()
    for each in (*within, equation):
        names += each.source_info.name_stack
    with source_info_util.user_context(source.traceback, name_stack=names), equation.ctx.manager:
        results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


def backward_pass(equation: JaxprEqn, results: Sequence[int]) -> tuple[ClosedJaxpr, list[int]]:
    """A trace from the operands and these results' cotangents to gradients, and their operands."""
    avals = [aval_of(var) for var in equation.invars]
    # A custom rule gives no gradient for what its function closes over.
    first = equation.params["num_consts"] if equation.primitive.name in CUSTOM_RULES else 0
    floats = [i for i in range(first, len(avals)) if is_float(avals[i])]

    def pull_back(operands: list[jax.Array], cotangents: list[jax.Array]) -> object:
        def forward(*moved: jax.Array) -> list[jax.Array]:
            new = dict(zip(floats, moved, strict=True))
            found = bind(equation, *(new.get(i, x) for i, x in enumerate(operands)))
            return [found[i] for i in results]

        return jax.vjp(forward, *(operands[i] for i in floats))[1](cotangents)

    return jax.make_jaxpr(pull_back)(avals, [equation.outvars[i].aval for i in results]), floats
