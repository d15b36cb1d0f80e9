"""Running a trace in double precision, whatever precision it was made in.

Tracing the user's function again under `jax.enable_x64` would not do. A loop refuses a float64
value for a float32 state, a key gives other random numbers, and JAX goes on using the float32
copy that an earlier trace made of a NumPy array. Derivatives must be taken before this.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jax_smoo._base.types import Array
from jax_smoo._compiling.jaxprs import CUSTOM_RULES, aval_of, bind, equations_in

# These read the bits of a float, and so get it as it was.
BIT_BY_BIT = {"bitcast_convert_type", "nextafter"}
# These leave JAX, for code that has a precision of its own.
FOREIGN = {"pure_callback", "io_callback", "ffi_call"}


def can_be_widened(jaxpr: Jaxpr) -> bool:
    return FOREIGN.isdisjoint(equation.primitive.name for equation in equations_in(jaxpr.eqns))


def in_double(jaxpr: Jaxpr, *operands: Array) -> list[jax.Array]:
    """Evaluates a trace in double precision, and returns its results.

    The operands are its constants and then its inputs. `jax.enable_x64` must be on.
    """
    variables = [*jaxpr.constvars, *jaxpr.invars]
    values = dict(zip(variables, map(_widened, operands), strict=True))

    def read(var: Var | Literal) -> jax.Array:
        if isinstance(var, Literal):
            as_traced = jnp.asarray(var.val, aval_of(var).dtype)
            return _widened(as_traced)
        return values[var]

    for equation in jaxpr.eqns:
        results = _apply(equation, [read(var) for var in equation.invars])
        values.update(zip(equation.outvars, map(_widened, results), strict=True))
    return [read(var) for var in jaxpr.outvars]


def _apply(equation: JaxprEqn, operands: list[jax.Array]) -> Sequence[jax.Array]:
    """Returns the results of one equation, for operands in double precision."""
    if equation.primitive.name in BIT_BY_BIT:
        pairs = zip(operands, equation.invars, strict=True)
        narrowed = [operand.astype(aval_of(var).dtype) for operand, var in pairs]
        return bind(equation, *narrowed)
    if equation.primitive.name in CUSTOM_RULES:
        called = equation.params["call_jaxpr"]
        return in_double(called.jaxpr, *called.consts, *operands)
    settings = {name: _setting(value) for name, value in equation.params.items()}
    return bind(equation.replace(params=settings), *operands)


def _setting(value: object) -> object:
    """Widens a dtype, or the body of a loop or branch, and returns anything else as it is."""
    if isinstance(value, np.dtype):
        return _wide(value)
    if isinstance(value, ClosedJaxpr | Jaxpr):
        return _wide_body(value)
    if isinstance(value, tuple) and any(isinstance(x, ClosedJaxpr | Jaxpr) for x in value):
        # A NamedTuple must keep its type.
        make_tuple = getattr(type(value), "_make", tuple)
        return make_tuple(map(_setting, value))
    return value


def _wide_body(body: ClosedJaxpr | Jaxpr) -> ClosedJaxpr | Jaxpr:
    """Returns the body traced anew in double precision, and closed only if it was so before."""
    jaxpr = body.jaxpr if isinstance(body, ClosedJaxpr) else body
    constants = getattr(body, "consts", ())
    avals = [aval_of(var) for var in jaxpr.invars]
    types = [jax.ShapeDtypeStruct(aval.shape, _wide(aval.dtype)) for aval in avals]
    traced = jax.make_jaxpr(lambda *inputs: in_double(jaxpr, *constants, *inputs))(*types)
    return traced if isinstance(body, ClosedJaxpr) else traced.jaxpr


def _wide(dtype: np.dtype) -> np.dtype:
    if jnp.issubdtype(dtype, jnp.complexfloating):
        return np.dtype(np.complex128)
    if jnp.issubdtype(dtype, jnp.floating):
        return np.dtype(np.float64)
    return dtype


def _widened(value: Array) -> jax.Array:
    array = jnp.asarray(value)
    dtype = _wide(array.dtype)
    return array if dtype == array.dtype else array.astype(dtype)
