"""Running the lanes of a round: one compiled loop, from their starts to their best points."""

import functools
import math
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jax_smoo._base.shuffling import is_tied_to_batch, key_for, seed_of
from jax_smoo._base.tracing import Static, exact_products
from jax_smoo._base.types import Array, Count, Params, Projection, PyTree
from jax_smoo._compiling import placing
from jax_smoo._compiling.devices import if_out_of_memory
from jax_smoo._compiling.memory import lanes_within, over_lanes
from jax_smoo._compiling.pacing import Pace
from jax_smoo._pareto.solvers.descent import Descent, DescentState, LaneInput, StepRule
from jax_smoo._pareto.solvers.interface import Context, Stage
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.draws import Draw, Drawer, Source, bytes_ahead
from jax_smoo._problem.layout import Carried, Layout

# A lane holds about so many vectors of the parameters' size.
VECTORS_PER_LANE = 16
# Its objectives hold at most so many numbers for each unit of their work.
NUMBERS_PER_WORK = 4
# A round of more work than this runs in stretches, between which progress and Ctrl-C are seen.
LONG_ROUND = 1e9
# The work in one stretch.
STRETCH = 3e8
# The next step's number, where its sample comes from, and the lanes.
_Progress: TypeAlias = tuple[jax.Array, Source, DescentState]


class LaneOutput(NamedTuple):
    """A lane's best point, with values on the stage's rows, and what it learned on the way."""

    x: np.ndarray
    carried: Carried
    losses: np.ndarray
    constraint_values: np.ndarray
    is_met: np.ndarray
    multipliers: np.ndarray
    warm_start: PyTree
    # As in `DescentState`.
    weights: np.ndarray
    unrestored: np.ndarray
    first_gradient: np.ndarray


class _Round(NamedTuple):
    """What the lanes of a round share."""

    problem: CheckedProblem
    rule: Static[StepRule]
    projection: Static[Projection | None]
    key: jax.Array
    # How many lanes take a step at once, and how many are evaluated on all of the data at once.
    at_once: Static[tuple[int, int]]
    number: Count
    steps: Count
    # Whether noisy values on the last minibatch will do, as they do for measuring curvature.
    is_rough: np.bool_
    # Whether constraints get the problem's tolerance, whose Jacobian takes a while to compile.
    is_tolerant: Static[bool]

    @property
    def descent(self) -> Descent:
        return Descent(self.problem, self.rule.value, self.projection.value)


def _run_round(shared: _Round, inputs: LaneInput) -> tuple[None, LaneOutput]:
    """Runs a whole round as one program."""
    source, lanes = _begin(shared, inputs)
    _, lanes = _advance((shared, source, 0, shared.steps), lanes)
    return _finish(shared, lanes)


def _begin(shared: _Round, inputs: LaneInput) -> tuple[Source, DescentState]:
    """Returns where the round's first sample comes from, and the lanes at their starts."""
    round_key = key_for(shared.key, shared.number)
    noise = shared.problem.noise_key(round_key)
    lanes = over_lanes(shared.descent.start, inputs, len(inputs.x))
    return Source(noise, shared.problem.first_cursors()), lanes


def _advance(
    common: tuple[_Round, Source, Count, Count], lanes: DescentState
) -> tuple[Source, DescentState]:
    """Takes the steps numbered from `first` up to `stop`, a segment at a time."""
    shared, source, first, stop = common
    descent = shared.descent
    stepping, _ = shared.at_once.value
    round_key = key_for(shared.key, shared.number)
    seed = seed_of(round_key)
    steps = jnp.asarray(shared.steps)

    pace = Pace()
    drawer = Drawer.of(shared.problem, pace, stepping, steps, for_lanes=stepping > 1)

    def step(lanes: DescentState, due: tuple[jax.Array, Draw]) -> DescentState:
        number, draw = due
        of_lane = functools.partial(descent.step, drawer.sample(draw), number, steps)
        return over_lanes(of_lane, lanes, stepping)

    def segment(carry: _Progress) -> _Progress:
        first, source, lanes = carry
        numbers = first + jnp.arange(drawer.length, dtype=np.int32)
        live = jnp.minimum(stop - first, drawer.length)
        draws, source = drawer.ahead(seed, source, live)
        lanes = pace.scan(step, lanes, (numbers, draws), live)
        return first + live, source, lanes

    # Noisy steps only train. Others compare values, or have constraints to meet.
    needs_all_digits = not descent.rule.is_noisy or shared.problem.constraints is not None
    with exact_products(needs_all_digits):
        _, source, lanes = lax.while_loop(
            lambda carry: carry[0] < stop, segment, (jnp.int32(first), source, lanes)
        )
    return source, lanes


def _finish(shared: _Round, lanes: DescentState) -> tuple[None, LaneOutput]:
    output = functools.partial(_output, shared, shared.descent)
    _, evaluating = shared.at_once.value
    return None, over_lanes(output, lanes, evaluating)


def _output(shared: _Round, descent: Descent, lane: DescentState) -> LaneOutput:
    """Returns one lane's best point. If its steps were noisy, it is evaluated on all rows."""
    problem = shared.problem
    x, losses, constraint_values, *_ = lane.best
    params = descent.layout.params(x, lane.now.carried)
    if descent.rule.is_noisy:

        def on_all_rows() -> tuple[Array, Array]:
            exact = problem.constraint_values(params) if problem.constraints else constraint_values
            return problem.losses(params).astype(x.dtype), exact.astype(x.dtype)

        last = losses, constraint_values
        losses, constraint_values = lax.cond(shared.is_rough, lambda: last, on_all_rows)

    is_met: Array
    if shared.is_tolerant.value:
        _, is_met = problem.violations(params)
    else:
        is_met = constraint_values <= 0

    # These are traced here, and become the NumPy arrays of a `LaneOutput` once they are gathered.
    fields: dict[str, PyTree] = {
        "x": x,
        "carried": lane.now.carried,
        "losses": losses,
        "constraint_values": constraint_values,
        "is_met": is_met,
        "multipliers": lane.now.merit.multipliers,
        "warm_start": descent.rule.warm_start(lane.rule),
        "weights": lane.weights,
        "unrestored": lane.unrestored,
        "first_gradient": lane.first_gradient,
    }
    return LaneOutput(**fields)


def _held_by_a_step(problem: CheckedProblem, params: Params) -> jax.Array:
    """Returns a gradient. It is only traced, to count a lane's memory beside the rule's state."""
    descent = Descent(problem, StepRule(), projection=None)
    sample = problem.first_sample()
    layout = descent.layout
    carried = layout.carried(params)
    x = layout.vector(params)
    values, pull_back = descent.vjp(lambda x: descent.outputs(layout.params(x, carried), sample), x)
    return pull_back(values)[0]


def _lanes_that_fit(problem: CheckedProblem, budget: int, own_bytes: int) -> tuple[int, int]:
    """Returns how many lanes can take a step at once, and how many can be evaluated on all rows.

    `own_bytes` is what a lane holds beside the work of its objectives.
    """
    shapes = problem.shapes()
    step_bytes = budget / lanes_within(budget, _held_by_a_step, (problem,), shapes)
    lane_bytes = step_bytes + own_bytes
    stepping = max(1, int(budget / lane_bytes))
    evaluating = lanes_within(budget, CheckedProblem.losses, (problem,), shapes)
    return stepping, evaluating


class RoundRunner:
    """Runs rounds of any number of lanes, in chunks of one size, so that they compile once."""

    def __init__(self, stage: Stage, context: Context, rule: StepRule, state_size: int) -> None:
        """`state_size` is how many numbers the rule holds for each lane."""
        problem = stage.problem
        resources = context.resources
        layout = Layout.of(problem)
        self.stage = stage
        self.report = context.report
        self.dtype = layout.dtype
        self.rounds_run = 0
        # A step in one lane takes as long as this much work takes a CPU's core.
        self.work = stage.work / resources.speed.cores

        budget = resources.budget - bytes_ahead(problem, resources)
        own_bytes = (VECTORS_PER_LANE * layout.size + state_size) * self.dtype.itemsize
        numbers = math.inf if rule.is_noisy else NUMBERS_PER_WORK * stage.work
        most_bytes = own_bytes + numbers * self.dtype.itemsize

        # Asking what fits means tracing the objectives again, which a small problem is spared.
        fitting = evaluating = stage.lanes
        if stage.lanes * most_bytes > budget:
            fitting, evaluating = _lanes_that_fit(problem, budget, own_bytes)
        cost = problem.profile().cost
        placement = placing.for_round(
            resources.chunk(stage.lanes, fitting),
            resources,
            cost,
            spans_devices=bool(problem.devices),
            lane_bytes=most_bytes,
            compiles_quickly=stage.compiles_quickly,
        )

        in_turn = cost.runs_alone(placement.platform) or any(map(is_tied_to_batch, layout.leaves))
        stepping = 1 if in_turn else placement.width
        evaluating = min(placement.width, max(1, evaluating // placement.pieces))
        problem, key = placement.share((problem, context.key))
        self.placement = placement
        self._round = functools.partial(
            _Round,
            problem=problem,
            rule=Static(rule),
            projection=Static(context.projection),
            key=key,
            at_once=Static((stepping, evaluating)),
        )

    def __call__(
        self, inputs: LaneInput, steps: int, is_tolerant: bool, is_rough: bool = False
    ) -> LaneOutput:
        """Runs a round of `steps` steps. The arrays in and out have a leading axis of lanes."""

        def narrowed(array: np.ndarray) -> np.ndarray:
            return array.astype(self.dtype, copy=False) if array.dtype.kind == "f" else array

        self.rounds_run += 1
        shared = self._round(
            number=np.int32(self.rounds_run),
            steps=np.int32(steps),
            is_rough=np.bool_(is_rough),
            is_tolerant=Static(is_tolerant),
        )
        chunk = self.placement.chunk
        chunks = math.ceil(len(inputs.x) / chunk)
        # A round of one step only evaluates, and is no progress.
        progress = 1 if steps > 1 else 0
        run = functools.partial(self._run_chunk, shared, progress / chunks)
        advice = f"It ran {chunk} lanes at once. Pass a smaller chunk_size or memory_budget."
        with if_out_of_memory(advice):
            return self.placement.in_chunks(run, jax.tree.map(narrowed, inputs))

    def _run_chunk(self, shared: _Round, share: float, pieces: list[LaneInput]) -> list[LaneOutput]:
        """Returns each piece's outputs, and reports `share` of a round as progress on the way."""
        stage = self.stage
        call = self.placement.call
        steps = int(shared.steps)
        usual_steps = stage.steps if stage.most_rounds else stage.last_steps
        if self.work * stage.lanes * usual_steps < LONG_ROUND:
            _, outputs = call(_run_round, shared, pieces)
            self.report(share)
            return outputs

        source, lanes = call(_begin, shared, pieces)
        stretch_steps = math.ceil(STRETCH / self.work / self.placement.chunk)
        for first in range(0, steps, stretch_steps):
            stop = min(first + stretch_steps, steps)
            common = shared, source, np.int32(first), np.int32(stop)
            source, lanes = call(_advance, common, lanes)
            self.report(share * (stop - first) / steps)
        _, outputs = call(_finish, shared, lanes)
        return outputs
