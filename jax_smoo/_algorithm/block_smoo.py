"""Block-SMOO (Tran and Vicente), which alternates over objectives with fixed frequencies."""

import dataclasses
from collections.abc import Mapping, Sequence

import jax

from jax_smoo._algorithm.assembly import assemble
from jax_smoo._algorithm.loop import loop_for
from jax_smoo._algorithm.parts import Direction, Gradient, Setup, Solver, Step
from jax_smoo._algorithm.state import Lane, Shared
from jax_smoo._base.tracing import Length
from jax_smoo._base.trees import weighted
from jax_smoo._base.types import Array, OptimizerLike, Params, Projection, Proximal, PyTree
from jax_smoo._problem import orders
from jax_smoo._problem.blocks import Block, Labels


@dataclasses.dataclass(frozen=True)
class OneObjective(Direction):
    """The gradient of the one objective whose turn it is."""

    order: orders.ObjectiveOrder
    alternates = True

    def settings(self) -> Mapping[str, object]:
        return {"objective_order": self.order}

    def cycle_length(self, total: Length) -> Length:
        return total

    def check_frequencies(self, frequencies: Array) -> None:
        orders.check_order_fits(self.order, frequencies)

    def place(self, shared: Shared, at: orders.Position) -> jax.Array:
        return orders.place_at(self.order, shared.period, shared.seed, at)

    def objective(self, shared: Shared, counts: jax.Array, place: jax.Array) -> jax.Array:
        return orders.objective_in(self.order, counts, shared.period, place)

    def gradient(self, setup: Setup, step: Step, block: Block, lane: Lane) -> Gradient:
        shared = step.shared
        sample = step.sample
        objectives = setup.problem.objectives
        k = step.objective
        assert k is not None

        factor = setup.factors(shared, block)[k]
        gains = setup.solver.method.weighting.gains(lane)
        if gains is not None:
            factor = factor * gains[k].astype(factor.dtype)

        def loss_at(params: Params) -> jax.Array:
            return factor * objectives.chosen_loss(params, sample, k).astype(factor.dtype)

        gradient = objectives.gradient(block, sample, k, setup.width)
        if shared.factors is None and gains is None:
            return Gradient(gradient, loss_at)
        return Gradient(weighted(factor, gradient), loss_at)


def block_smoo(
    optimizer: OptimizerLike,
    *,
    blocks: PyTree = None,
    objective_order: str | Sequence[int] = "shuffle",
    block_order: str = "shuffle",
    projection: Projection | None = None,
    output: str = "last",
    proximal: Proximal | None = None,
    outer_loop: str = "blocks",
    jacobi: bool = False,
) -> Solver:
    """Block-SMOO: each step moves one block along the gradient of one objective.

    In an outer iteration every block gets a cycle of p = sum(m) steps, m_k of them on objective
    k. This minimises F_m = sum_k (m_k / p) f_k. See Tran and Vicente, *Stochastic block
    coordinate and function alternation for multi-objective optimization and learning*.

    Args:
      optimizer: a step size, a function of the outer iteration `t` (from 0) that gives one, or an
        Optax optimiser, which keeps one state per block.
      blocks: labels as `optax.partition` takes them: a tree like the parameters, a prefix of it,
        or a function that returns one. `smoo.split(axis)` makes a block of each slice and
        `"frozen"` keeps a leaf still. By default each top-level entry is a block.
      objective_order: `"shuffle"`, `"contiguous"`, `"interleaved"`, `"symmetric"`, or, for
        `solve`, a sequence of objective numbers.
      block_order: `"shuffle"` or `"cyclic"`.
      projection: `params -> params`, applied after each step.
      output: `"last"`, or the `"average"` or a `"random"` one of the outer iterates 0 to T - 1.
      proximal: `(params, step_size) -> params`, the proximal map of a separable non-smooth term
        that is added to F_m. Only the active block takes its result.
      outer_loop: `"objectives"` swaps the two inner loops: each objective of the cycle takes one
        step on every block.
      jacobi: start every block from the same point, not from the blocks moved before it.

    >>> problem = smoo.Problem([lambda x, _: (x + 1) ** 2, lambda x, _: (x - 1) ** 2], 0.0)
    >>> solver = smoo.block_smoo(0.01, objective_order="symmetric")
    >>> solution = smoo.solve(problem, solver, (2, 6), key=jax.random.key(0), iterations=100)
    >>> round(float(solution.params), 2)
    0.5
    """
    direction = OneObjective(orders.check_objective_order(objective_order))
    return assemble(
        "block_smoo",
        optimizer,
        direction,
        labels=Labels.of(blocks),
        projection=projection,
        output=output,
        proximal=proximal,
        block_order=block_order,
        loop=loop_for(outer_loop, jacobi),
    )


def function_alternate(
    optimizer: OptimizerLike,
    *,
    objective_order: str | Sequence[int] = "shuffle",
    projection: Projection | None = None,
    output: str = "last",
    proximal: Proximal | None = None,
    frozen: PyTree = None,
) -> Solver:
    """Block-SMOO with one block: an outer iteration is p steps, each on one objective.

    The arguments are those of `block_smoo` and `weighted_sum`.
    """
    direction = OneObjective(orders.check_objective_order(objective_order))
    mask = Labels.of(frozen, is_mask=True)
    return assemble("function_alternate", optimizer, direction, mask, projection, output, proximal)
