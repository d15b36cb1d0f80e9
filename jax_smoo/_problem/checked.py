"""A problem as the compiled code sees it: checked, and in one form."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jax_smoo._base.counting import ceil_div
from jax_smoo._base.shuffling import KeyUse, derive, key_for, seed_of
from jax_smoo._base.tracing import Static, exact_products, static_field
from jax_smoo._base.trees import cast_like, wave, widen, widened
from jax_smoo._base.types import Array, Batch, Count, Data, Params, Projection, Proximal, PyTree
from jax_smoo._compiling import questions
from jax_smoo._compiling.cache import compiled
from jax_smoo._compiling.cost import Cost
from jax_smoo._compiling.graphs.graph import each_operation_once
from jax_smoo._compiling.retracing import Trace, call_user, remembered
from jax_smoo._problem import batches
from jax_smoo._problem.batches import Cursor, Cursors, PerObjective, Rows
from jax_smoo._problem.bounds import REMOTE
from jax_smoo._problem.calls import Updates
from jax_smoo._problem.constraints import Constraints
from jax_smoo._problem.models.base import Base
from jax_smoo._problem.models.model import Model, with_leaves
from jax_smoo._problem.objectives import Objectives, Profile, Sample, flipped
from jax_smoo._problem.streams import Stream

# A sampler has no "all of the data", so its values are the mean over this many batches.
EVALUATION_DRAWS = 64
# A constraint counts as met if moving each parameter by this share of its size could meet it.
FEASIBLE = 1e-5
# That size includes this share of the width between its bounds, for a parameter near zero.
SHARE_OF_WIDTH = 0.01


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CheckedProblem:
    """The problem as a pytree. The static fields are compiled in, and the others are arguments."""

    init: Params | Static[Callable[[jax.Array], PyTree]] = None
    data: Data = None
    sampler: Static[Callable[[jax.Array], PyTree]] | None = None
    # The rows in a batch of each data set.
    sizes: tuple[int, ...] = static_field(())
    needs_key: bool = static_field(False)
    bounds: tuple[PyTree, PyTree] | None = None
    # Like the parameters, with 1 where they must be whole numbers.
    integer: PyTree = None
    # All to be minimised: those that the user maximises are negated.
    objectives: Objectives = static_field(Objectives())
    maximize: tuple[bool, ...] = static_field(())
    constraints: Constraints | None = static_field(None)
    model: Model = static_field(Model())
    # The objectives in evaluation mode, if that differs.
    reported: Objectives | None = static_field(None)
    updates: Updates | None = static_field(None)
    # With a stream, `data` is its first batch, or the batches that the host has fetched, in order.
    stream: Stream | None = static_field(None)
    # Whether batches are taken from `data` as they stand, and not shuffled.
    is_in_order: bool = static_field(False)
    # If the objectives are means over rows, how many rows are evaluated at once.
    mean_rows: int = static_field(0)
    # The most that minibatches which are drawn ahead may hold, if the memory budget is tight.
    segment_bytes: int = static_field(0)
    base: Base | None = None

    def split(self, whole: Params) -> tuple["CheckedProblem", Params]:
        """Returns the problem on the base of the model `whole`, and that model's other arrays."""
        if self.base is None:
            return self, self.model.arrays(whole)
        own = Base.within(whole, self.base.arrays)
        base = Base(self.base.arrays | own.arrays)
        return dataclasses.replace(self, base=base), self.model.arrays(whole)

    def start(self, key: jax.Array, lane: Count) -> Params:
        """Returns the first parameters of the lane with this number, in a run with this key."""
        params = self.init
        if isinstance(params, Static):
            params = call_user(params.value, key_for(key, KeyUse.START, lane))
        if self.model.streams:
            params = self.model.reseeded(params, seed_of(key))
        # Weak dtypes would change with the first step, which a loop does not allow.
        return jax.tree.map(
            lambda leaf: lax.convert_element_type(leaf, jnp.asarray(leaf).dtype), params
        )

    def shapes(self) -> Params:
        return _start.eval_shape(CheckedProblem(self.init))

    def sample_shapes(self) -> Sample:
        source = CheckedProblem(
            data=self.data,
            sampler=self.sampler,
            sizes=self.sizes,
            needs_key=self.needs_key,
            base=self.base,
        )
        return _any_sample.eval_shape(source)

    def first_sample(self) -> Sample:
        key = jax.random.key(0) if self.uses_keys else None
        sample, _, _ = self.draw(jnp.uint32(0), key, self.first_cursors())
        return sample

    def profile(self) -> Profile:
        return self.objectives.profile(self.shapes(), self.sample_shapes())

    def cost(self, of: Callable[["CheckedProblem", Params], PyTree] | None = None) -> Cost:
        """Returns what `of` costs; by default, all objectives and constraints on one minibatch."""
        return remembered(_cost, Static(of or _on_one_batch), self)

    def is_reversible(self) -> bool:
        """Returns whether reverse mode can differentiate the objectives and the constraints."""
        return not self.cost().while_loops or remembered(_is_reversible, self)

    def noise_key(self, key: jax.Array) -> jax.Array | None:
        """Returns the first key for `draw` in a run with this key."""
        return key_for(key, KeyUse.NOISE) if self.uses_keys else None

    def first_cursors(self) -> Cursors:
        return tuple(Cursor(jnp.int32(0), jnp.int32(0)) for _ in self.sizes)

    @property
    def rows(self) -> tuple[int, ...]:
        """The number of rows in each data set."""
        return tuple(map(batches.rows_of, batches.parts_of(self.data)))

    @property
    def batches_per_evaluation(self) -> float:
        """How many minibatches the values on all of the data are worth."""
        if self.sampler is not None:
            return EVALUATION_DRAWS
        return sum(self.rows) / sum(self.sizes) if any(self.sizes) else 1

    @property
    def is_equality(self) -> np.ndarray:
        """Whether each constraint is an equality."""
        return np.zeros(0, bool) if self.constraints is None else self.constraints.is_equality

    @property
    def uses_keys(self) -> bool:
        return self.needs_key or self.sampler is not None

    @property
    def is_noisy(self) -> bool:
        """Whether a step on all rows can still see other values than those that are reported."""
        if self.uses_keys or self.reported is not None:
            return True
        return bool(self.updates and self.updates.changed(self.shapes(), self.sample_shapes()))

    def draw(
        self,
        seed: jax.Array,
        key: jax.Array | None,
        cursors: Cursors,
        for_lanes: bool = False,
    ) -> tuple[Sample, jax.Array | None, Cursors]:
        """Returns the next sample, and the key and cursors for the one after it."""
        rows = self.rows_at(seed, cursors)
        parts = self.parts_at(rows, for_lanes)
        sample_key = None
        if key is not None:
            key, sample_key = jax.random.split(key)
        sample = self.sample_of(parts, sample_key)
        return sample, key, self.advanced(cursors, 1)

    def advanced(self, cursors: Cursors, steps: Count) -> Cursors:
        each = zip(cursors, self.rows, self.sizes, strict=True)
        return tuple(batches.advanced(cursor, rows, size, steps) for cursor, rows, size in each)

    def rows_at(self, seed: jax.Array, cursors: Cursors) -> Rows:
        """Returns the row numbers of each minibatch; just the first, if rows are taken in order."""
        if self.is_in_order:
            return tuple(cursor.offset for cursor in cursors)
        return batches.shuffled_rows(self.rows, self.sizes, derive(seed, KeyUse.ROWS), cursors)

    def parts_at(self, rows: Rows, for_lanes: bool) -> tuple[Batch, ...]:
        """Returns the minibatch of each data set."""

        def part_at(dataset: Data, rows: jax.Array | None, size: int) -> Batch:
            if rows is None:
                return dataset
            if self.is_in_order:
                return batches.consecutive(dataset, rows, size)
            return batches.gather(dataset, rows, for_lanes)

        return tuple(map(part_at, batches.parts_of(self.data), rows, self.sizes))

    def sample_of(self, parts: tuple[Batch, ...], key: jax.Array | None) -> Sample:
        batch = PerObjective(parts) if isinstance(self.data, PerObjective) else parts[0]
        return Sample(batch, None, base=self.base) if key is None else self._sample(batch, key)

    def _sample(self, batch: Batch, key: jax.Array) -> Sample:
        if self.sampler is not None:
            key, sampler_key = jax.random.split(key)
            batch = call_user(self.sampler.value, sampler_key)
        return Sample(batch, key if self.needs_key else None, base=self.base)

    @property
    def devices(self) -> set[jax.Device]:
        """The devices that its base lies on, if they are several."""
        return set() if self.base is None else self.base.devices

    @property
    def all_rows(self) -> Sample:
        return Sample(self.data, None, base=self.base)

    @exact_products()
    def on_all_data(
        self, function: Callable[[Params, Sample], jax.Array], params: Params, seed: Count = 0
    ) -> jax.Array:
        """Returns `function` on all of the data. Any noise is the same for every lane and run."""
        if not self.uses_keys:
            return function(params, self.all_rows)
        key = jax.random.key(seed)
        if self.sampler is None:
            return function(params, self._sample(self.data, key))
        keys = jax.random.split(key, EVALUATION_DRAWS)
        draws = lax.map(lambda draw_key: function(params, self._sample(None, draw_key)), keys)
        mean = draws.astype(widened(draws.dtype)).mean(axis=0)
        return mean.astype(draws.dtype)

    def losses(self, params: Params) -> jax.Array:
        """Returns the values on all of the data with the maximised ones negated, (q,)."""
        return self._over_rows(self.reported or self.objectives, params, seed=0)

    def training_losses(self, params: Params, seed: Count = 0) -> jax.Array:
        """Returns the losses on all of the data as steps see them, under one draw of all noise."""
        if self.model.streams:
            params = self.model.reseeded(params, jnp.asarray(seed).astype(np.uint32))
        return self._over_rows(self.objectives, params, seed)

    def _over_rows(self, objectives: Objectives, params: Params, seed: Count) -> jax.Array:
        if not 0 < self.mean_rows < max(self.rows):
            return self.on_all_data(objectives.losses, params, seed)
        return self._mean_over_batches(objectives, params, seed)

    def _mean_over_batches(self, objectives: Objectives, params: Params, seed: Count) -> jax.Array:
        """Returns the losses, (q,), as a mean over batches that are weighted by their rows.

        There is one data set, or one for each objective. Each goes through in full batches, and
        then in a last one for its remaining rows.
        """
        rows = np.maximum(self.rows, 1)
        # All data sets go through in as many turns as the longest.
        turns = ceil_div(max(self.rows), self.mean_rows)
        is_longest = rows == rows.max()
        sizes = np.where(is_longest, self.mean_rows, ceil_div(rows, turns)).astype(np.int32)
        full_batches, rest = np.divmod(rows.astype(np.int32), sizes)

        def on_rows(firsts: Array, counts: np.ndarray) -> jax.Array:
            data = batches.slices(self.data, firsts, counts)
            part = dataclasses.replace(self, data=data)
            return part.on_all_data(objectives.losses, params, seed)

        # A data set that has run out of full batches repeats its last one, with no weight.
        turn = np.arange(full_batches.max(), dtype=np.int32)[:, None]
        first_rows = np.minimum(turn, full_batches - 1) * sizes
        weights = np.where(turn < full_batches, sizes, 0) / rows

        # A gradient would otherwise keep the activations of all batches.
        on_batch = jax.checkpoint(lambda firsts: on_rows(firsts, sizes), prevent_cse=False)
        by_batch = lax.map(on_batch, first_rows)
        wide = widened(by_batch.dtype)
        mean = (widen(by_batch) * weights.astype(wide)).sum(axis=0)

        if rest.any():
            counts = np.where(rest > 0, rest, sizes)
            last = widen(on_rows(rows.astype(np.int32) - counts, counts))
            mean += last * (rest / rows).astype(wide)
        return mean.astype(by_batch.dtype)

    def values(self, params: Params) -> jax.Array:
        """Returns the objectives on all of the data in the user's signs, (q,)."""
        losses = self.losses(params)
        return flipped(losses, self.maximize) if any(self.maximize) else losses

    def losses_and_constraints(self, params: Params, sample: Sample) -> list[jax.Array]:
        """Returns the losses on a sample, followed by the constraints' values if there are any."""
        constraints = self.constraints
        if constraints is None:
            return [self.objectives.losses(params, sample)]
        return each_operation_once(
            lambda *args: [self.objectives.losses(*args), constraints.values(*args)], params, sample
        )

    def constraint_values(self, params: Params) -> jax.Array:
        assert self.constraints is not None
        return self.on_all_data(self.constraints.values, params)

    @exact_products()
    def violations(self, params: Params) -> tuple[jax.Array, jax.Array]:
        """Returns each constraint's excess, and whether that is small enough to count as met.

        The tolerance is measured in the parameters, so it is the same in any units.
        """
        assert self.constraints is not None
        leaves = jax.tree.leaves(params)
        tolerances = self.tolerances(params)

        def at(floats: dict[int, jax.Array]) -> tuple[jax.Array, jax.Array]:
            values = self.constraint_values(with_leaves(params, floats))
            return values, values

        differentiate = jax.jacrev if self.is_reversible() else jax.jacfwd
        floats = {i: leaves[i] for i in tolerances}
        jacobians, values = differentiate(at, has_aux=True)(floats)

        def reach_of(i: int) -> jax.Array:
            """Returns how far leaf `i` can move each constraint within its tolerance."""
            by_entry = jnp.nan_to_num(jnp.abs(jacobians[i]) * tolerances[i][None], posinf=0)
            return by_entry.reshape(len(values), -1).sum(axis=1).astype(values.dtype)

        reach = sum(reach_of(i) for i in tolerances)
        excess = self.constraints.excess(values)
        return excess, excess <= reach

    def tolerances(self, params: Params) -> dict[int, jax.Array]:
        """Returns how far each real parameter may be from a feasible value, by leaf number."""
        return {
            i: FEASIBLE * (jnp.abs(leaf) + self._least_size(i, leaf))
            for i, leaf in enumerate(jax.tree.leaves(params))
            if jnp.issubdtype(leaf.dtype, jnp.floating) and i not in self.model.carried
        }

    def _least_size(self, number: int, leaf: jax.Array) -> jax.Array:
        """Returns the size that a parameter of this leaf counts as having when it is zero."""
        largest = jnp.abs(leaf).max(initial=0)
        if self.bounds is None:
            return SHARE_OF_WIDTH * largest
        low, high = (jax.tree.leaves(side)[number].astype(leaf.dtype) for side in self.bounds)
        # Bounds that are far wider than the parameters must not make every point feasible.
        size = jnp.maximum(largest, 1)
        between = jnp.minimum(SHARE_OF_WIDTH * (high - low), size)
        return jnp.where(high - low < REMOTE * size, between, SHARE_OF_WIDTH * largest)

    def moved(self, params: Params, distance: float) -> Params:
        """Returns a fixed point within the bounds, at which no parameter is what it was."""
        leaves, structure = jax.tree.flatten(params)
        for i, x in enumerate(leaves):
            if jnp.issubdtype(x.dtype, jnp.floating) and i not in self.model.carried:
                leaves[i] = x + (distance * wave(x)).astype(x.dtype)
        return self.clip(jax.tree.unflatten(structure, leaves))

    @exact_products()
    def apply(
        self, function: Projection | Proximal, params: Params, name: str, *more: jax.Array
    ) -> Params:
        """Applies a user's map from parameters to parameters, which errors refer to as `name`."""
        return self.model.on_parameters(
            lambda x: _shaped_like(call_user(function, x, *more), x, name), params
        )

    def clip(self, params: Params) -> Params:
        def clipped(x: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
            is_real = jnp.issubdtype(x.dtype, jnp.floating)
            return jnp.clip(x, low.astype(x.dtype), high.astype(x.dtype)) if is_real else x

        return params if self.bounds is None else jax.tree.map(clipped, params, *self.bounds)

    @property
    def batches_per_epoch(self) -> float:
        if self.stream is not None:
            return self.stream.length
        data_sets = zip(self.rows, self.sizes, strict=True)
        return sum(rows / size for rows, size in data_sets if size)


def _shaped_like(result: Params, params: Params, name: str) -> Params:
    """Returns `result` in the dtypes of `params`, or refuses it if its shapes differ."""
    expected = jax.tree.map(jnp.shape, params)
    found = jax.tree.map(jnp.shape, result)
    if jax.tree.flatten(expected) != jax.tree.flatten(found):
        raise ValueError(
            f"{name} must return parameters of the shapes it is given, {expected!r:.200}; "
            f"it returned {found!r:.200}."
        )
    return cast_like(result, params)


def _on_one_batch(problem: CheckedProblem, params: Params) -> list[jax.Array]:
    return problem.losses_and_constraints(params, problem.first_sample())


def _cost(of: Static[Callable[[CheckedProblem, Params], PyTree]], problem: CheckedProblem) -> Cost:
    shapes = problem.shapes()
    trace = Trace.of(of.value, problem, shapes)
    return questions.cost(trace, parameters=len(jax.tree.leaves(shapes)))


def _is_reversible(problem: CheckedProblem) -> bool:
    def gradient(problem: CheckedProblem, params: Params) -> Params:
        values, pull_back = jax.vjp(functools.partial(_on_one_batch, problem), params)
        return pull_back(values)

    try:
        Trace.of(gradient, problem, problem.shapes())
    except ValueError:
        # A loop that the gradient does not pass, or that has a rule of its own, raises nothing.
        return False
    return True


@compiled
def _start(problem: CheckedProblem) -> Params:
    return problem.start(jax.random.key(0), 0)


@compiled
def _any_sample(problem: CheckedProblem) -> Sample:
    """Returns a sample of the right shapes without the shuffle, which is slow to trace."""
    pairs = zip(problem.sizes, problem.rows, strict=True)
    rows = tuple(jnp.zeros(size, np.int32) if size < length else None for size, length in pairs)
    key = jax.random.key(0) if problem.uses_keys else None
    parts = problem.parts_at(rows, for_lanes=False)
    return problem.sample_of(parts, key)
