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
    """Made for one type of parameters and sample."""

    def __init__(self, count: int, params: Params, sample: PyTree) -> None:
        self.graph, self._count = Graph(), count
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
        """Traces a function, and gives the way to put it in the graph for a k."""
        trace, structure = trace_user(member, *args), jax.tree.structure(args)
        graph, inputs = self.graph, self._inputs
        if can_be_rewritten(trace):
            return lambda *k: graph.add(trace.jaxpr, [*inputs, *k])[0]

        def run(*leaves: jax.Array) -> list[jax.Array]:
            return [jnp.asarray(call_user(member, *jax.tree.unflatten(structure, leaves)))]

        return lambda *k: graph.insert(
            Operation(None, run, object(), (*inputs, *k), traced=trace.jaxpr), trace.jaxpr.out_avals
        )[0]

    def _known(self, params: Params, sample: PyTree) -> Known:
        return Known(zip(self._inputs, jax.tree.leaves((params, sample)), strict=True))

    @functools.cached_property
    def _all(self) -> list[Value]:
        return small_first(self.graph, self.outputs)

    @functools.cached_property
    def _one(self) -> Value:
        assert self.one is not None
        return small_first(self.graph, [self.one])[0]

    def _for_gradients(self, outputs: Sequence[Value]) -> Sequence[Value]:
        return as_products(self.graph, outputs) if default_platform() == "cpu" else outputs

    def chosen(self, params: Params, sample: PyTree, k: jax.Array) -> jax.Array:
        """Objective k."""
        known, (one,) = self._known(params, sample), self._for_gradients([self._one])
        known[self._k] = jnp.asarray(k, np.int32)
        return jnp.asarray(known.run(self.graph.needed_for(one))[one])

    def values(self, params: Params, sample: PyTree) -> jax.Array:
        if self._is_written_out:
            known = self._known(params, sample).run(self.graph.needed_for(*self._all))
            return _joined([known[value] for value in self._all])
        (trunk, head), one = self._split, self.one
        assert one is not None
        shared = self._known(params, sample).run(trunk)
        return lax.map(lambda k: Known({**shared, self._k: k}).run(head)[one], self._numbers)

    @property
    def _is_written_out(self) -> bool:
        """If not, the values come from a loop over k, which is quicker to compile."""
        raise NotImplementedError

    @property
    def _numbers(self) -> jax.Array:
        return jnp.arange(self._count, dtype=np.int32)

    def gated(self, params: Params, sample: PyTree, is_active: jax.Array) -> jax.Array:
        """The values, with their gradients where `is_active` is set, and none elsewhere."""
        outputs = self._for_gradients(self._all)
        known = gating.listed_values(self.graph, outputs, self._known(params, sample), is_active)
        return _joined([known[value] for value in outputs])

    @functools.cached_property
    def cost(self) -> Cost:
        first = self.outputs if self.one is None else [self._one]
        return max(map(self.graph.cost, first), key=lambda cost: cost.flops)

    @functools.cached_property
    def _split(self) -> tuple[list[Operation], list[Operation]]:
        assert self.one is not None
        return self._trunk_and_head(self.one)

    def _trunk_and_head(self, one: Value) -> tuple[list[Operation], list[Operation]]:
        """The trunk is the same for every k."""
        own: set[Value] = {self._k}
        trunk, head = list[Operation](), list[Operation]()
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
        own = {x for each in self._split[1] for x in each.results if not x.varies}
        products = (each for each in self._split[1] if each.name == "dot_general")
        return any(x in own and x.aval.ndim > 1 for each in products for x in each.operands)

    @property
    def maps_over_k(self) -> bool:
        """Whether `vmap` over k gives each objective the random bits that it draws alone."""
        return self.one is None or can_be_mapped(self._split[1])


class ListedFamily(Family):
    def __init__(self, members: Sequence[Member], params: Params, sample: PyTree) -> None:
        super().__init__(len(members), params, sample)
        self._outputs = [self._adder(member, params, sample)() for member in members]

    @property
    def outputs(self) -> Sequence[Value]:
        return self._outputs

    @functools.cached_property
    def one(self) -> Value | None:
        one = merged(self.graph, self.outputs, self._k)
        return one if one is not None and can_be_mapped(self._trunk_and_head(one)[1]) else None

    @property
    def _is_written_out(self) -> bool:
        return self.one is None or (self._count <= MAX_WRITTEN_OUT and not self.copies_data)


class IndexedFamily(Family):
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
        return any(operation.name in CONTROL_FLOW for operation in self._split[1])

    def gated(self, params: Params, sample: PyTree, is_active: jax.Array) -> jax.Array:
        if self._is_written_out:
            return super().gated(params, sample, is_active)
        trunk, head = self._split
        shared = self._known(params, sample).run(trunk)

        def value(row: tuple[jax.Array, jax.Array]) -> jax.Array:
            return gating.head_value(head, Known({**shared, self._k: row[1]}), row[0])[self.one]

        if self.maps_over_k and not self._branches:
            # What JAX raises for an operation that cannot be mapped.
            with contextlib.suppress(NotImplementedError):
                return jax.vmap(value)((is_active, self._numbers))
        return lax.map(value, (is_active, self._numbers))


def _joined(values: Sequence[jax.Array]) -> jax.Array:
    """Of scalars, or of the one vector that holds them all."""
    with jax.numpy_dtype_promotion("standard"):
        return values[0] if jnp.ndim(values[0]) else jnp.stack(values)
