"""The samples of a segment of steps, drawn in one go. They are those that `draw` gives in turn."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jax_smoo._base.counting import ceil_div
from jax_smoo._base.trees import take
from jax_smoo._base.types import Array, Count, PyTree
from jax_smoo._compiling.liveness import bytes_of
from jax_smoo._compiling.memory import Resources
from jax_smoo._compiling.pacing import Pace, for_each_step
from jax_smoo._problem import batches
from jax_smoo._problem.batches import Cursors, Rows
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.objectives import Sample

# The most that the minibatches of a segment may hold.
SEGMENT_BYTES = 2**26
# They also hold at most one part in so many of the memory budget.
SHARE_OF_BUDGET = 8
ROW_NUMBER_BYTES = 4


class Source(NamedTuple):
    """Where the next sample comes from."""

    key: jax.Array | None
    cursors: Cursors


class Draw(NamedTuple):
    """One step's share of the draws. Both tuples have an entry for each data set."""

    rows: Rows
    # The rows themselves, if they were gathered ahead.
    gathered: tuple[PyTree, ...] | None
    key: jax.Array | None


@dataclasses.dataclass(frozen=True)
class Drawer:
    """Draws the samples of a run, a segment at a time."""

    problem: CheckedProblem
    # The steps in a segment.
    length: int
    # Whether a segment's minibatches fit in memory. If not, each step gathers its own.
    gathers_ahead: bool
    # Whether many lanes read each minibatch at once.
    for_lanes: bool

    @classmethod
    def of(
        cls, problem: CheckedProblem, pace: Pace, lanes: int, steps: Count, for_lanes: bool
    ) -> "Drawer":
        """Returns the drawer for a run of so many `steps` and `lanes`."""
        room = problem.segment_bytes or SEGMENT_BYTES
        number_bytes, content_bytes = _bytes_of_a_draw(problem)
        wanted = pace.segment_length(problem.profile().cost, lanes)
        affordable = room // max(1, number_bytes)
        length = max(1, min(wanted, affordable))
        if isinstance(steps, int) and steps:
            # Equal segments need the fewest idle steps.
            segments = ceil_div(steps, length)
            length = ceil_div(steps, segments)

        fits = length * (number_bytes + content_bytes) <= room
        gathers_ahead = fits and length > 1 and not problem.is_in_order
        return cls(problem, length, gathers_ahead, for_lanes)

    def ahead(self, seed: jax.Array, source: Source, live: Count) -> tuple[Draw, Source]:
        """Returns the draws of a segment, and the source after its first `live` steps.

        The draws have a leading axis of `length`. The idle steps after the live ones get the last
        one's rows again.
        """
        problem = self.problem
        numbers: Array = np.arange(self.length, dtype=np.int32)
        if self.length > 1:
            numbers = jnp.minimum(numbers, live - 1)

        def rows_of_step(number: Count) -> Rows:
            return problem.rows_at(seed, problem.advanced(source.cursors, number))

        rows = for_each_step(rows_of_step, numbers)
        gathered = None
        if self.gathers_ahead:
            parts = zip(batches.parts_of(problem.data), rows, strict=True)
            gathered = tuple(
                None if chosen is None else batches.gather(part, chosen) for part, chosen in parts
            )
        keys, next_key = self._keys(source.key, live)
        cursors = problem.advanced(source.cursors, live)
        return Draw(rows, gathered, keys), Source(next_key, cursors)

    def sample(self, draw: Draw) -> Sample:
        """Returns one step's sample. It runs within the step, where a sampler is called too."""
        if draw.gathered is None:
            parts = self.problem.parts_at(draw.rows, self.for_lanes)
        else:
            pairs = zip(batches.parts_of(self.problem.data), draw.gathered, strict=True)
            parts = tuple(whole if ahead is None else ahead for whole, ahead in pairs)
        return self.problem.sample_of(parts, draw.key)

    def _keys(
        self, key: jax.Array | None, live: Count
    ) -> tuple[jax.Array | None, jax.Array | None]:
        """Returns a key for each step, of shape (length,), and the key after `live` steps."""
        if key is None:
            return None, None

        def split(key: jax.Array, _: None) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
            key, use = jax.random.split(key)
            return key, (use, key)

        _, (uses, later) = lax.scan(split, key, length=self.length)
        return uses, take(later, live - 1)


def within_budget(problem: CheckedProblem, resources: Resources) -> CheckedProblem:
    """Returns the problem with less drawn ahead, if that would take too much of the budget."""
    room = max(1, resources.budget // SHARE_OF_BUDGET)
    is_tight = bytes_ahead(problem, resources) > room
    return dataclasses.replace(problem, segment_bytes=room) if is_tight else problem


def bytes_ahead(problem: CheckedProblem, resources: Resources) -> int:
    """Returns the most that a segment holds, beside the minibatch of the step at hand."""
    length = resources.speed.longest_segment
    wanted = 0 if length == 1 else length * sum(_bytes_of_a_draw(problem))
    return min(wanted, problem.segment_bytes or SEGMENT_BYTES)


def _bytes_of_a_draw(problem: CheckedProblem) -> tuple[int, int]:
    """Returns the bytes of one step's row numbers, and the bytes of those rows."""
    number_bytes = content_bytes = 0
    parts = batches.parts_of(problem.data)
    for part, rows, size in zip(parts, problem.rows, problem.sizes, strict=True):
        if size < rows:
            part_bytes = sum(bytes_of(jax.typeof(leaf)) for leaf in jax.tree.leaves(part))
            number_bytes += ROW_NUMBER_BYTES * size
            content_bytes += part_bytes * size // rows
    return number_bytes, content_bytes
