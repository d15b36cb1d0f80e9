"""The objectives of a problem as one graph, and the three things that are asked of it."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jax_smoo._base.types import Params, PyTree
from jax_smoo._compiling.cache import default_platform
from jax_smoo._compiling.cost import Cost
from jax_smoo._compiling.graphs import gating
from jax_smoo._compiling.graphs.graph import (
    Graph,
    Known,
    Operation,
    Value,
    can_be_mapped,
    can_be_rewritten,
)
from jax_smoo._compiling.graphs.rewrites import as_products, merged, small_first
from jax_smoo._compiling.retracing import call_user, trace_user

# An indexed objective is written out for each k up to this count, and mapped over k beyond it.
MAX_WRITTEN_OUT = 8
# Written out or mapped, a head with these would hold every branch for every k.
CONTROL_FLOW = {"call", "cond", "while"}

# f(params, sample), or f(params, sample, k).
Member: TypeAlias = Callable[..., jax.Array]


class Family:
    """A problem's q objectives in one graph, made for one type of parameters and sample.

    It gives one objective (`chosen`), all of them (`values`), or all with the gradients of only
    some (`gated`).
    """

    def __init__(self, count: int, params: Params, sample: PyTree) -> None:
        self.graph = Graph()
        self._count = count
        self._inputs = [Value(jax.typeof(x), varies=True) for x in jax.tree.leaves(params)]
        self._inputs += [Value(jax.typeof(x)) for x in jax.tree.leaves(sample)]
        self._k = Value(jax.typeof(np.int32(0)))

    @property
    def outputs(self) -> Sequence[Value]:
        raise NotImplementedError

    @property
    def one(self) -> Value | None:
        """Objective k, as one function of k; None for a list that cannot be merged into one."""
        raise NotImplementedError

    def _adder(self, member: Member, *args: PyTree) -> Callable[..., Value]:
        """Traces a member, and returns a function that puts it in the graph and gives its value.

        That function takes the value of k if the member has a k, and nothing otherwise.
        """
        trace = trace_user(member, *args)
        structure = jax.tree.structure(args)
        # A closure over `self` would make a cycle, and keep the trace past its call.
        graph = self.graph
        inputs = self._inputs

        def add_operations(*k: Value) -> Value:
            return graph.add(trace.jaxpr, [*inputs, *k])[0]

        def run(*leaves: jax.Array) -> list[jax.Array]:
            value = call_user(member, *jax.tree.unflatten(structure, leaves))
            return [jnp.asarray(value)]

        def add_call(*k: Value) -> Value:
            call = Operation(
                equation=None, run=run, kind=object(), operands=(*inputs, *k), traced=trace.jaxpr
            )
            return graph.insert(call, trace.jaxpr.out_avals)[0]

        return add_operations if can_be_rewritten(trace) else add_call

    def _known(self, params: Params, sample: PyTree) -> Known:
        leaves = jax.tree.leaves((params, sample))
        return Known(zip(self._inputs, leaves, strict=True))

    @functools.cached_property
    def _all(self) -> list[Value]:
        """The `outputs`, with small factors multiplied first."""
        return small_first(self.graph, self.outputs)

    @functools.cached_property
    def _one(self) -> Value:
        """The value `one`, with small factors multiplied first."""
        assert self.one is not None
        return small_first(self.graph, [self.one])[0]

    def _for_gradients(self, outputs: Sequence[Value]) -> Sequence[Value]:
        return as_products(self.graph, outputs) if default_platform() == "cpu" else outputs

    def chosen(self, params: Params, sample: PyTree, k: jax.Array) -> jax.Array:
        """Returns the value of objective k, for a k that may be traced."""
        known = self._known(params, sample)
        (one,) = self._for_gradients([self._one])
        known[self._k] = jnp.asarray(k, np.int32)
        known.run(self.graph.needed_for(one))
        return jnp.asarray(known[one])

    def values(self, params: Params, sample: PyTree) -> jax.Array:
        """Returns the values of all objectives, of shape (q,)."""
        if self._is_written_out:
            known = self._known(params, sample)
            known.run(self.graph.needed_for(*self._all))
            return _joined([known[value] for value in self._all])

        trunk, head = self._split
        one = self.one
        assert one is not None
        shared = self._known(params, sample).run(trunk)

        def value_of(k: jax.Array) -> jax.Array:
            known = Known({**shared, self._k: k})
            return known.run(head)[one]

        return lax.map(value_of, self._numbers)

    @property
    def _is_written_out(self) -> bool:
        """Whether each objective has its own code. A loop over k is quicker to compile."""
        raise NotImplementedError

    @property
    def _numbers(self) -> jax.Array:
        return jnp.arange(self._count, dtype=np.int32)

    def gated(self, params: Params, sample: PyTree, is_active: jax.Array) -> jax.Array:
        """Returns the values, with their gradients where `is_active` is set, and none elsewhere.

        Both the values and `is_active` have the shape (q,).
        """
        outputs = self._for_gradients(self._all)
        known = self._known(params, sample)
        known = gating.listed_values(self.graph, outputs, known, is_active)
        return _joined([known[value] for value in outputs])

    @functools.cached_property
    def cost(self) -> Cost:
        """The cost of one objective, and of the costliest if they cannot be merged."""
        objectives = self.outputs if self.one is None else [self._one]
        costs = [self.graph.cost(objective) for objective in objectives]
        return max(costs, key=lambda cost: cost.flops)

    @functools.cached_property
    def _split(self) -> tuple[list[Operation], list[Operation]]:
        assert self.one is not None
        return self._trunk_and_head(self.one)

    @property
    def _head(self) -> list[Operation]:
        _, head = self._split
        return head

    def _trunk_and_head(self, one: Value) -> tuple[list[Operation], list[Operation]]:
        """Returns the operations of `one` that are the same for every k, and then the others."""
        own: set[Value] = {self._k}
        trunk: list[Operation] = []
        head: list[Operation] = []
        for operation in self.graph.needed_for(one):
            if own.isdisjoint(operation.operands):
                trunk.append(operation)
            else:
                head.append(operation)
                own.update(operation.results)
        return trunk, head

    @property
    def copies_data(self) -> bool:
        """Whether lanes on different objectives each take their own matrix of data to multiply."""
        own_data: set[Value] = set()
        factors: list[Value] = []
        for operation in self._head:
            own_data.update(value for value in operation.results if not value.varies)
            if operation.name == "dot_general":
                factors += operation.operands
        return any(factor in own_data and factor.aval.ndim > 1 for factor in factors)

    @property
    def maps_over_k(self) -> bool:
        """Whether `vmap` over k gives each objective the random bits that it draws alone."""
        return self.one is None or can_be_mapped(self._head)


class ListedFamily(Family):
    """Objectives that are given as a list of functions `f(params, sample)`."""

    def __init__(self, members: Sequence[Member], params: Params, sample: PyTree) -> None:
        super().__init__(len(members), params, sample)
        self._outputs: list[Value] = []
        for member in members:
            add = self._adder(member, params, sample)
            self._outputs.append(add())

    @property
    def outputs(self) -> Sequence[Value]:
        return self._outputs

    @functools.cached_property
    def one(self) -> Value | None:
        one = merged(self.graph, self.outputs, self._k)
        if one is None:
            return None
        _, head = self._trunk_and_head(one)
        return one if can_be_mapped(head) else None

    @property
    def _is_written_out(self) -> bool:
        if self.one is None:
            return True
        return self._count <= MAX_WRITTEN_OUT and not self.copies_data


class IndexedFamily(Family):
    """Objectives that are given as one function `f(params, sample, k)`."""

    def __init__(self, member: Member, count: int, params: Params, sample: PyTree) -> None:
        super().__init__(count, params, sample)
        self._add = self._adder(member, params, sample, np.int32(0))

    @functools.cached_property
    def outputs(self) -> Sequence[Value]:
        numbers = (self.graph.constant(np.int32(k), self._k.aval) for k in range(self._count))
        return [self._add(k) for k in numbers]

    @functools.cached_property
    def one(self) -> Value:
        return self._add(self._k)

    @property
    def _is_written_out(self) -> bool:
        return self._count <= MAX_WRITTEN_OUT and not self._branches

    @property
    def _branches(self) -> bool:
        return any(operation.name in CONTROL_FLOW for operation in self._head)

    def gated(self, params: Params, sample: PyTree, is_active: jax.Array) -> jax.Array:
        if self._is_written_out:
            return super().gated(params, sample, is_active)
        trunk, head = self._split
        shared = self._known(params, sample).run(trunk)

        def value(row: tuple[jax.Array, jax.Array]) -> jax.Array:
            is_open, k = row
            known = Known({**shared, self._k: k})
            known = gating.head_value(head, known, is_open)
            return known[self.one]

        if self.maps_over_k and not self._branches:
            # What JAX raises for an operation that cannot be mapped.
            with contextlib.suppress(NotImplementedError):
                return jax.vmap(value)((is_active, self._numbers))
        return lax.map(value, (is_active, self._numbers))


def _joined(values: Sequence[jax.Array]) -> jax.Array:
    """Returns a vector of shape (q,), from q scalars or from the one vector that holds them."""
    with jax.numpy_dtype_promotion("standard"):
        return values[0] if jnp.ndim(values[0]) else jnp.stack(values)
