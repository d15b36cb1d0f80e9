"""The ε-constraint method: a weighted sum whose weights are the multipliers of limits."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jax_smoo._algorithm.parts import Direction, Gradient, Setup, Solver, Step
from jax_smoo._algorithm.state import Lane
from jax_smoo._algorithm.weighted_sum import WeightedSum, weighted_loss
from jax_smoo._algorithm.weightings import for_weights
from jax_smoo._base.trees import working_dtype
from jax_smoo._base.types import Array, OptState, Params
from jax_smoo._optax.limits.controller import UNKNOWN, Controller, adjusted, tolerance
from jax_smoo._problem.blocks import Block


@dataclasses.dataclass(frozen=True)
class ToLimits(Direction):
    """The gradient of the Lagrangian, with the controller of `constrain` as the lane's state."""

    # Whether the run may stop long before its last iteration.
    has_open_end: bool = False

    has_limits = True
    follows_weights = False

    def settings(self) -> Mapping[str, object]:
        return {"direction": "to limits"}

    def for_one_model(self, solver: Solver) -> Solver:
        return _with_direction(solver, WeightedSum())

    def init(self, setup: Setup, params: Params, states: tuple[OptState, ...]) -> Controller:
        trainable = setup.whole(params).take(params)
        dtype = working_dtype(jax.tree.leaves(trainable))
        return Controller.first(setup.problem.objectives.count, dtype)

    def gradient(self, setup: Setup, step: Step, block: Block, lane: Lane) -> Gradient:
        controller = lane.direction
        factors = setup.factors(step.shared, block).astype(controller.dtype)
        limits = _scaled_limits(lane, factors)
        weights = factors * controller.weights(limits) / controller.total

        objectives = setup.problem.objectives
        gradient, losses = objectives.weighted_gradient_and_losses(
            block, step.sample, weights, setup.width
        )
        scaled_losses = factors * losses.astype(controller.dtype)
        iterations = step.shared.horizon.astype(controller.dtype)
        steps = UNKNOWN if self.has_open_end else iterations * setup.partition.size
        controller = adjusted(controller, scaled_losses, limits, steps)
        loss_at = functools.partial(weighted_loss, setup, step, weights)
        return Gradient(gradient, loss_at, controller)


def _scaled_limits(lane: Lane, factors: jax.Array) -> jax.Array:
    assert lane.limits is not None
    return factors * lane.limits.astype(factors.dtype)


def _with_direction(solver: Solver, direction: Direction) -> Solver:
    method = dataclasses.replace(solver.method, direction=direction)
    return dataclasses.replace(solver, method=method)


def for_limits(solver: Solver) -> Solver:
    """Returns the solver that takes the same kind of steps, to limits."""
    method = solver.method
    if method.direction.can_take_limits and method.follows_weights:
        return _with_direction(for_weights(solver), ToLimits())

    reason = "chooses its weights by a rule of its own"
    if method.direction.alternates:
        reason = "sees one objective in a step, and the multipliers need the values of all"
    raise TypeError(
        f"limits cannot be used with {method.name}, which {reason}. Use smoo.weighted_sum, or "
        f"smoo.block_alternate to step on one block at a time."
    )


def with_open_end(solver: Solver) -> Solver:
    """Returns the solver for a run whose number of iterations is only a cap."""
    if not solver.method.direction.has_limits:
        return solver
    return _with_direction(solver, ToLimits(has_open_end=True))


class Standing(NamedTuple):
    """How a lane ended against its limits. The shapes are (q,), or (lanes, q) for many."""

    losses: Array
    # As `Lane.limits`.
    limits: Array
    # How far over its limit a loss may be before that is clear.
    tolerance: Array
    # On the objectives as `scale=` leaves them.
    weights: Array

    @property
    def is_over(self) -> Array:
        return self.losses - self.limits > self.tolerance


def standing_of(lane: Lane, losses: jax.Array, factors: jax.Array | None) -> Standing:
    """Returns the standing of a lane with limits, whose output has these losses (q,)."""
    controller = lane.direction
    dtype = controller.dtype
    factors = jnp.ones(len(losses), dtype) if factors is None else factors.astype(dtype)
    limits = _scaled_limits(lane, factors)
    rounding = 4 * float(jnp.finfo(losses.dtype).eps) * jnp.abs(losses).astype(dtype)
    return Standing(
        losses=losses.astype(dtype),
        limits=_scaled_limits(lane, jnp.ones_like(factors)),
        tolerance=tolerance(controller, limits) / factors + rounding,
        weights=controller.weights(limits),
    )
