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
    """Returns the most that a trace's results hold at once. `size` gives the bytes of a type."""
    all_results = 0
    for equation in equations_in(jaxpr.eqns):
        if equation.primitive.name not in ALIASES:
            all_results += sum(size(var.aval) for var in equation.outvars)
    return min(all_results, REORDERING * _peak_in_order(jaxpr, size))


def _peak_in_order(jaxpr: Jaxpr, size: Callable[[object], int]) -> int:
    """Returns the most bytes that are held if the equations run in the order of the trace.

    Going backwards, an array is alive from its last use to where it is made.
    """
    given = {id(var) for var in (*jaxpr.invars, *jaxpr.constvars)}
    alive = {id(var): size(var.aval) for var in jaxpr.outvars if id(var) not in given}
    held = sum(alive.values())
    peak = held
    for equation, arrays in reversed(_arrays_read(jaxpr)):
        for var in arrays:
            if id(var) not in given and id(var) not in alive:
                alive[id(var)] = size(var.aval)
                held += alive[id(var)]

        inner_peaks = [_peak_in_order(body, size) for body in jaxprs_in_params(equation.params)]
        peak = max(peak, held + max(inner_peaks, default=0))

        for var in equation.outvars:
            held -= alive.pop(id(var), 0)
    return peak


def _arrays_read(jaxpr: Jaxpr) -> list[tuple[JaxprEqn, set[Var]]]:
    """Returns each equation with the stored arrays that it reads.

    An operand that is never stored stands for the arrays that it is made of.
    """
    readers = collections.defaultdict[int, list[str]](list)
    for equation in jaxpr.eqns:
        for var in equation.invars:
            readers[id(var)].append(equation.primitive.name)

    made_of: dict[Var, set[Var]] = {}
    reads = []
    for equation in jaxpr.eqns:
        arrays: set[Var] = set()
        for var in equation.invars:
            if not isinstance(var, Literal):
                arrays |= made_of.get(var, {var})
        reads.append((equation, arrays))
        if equation.primitive.name in ALIASES or _is_fused(equation, readers):
            made_of[equation.outvars[0]] = arrays
    return reads


def _is_fused(equation: JaxprEqn, readers: collections.defaultdict[int, list[str]]) -> bool:
    """Returns whether it is sure to be fused. `readers` names the primitives that read each id."""
    if equation.primitive.name not in CHEAP:
        return False
    uses = readers[id(equation.outvars[0])]
    return len(uses) == 1 and uses[0] in FUSING
