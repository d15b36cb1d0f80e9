"""Summaries of the coming minibatches, made once for all cores.

Cores that run lanes side by side all draw the same minibatches. Where `HandTuned` objectives need
only a summary of each, as `reduced_rank` needs x'x, making it is most of a step. The cores then
split that work between them before each stretch, and do not each repeat it.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jax_smoo._algorithm.parts import Summaries
from jax_smoo._algorithm.state import Shared
from jax_smoo._base.tracing import Static
from jax_smoo._base.types import Count, PyTree
from jax_smoo._compiling.cache import compiled
from jax_smoo._compiling.placement import Placement
from jax_smoo._problem.batches import Cursors
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.objectives import HandTuned

# A stretch is cut short so that its summaries stay in the cache.
MAX_BYTES, MAX_SUMMARIES = 4 * 2**20, 1024


class BatchSummaries:
    def __init__(
        self, problem: CheckedProblem, placement: Placement, draws_per_iteration: int
    ) -> None:
        self.problem, self.placement, self.draws = problem, placement, draws_per_iteration
        self.lanes, self.room = Static(placement.width * placement.pieces), 0
        if placement.pieces > 1 and problem.stream is None:
            summary = _first_summary.eval_shape(problem, self.lanes)
            if size := sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(summary)):
                self.room = min(MAX_BYTES // size, MAX_SUMMARIES) // placement.pieces
        # The longest stretch that can be made ahead; 0 if none can, or there is no need.
        self.iterations = self.room * placement.pieces // draws_per_iteration

    def fill(self, shared: Shared, iterations: int) -> Summaries | None:
        if not self.iterations:
            return None
        cores = self.placement.pieces
        each = -(-iterations * self.draws // cores)
        common = (self.problem, shared, np.int32(each), Static(self.room), self.lanes)
        buffers = self.placement.call(_fill, common, [np.int32(i * each) for i in range(cores)])[1]

        def joined(*parts: jax.Array) -> np.ndarray:
            rows = np.zeros((cores * self.room, *parts[0].shape[1:]), parts[0].dtype)
            np.concatenate([np.asarray(part)[:each] for part in parts], out=rows[: cores * each])
            return rows

        return Summaries(jax.device_put(jax.tree.map(joined, *buffers)), self.lanes)


def _summary(
    problem: CheckedProblem, seed: jax.Array, cursors: Cursors, lanes: int
) -> tuple[PyTree, Cursors]:
    assert isinstance(problem.objectives, HandTuned)
    sample, _, cursors = problem.draw(seed, None, cursors)
    return problem.objectives.summary(sample.batch, lanes), cursors


@compiled
def _first_summary(problem: CheckedProblem, lanes: Static[int]) -> PyTree:
    return _summary(problem, jnp.uint32(0), problem.first_cursors(), lanes.value)[0]


def _fill(
    common: tuple[CheckedProblem, Shared, Count, Static[int], Static[int]], skip: jax.Array
) -> tuple[None, PyTree]:
    problem, shared, count, room, lanes = common

    def add(i: jax.Array, carry: tuple[PyTree, Cursors]) -> tuple[PyTree, Cursors]:
        buffer, cursors = carry
        summary, cursors = _summary(problem, shared.seed, cursors, lanes.value)
        put = lax.dynamic_update_index_in_dim
        return jax.tree.map(lambda rows, row: put(rows, row, i, 0), buffer, summary), cursors

    cursors = lax.fori_loop(
        0, skip, lambda _, c: problem.draw(shared.seed, None, c)[2], shared.cursors
    )
    shapes = _first_summary.eval_shape(problem, lanes)
    empty = jax.tree.map(lambda x: jnp.zeros((room.value, *x.shape), x.dtype), shapes)
    return None, lax.fori_loop(0, count, add, (empty, cursors))[0]
