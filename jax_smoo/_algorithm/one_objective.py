"""The paper's direction: the gradient of the one objective whose turn it is."""

import dataclasses
from collections.abc import Mapping

import jax

from jax_smoo._algorithm.parts import Descent, Direction, Setup, Step
from jax_smoo._algorithm.state import Lane
from jax_smoo._base.tracing import Length
from jax_smoo._base.trees import times
from jax_smoo._base.types import Array, Params
from jax_smoo._problem import orders
from jax_smoo._problem.blocks import Block


@dataclasses.dataclass(frozen=True)
class OneObjective(Direction):
    order: orders.ObjectiveOrder
    alternates = True

    def settings(self) -> Mapping[str, object]:
        return {"objective_order": self.order}

    def cycle_length(self, total: Length) -> Length:
        return total

    def lane_axis(self, setup: Setup, params: Params) -> int:
        return setup.problem.objectives.lane_axis(params, setup.width)

    def check_frequencies(self, frequencies: Array) -> None:
        orders.check_order_fits(self.order, frequencies)

    def objective(self, setup: Setup, step: Step, lane: Lane) -> jax.Array:
        shared = step.shared
        return orders.objective_at(self.order, lane.counts, shared.period, shared.seed, step.at)

    def descent(self, setup: Setup, step: Step, block: Block, lane: Lane) -> Descent:
        shared, sample, objectives = step.shared, step.sample, setup.problem.objectives
        k = self.objective(setup, step, lane) if step.objective is None else step.objective
        factor = setup.factors(shared, block)[k]
        if (gains := setup.solver.method.weighting.gains(lane)) is not None:
            factor = factor * gains[k].astype(factor.dtype)

        def value_at(params: Params) -> jax.Array:
            return factor * objectives.chosen_value(params, sample, k).astype(factor.dtype)

        gradient = objectives.gradient(block, sample, k, setup.width)
        is_plain = shared.factors is None and gains is None
        return Descent(gradient if is_plain else times(factor, gradient), value_at)
