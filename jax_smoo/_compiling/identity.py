"""Whether two traces compute the same. Whatever is not understood counts as different."""

import hashlib
import types
import typing
from collections.abc import Hashable

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jax_smoo._base.tracing import Static, is_traced
from jax_smoo._base.trees import raw
from jax_smoo._compiling.jaxprs import CUSTOM_RULES, aval_of, backward_pass, is_float

# Functions that say how to differentiate or map an operation. They are new in every trace, and
# have no bearing on code that is only going to be run.
RULES = {
    "custom_jvp_call": {"jvp_jaxpr_fun"},
    "custom_vjp_call": {"fwd_jaxpr_thunk", "bwd", "out_trees"},
    "custom_vmap_call": {"rule"},
    "remat2": {"policy"},
}
# A rule can call a function with a rule of its own, for the next derivative, and so on for ever.
HIGHEST_DERIVATIVE = 4


class OpaqueRule(Exception):
    """A derivative rule that cannot be traced by itself, as it closes over a traced value."""


class Identity:
    """A long tuple that is hashed once."""

    def __init__(self, *parts: Hashable) -> None:
        self._parts = parts
        self._hash = hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Identity)
            and self._hash == other._hash
            and self._parts == other._parts
        )


class Identities:
    """Gives equal keys to traces, operations and constants with equal results.

    If `with_rules` is set, their derivatives must be equal too, and `OpaqueRule` may be raised.
    """

    def __init__(self, with_rules: bool) -> None:
        self._with_rules = with_rules
        # The operations whose derivative rules are being traced, from the outermost inwards.
        self._open_rules: list[Hashable] = []
        # Holding the objects keeps their ids from being used again.
        self._known: dict[int, tuple[object, Identity]] = {}

    def of(self, value: object) -> Hashable:
        """Returns the key of a constant, or of a setting of an equation."""
        if isinstance(value, Jaxpr | ClosedJaxpr):
            constants = list(getattr(value, "consts", ()))
            return self.of_code(value), self.of(constants)
        if isinstance(value, tuple | list):
            return type(value), *map(self.of, value)
        if isinstance(value, dict):
            return dict, *map(self.of, value.items())
        if isinstance(value, float | complex | int):
            # 0.0 and -0.0 are equal, and NaN is not even equal to itself.
            return type(value).__name__, repr(value), getattr(value, "dtype", None)
        if isinstance(value, types.FunctionType) and value.__name__ == "_flat_callback":
            # `jax.debug.callback` wraps the user's function anew in every trace.
            closed_over = [cell.cell_contents for cell in value.__closure__ or ()]
            return value.__code__, self.of(closed_over)
        if isinstance(value, jax.core.Tracer | jax.Ref):
            return Static(value)
        if _is_readable_array(value):
            with jax.core.eval_context():
                array = np.asarray(raw(value))  # type: ignore[arg-type]
            digest = hashlib.sha256(array.tobytes()).digest()
            return jax.typeof(value), array.dtype, digest
        return Static(value)

    def of_code(self, traced: Jaxpr | ClosedJaxpr) -> Identity:
        """Returns a key for all of a trace but the values of the arrays that it closes over."""
        if id(traced) not in self._known:
            jaxpr = typing.cast(Jaxpr, getattr(traced, "jaxpr", traced))
            self._known[id(traced)] = traced, self._of_jaxpr(jaxpr)
        return self._known[id(traced)][1]

    def _of_jaxpr(self, jaxpr: Jaxpr) -> Identity:
        # Variables are new in every trace, so each is known by where it is made.
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        origins = {var: (0, i) for i, var in enumerate(inputs)}

        def operand(var: Var | Literal) -> Hashable:
            if isinstance(var, Literal):
                return var.aval, self.of(var.val)
            return origins[var]

        input_types = tuple(var.aval for var in origins)
        parts: list[Hashable] = [input_types]
        for equation in jaxpr.eqns:
            operation = self.of_operation(equation)
            parts.append((operation, *map(operand, equation.invars)))
            origins |= {var: (len(parts), i) for i, var in enumerate(equation.outvars)}
        return Identity(*parts, *map(operand, jaxpr.outvars))

    def of_operation(self, equation: JaxprEqn) -> Identity:
        """Returns a key for all of an equation but its operands."""
        name = equation.primitive.name
        keeps_mapping_rule = self._with_rules and name == "custom_vmap_call"
        ignored = () if keeps_mapping_rule else RULES.get(name, ())
        context = Static(getattr(equation, "ctx", None))
        settings = [(key, self.of(x)) for key, x in equation.params.items() if key not in ignored]
        forward = Identity(equation.primitive, context, *settings)
        if not (self._with_rules and name in CUSTOM_RULES):
            return forward

        if id(equation) not in self._known:
            backward = self._rule(equation, forward)
            self._known[id(equation)] = equation, Identity(forward, backward)
        return self._known[id(equation)][1]

    def _rule(self, equation: JaxprEqn, forward: Identity) -> Hashable:
        """Returns the key of an equation's backward pass, or None where the recursion ends."""
        # Most rules call their own function.
        if forward in self._open_rules or len(self._open_rules) == HIGHEST_DERIVATIVE:
            return None
        floats = [i for i, var in enumerate(equation.outvars) if is_float(aval_of(var))]
        try:
            traced, _ = backward_pass(equation, floats)
        except Exception as error:
            raise OpaqueRule from error
        if is_traced(traced.consts):
            raise OpaqueRule
        self._open_rules.append(forward)
        try:
            return self.of(traced)
        finally:
            self._open_rules.pop()


def _is_readable_array(value: object) -> bool:
    """Returns whether it is an array of which this process can read every entry."""
    if isinstance(value, jax.Array):
        return value.is_fully_addressable
    return hasattr(value, "__array__") and not isinstance(value, type)
