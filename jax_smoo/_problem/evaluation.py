"""Values on all rows: of many lanes, and where the rows do not fit or cannot be joined."""

import dataclasses
import math
from collections.abc import Callable
from typing import TypeAlias

import jax
import numpy as np

from jax_smoo._base import checks
from jax_smoo._base.tracing import Static, under_transformation
from jax_smoo._base.trees import lane_shapes
from jax_smoo._base.types import Array, Params, PyTree
from jax_smoo._compiling import placing, questions
from jax_smoo._compiling.cache import compiled, traced
from jax_smoo._compiling.devices import if_out_of_memory
from jax_smoo._compiling.liveness import bytes_of
from jax_smoo._compiling.memory import Resources, lanes_within, over_lanes
from jax_smoo._compiling.placement import Placement
from jax_smoo._compiling.retracing import remembered
from jax_smoo._problem import draws, means
from jax_smoo._problem.batches import rows_of
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.means import rounding
from jax_smoo._problem.models.base import Base
from jax_smoo._problem.streams import HELD_BYTES, prefetched

# A pass over the rows may always take this much, as a tiny budget is only meant to make chunks.
NEGLIGIBLE_BYTES = 2**22
# The compiler's count leaves out what its libraries allocate, which this factor allows for.
WORKSPACE = 1.5

# (problem, any more that lanes share, one lane's parameters) -> what is measured
Measure: TypeAlias = Callable[..., PyTree]


def lanes_to_evaluate(
    problem: CheckedProblem,
    shapes: Params,
    placement: Placement,
    budget: int,
    measure: Measure = CheckedProblem.values,
    shared: tuple[PyTree, ...] = (),
) -> Static[int]:
    """Returns how many lanes of a piece get their values on all rows side by side."""
    if placement.width == 1:
        return Static(1)
    most = placing.most_to_evaluate(placement, problem.profile().cost)
    if most == 1:
        return Static(1)
    share = budget // placement.pieces
    fitting = lanes_within(share, measure, (problem, *shared), shapes)
    return Static(min(most, fitting))


def _measured(
    common: tuple[CheckedProblem, Base | None, PyTree, Static[Measure], Static[int]], params: Params
) -> tuple[None, PyTree]:
    problem, base, shared, measure, at_once = common

    def of_lane(lane: Params) -> PyTree:
        if base is None:
            return measure.value(problem, *shared, lane)
        on_base, arrays = problem.split(base.put_into(lane))
        return measure.value(on_base, *shared, arrays)

    return None, over_lanes(of_lane, params, at_once.value)


def evaluate(
    problem: CheckedProblem,
    params: Params,
    measure: Measure = CheckedProblem.values,
    base: Base | None = None,
    budget: int | None = None,
    shared: tuple[PyTree, ...] = (),
) -> PyTree:
    """Returns `measure` of each lane, on the host. By default these are the values, (lanes, q).

    The arrays of `params` have a leading axis of lanes. With a `base`, the lanes are in the user's
    tree, and the base fills the gaps in it. `budget` is in bytes. `measure` takes `shared` too.
    """
    leaves = jax.tree.leaves(params)
    count = len(leaves[0])
    budget = budget or Resources().budget
    is_sharded = any(x and x.devices for x in (problem.base, base))
    lane_bytes = sum(bytes_of(jax.typeof(leaf)) for leaf in leaves) // count
    fitting = max(1, budget // max(1, lane_bytes))
    chunk = Resources().chunk(count, fitting)

    placement = placing.for_evaluation(chunk, spans_devices=is_sharded)
    problem, base, shared = placement.share((problem, base, shared))
    shapes = lane_shapes(params) if base is None else problem.shapes()
    with jax.set_mesh(None):
        at_once = lanes_to_evaluate(problem, shapes, placement, budget, measure, shared)
    common = (problem, base, shared, Static(measure), at_once)
    with if_out_of_memory(f"Pass a smaller memory_budget, such as {budget // 4}."):
        return placement.map(_measured, common, params)


def within_budget(problem: CheckedProblem, resources: Resources, lanes: int = 1) -> CheckedProblem:
    """Returns the problem, with its values added up in batches if all rows at once do not fit."""
    if under_transformation():
        return problem
    problem = draws.within_budget(problem, resources)
    if problem.is_in_order or not fits_in_memory(problem):
        return problem

    held = on_held_rows(problem)
    share = max(NEGLIGIBLE_BYTES, resources.budget // placing.most_pieces(lanes))
    if not any(held.rows):
        return problem
    needed = bytes_of_a_pass(held)
    if needed <= share:
        return problem

    if problem.mean_rows or means.are_means(held):
        rows = max(held.rows)
        at_once = min(problem.mean_rows or rows, rows)
        fitting = max(1, at_once * share // needed)
        return dataclasses.replace(problem, mean_rows=_even_batch_size(rows, fitting))
    _check_pass_fits(held, needed, resources)
    return problem


def _even_batch_size(rows: int, most: int) -> int:
    """Returns the largest size above `most / 2` and up to `most` that divides `rows`, or `most`.

    A last batch of another size would have to be compiled too.
    """
    for size in range(most, most // 2, -1):
        if rows % size == 0:
            return size
    return most


def _check_pass_fits(problem: CheckedProblem, needed: int, resources: Resources) -> None:
    """Refuses a problem whose values on all rows, estimated at `needed` bytes, pass the limit."""
    if needed > resources.limit:
        by_compiler = int(WORKSPACE * _compiled_bytes(problem))
        needed = min(needed, by_compiler or needed)
    if needed <= max(resources.limit, NEGLIGIBLE_BYTES):
        return

    rows = max(problem.rows)
    limit_is = "memory_budget is" if resources.memory_budget else "the device has"
    has_batches = problem.sizes != problem.rows
    batch_size = "" if has_batches else ", batch_size=..."
    enough = 2 ** math.ceil(math.log2(needed))
    raise ValueError(
        f"the values on all {rows:,} rows need {needed / 2**20:,.0f} MiB at once, and "
        f"{limit_is} {resources.limit / 2**20:,.0f} MiB. The objectives could not be shown to be "
        f"means over rows, so they cannot be added up in batches. Pass "
        f"Problem(..., means=True{batch_size}) to accept their average over batches, "
        f"which is another number; or fewer rows; or memory_budget={enough}."
    )


def all_rows_fit(problem: CheckedProblem, resources: Resources) -> bool:
    """Returns whether a step can see all rows at once, as far as `within_budget` has found."""
    if not problem.mean_rows or problem.sizes == problem.rows:
        return True
    needed = bytes_of_a_pass(dataclasses.replace(problem, mean_rows=0))
    return needed <= max(NEGLIGIBLE_BYTES, resources.budget)


def bytes_of_a_pass(problem: CheckedProblem) -> int:
    """Returns the most bytes that one lane's values on all rows hold at once."""
    return remembered(_bytes_of_a_pass, problem)


def _bytes_of_a_pass(problem: CheckedProblem) -> int:
    trace = traced(CheckedProblem.values, problem, problem.shapes())
    return questions.peak_bytes(trace)


def _compiled_bytes(problem: CheckedProblem) -> int:
    """Returns a pass's bytes by the compiler, which knows what it fuses; 0 if it does not tell."""
    code, _ = compiled(CheckedProblem.values).start_compiling(problem, problem.shapes())
    analysis = code.result().memory_analysis()
    return getattr(analysis, "temp_size_in_bytes", 0)


def on_held_rows(problem: CheckedProblem) -> CheckedProblem:
    """Returns the problem with its stream's first rows as data: all rows, if it is small."""
    if problem.stream is None:
        return problem
    data = problem.stream.held.data
    sizes = (min(problem.stream.size, rows_of(data)),)
    return dataclasses.replace(problem, data=data, sizes=sizes, stream=None)


def fits_in_memory(problem: CheckedProblem) -> bool:
    return problem.stream is None or problem.stream.held.is_whole


def in_memory(problem: CheckedProblem, user: str) -> CheckedProblem:
    """Returns the problem with all rows as its data, or refuses in the name of `user`."""
    if problem.stream is not None and problem.stream.has_indices:
        raise ValueError(
            f"{user} needs all rows at once, but the stream's batches hold row numbers and cannot "
            f"be joined. Join them yourself, with the numbers shifted, and pass that as data."
        )
    if not fits_in_memory(problem):
        raise ValueError(
            f"{user} needs all rows at once, and holds a stream only up to "
            f"{HELD_BYTES // 2**20} MiB. Pass the rows, or a sample of them, as data."
        )
    return on_held_rows(problem)


def on_all_rows(problem: CheckedProblem, measure: Callable[[CheckedProblem], Array]) -> Array:
    """Returns `measure` on all rows, which for a large stream is its mean over the pieces.

    `measure` takes a problem whose data are in memory, and gives values of its objectives.
    """
    stream = problem.stream
    if stream is None or stream.held.is_whole:
        return measure(on_held_rows(problem))
    if under_transformation():
        raise TypeError("a large stream is read on the host, so it cannot be evaluated under jit.")

    total = np.zeros(())
    rows = 0
    batches = stream.epoch(waits_for_end=True)
    with prefetched(stream, batches, stream.piece_batches * stream.size) as pieces:
        for piece in pieces:
            data = stream.on_device(piece)
            part = dataclasses.replace(problem, data=data, stream=None, mean_rows=stream.size)
            values = np.asarray(measure(part))
            if not rows and not problem.mean_rows:
                _warn_unless_means(part, values, measure)
            total = total + piece.rows * values.astype(float)
            rows += piece.rows
    return (total / rows).astype(values.dtype)


def _warn_unless_means(
    part: CheckedProblem, values: np.ndarray, measure: Callable[[CheckedProblem], Array]
) -> None:
    """Warns that values are averaged over batches, unless they prove to be means over rows."""
    fault = "With noise in the objectives, that cannot be tested"
    if not part.needs_key:
        changing = _changing_with_batch_size(part, values, measure)
        if not len(changing):
            return
        fault = f"Objective {changing[0]} is not: its value changes with the batch size"
    checks.warn(
        f"the stream is too large to evaluate at once, so the values are averaged over its "
        f"batches, which is right only for losses that are means over rows. {fault}. Pass "
        f"Problem(..., means=True) to accept that average, or evaluate on rows in memory."
    )


def _changing_with_batch_size(
    part: CheckedProblem, values: np.ndarray, measure: Callable[[CheckedProblem], Array]
) -> np.ndarray:
    """Returns the numbers of the objectives whose `values` differ in batches of another size.

    A mean over rows does not. `values` has the shape (q,) or (lanes, q).
    """
    other_size = part.mean_rows // 2 or 2
    rebatched = dataclasses.replace(part, mean_rows=other_size)
    other = np.asarray(measure(rebatched), float)
    tolerance = rounding(values.dtype)
    found = np.atleast_2d(values.astype(float))
    largest = np.nan_to_num(np.abs(found), posinf=0).max(axis=0)
    with np.errstate(invalid="ignore"):
        differs = np.abs(found - other) > tolerance * largest
    return np.flatnonzero(differs.any(axis=0))
