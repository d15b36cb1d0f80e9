"""Reading and replaying JAX's traces, for which `jax.extend` promises no compatibility."""

import math
import typing
from collections.abc import Iterable, Iterator, Sequence

import jax
import jax.numpy as jnp
from jax.extend import source_info_util
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

CUSTOM_RULES = {"custom_jvp_call", "custom_vjp_call"}
REPORTS = {"debug_callback", "debug_print", "io_callback"}


def equations_in(equations: Iterable[JaxprEqn]) -> Iterator[JaxprEqn]:
    """Yields these equations, and those in their loops, branches and calls."""
    for equation in equations:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations_in(inner.eqns)


def is_open_ended(jaxpr: Jaxpr) -> bool:
    """Returns whether it holds a `while_loop` or a callback, which may take any time."""
    return any(x.primitive.name in ("while", "pure_callback") for x in equations_in(jaxpr.eqns))


def has_custom_vjp(traced: ClosedJaxpr) -> bool:
    return any(x.primitive.name == "custom_vjp_call" for x in equations_in(traced.eqns))


def bytes_closed_over(traced: ClosedJaxpr) -> int:
    """Returns the size of its constants, and of those of the jitted functions that it calls."""
    settings = (x for equation in equations_in(traced.eqns) for x in equation.params.values())
    closed = [traced, *(x for x in settings if isinstance(x, ClosedJaxpr))]
    return sum(getattr(constant, "nbytes", 0) for each in closed for constant in each.consts)


def without_reports(traced: ClosedJaxpr) -> ClosedJaxpr:
    """Returns the same computation, without the callbacks and prints that return nothing."""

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
    """Returns, for each output, whether it is computed from any of these inputs."""
    reached = set(map(id, inputs))
    for equation in jaxpr.eqns:
        if any(id(var) in reached for var in equation.invars):
            reached.update(map(id, equation.outvars))
    return [id(var) in reached for var in jaxpr.outvars]


def aval_of(var: Var | Literal) -> jax.core.ShapedArray:
    return typing.cast(jax.core.ShapedArray, var.aval)


def is_float(aval: jax.core.ShapedArray) -> bool:
    return jnp.issubdtype(aval.dtype, jnp.inexact)


def size_of(variables: Iterable[Var | Literal]) -> int:
    return sum(math.prod(getattr(var.aval, "shape", ())) for var in variables)


def terms_of(equation: JaxprEqn) -> int:
    """Returns how many products are summed into each entry of the result."""
    layout = equation.params.get("dimension_numbers", ())
    if equation.primitive.name == "dot_general":
        return math.prod(aval_of(equation.invars[0]).shape[axis] for axis in layout[0][0])
    if equation.primitive.name == "conv_general_dilated":
        return math.prod(aval_of(equation.invars[1]).shape[axis] for axis in layout.rhs_spec[1:])
    return 0


def bind(
    equation: JaxprEqn, *operands: jax.Array, within: Sequence[JaxprEqn] = ()
) -> Sequence[jax.Array]:
    """Applies the equation to other operands, with its `named_scope`s and its place in the code.

    `within` are the calls that it was taken out of, whose scopes stand before its own.
    """
    primitive = equation.primitive
    traceback = equation.source_info.traceback
    names = source_info_util.current_name_stack()
    for each in (*within, equation):
        names += each.source_info.name_stack
    with source_info_util.user_context(traceback, name_stack=names), equation.ctx.manager:
        results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


def backward_pass(equation: JaxprEqn, results: Sequence[int]) -> tuple[ClosedJaxpr, list[int]]:
    """Traces the equation's backward pass, for cotangents of the results with these numbers.

    Returns a trace from the operands and the cotangents to gradients, and the numbers of the
    operands that those gradients belong to.
    """
    avals = [aval_of(var) for var in equation.invars]
    # A custom rule gives no gradient for what its function closes over.
    first = equation.params["num_consts"] if equation.primitive.name in CUSTOM_RULES else 0
    floats = [i for i in range(first, len(avals)) if is_float(avals[i])]

    def pull_back(operands: list[jax.Array], cotangents: list[jax.Array]) -> object:
        def forward(*moved: jax.Array) -> list[jax.Array]:
            new = dict(zip(floats, moved, strict=True))
            found = bind(equation, *(new.get(i, x) for i, x in enumerate(operands)))
            return [found[i] for i in results]

        _, vjp = jax.vjp(forward, *(operands[i] for i in floats))
        return vjp(cotangents)

    cotangent_avals = [equation.outvars[i].aval for i in results]
    return jax.make_jaxpr(pull_back)(avals, cotangent_avals), floats
