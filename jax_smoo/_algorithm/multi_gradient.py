"""The method that steps along a rule's combination of all the gradients."""

import dataclasses
from collections.abc import Mapping

import jax
import jax.numpy as jnp

from jax_smoo._algorithm.assembly import assemble
from jax_smoo._algorithm.parts import Direction, Gradient, Setup, Solver, Step
from jax_smoo._algorithm.state import Lane
from jax_smoo._base.shuffling import KeyUse, derive
from jax_smoo._base.tracing import is_traced
from jax_smoo._base.trees import working_dtype
from jax_smoo._base.types import OptimizerLike, OptState, Params, Projection, PyTree
from jax_smoo._optax.rules.arguments import checked_rule
from jax_smoo._optax.rules.min_norm import MGDA
from jax_smoo._optax.rules.rule import Memory, Request, Rule
from jax_smoo._problem.blocks import Block, Labels


def multi_gradient(
    optimizer: OptimizerLike,
    rule: str = "mgda",
    *,
    c: float | None = None,
    decay: float | None = None,
    projection: Projection | None = None,
    output: str = "last",
    frozen: PyTree = None,
) -> Solver:
    """An outer iteration is one step along a combination of all the objectives' gradients.

    With "mgda" this is the stochastic multi-gradient method of Liu and Vicente, which has no
    weights: the start and the noise decide where on the front a lane ends. The other rules take a
    lane's frequencies as their weights, scaled so that equal ones give the rule's default. Under
    every rule an objective with frequency 0 takes no part.

    `rule`, `c` and `decay` are those of `combine`, and the other arguments those of `weighted_sum`.
    """
    if is_traced((c, decay)):
        raise TypeError(
            "c and decay are compiled into a solver, so they cannot be traced; pass Python "
            "numbers, or use smoo.combine."
        )
    direction = ByRule(checked_rule(rule, c, decay))
    labels = Labels.of(frozen, is_mask=True)
    return assemble("multi_gradient", optimizer, direction, labels, projection, output)


@dataclasses.dataclass(frozen=True)
class ByRule(Direction):
    """A rule's combination of the gradients of all objectives that have a frequency."""

    rule: Rule
    follows_weights = False

    def settings(self) -> Mapping[str, object]:
        # A checkpoint that names no rule is one of MGDA.
        return {} if self.rule == MGDA() else {"rule": self.rule.name, **vars(self.rule)}

    def init(self, setup: Setup, params: Params, states: tuple[OptState, ...]) -> Memory | None:
        if not self.rule.has_memory:
            return None
        trainable = setup.whole(params).take(params)
        dtype = working_dtype(jax.tree.leaves(trainable))
        return Memory(jnp.zeros(setup.problem.objectives.count, dtype), jnp.int32(0))

    def gradient(self, setup: Setup, step: Step, block: Block, lane: Lane) -> Gradient:
        used = lane.frequencies > 0

        def used_rows(rows: jax.Array) -> jax.Array:
            other_axes = [1] * (rows.ndim - 1)
            return jnp.where(used.reshape(-1, *other_axes), rows, 0)

        jacobian = setup.problem.objectives.jacobian(block, step.sample)
        jacobian = jax.tree.map(used_rows, jacobian)
        dtype = working_dtype(jax.tree.leaves(jacobian))
        request = Request(
            weights=self.rule.usual_weights(lane.weights(dtype)),
            used=used,
            seed=derive(step.shared.seed, KeyUse.OBJECTIVES, step.at.iteration),
            memory=lane.direction,
            factors=step.shared.factors,
        )
        gradient, memory, _ = self.rule.apply(jacobian, request)
        return Gradient(gradient, state=memory)
