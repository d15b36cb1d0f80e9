"""The memory that a trace holds at its peak, estimated without compiling it, and too high."""

import collections
from collections.abc import Callable

import jax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

from jax_smoo._compiling.jaxprs import equations_in

# XLA runs operations in an order of its own, in which they may hold so many times as much.
REORDERING = 2
# These only show an array in another shape, or pass it on.
ALIASES = {"broadcast_in_dim", "reshape", "squeeze", "stop_gradient"}
# Every compiler fuses one of these into the one operation that reads it, if that is of the second
# kind. It fuses much else, which is not counted on.
CHEAP = {
    "add",
    "add_any",
    "convert_element_type",
    "div",
    "integer_pow",
    "max",
    "min",
    "mul",
    "neg",
    "select_n",
    "sub",
}
FUSING = CHEAP | {"exp", "reduce_sum", "tanh"}


def bytes_of(aval: object) -> int:
    return aval.size * aval.dtype.itemsize if isinstance(aval, jax.core.ShapedArray) else 0


def peak_bytes(jaxpr: Jaxpr, size: Callable[[object], int] = bytes_of) -> int:
    """The most that its results hold at once."""
    stored = (x for x in equations_in(jaxpr.eqns) if x.primitive.name not in ALIASES)
    results = (var.aval for equation in stored for var in equation.outvars)
    return min(sum(map(size, results)), REORDERING * _peak_in_order(jaxpr, size))


def _peak_in_order(jaxpr: Jaxpr, size: Callable[[object], int]) -> int:
    """Going backwards, an array is alive from its last use to where it is made."""
    given = set(map(id, (*jaxpr.invars, *jaxpr.constvars)))
    alive = {id(var): size(var.aval) for var in jaxpr.outvars if id(var) not in given}
    peak = held = sum(alive.values())
    for equation, arrays in reversed(_arrays_read(jaxpr)):
        for var in arrays:
            if id(var) not in given and id(var) not in alive:
                held += alive.setdefault(id(var), size(var.aval))
        inner = (_peak_in_order(body, size) for body in jaxprs_in_params(equation.params))
        peak = max(peak, held + max(inner, default=0))
        held -= sum(alive.pop(id(var), 0) for var in equation.outvars)
    return peak


def _arrays_read(jaxpr: Jaxpr) -> list[tuple[JaxprEqn, set[Var]]]:
    """Each equation with its operands. One that is never stored stands for those it is made of."""
    readers = collections.defaultdict[int, list[str]](list)
    for equation in jaxpr.eqns:
        for var in equation.invars:
            readers[id(var)].append(equation.primitive.name)

    made_of: dict[Var, set[Var]] = {}
    found = []
    for equation in jaxpr.eqns:
        operands = (var for var in equation.invars if not isinstance(var, Literal))
        arrays = {array for var in operands for array in made_of.get(var, {var})}
        found.append((equation, arrays))
        name = equation.primitive.name
        uses = readers[id(equation.outvars[0])] if name in CHEAP else []
        if name in ALIASES or (len(uses) == 1 and uses[0] in FUSING):
            made_of[equation.outvars[0]] = arrays
    return found
