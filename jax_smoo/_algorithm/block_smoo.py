"""The methods that alternate over the objectives with fixed frequencies."""

from collections.abc import Sequence

from jax_smoo._algorithm.assembly import assemble
from jax_smoo._algorithm.loop import loop_for
from jax_smoo._algorithm.one_objective import OneObjective
from jax_smoo._algorithm.parts import Solver
from jax_smoo._base.types import OptimizerLike, Projection, Proximal, PyTree
from jax_smoo._problem import orders
from jax_smoo._problem.blocks import Labels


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
        "block_smoo", optimizer, direction, Labels.of(blocks), projection, output, proximal,
        block_order, loop_for(outer_loop, jacobi),
    )  # fmt: skip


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
