"""What a method is made of. Parts hash by value, so that equal methods compile once."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jax_smoo._algorithm.state import Carry, Lane, Shared
from jax_smoo._base.shuffling import KeyUse, derive
from jax_smoo._base.tracing import Length, Static, plain
from jax_smoo._base.trees import widen, widened
from jax_smoo._base.types import Array, Count, OptState, Params, Projection, Proximal, PyTree, Tree
from jax_smoo._compiling.pacing import Pace
from jax_smoo._optax.needs import Needs
from jax_smoo._optax.optimizer import Optimizer
from jax_smoo._problem import blocks
from jax_smoo._problem.blocks import Block, Group, Labels, Partition
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.models.model import with_leaves
from jax_smoo._problem.objectives import Sample
from jax_smoo._problem.orders import Position

Scale: TypeAlias = str | Sequence[float] | Array | None


class Output:
    """What a run gives back; by default its last iterate. Its state is `lane.kept`."""

    name = "last"

    def init(self, whole: Block) -> Params | None:
        return None

    def keep(
        self, shared: Shared, whole: Block, kept: Params | None, carried: Sequence[int]
    ) -> Params | None:
        """Takes this outer iterate into the output, without knowing how many will follow."""
        return None


class Average(Output):
    name = "average"

    def init(self, whole: Block) -> Params:
        trainable = whole.take(whole.params)
        return whole.put(jax.tree.map(widen, trainable))

    def keep(self, shared: Shared, whole: Block, kept: Params, carried: Sequence[int]) -> Params:
        seen = shared.iteration + 1

        def mean(old: jax.Array, new: jax.Array) -> jax.Array:
            if not jnp.issubdtype(old.dtype, jnp.inexact):
                return new
            return old + (new.astype(old.dtype) - old) / seen.astype(old.dtype)

        before = jax.tree.leaves(kept)
        now = jax.tree.leaves(whole.params)
        # Batch statistics belong with the parameters that they were taken under.
        averaged = (*whole.group.leaves, *carried)
        means = {i: mean(before[i], now[i]) for i in averaged}
        return with_leaves(kept, means)


class Random(Output):
    name = "random"

    def init(self, whole: Block) -> Params:
        return whole.params

    def keep(self, shared: Shared, whole: Block, kept: Params, carried: Sequence[int]) -> Params:
        seen = (shared.iteration + 1).astype(np.uint32)
        coin = derive(shared.seed, KeyUse.OUTPUT, shared.iteration) % seen
        return jax.tree.map(lambda x, y: jnp.where(coin == 0, x, y), whole.params, kept)


OUTPUTS = {output.name: output for output in (Output(), Average(), Random())}


class PilotPlacement(NamedTuple):
    """Where pilot runs go: how many at once on a device, and over which devices."""

    at_once: int = 1
    mesh: jax.sharding.Mesh | None = None


class Part:
    """What a weighting and a direction have in common."""

    # Whether a lane is meant to end at the minimum of the sum that its frequencies weight.
    follows_weights = True

    def settings(self) -> Mapping[str, object]:
        """Returns the user's choices, as JSON; only the same ones can resume a checkpoint."""
        return {}


class Weighting(Part):
    """Which objectives count in an outer iteration, and how much. Its state is `lane.weighting`."""

    # Minibatches that `begin_iteration` is given, beside those of the steps.
    draws = 0
    # Whether `prepare` runs the solver.
    has_pilots = False

    def cycle_length(self, total: Length) -> Length:
        return total

    def fixed_counts(self, lanes: Lane) -> jax.Array | None:
        """Returns the steps on each objective in a cycle, if every iteration has the same."""
        return None

    def steps_taken(self, solver: "Solver", rows: Array) -> Array:
        """Returns the steps on each objective in a cycle, for the rows that the user gave."""
        return rows

    def gains(self, lane: Lane) -> jax.Array | None:
        """Returns what a step on each objective alone is multiplied by."""
        return None

    def check_run(self, iterations: Count | None, scale: Scale) -> Scale:
        """Refuses a run that it cannot serve, and gives the scale that is left to apply."""
        return scale

    def prepare(self, setup: "Setup", shared: Shared, key: jax.Array, iterations: Count) -> Shared:
        """Returns `shared`, made ready for the run. It is called once for all lanes."""
        return shared

    def warning(self, shared: Shared) -> str | None:
        """Returns what the user should know of `prepare`'s result."""
        return None

    def init(self, setup: "Setup", params: Params, frequencies: jax.Array) -> PyTree:
        """Returns a lane's state: None, or a NamedTuple whose field names go into checkpoints."""
        return None

    def begin_iteration(
        self, setup: "Setup", shared: Shared, samples: Sequence[Sample], lane: Lane
    ) -> Lane:
        return lane

    def damped(self, shared: Shared, change: Params) -> Params:
        """Returns the optimiser's step, as it is taken."""
        return change


class Step(NamedTuple):
    """All that the lanes share in one step."""

    shared: Shared
    sample: Sample
    at: Position
    # The one that is due, if the direction `alternates`.
    objective: jax.Array | None = None


class Gradient(NamedTuple):
    grad: Params
    # What it is the gradient of, as a function of all parameters. Line searches ask for it.
    loss_at: Callable[[Params], jax.Array | None] = lambda _: None
    # The new `lane.direction`.
    state: PyTree = None


class Direction(Part):
    """Which direction a step follows. Its state is `lane.direction`."""

    alternates = False
    # Whether it reads `lane.limits`, and whether `ToLimits` can take its place.
    has_limits = False
    can_take_limits = False

    def cycle_length(self, total: Length) -> Length:
        return Static(1)

    def place(self, shared: Shared, at: Position) -> jax.Array:
        """Returns what all lanes' objectives in this step follow from, if it `alternates`."""
        raise NotImplementedError

    def objective(self, shared: Shared, counts: jax.Array, place: jax.Array) -> jax.Array:
        """Returns the objective at that place, in a lane with so many steps on each."""
        raise NotImplementedError

    def check_frequencies(self, frequencies: Array) -> None:
        """Refuses a vector, or rows of them, that it cannot follow."""

    def degree_of_set(self) -> int | None:
        """Returns the degree of the Pareto set that the lanes make up; None if each is a model."""
        return None

    def for_one_model(self, solver: "Solver") -> "Solver":
        """Returns the solver with the same steps for a lane that stands alone, as pilot runs do."""
        return solver

    def init(self, setup: "Setup", params: Params, states: tuple[OptState, ...]) -> PyTree:
        return None

    def gradient(self, setup: "Setup", step: Step, block: Block, lane: Lane) -> Gradient:
        """Returns the block's gradient, of the objectives times `setup.factors` (`scale=`)."""
        raise NotImplementedError


_NO_WEIGHTING = Weighting()
_NO_DIRECTION = Direction()


class Loop(Protocol):
    """Algorithm 1, or a variant of it."""

    outer_loop: str
    jacobi: bool

    def __init__(self, setup: "Setup", lanes: Lane) -> None: ...
    def run(self, carry: Carry, iterations: Count) -> Carry: ...


@dataclasses.dataclass(frozen=True)
class Method:
    """All that a solver fixes while compiling."""

    name: str
    weighting: Weighting
    direction: Direction
    output: Output
    loop: type[Loop]
    labels: Labels
    block_order: str
    projection: Static[Projection] | None
    proximal: Static[Proximal] | None

    @property
    def follows_weights(self) -> bool:
        return self.weighting.follows_weights and self.direction.follows_weights

    def cycle_length(self, total: Length) -> Length:
        """Returns the steps on a block in an outer iteration, if the frequencies sum to `total`."""
        return self.direction.cycle_length(self.weighting.cycle_length(total))

    def settings(self) -> dict[str, object]:
        own = {"method": self.name, "block_order": self.block_order, "output": self.output.name}
        loop = {"outer_loop": self.loop.outer_loop, "jacobi": self.loop.jacobi}
        return {**own, **loop, **self.weighting.settings(), **self.direction.settings()}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Solver:
    """What `block_smoo` and the other methods return. A pytree; its fields are private."""

    optimizer: Optimizer
    method: Method = dataclasses.field(metadata={"static": True})
    # Beside weights: the steps on each objective in a cycle, which are the same in all lanes.
    frequencies: Array | None = None

    def without_steps(self) -> "Solver":
        """Returns a solver that says just what is trained and where it may go.

        Code that is compiled for it serves solvers with other steps too.
        """
        method = dataclasses.replace(
            self.method, name="", weighting=_NO_WEIGHTING, direction=_NO_DIRECTION
        )
        return Solver(Optimizer(), method)

    def __repr__(self) -> str:
        return f"<{self.method.name} solver>"


@dataclasses.dataclass(frozen=True)
class Setup:
    """A solver applied to a problem."""

    problem: CheckedProblem
    solver: Solver
    partition: Partition
    # How many lanes a part is mapped over; the best way to a gradient depends on it.
    width: int = 1
    pilot_placement: PilotPlacement = PilotPlacement()  # noqa: RUF009 (it is immutable)
    pace: Pace = dataclasses.field(default_factory=Pace)
    # Whether a step is long enough to branch to its block. If not, it takes the whole gradient,
    # moves every block, and keeps one.
    branches: bool = True
    needs: Needs = dataclasses.field(default_factory=Needs)

    @classmethod
    def of(cls, problem: CheckedProblem, solver: Solver, params: Params, width: int = 1) -> "Setup":
        partition = blocks.partition(solver.method.labels, params, problem.model.carried)
        return cls(problem, solver, partition, width)

    def for_bundle(
        self, block: Count, change: Callable[[Partition, Tree], Tree], tree: Tree
    ) -> Tree:
        """Returns `change(bundle, tree)`, for the bundle that holds `block`."""
        if self.branches:
            return self.partition.for_bundle(block, change, tree)
        return change(self.partition, tree)

    def for_group(
        self, bundle: Partition, block: Count, change: Callable[[Group, Tree], Tree], tree: Tree
    ) -> Tree:
        """Returns `change(group, tree)`, for the group of that bundle which holds `block`."""
        if self.branches or len(bundle.groups) == 1:
            return bundle.for_group(block, change, tree)
        for group in bundle.groups:
            is_due = group.holds(block)
            tree = self.pace.when(is_due, functools.partial(change, group), tree, self.width)
        return tree

    def whole(self, params: Params) -> Block:
        """Returns all that is not frozen, as one block."""
        return Block(self.partition.trainable, 0, params)

    def factors(self, shared: Shared, block: Block) -> jax.Array:
        """Returns the objectives' factors (q,), in the dtype to add the block's gradients up in."""
        leaves = jax.tree.leaves(block.take(block.params))
        wide = widened(leaves[0].dtype)
        count = self.problem.objectives.count
        factors = jnp.ones(count) if shared.factors is None else shared.factors
        return factors.astype(wide)

    def clipped(self, params: Params, frozen: Params) -> Params:
        """Returns `params` within the bounds, with the frozen leaves as they are in `frozen`."""
        whole = self.whole(frozen)
        inside = self.problem.clip(params)
        return whole.put(whole.take(inside))

    def constrained(self, params: Params) -> Params:
        """Returns `params` projected and then clipped, with the frozen leaves as they were."""
        projection = self.solver.method.projection
        inside = params
        if projection is not None:
            inside = self.problem.apply(projection.value, params, "projection")
        return self.clipped(inside, frozen=params)


def draws_per_iteration(problem: CheckedProblem, solver: Solver, total: Count) -> Count:
    """Returns the number of minibatches: one for each step, and those that the weighting reads."""
    method = solver.method
    block_count = Setup.of(problem, solver, problem.shapes()).partition.size
    period = plain(method.cycle_length(total))
    return block_count * period + method.weighting.draws
