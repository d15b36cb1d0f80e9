"""Traces as one graph, in which an operation that several of them repeat stands once.

A function whose trace is not understood is no part of that, and is called as it was written.
"""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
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
    """A node of the graph, which `run`s on the arrays of its operands to give its results."""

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
        """Runs the operations in order, adds their results, and returns itself."""
        for operation in operations:
            results = operation.run(*(self[value] for value in operation.operands))
            self.update(zip(operation.results, results, strict=True))
        return self


_Key: TypeAlias = tuple[Hashable, tuple[Value, ...]]


class Graph:
    """Operations on values. Adding one that the graph already has gives the same results."""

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
        """Returns the one value that stands for this constant."""
        is_on_host = isinstance(constant, np.ndarray | np.generic | int | float | complex)
        is_compared = is_on_host and aval.size <= MAX_COMPARED
        identity = self._identities.of(constant) if is_compared else id(constant)
        return self._constants.setdefault((aval, identity), Value(aval, constant=constant))

    def add(
        self, traced: ClosedJaxpr, operands: Sequence[Value], within: tuple[JaxprEqn, ...] = ()
    ) -> Sequence[Value]:
        """Adds a trace that `can_be_rewritten`, and returns its results for these operands.

        `within` holds the `jit`s in which the trace stands, from the outermost inwards.
        """
        jaxpr = traced.jaxpr
        values = dict(zip(jaxpr.invars, operands, strict=True))
        for var, constant in zip(jaxpr.constvars, traced.consts, strict=True):
            values[var] = self.constant(constant, var.aval)

        def read(var: object) -> Value:
            if isinstance(var, Literal):
                return self.constant(var.val, aval_of(var))
            return values[var]

        for equation in jaxpr.eqns:
            inputs = tuple(map(read, equation.invars))
            if equation.primitive.name == "jit":
                results = self.add(equation.params["jaxpr"], inputs, within=(*within, equation))
            else:
                new = Operation(
                    equation=equation,
                    run=functools.partial(bind, equation, within=within),
                    kind=self._identities.of_operation(equation),
                    operands=inputs,
                )
                results = self.insert(new, [var.aval for var in equation.outvars])
            values.update(zip(equation.outvars, results, strict=True))
        return [read(var) for var in jaxpr.outvars]

    def call(
        self, function: Callable[..., jax.Array], *operands: Value, like: JaxprEqn | None = None
    ) -> Value:
        """Adds a function of ours, and returns its one result.

        It runs under the names of the equation `like`, for which it stands.
        """
        avals = [operand.aval for operand in operands]
        traced = jax.make_jaxpr(lambda *xs: function(*xs))(*avals)
        within = () if like is None else (like,)
        return self.add(traced, operands, within)[0]

    def again(self, operation: Operation, operands: Iterable[Value]) -> Sequence[Value]:
        """Returns the results of the same operation on other operands of the same types."""
        new = dataclasses.replace(operation, operands=tuple(operands))
        return self.insert(new, [value.aval for value in operation.results])

    def insert(self, new: Operation, avals: Sequence[jax.core.ShapedArray]) -> Sequence[Value]:
        """Adds an operation unless an equal one is there, and returns results of these types."""
        stored = self._operations.setdefault((new.kind, new.operands), new)
        if stored is new:
            varies = any(value.varies for value in new.operands)
            new.results = tuple(Value(aval, varies=varies, source=new) for aval in avals)
        return stored.results

    def needed_for(self, *values: Value, given: Collection[Value] = ()) -> list[Operation]:
        """Returns the operations that compute these values, in an order in which they can run.

        What is needed only for the values that are `given` is left out.
        """
        wanted = set(values)
        needed = []
        for operation in reversed(self._operations.values()):
            if not wanted.isdisjoint(operation.results):
                wanted.update(value for value in operation.operands if value not in given)
                needed.append(operation)
        return needed[::-1]

    def cost(self, value: Value) -> Cost:
        """Returns the cost of computing a value from the inputs."""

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
        """Returns the outputs after a rule has been applied to each operation that they need.

        `rule(operation, its new operands)` gives a value to replace the operation's result, or
        None to keep the operation.
        """
        new: dict[Value, Value] = {}
        for operation in self.needed_for(*outputs):
            operands = [new.get(value, value) for value in operation.operands]
            replacement = rule(operation, operands)
            if replacement is not None:
                new[operation.results[0]] = replacement
            elif tuple(operands) != operation.operands:
                results = self.again(operation, operands)
                new.update(zip(operation.results, results, strict=True))
        return [new.get(value, value) for value in outputs]

    def differentiated(self, operation: Operation, results: tuple[int, ...]) -> list[Value]:
        """Returns the operands that JAX passes a gradient to from the results with these numbers.

        It passes none through `stop_gradient`, `floor` or a comparison, not even a zero.
        """
        avals = tuple(value.aval for value in operation.operands)
        key = operation.kind, avals, results
        if key not in self._flows:
            self._flows[key] = _operands_with_gradient(operation, results)
        return [operation.operands[i] for i in self._flows[key]]


def _operands_with_gradient(operation: Operation, results: tuple[int, ...]) -> list[int]:
    """Returns the numbers of the operands that the cotangents of these results reach."""
    # One that has no derivative by itself keeps them all, and fails if it is asked for one.
    with contextlib.suppress(Exception):
        if operation.equation is not None:
            traced, floats = backward_pass(operation.equation, results)
            cotangents = traced.jaxpr.invars[-len(results) :]
            are_reached = outputs_reached(traced.jaxpr, cotangents)
            return list(itertools.compress(floats, are_reached))
    return list(range(len(operation.operands)))


def each_operation_once(function: Callable[..., T], *args: PyTree) -> T:
    """Returns `function(*args)`, in which a simulator called twice with one input runs once.

    Nothing else is rewritten, so operations of other libraries may take part too.
    """
    trace = Trace.of(function, *args)
    if not can_be_inlined(trace):
        return function(*args)

    graph = Graph()
    leaves = jax.tree.leaves(args)
    inputs = [Value(jax.typeof(leaf)) for leaf in leaves]
    outputs = graph.add(trace.jaxpr, inputs)

    known = Known(zip(inputs, leaves, strict=True))
    known.run(graph.needed_for(*outputs))
    results = [known[output] for output in outputs]
    return jax.tree.unflatten(jax.tree.structure(trace.shapes), results)


def can_be_inlined(trace: Trace) -> bool:
    """Returns whether a graph gives a trace's values, if none of its operations is changed."""
    return _can_be_replayed(trace) and "rng_uniform" not in _names_in(trace)


def can_be_rewritten(trace: Trace) -> bool:
    """Returns whether a trace can be replayed, and has only JAX's own, shareable operations."""
    primitives = (equation.primitive for equation in equations_in(trace.jaxpr.eqns))
    is_understood = all(x.name in UNLISTED or x in _exported() for x in primitives)
    return is_understood and UNSHAREABLE.isdisjoint(_names_in(trace)) and _can_be_replayed(trace)


def _names_in(trace: Trace) -> set[str]:
    return {equation.primitive.name for equation in equations_in(trace.jaxpr.eqns)}


def _can_be_replayed(trace: Trace) -> bool:
    """Returns whether running the trace's operations one by one may stand for its function."""
    first, last = TESTED_JAX
    if not first <= jax.__version_info__[:2] <= last:
        return False
    # Side effects, and a user who is debugging, want the function called as it stands.
    if trace.jaxpr.effects or jax.config.values["jax_disable_jit"] or trace.identity is None:
        return False
    return all(map(_is_unsharded, equations_in(trace.jaxpr.eqns)))


def _is_unsharded(equation: JaxprEqn) -> bool:
    for var in (*equation.invars, *equation.outvars):
        aval = aval_of(var)
        if type(aval) is not jax.core.ShapedArray or aval.sharding.mesh.explicit_axes:
            return False
    if equation.primitive.name != "jit":
        return True

    # The graph takes the body out of a `jit`, which would drop what that was told.
    settings = equation.params
    shardings = *settings["in_shardings"], *settings["out_shardings"]
    if any(isinstance(x, jax.sharding.Sharding) for x in shardings):
        return False
    layouts = *settings["in_layouts"], *settings["out_layouts"]
    return not any(layouts)


@functools.cache
def _exported() -> set[Primitive]:
    """Returns the primitives that JAX makes public."""
    exported: set[Primitive] = set()
    for module in (primitives, jax.lax, jax.lax.linalg):
        exported.update(x for x in vars(module).values() if isinstance(x, Primitive))
    return exported


def can_be_mapped(operations: Sequence[Operation]) -> bool:
    """Returns whether they draw the same random bits under `vmap`, which "rbg" keys do not."""
    equations = [x.equation for x in operations if x.equation is not None]
    for operation in operations:
        if operation.traced is not None:
            equations += operation.traced.eqns
    return not any(map(_draws_by_batch, equations_in(equations)))


def _draws_by_batch(equation: JaxprEqn) -> bool:
    if equation.primitive.name in ("rng_bit_generator", "rng_uniform"):
        return True
    return any(is_tied_to_batch(var.aval) for var in equation.invars)
