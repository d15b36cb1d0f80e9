"""Whether two traces compute the same. Whatever is not understood counts as different."""

import hashlib
import types
from collections.abc import Hashable

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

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
        self._parts, self._hash = parts, hash(parts)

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

    `with_rules`, their derivatives must be equal too, and `OpaqueRule` may be raised.
    """

    def __init__(self, with_rules: bool) -> None:
        self._with_rules, self._open_rules = with_rules, list[Hashable]()
        # Holding the objects keeps their ids from being used again.
        self._known: dict[int, tuple[object, Identity]] = {}

    def of(self, value: object) -> Hashable:
        if isinstance(value, Jaxpr | ClosedJaxpr):
            return self.of_code(value), self.of(list(getattr(value, "consts", ())))
        if isinstance(value, tuple | list):
            return type(value), *map(self.of, value)
        if isinstance(value, dict):
            return dict, *map(self.of, value.items())
        if isinstance(value, float | complex | int):
            # 0.0 and -0.0 are equal, and NaN is not even equal to itself.
            return type(value).__name__, repr(value), getattr(value, "dtype", None)
        if isinstance(value, types.FunctionType) and value.__name__ == "_flat_callback":
            # `jax.debug.callback` wraps the user's function anew in every trace.
            return value.__code__, self.of([cell.cell_contents for cell in value.__closure__ or ()])
        if isinstance(value, jax.core.Tracer | jax.Ref):
            return Static(value)
        is_array = isinstance(value, jax.Array) and value.is_fully_addressable
        if is_array or (hasattr(value, "__array__") and not isinstance(value, jax.Array | type)):
            with jax.core.eval_context():
                array = np.asarray(raw(value))  # type: ignore[arg-type]
            return jax.typeof(value), array.dtype, hashlib.sha256(array.tobytes()).digest()
        return Static(value)

    def of_code(self, traced: Jaxpr | ClosedJaxpr) -> Identity:
        """All of a trace but the values of the arrays that it closes over."""
        if id(traced) not in self._known:
            jaxpr = getattr(traced, "jaxpr", traced)
            numbers = {var: (0, i) for i, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}

            def operand(var: object) -> Hashable:
                return (var.aval, self.of(var.val)) if isinstance(var, Literal) else numbers[var]

            parts: list[Hashable] = [tuple(var.aval for var in numbers)]
            for equation in jaxpr.eqns:
                parts.append((self.of_operation(equation), *map(operand, equation.invars)))
                numbers |= {var: (len(parts), i) for i, var in enumerate(equation.outvars)}
            self._known[id(traced)] = traced, Identity(*parts, *map(operand, jaxpr.outvars))
        return self._known[id(traced)][1]

    def of_operation(self, equation: JaxprEqn) -> Identity:
        """All of an equation but its operands."""
        name = equation.primitive.name
        rules = () if self._with_rules and name == "custom_vmap_call" else RULES.get(name, ())
        settings = ((key, self.of(x)) for key, x in equation.params.items() if key not in rules)
        forward = Identity(equation.primitive, Static(getattr(equation, "ctx", None)), *settings)
        if not (self._with_rules and name in CUSTOM_RULES):
            return forward
        if id(equation) not in self._known:
            self._known[id(equation)] = equation, Identity(forward, self._rule(equation, forward))
        return self._known[id(equation)][1]

    def _rule(self, equation: JaxprEqn, forward: Identity) -> Hashable:
        # Most rules call their own function.
        if forward in self._open_rules or len(self._open_rules) == HIGHEST_DERIVATIVE:
            return None
        floats = [i for i, var in enumerate(equation.outvars) if is_float(aval_of(var))]
        try:
            traced = backward_pass(equation, floats)[0]
        except Exception as error:
            raise OpaqueRule from error
        if is_traced(traced.consts):
            raise OpaqueRule
        self._open_rules.append(forward)
        try:
            return self.of(traced)
        finally:
            self._open_rules.pop()
