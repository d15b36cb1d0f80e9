"""Cutting a function of data in two: what it does to each row alone, and the rest.

The first part gives the same whether rows are drawn before it or after it. So a bootstrap runs a
model once, and repeats only the sums, ratios or sorts that make a metric of its outputs.
An operation that is not known here belongs to the rest, which is slower and just as right.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

from jax_smoo._base.types import Data, PyTree
from jax_smoo._compiling.graphs.axes import ELEMENTWISE, result_axis
from jax_smoo._compiling.graphs.graph import Graph, Known, Value, can_be_inlined
from jax_smoo._compiling.jaxprs import aval_of
from jax_smoo._compiling.liveness import bytes_of
from jax_smoo._compiling.retracing import Trace

CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2"}


class _ByRow(NamedTuple):
    """Along this axis, each entry depends on one row of this data set alone."""

    data_set: int
    axis: int


class _Rowless(NamedTuple):
    """It depends on no row. Along these axes it is known to repeat one entry."""

    repeats: frozenset[int] = frozenset()


# None for a value in which rows may meet.
_Layout: TypeAlias = _ByRow | _Rowless | None
# (anything else, the data sets) -> an array
OfData: TypeAlias = Callable[[PyTree, Sequence[Data]], jax.Array]


@dataclasses.dataclass(frozen=True)
class Cut:
    """A function `f(fixed, parts)` in two steps. This one leaves all of the work to the second."""

    function: OfData

    @property
    def data_sets(self) -> list[int]:
        """The data set that each array of `by_row` has the rows of."""
        return []

    def by_row(self, fixed: PyTree, parts: Sequence[Data]) -> list[jax.Array]:
        """Returns arrays whose first axis is the rows."""
        return []

    def rest(self, fixed: PyTree, parts: Sequence[Data], by_row: Sequence[jax.Array]) -> jax.Array:
        """Returns `f(fixed, parts)`, given what `by_row` gives for those very rows."""
        return self.function(fixed, parts)


@dataclasses.dataclass(frozen=True)
class _GraphCut(Cut):
    graph: Graph
    inputs: list[Value]
    output: Value
    # The last values on the way to the output that keep the rows apart.
    edge: dict[Value, _ByRow]

    @property
    def data_sets(self) -> list[int]:
        return [layout.data_set for layout in self.edge.values()]

    def by_row(self, fixed: PyTree, parts: Sequence[Data]) -> list[jax.Array]:
        known = self._known(fixed, parts).run(self.graph.needed_for(*self.edge))
        return [jnp.moveaxis(known[value], layout.axis, 0) for value, layout in self.edge.items()]

    def rest(self, fixed: PyTree, parts: Sequence[Data], by_row: Sequence[jax.Array]) -> jax.Array:
        known = self._known(fixed, parts)
        for (value, layout), array in zip(self.edge.items(), by_row, strict=True):
            known[value] = jnp.moveaxis(array, 0, layout.axis)
        known.run(self.graph.needed_for(self.output, given=self.edge))
        return jnp.asarray(known[self.output])

    def _known(self, fixed: PyTree, parts: Sequence[Data]) -> Known:
        return Known(zip(self.inputs, jax.tree.leaves((fixed, parts)), strict=True))


def cut(function: OfData, fixed: PyTree, parts: Sequence[Data], most_bytes: int) -> Cut:
    """Returns the function in two steps, for arguments of these shapes.

    The first does nothing if its results would take more than `most_bytes`.
    """
    trace = Trace.of(function, fixed, parts)
    if not can_be_inlined(trace):
        return Cut(function)

    graph = Graph()
    inputs = [Value(jax.typeof(leaf)) for leaf in jax.tree.leaves(fixed)]
    layouts: dict[Value, _Layout] = {}
    for data_set, part in enumerate(parts):
        for leaf in jax.tree.leaves(part):
            inputs.append(Value(jax.typeof(leaf)))
            layouts[inputs[-1]] = _ByRow(data_set, axis=0)
    (output,) = graph.add(trace.jaxpr, inputs)

    edge: dict[Value, _ByRow] = {}
    for operation in graph.needed_for(output):
        assert operation.equation is not None
        operands = [layouts.get(value, _Rowless()) for value in operation.operands]
        results = _of_results(operation.equation, operands)
        layouts.update(zip(operation.results, results, strict=True))
        if None in results:
            for value, layout in zip(operation.operands, operands, strict=True):
                if isinstance(layout, _ByRow) and value.source is not None:
                    edge[value] = layout

    if sum(bytes_of(value.aval) for value in edge) > most_bytes:
        return Cut(function)
    return _GraphCut(function, graph, inputs, output, edge)


def _of_results(equation: JaxprEqn, operands: Sequence[_Layout]) -> list[_Layout]:
    """Returns the layout of each result. If rows may meet in one, it is None for all."""
    count = len(equation.outvars)
    if None in operands:
        return [None] * count
    if not any(isinstance(layout, _ByRow) for layout in operands):
        return [_Rowless(_repeating_axes(equation, operands))] * count
    if equation.primitive.name not in CALLS:
        return [_by_row(equation, operands)] * count

    bodies = list(jaxprs_in_params(equation.params))
    is_plain = len(bodies) == 1 and len(bodies[0].invars) == len(operands)
    if not is_plain:
        return [None] * count
    results = _of_outputs(bodies[0], operands)
    return [None] * count if None in results else results


def _of_outputs(jaxpr: Jaxpr, inputs: Sequence[_Layout]) -> list[_Layout]:
    layouts = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(var: Var | Literal) -> _Layout:
        return _Rowless() if isinstance(var, Literal) else layouts.get(var, _Rowless())

    for equation in jaxpr.eqns:
        results = _of_results(equation, list(map(read, equation.invars)))
        layouts.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _by_row(equation: JaxprEqn, operands: Sequence[_Layout]) -> _ByRow | None:
    """Returns the results' layout, if all operands' rows go to one axis and meet nothing else."""
    found = set()
    for number, layout in enumerate(operands):
        if isinstance(layout, _ByRow):
            axis = result_axis(equation, number, layout.axis)
            rows = aval_of(equation.invars[number]).shape[layout.axis]
            if axis is None or any(aval_of(var).shape[axis] != rows for var in equation.outvars):
                return None
            found.add(_ByRow(layout.data_set, axis))
    if len(found) > 1:
        return None
    (result,) = found
    return result if _others_repeat(equation, operands, result.axis) else None


def _others_repeat(equation: JaxprEqn, operands: Sequence[_Layout], target: int) -> bool:
    """Returns whether all but rows is the same at every place along the results' axis `target`.

    Noise is not, nor an `arange` that numbers the rows.
    """
    for number, layout in enumerate(operands):
        for axis, size in enumerate(aval_of(equation.invars[number]).shape):
            if size == 1 or result_axis(equation, number, axis) != target:
                continue
            is_rows = isinstance(layout, _ByRow) and axis == layout.axis
            is_repeated = isinstance(layout, _Rowless) and axis in layout.repeats
            if not (is_rows or is_repeated):
                return False
    return True


def _repeating_axes(equation: JaxprEqn, operands: Sequence[_Layout]) -> frozenset[int]:
    """Returns the axes along which a result that depends on no row is known to repeat."""
    name = equation.primitive.name
    if name not in {*ELEMENTWISE, "broadcast_in_dim", "iota"}:
        return frozenset()
    axes = frozenset(range(aval_of(equation.outvars[0]).ndim))
    if name == "iota":
        return axes - {equation.params["dimension"]}
    return frozenset(axis for axis in axes if _others_repeat(equation, operands, axis))
