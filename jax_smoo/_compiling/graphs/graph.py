"""Traces as one graph, in which an operation that several of them repeat stands once.

A function whose trace is not understood is no part of that, and is called as it was written.
"""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import TypeAlias, TypeVar

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Primitive, primitives

from jax_smoo._base.shuffling import is_tied_to_batch
from jax_smoo._base.types import PyTree
from jax_smoo._compiling.cost import Cost, cost_of_equation, cost_of_trace, total
from jax_smoo._compiling.identity import Identities
from jax_smoo._compiling.jaxprs import aval_of, backward_pass, bind, equations_in, outputs_reached
from jax_smoo._compiling.retracing import Trace

# A NumPy array up to this size, such as a mask that each objective makes anew, is known by its
# contents. Any other array is known as the object that it is.
MAX_COMPARED = 2**16
# The first and the last release of JAX that the rewrites were tested with.
TESTED_JAX = (0, 10), (0, 12)
# JAX's own, though it does not export them.
UNLISTED = {"platform_index", "random_clone", "random_unwrap", "random_wrap"}
# Two `rng_uniform`s draw other numbers. A custom backward pass need not be linear, so it must not
# be given the sum of several objectives' cotangents, as clipping shows.
UNSHAREABLE = {"rng_uniform", "custom_vjp_call", "custom_lin"}
T = TypeVar("T")


@dataclasses.dataclass(eq=False)
class Value:
    """An input, a constant or a result."""

    aval: jax.core.ShapedArray
    # Whether it depends on the parameters, and so differs by lane.
    varies: bool = False
    source: "Operation | None" = None
    constant: object = None


@dataclasses.dataclass(eq=False)
class Operation:
    # None for a whole function that is called as it was written.
    equation: JaxprEqn | None
    run: Callable[..., Sequence[jax.Array]]
    # Operations of one kind give equal results and derivatives for equal operands.
    kind: Hashable
    operands: tuple[Value, ...]
    results: tuple[Value, ...] = ()
    # Of such a whole function.
    traced: ClosedJaxpr | None = None

    @property
    def name(self) -> str:
        return "call" if self.equation is None else self.equation.primitive.name


class Known(dict[Value, jax.Array]):
    """The arrays that values stand for in one evaluation."""

    def __missing__(self, value: Value) -> object:
        assert value.constant is not None
        return value.constant

    def run(self, operations: Iterable[Operation]) -> "Known":
        for operation in operations:
            results = operation.run(*(self[value] for value in operation.operands))
            self.update(zip(operation.results, results, strict=True))
        return self


_Key: TypeAlias = tuple[Hashable, tuple[Value, ...]]


class Graph:
    def __init__(self) -> None:
        self._identities = Identities(with_rules=True)
        self._operations: dict[_Key, Operation] = {}
        self._constants: dict[Hashable, Value] = {}
        self._flows: dict[Hashable, list[int]] = {}

    def __del__(self) -> None:
        # Values and operations refer to each other, which would keep the traces past their call.
        for operation in self._operations.values():
            operation.results = ()

    def constant(self, constant: object, aval: jax.core.ShapedArray) -> Value:
        is_compared = isinstance(constant, np.ndarray | np.generic | int | float | complex)
        is_compared = is_compared and aval.size <= MAX_COMPARED
        key = aval, self._identities.of(constant) if is_compared else id(constant)
        return self._constants.setdefault(key, Value(aval, constant=constant))

    def add(
        self, traced: ClosedJaxpr, operands: Sequence[Value], within: tuple[JaxprEqn, ...] = ()
    ) -> Sequence[Value]:
        """The results of a trace that `can_be_rewritten`. It stands `within` these `jit`s."""
        jaxpr = traced.jaxpr
        values = dict(zip(jaxpr.invars, operands, strict=True))
        for var, constant in zip(jaxpr.constvars, traced.consts, strict=True):
            values[var] = self.constant(constant, var.aval)

        def read(var: object) -> Value:
            return self.constant(var.val, aval_of(var)) if isinstance(var, Literal) else values[var]

        for equation in jaxpr.eqns:
            taken = tuple(map(read, equation.invars))
            if equation.primitive.name == "jit":
                results = self.add(equation.params["jaxpr"], taken, (*within, equation))
            else:
                run = functools.partial(bind, equation, within=within)
                new = Operation(equation, run, self._identities.of_operation(equation), taken)
                results = self.insert(new, [var.aval for var in equation.outvars])
            values.update(zip(equation.outvars, results, strict=True))
        return [read(var) for var in jaxpr.outvars]

    def call(
        self, function: Callable[..., jax.Array], *operands: Value, like: JaxprEqn | None = None
    ) -> Value:
        """A function of ours, under the names of the equation that it stands for."""
        traced = jax.make_jaxpr(lambda *xs: function(*xs))(*(x.aval for x in operands))
        return self.add(traced, operands, () if like is None else (like,))[0]

    def again(self, operation: Operation, operands: Iterable[Value]) -> Sequence[Value]:
        """The same operation on other operands of the same types."""
        new = dataclasses.replace(operation, operands=tuple(operands))
        return self.insert(new, [value.aval for value in operation.results])

    def insert(self, new: Operation, avals: Sequence[jax.core.ShapedArray]) -> Sequence[Value]:
        if (found := self._operations.setdefault((new.kind, new.operands), new)) is new:
            varies = any(value.varies for value in new.operands)
            new.results = tuple(Value(aval, varies, new) for aval in avals)
        return found.results

    def needed_for(self, *values: Value) -> list[Operation]:
        """In an order in which they can run."""
        wanted, found = set(values), []
        for operation in reversed(self._operations.values()):
            if not wanted.isdisjoint(operation.results):
                wanted.update(operation.operands)
                found.append(operation)
        return found[::-1]

    def cost(self, value: Value) -> Cost:
        def of(operation: Operation) -> Cost:
            varies = [operand.varies for operand in operation.operands]
            if operation.equation is not None:
                return cost_of_equation(operation.equation, varies)
            assert operation.traced is not None
            return cost_of_trace(operation.traced.jaxpr, varies)

        return total(map(of, self.needed_for(value)))

    def rewritten(
        self, outputs: Sequence[Value], rule: Callable[[Operation, list[Value]], Value | None]
    ) -> list[Value]:
        """With `rule(operation, its new operands)` for an operation's result, if that gives one."""
        new: dict[Value, Value] = {}
        for operation in self.needed_for(*outputs):
            operands = [new.get(value, value) for value in operation.operands]
            if (found := rule(operation, operands)) is not None:
                new[operation.results[0]] = found
            elif tuple(operands) != operation.operands:
                new.update(zip(operation.results, self.again(operation, operands), strict=True))
        return [new.get(value, value) for value in outputs]

    def differentiated(self, operation: Operation, results: tuple[int, ...]) -> list[Value]:
        """The operands that JAX passes a gradient to from these results.

        It passes none through `stop_gradient`, `floor` or a comparison, not even a zero.
        """
        key = operation.kind, tuple(value.aval for value in operation.operands), results
        if key not in self._flows:
            self._flows[key] = list(range(len(operation.operands)))
            # One that has no derivative by itself keeps them all, and fails if it is asked for one.
            with contextlib.suppress(Exception):
                if operation.equation is not None:
                    traced, floats = backward_pass(operation.equation, results)
                    reached = outputs_reached(traced.jaxpr, traced.jaxpr.invars[-len(results) :])
                    self._flows[key] = list(itertools.compress(floats, reached))
        return [operation.operands[i] for i in self._flows[key]]


def each_operation_once(function: Callable[..., T], *args: PyTree) -> T:
    """`function(*args)`, in which a simulator that is called twice with one input runs once.

    Nothing else is rewritten, so operations of other libraries may take part too.
    """
    trace, graph, leaves = Trace.of(function, *args), Graph(), jax.tree.leaves(args)
    if not _can_be_replayed(trace) or "rng_uniform" in _names_in(trace):
        return function(*args)
    inputs = [Value(jax.typeof(leaf)) for leaf in leaves]
    outputs = graph.add(trace.jaxpr, inputs)
    known = Known(zip(inputs, leaves, strict=True)).run(graph.needed_for(*outputs))
    return jax.tree.unflatten(jax.tree.structure(trace.shapes), [known[x] for x in outputs])


def can_be_rewritten(trace: Trace) -> bool:
    primitives = (equation.primitive for equation in equations_in(trace.jaxpr.eqns))
    is_understood = all(x.name in UNLISTED or x in _exported() for x in primitives)
    return is_understood and UNSHAREABLE.isdisjoint(_names_in(trace)) and _can_be_replayed(trace)


def _names_in(trace: Trace) -> set[str]:
    return {equation.primitive.name for equation in equations_in(trace.jaxpr.eqns)}


def _can_be_replayed(trace: Trace) -> bool:
    if not TESTED_JAX[0] <= jax.__version_info__[:2] <= TESTED_JAX[1]:
        return False
    # Side effects, and a user who is debugging, want the function called as it stands.
    if trace.jaxpr.effects or jax.config.values["jax_disable_jit"] or trace.identity is None:
        return False
    return all(map(_is_unsharded, equations_in(trace.jaxpr.eqns)))


def _is_unsharded(equation: JaxprEqn) -> bool:
    name, settings = equation.primitive.name, equation.params
    avals = [aval_of(var) for var in (*equation.invars, *equation.outvars)]
    if not all(
        type(x) is jax.core.ShapedArray and not x.sharding.mesh.explicit_axes for x in avals
    ):
        return False
    # The graph takes the body out of a `jit`, which would drop what that was told.
    return name != "jit" or not (
        any(isinstance(x, jax.sharding.Sharding) for x in settings["in_shardings"])
        or any(isinstance(x, jax.sharding.Sharding) for x in settings["out_shardings"])
        or any((*settings["in_layouts"], *settings["out_layouts"]))
    )


@functools.cache
def _exported() -> set[Primitive]:
    modules = primitives, jax.lax, jax.lax.linalg
    return {x for module in modules for x in vars(module).values() if isinstance(x, Primitive)}


def can_be_mapped(operations: Sequence[Operation]) -> bool:
    """Whether they draw the same random bits under `vmap`, which "rbg" keys do not."""
    equations = [x.equation for x in operations if x.equation is not None]
    equations += [each for x in operations if x.traced is not None for each in x.traced.eqns]
    return not any(
        equation.primitive.name in ("rng_bit_generator", "rng_uniform")
        or any(is_tied_to_batch(x.aval) for x in equation.invars)
        for equation in equations_in(equations)
    )
