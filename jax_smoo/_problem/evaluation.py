"""Values on all rows: of many lanes, and where the rows do not fit or cannot be joined."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import TypeAlias

import jax
import numpy as np

from jax_smoo._base import checks
from jax_smoo._base.tracing import Static, under_transformation
from jax_smoo._base.trees import lane_shapes
from jax_smoo._base.types import Array, Data, Params, PyTree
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
from jax_smoo._problem.streams import HELD_BYTES, Stream, prefetched

# A pass over the rows may always take this much, as a tiny budget is only meant to make chunks.
NEGLIGIBLE_BYTES = 2**22
# The compiler's count leaves out what its libraries allocate, which this factor allows for.
WORKSPACE = 1.5


def lanes_to_evaluate(
    problem: CheckedProblem, shapes: Params, placement: Placement, budget: int
) -> Static[int]:
    """Returns how many lanes of a piece get their values on all rows side by side."""
    if placement.width == 1:
        return Static(1)
    most = placing.most_to_evaluate(placement, problem.profile().cost)
    if most == 1:
        return Static(1)
    share = budget // placement.pieces
    fitting = lanes_within(share, CheckedProblem.values, (problem,), shapes)
    return Static(min(most, fitting))


Measure: TypeAlias = Callable[[CheckedProblem, Params], PyTree]


def _measured(
    common: tuple[CheckedProblem, Base | None, Static[Measure], Static[int]], params: Params
) -> tuple[None, PyTree]:
    problem, base, measure, at_once = common

    def of_lane(lane: Params) -> PyTree:
        on, arrays = (problem, lane) if base is None else problem.split(base.put_into(lane))
        return measure.value(on, arrays)

    return None, over_lanes(of_lane, params, at_once.value)


def evaluate(
    problem: CheckedProblem, params: Params, measure: Measure = CheckedProblem.values,
    base: Base | None = None, budget: int | None = None,
) -> PyTree:  # fmt: skip
    """With a `base`, the lanes are in the user's tree, and that fills the gaps in it."""
    count, budget = len(jax.tree.leaves(params)[0]), budget or Resources().budget
    is_sharded = any(x and x.devices for x in (problem.base, base))
    lane_bytes = sum(map(bytes_of, map(jax.typeof, jax.tree.leaves(params)))) // count
    chunk = Resources().chunk(count, max(1, budget // max(1, lane_bytes)))
    placement = placing.for_evaluation(chunk, spans_devices=is_sharded)
    problem, base = placement.share((problem, base))
    shapes = lane_shapes(params) if base is None else problem.shapes()
    with jax.set_mesh(None):
        at_once = lanes_to_evaluate(problem, shapes, placement, budget)
    common = (problem, base, Static(measure), at_once)
    with if_out_of_memory(f"Pass a smaller memory_budget, such as {budget // 4}."):
        return placement.map(_measured, common, params)


def within_budget(problem: CheckedProblem, resources: Resources, lanes: int = 1) -> CheckedProblem:
    """The problem with its values added up in batches, if all rows at once would not fit."""
    if under_transformation():
        return problem
    problem = draws.within_budget(problem, resources)
    if problem.is_in_order or not fits_in_memory(problem):
        return problem
    held = on_held_rows(problem)
    share = max(NEGLIGIBLE_BYTES, resources.budget // placing.most_pieces(lanes))
    if not any(held.rows) or (needed := bytes_of_a_pass(held)) <= share:
        return problem
    has_batches, rows = held.sizes != held.rows, max(held.rows)
    if problem.mean_rows or means.are_means(held):
        size = max(1, min(problem.mean_rows or rows, rows) * share // needed)
        # A last batch of another size would have to be compiled too.
        size = next((n for n in range(size, size // 2, -1) if rows % n == 0), size)
        return dataclasses.replace(problem, mean_rows=size)
    if needed > resources.limit:
        needed = min(needed, int(WORKSPACE * _compiled_bytes(held)) or needed)
    if needed > max(resources.limit, NEGLIGIBLE_BYTES):
        raise ValueError(
            f"the values on all {rows:,} rows need {needed / 2**20:,.0f} MiB at once, and "
            f"{'memory_budget is' if resources.memory_budget else 'the device has'} "
            f"{resources.limit / 2**20:,.0f} MiB. The objectives could not be shown to be means "
            f"over rows, so they cannot be added up in batches. Pass Problem(..., means=True"
            f"{'' if has_batches else ', batch_size=...'}) to accept their average over batches, "
            f"which is another number; or fewer rows; or "
            f"memory_budget={2 ** math.ceil(math.log2(needed))}."
        )
    return problem


def all_rows_fit(problem: CheckedProblem, resources: Resources) -> bool:
    """Whether a step can see them at once, as far as `within_budget` has found."""
    if not problem.mean_rows or problem.sizes == problem.rows:
        return True
    needed = bytes_of_a_pass(dataclasses.replace(problem, mean_rows=0))
    return needed <= max(NEGLIGIBLE_BYTES, resources.budget)


def bytes_of_a_pass(problem: CheckedProblem) -> int:
    """What one lane's values on all rows hold at most."""
    return remembered(_bytes_of_a_pass, problem)


def _bytes_of_a_pass(problem: CheckedProblem) -> int:
    return questions.peak_bytes(traced(CheckedProblem.values, problem, problem.shapes()))


def _compiled_bytes(problem: CheckedProblem) -> int:
    """The compiler knows what it fuses. Zero if it does not tell."""
    code, _ = compiled(CheckedProblem.values).start_compiling(problem, problem.shapes())
    return getattr(code.result().memory_analysis(), "temp_size_in_bytes", 0)


def on_held_rows(problem: CheckedProblem) -> CheckedProblem:
    """With a stream's first rows as its data, which are all rows if the stream is small."""
    if problem.stream is None:
        return problem
    data = problem.stream.held.data
    sizes = (min(problem.stream.size, rows_of(data)),)
    return dataclasses.replace(problem, data=data, sizes=sizes, stream=None)


def fits_in_memory(problem: CheckedProblem) -> bool:
    return problem.stream is None or problem.stream.held.is_whole


def in_memory(problem: CheckedProblem, user: str) -> CheckedProblem:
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
    """`measure` takes a problem whose data are in memory, and gives values of its objectives."""
    stream = problem.stream
    if stream is None or stream.held.is_whole:
        return measure(on_held_rows(problem))
    if under_transformation():
        raise TypeError("a large stream is read on the host, so it cannot be evaluated under jit.")
    total, rows = np.zeros(()), 0
    batches = stream.epoch(waits_for_end=True)
    with prefetched(stream, batches, stream.piece_batches * stream.size) as pieces:
        for piece in pieces:
            data = stream.on_device(piece)
            part = dataclasses.replace(problem, data=data, stream=None, mean_rows=stream.size)
            values = np.asarray(measure(part))
            if not rows and not problem.mean_rows:
                _warn_unless_means(part, values, measure)
            total, rows = total + piece.rows * values.astype(float), rows + piece.rows
    return (total / rows).astype(values.dtype)


def _warn_unless_means(
    part: CheckedProblem, values: np.ndarray, measure: Callable[[CheckedProblem], Array]
) -> None:
    """A mean over rows is the same in batches of another size."""
    fault = "With noise in the objectives, that cannot be tested"
    if not part.needs_key:
        size = part.mean_rows // 2 or 2
        other = np.asarray(measure(dataclasses.replace(part, mean_rows=size)), float)
        tolerance = rounding(values.dtype)
        found = np.atleast_2d(values.astype(float))
        largest = np.nan_to_num(np.abs(found), posinf=0).max(axis=0)
        with np.errstate(invalid="ignore"):
            differ = np.flatnonzero((np.abs(found - other) > tolerance * largest).any(axis=0))
        if not len(differ):
            return
        fault = f"Objective {differ[0]} is not: its value changes with the batch size"
    checks.warn(
        f"the stream is too large to evaluate at once, so the values are averaged over its "
        f"batches, which is right only for losses that are means over rows. {fault}. Pass "
        f"Problem(..., means=True) to accept that average, or evaluate on rows in memory."
    )


def batch_by_batch_if_indexed(problem: CheckedProblem) -> CheckedProblem:
    stream = problem.stream
    if stream is None or under_transformation() or not _has_indices(problem, stream):
        return problem
    if not problem.mean_rows:
        checks.warn(
            f"the batches of {stream.name} hold row numbers, so they cannot be joined. The values "
            f"are averaged over them, as in training, which is right only for losses that are "
            f"means. Pass Problem(..., means=True) to accept that average."
        )
    stream.has_indices = True
    return dataclasses.replace(problem, mean_rows=stream.size, is_in_order=True)


def _has_indices(problem: CheckedProblem, stream: Stream) -> bool:
    """Whether batches hold row numbers of their own, as those of graphs and triplets do.

    Labels can index arrays too. So objectives that do index by the batch's integers are tried on
    the first two batches, joined in all four ways.
    """
    size, bare = stream.size, dataclasses.replace(problem, data=None, stream=None, mean_rows=0)
    is_integer = [x.dtype.kind in "iu" and x.size > 0 for x in jax.tree.leaves(stream.first)]
    if not any(is_integer):
        return False
    indexing = questions.indexing(traced(_near_start.function, bare, stream.first), is_integer)
    pools = indexing.scatters
    reads_rows = bool(indexing.lengths) if size == 1 else size in indexing.lengths
    if not (pools or reads_rows):
        return False
    with contextlib.closing(stream.epoch()) as batches:
        two = next(stream.pieces(itertools.islice(batches, 2), 2 * size))
    if two.rows <= size:
        return False
    a, b = np.arange(size), np.arange(two.rows - size, two.rows)
    joined = [[x[np.r_[rows]] for x in two.leaves] for rows in ((a, b), (b, a), (a, a), (b, b))]
    try:
        found = np.stack([_near_start(bare, stream.tree(leaves)) for leaves in joined])
    except (TypeError, ValueError):
        # They are written for one batch size.
        return True
    ab, ba, aa, bb = np.nan_to_num(found.astype(float), posinf=0, neginf=0)
    tolerance = rounding(found.dtype) * np.abs([ab, ba, aa, bb]).max(axis=0)
    # In a sum or mean of the batches' own values this cancels, even under a fixed noise.
    is_mixed = (np.abs(ab + ba - aa - bb) > tolerance) | (size == 1)
    # The rows of a segment, such as a graph's nodes, stand together. Those of a group need not.
    ids = [x[:size].reshape(size, -1)[:, 0] for x in itertools.compress(two.leaves, is_integer)]
    has_segments = any(
        size > len(np.unique(x)) == np.count_nonzero(np.diff(x)) + 1 > 1 for x in ids
    )
    return bool((is_mixed & ((np.abs(ab - ba) > tolerance) | (pools and has_segments))).any())


@compiled
def _near_start(problem: CheckedProblem, data: Data) -> jax.Array:
    """Not at the start itself, where zero weights would hide the data."""
    start = problem.start(jax.random.key(0), 0)
    return dataclasses.replace(problem, data=data).losses(problem.moved(start, 0.1))
