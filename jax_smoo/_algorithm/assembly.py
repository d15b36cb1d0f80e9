"""Making a solver of parts, and checking the arguments that all methods take."""

from jax_smoo._algorithm.loop import Algorithm1
from jax_smoo._algorithm.parts import OUTPUTS, Direction, Loop, Method, Setup, Solver, Weighting
from jax_smoo._algorithm.weightings import WholeFrequencies
from jax_smoo._base import checks
from jax_smoo._base.tracing import Static
from jax_smoo._base.types import Array, OptimizerLike, Projection, Proximal
from jax_smoo._optax.behaviour import alternation_warning, projection_warning
from jax_smoo._optax.optimizer import Optimizer
from jax_smoo._problem import orders
from jax_smoo._problem.blocks import Labels
from jax_smoo._problem.checked import CheckedProblem


def assemble(
    name: str,
    optimizer: OptimizerLike,
    direction: Direction,
    labels: Labels,
    projection: Projection | None = None,
    output: str = "last",
    proximal: Proximal | None = None,
    block_order: str = "cyclic",
    loop: type[Loop] = Algorithm1,
    weighting: Weighting | None = None,
) -> Solver:
    """Returns the solver that is made of these parts, once the user's choices are checked."""
    checks.optional_function("projection", projection, "params -> params")
    checks.optional_function("proximal", proximal, "(params, step_size) -> params")
    stepper = Optimizer.of(optimizer)
    if proximal is not None and stepper.transformation is not None:
        raise ValueError(
            "proximal needs the step size, which an Optax optimiser does not tell; pass a number "
            "or a schedule as optimizer."
        )

    method = Method(
        name=name,
        weighting=weighting or WholeFrequencies(),
        direction=direction,
        output=OUTPUTS[checks.one_of("output", output, OUTPUTS)],
        loop=loop,
        labels=labels,
        block_order=checks.one_of("block_order", block_order, orders.BLOCK_ORDERS),
        projection=None if projection is None else Static(projection),
        proximal=None if proximal is None else Static(proximal),
    )
    return Solver(stepper, method)


def check_solver(solver: object) -> Solver:
    if not isinstance(solver, Solver):
        raise TypeError(
            f"solver must come from a method such as smoo.block_smoo(0.01), which also takes an "
            f"Optax optimiser; got {solver!r:.80}."
        )
    return solver


def check_fit(problem: CheckedProblem, solver: Solver, frequencies: Array) -> None:
    """Refuses frequencies that the solver cannot follow, and warns if its optimiser will not."""
    shared = solver.frequencies
    solver.method.direction.check_frequencies(frequencies if shared is None else shared)
    if problem.model.adapters:
        trained = Setup.of(problem, solver, problem.shapes()).partition.trainable
        problem.model.warn_of_adapters(len(trained.leaves))
    warning = optimizer_warning(solver, problem, frequencies)
    if warning:
        checks.warn(warning)


def optimizer_warning(solver: Solver, problem: CheckedProblem, frequencies: Array) -> str | None:
    """Returns why the optimiser may end elsewhere than the method means to, and the way out."""
    optimizer = solver.optimizer
    method = solver.method
    if optimizer.transformation is None:
        return None

    setup = Setup.of(problem, solver, problem.shapes())
    whole = setup.whole(problem.shapes())
    if method.direction.alternates:
        is_steered = not method.weighting.follows_weights
        steps = method.weighting.steps_taken(solver, frequencies)
        warning = alternation_warning(optimizer, whole, steps, is_steered)
        if warning:
            return warning
    return None if method.projection is None else projection_warning(optimizer, whole)
