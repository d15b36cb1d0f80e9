"""A list of objectives as one indexed objective, where they differ only in what they read.

That is so for one loss on each column of the targets, or one network with a head for each task.
"""

from collections.abc import Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jax_smoo._problem.graphs.graph import Graph, Operation, Value

# What stands in one place, in each of the objectives.
_Place: TypeAlias = tuple[Value, ...]
# Merging is given up at this many times the operations of one objective.
MAX_GROWTH = 2


def merged(graph: Graph, outputs: Sequence[Value], k: Value) -> Value | None:
    """`outputs[k]`, at the cost of one of them; or None.

    Only inputs are chosen among, never results, so no NaN of another objective can leak.
    """
    done: dict[_Place, Value] = {}
    waiting, limit = [tuple(outputs)], MAX_GROWTH * len(graph.needed_for(outputs[0])) + 8
    while waiting and limit >= 0:
        place = waiting[-1]
        sources = [value.source for value in place if value.source is not None]
        if place in done or len(set(place)) == 1:
            done.setdefault(place, place[0])
        elif len({value.aval for value in place}) > 1:
            return None
        elif not sources:
            done[place] = graph.call(_choice, k, *place)
        elif not _are_alike(place, sources):
            return None
        else:
            below = list(zip(*(source.operands for source in sources), strict=True))
            if missing := [each for each in below if each not in done]:
                waiting += missing
                continue
            limit -= 1
            done[place] = _operation(graph, place, sources, [done[each] for each in below], k)
        waiting.pop()
    return done.get(tuple(outputs))


def _are_alike(place: _Place, sources: list[Operation]) -> bool:
    if len(sources) < len(place):
        return False
    if len({source.results.index(x) for source, x in zip(sources, place, strict=True)}) > 1:
        return False
    return len({source.kind for source in sources}) == 1 or all(map(_starts, sources))


def _starts(source: Operation) -> tuple[int, ...]:
    """Where a slice without gaps begins; empty for any other operation."""
    if source.equation is None or source.name != "slice":
        return ()
    settings = source.equation.params
    return settings["start_indices"] if set(settings["strides"] or [1]) == {1} else ()


def _operation(
    graph: Graph, place: _Place, sources: list[Operation], operands: list[Value], k: Value
) -> Value:
    if len({source.kind for source in sources}) == 1:
        return graph.again(sources[0], operands)[sources[0].results.index(place[0])]

    def sliced(array: jax.Array, k: jax.Array) -> jax.Array:
        starts = [_entry(axis, k) for axis in np.array([*map(_starts, sources)], np.int32).T]
        return lax.dynamic_slice(array, starts, place[0].aval.shape, allow_negative_indices=False)

    return graph.call(sliced, operands[0], k, like=sources[0].equation)


def _entry(numbers: np.ndarray, k: jax.Array) -> jax.Array | np.int32:
    if (numbers == numbers[0]).all():
        return numbers[0]
    return k if (numbers == np.arange(len(numbers))).all() else jnp.asarray(numbers)[k]


def _choice(k: jax.Array, *options: jax.Array) -> jax.Array:
    return lax.select_n(k, *options)
