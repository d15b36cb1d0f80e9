"""The methods that step along the gradient of F_m."""

import dataclasses
import functools

import jax
import jax.numpy as jnp

from jax_smoo._algorithm.assembly import assemble
from jax_smoo._algorithm.loop import loop_for
from jax_smoo._algorithm.parts import Direction, Gradient, Setup, Solver, Step
from jax_smoo._algorithm.state import Lane
from jax_smoo._base.types import OptimizerLike, Params, Projection, Proximal, PyTree
from jax_smoo._problem.blocks import Block, Labels


@dataclasses.dataclass(frozen=True)
class WeightedSum(Direction):
    """The gradient of the objectives' sum, weighted by the lane's frequencies."""

    can_take_limits = True

    def gradient(self, setup: Setup, step: Step, block: Block, lane: Lane) -> Gradient:
        objectives = setup.problem.objectives
        factors = setup.factors(step.shared, block)
        weights = lane.weights(factors.dtype) * factors
        gradient = objectives.weighted_gradient(block, step.sample, weights, setup.width)
        return Gradient(gradient, functools.partial(weighted_loss, setup, step, weights))


def weighted_loss(setup: Setup, step: Step, weights: jax.Array, params: Params) -> jax.Array:
    """Returns the sum of the losses on the step's minibatch, under `weights` (q,)."""
    losses = setup.problem.objectives.losses(params, step.sample).astype(weights.dtype)
    return jnp.where(weights > 0, weights * losses, 0).sum()


def weighted_sum(
    optimizer: OptimizerLike,
    *,
    projection: Projection | None = None,
    output: str = "last",
    proximal: Proximal | None = None,
    frozen: PyTree = None,
) -> Solver:
    """Stochastic gradient descent on F_m: an outer iteration is one step on all parameters.

    `frozen` is a tree, prefix or function as for `blocks`, with True on leaves that stay still, or
    an NNX filter. Each lane has a copy of those; `Problem(train=)` holds them once.
    The other arguments are those of `block_smoo`.
    """
    labels = Labels.of(frozen, is_mask=True)
    return assemble("weighted_sum", optimizer, WeightedSum(), labels, projection, output, proximal)


def block_alternate(
    optimizer: OptimizerLike,
    *,
    blocks: PyTree = None,
    block_order: str = "shuffle",
    projection: Projection | None = None,
    output: str = "last",
    proximal: Proximal | None = None,
    jacobi: bool = False,
) -> Solver:
    """Block coordinate descent on F_m: an outer iteration is one step on each block.

    The arguments are those of `block_smoo`.
    """
    return assemble(
        "block_alternate",
        optimizer,
        direction=WeightedSum(),
        labels=Labels.of(blocks),
        projection=projection,
        output=output,
        proximal=proximal,
        block_order=block_order,
        loop=loop_for("blocks", jacobi),
    )
