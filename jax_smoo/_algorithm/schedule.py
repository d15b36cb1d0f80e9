"""Algorithm 1's three loops, as a list of steps that is made ahead of taking them.

    for t = 0, ..., T - 1:      outer iterations
      for i = 1, ..., s:        the block sigma(i), whose turn it is
        for j = 1, ..., p:      a step of that block on objective pi(j) and a fresh minibatch

None of t, i, j, sigma and pi depends on the parameters. So they are worked out for a whole segment
of steps at once, and a step is left with nothing but its arithmetic. A segment may begin and end
anywhere in these loops, which is why neither T nor p need be known while compiling.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jax_smoo._algorithm.parts import Setup
from jax_smoo._algorithm.state import Lane, Shared
from jax_smoo._base.trees import take
from jax_smoo._base.types import Count
from jax_smoo._compiling.pacing import for_each_step
from jax_smoo._problem.orders import Position, block_at


class Bookmark(NamedTuple):
    """The next step: its outer iteration, and its number among the steps of that."""

    iteration: jax.Array
    step: jax.Array


class Turn(NamedTuple):
    """What is due in one step."""

    at: Position
    block: jax.Array
    opens_iteration: jax.Array
    # Whether another block moves next, and whether every block has then had its turn.
    closes_block: jax.Array
    closes_pass: jax.Array
    # For a direction that alternates: the step's place in the order of the objectives, and each
    # lane's objective, unless the lanes' counts can change on the way.
    place: jax.Array | None
    objectives: jax.Array | None


@dataclasses.dataclass(frozen=True)
class Schedule:
    """Says what is due in any step of a run."""

    setup: Setup
    # As the run's first step finds them.
    shared: Shared
    # Whether the loop over j stands outside that over i, so that each objective of the cycle
    # takes one step on every block.
    is_inverted: bool

    @property
    def steps_per_iteration(self) -> Count:
        return self.setup.partition.size * self._period

    @property
    def _period(self) -> Count:
        # Traced frequencies may sum to zero, and their run has to end all the same.
        period = self.shared.period
        return period if isinstance(period, int) else jnp.maximum(period, 1)

    @property
    def has_one_step(self) -> bool:
        """Whether each step is known to be an outer iteration."""
        steps = self.steps_per_iteration
        return isinstance(steps, int) and steps == 1

    def steps_until(self, stop: jax.Array, first: Bookmark, most: int) -> Count:
        """Returns how many of the next `most` steps come before the outer iteration `stop`."""
        if most == 1:
            return 1
        # The steps of a whole run could overflow.
        iterations = jnp.minimum(stop - first.iteration, most + 1)
        return jnp.minimum(iterations * self.steps_per_iteration - first.step, most)

    def advanced(self, first: Bookmark, steps: Count) -> Bookmark:
        """Returns the bookmark that lies so many steps after `first`."""
        later, step = _divided(first.step + steps, self.steps_per_iteration)
        return Bookmark(first.iteration + later, step)

    def turns(self, first: Bookmark, length: int, lanes: Lane) -> Turn:
        """Returns the turns of `length` steps from `first` on, along a leading axis."""
        steps = np.arange(length, dtype=np.int32)
        return for_each_step(lambda n: self._turn(self.advanced(first, n), lanes), steps)

    def _turn(self, step: Bookmark, lanes: Lane) -> Turn:
        method = self.setup.solver.method
        blocks = self.setup.partition.size
        period = self._period
        if self.is_inverted:
            j, i = _divided(step.step, blocks)
        else:
            i, j = _divided(step.step, period)

        at = Position(step.iteration, i, j)
        block = block_at(method.block_order, blocks, self.shared.seed, at)
        closes_block = self.is_inverted | (j == period - 1)
        closes_pass = closes_block & (i == blocks - 1)

        place = None
        objectives = None
        if method.direction.alternates:
            # Inverted, one order of the objectives serves all blocks.
            in_order = at._replace(turn=jnp.int32(0)) if self.is_inverted else at
            place = method.direction.place(self.shared, in_order)
            counts = method.weighting.fixed_counts(lanes)
            if counts is not None:
                objectives = self.objectives(counts, place)

        return Turn(
            at=at,
            block=block,
            opens_iteration=step.step == 0,
            closes_block=closes_block,
            closes_pass=closes_pass,
            place=place,
            objectives=objectives,
        )

    def objectives(self, counts: jax.Array, place: jax.Array) -> jax.Array:
        """Returns the objective that is due at `place`, for `counts` of shape (q,) or (lanes, q).

        That is one number for one lane, or for lanes that are in unison; or else one for each lane.
        """
        solver = self.setup.solver

        def of_lane(counts: jax.Array) -> jax.Array:
            return solver.method.direction.objective(self.shared, counts, place)

        if counts.ndim == 1:
            return of_lane(counts)
        if solver.frequencies is None:
            return jax.vmap(of_lane)(counts)
        return of_lane(take(counts, 0))


def _divided(number: jax.Array, by: Count) -> tuple[jax.Array, jax.Array]:
    """`divmod` for numbers that are not negative, in fewer operations."""
    divisor = jnp.asarray(by, np.int32)
    return lax.div(number, divisor), lax.rem(number, divisor)
