"""What the loop carries, split into what differs by lane and what all lanes share."""

import dataclasses
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from jax_smoo._algorithm.precision import Remainder
from jax_smoo._algorithm.reaction import Reaction
from jax_smoo._base.shuffling import seed_of
from jax_smoo._base.tracing import Length, Static, plain, static_field
from jax_smoo._base.trees import cast_like
from jax_smoo._base.types import Count, OptState, Params, PyTree
from jax_smoo._problem.batches import Cursor
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.models.base import Base
from jax_smoo._problem.models.model import Model


class Lane(NamedTuple):
    """The state of one run, or of many along a leading axis."""

    params: Params
    optimizer_states: tuple[OptState, ...]
    frequencies: jax.Array
    # This iteration's steps per objective: the frequencies, unless the weighting sets others.
    counts: jax.Array
    # The states of the method's parts.
    weighting: PyTree
    direction: PyTree
    kept: Params | None
    # Both hold no array unless the parameters or the projection call for it.
    remainder: Remainder
    reaction: Reaction | None
    # The frequencies over their sum. The loop sets it for its steps, so that they need not divide.
    shares: jax.Array | None = None
    # In a run to limits, the largest value of each loss, and NaN for those to minimise. The
    # frequencies are then all equal, and `direction` is the `Controller` that sets the weights.
    limits: jax.Array | None = None

    def output(self) -> Params:
        return self.params if self.kept is None else cast_like(self.kept, self.params)

    def returned(self) -> "Returned":
        return Returned(self.output(), None if self.limits is None else self.direction)

    def returning(self, returned: "Returned") -> "Lane":
        """Returns the lane as it ends, if it returns what it had at an earlier iteration."""
        direction = self.direction if self.limits is None else returned.direction
        return self._replace(params=returned.params, kept=None, direction=direction)

    def weights(self, dtype: jax.typing.DTypeLike) -> jax.Array:
        """Returns the frequencies over their sum, with shape (q,) or (lanes, q)."""
        if self.shares is not None:
            return self.shares.astype(dtype)
        frequencies = self.frequencies.astype(dtype)
        return frequencies / frequencies.sum(axis=-1, keepdims=True)


class Returned(NamedTuple):
    """What a lane's result is made of, if its run stops here."""

    params: Params
    # The state of its `Direction`, if the result depends on that: the `Controller` of a lane with
    # limits, or a control point's coefficient.
    direction: PyTree


class Shared(NamedTuple):
    """Lanes share the minibatches and the block order: that makes their products one matmul."""

    seed: jax.Array
    key: jax.Array | None
    cursors: tuple[Cursor, ...]
    iteration: jax.Array
    horizon: jax.Array
    # Reverse-mode differentiation needs loop lengths while compiling. Without it the length of
    # a cycle is an array, so that frequencies with a new sum compile nothing.
    cycle_length: Length
    # What each objective's gradient is multiplied by.
    factors: jax.Array | None = None
    # What `Weighting.prepare` found.
    weighting: PyTree = None

    @classmethod
    def first(
        cls, problem: CheckedProblem, key: jax.Array, period: Length, iterations: Count
    ) -> "Shared":
        return cls(
            seed=seed_of(key),
            key=problem.noise_key(key),
            cursors=problem.first_cursors(),
            iteration=jnp.int32(0),
            horizon=jnp.int32(iterations),
            cycle_length=period if isinstance(period, Static) else jnp.int32(period),
        )

    @property
    def done(self) -> jax.Array:
        """The share of the run that lies behind."""
        share = self.iteration / jnp.maximum(self.horizon, 1)
        return jnp.minimum(share, 1).astype(jnp.float32)

    @property
    def period(self) -> Count:
        return plain(self.cycle_length)


Carry: TypeAlias = tuple[Lane, Shared]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class State:
    """A run between two outer iterations, as `smoo.init` and `smoo.step` return it. A pytree."""

    _lane: Lane
    _shared: Shared
    _has_weights: bool = static_field(False)
    _model: Model = static_field(Model())
    _base: Base | None = None

    @property
    def params(self) -> Params:
        """The current iterate."""
        return self._model.whole(self._lane.params, base=self._base)

    @property
    def output(self) -> Params:
        """What the solver's `output` rule gives if the run stops here."""
        return self._model.whole(self._lane.output(), base=self._base)

    @property
    def iteration(self) -> jax.Array:
        """The number of outer iterations done."""
        return self._shared.iteration
