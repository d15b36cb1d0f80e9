"""What is to be minimised, from where, and on which data."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from jax_smoo._base import checks
from jax_smoo._base.checks import listing
from jax_smoo._base.tracing import Static, is_function, is_traced
from jax_smoo._base.trees import needs_its_mesh, unsharded
from jax_smoo._base.types import Batch, Data, Maximize, Objective, Params, PyTree
from jax_smoo._compiling.cache import compiled
from jax_smoo._compiling.memory import Resources
from jax_smoo._compiling.retracing import Shelf, offer, public_call
from jax_smoo._problem import batches
from jax_smoo._problem.batches import PerObjective
from jax_smoo._problem.bounds import check_bounds, check_integer
from jax_smoo._problem.calls import check_forms, on_model, unchanged_buffers, warn_of_statistics
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.constraints import ConstraintsLike, check_constraints
from jax_smoo._problem.data import Columns, check_data, check_sampler, labels_of, with_columns
from jax_smoo._problem.evaluation import on_all_rows, within_budget
from jax_smoo._problem.init import check_trainable, with_integer, with_model
from jax_smoo._problem.models.base import Base
from jax_smoo._problem.models.model import Maker, Model, Mutable, model_of
from jax_smoo._problem.names import directions, has_labels, in_order, objective_names
from jax_smoo._problem.objectives import as_losses
from jax_smoo._problem.row_numbers import batch_by_batch_if_indexed
from jax_smoo._problem.streams import Loader, Stream

BatchSize: TypeAlias = int | Sequence[int | None] | None
# How many rows are evaluated at once under `means`, if there is no batch size to go by.
MEAN_ROWS = 1024


class _Given(NamedTuple):
    """What the user gave and the compiled code does not need."""

    objectives: Static[Objective | tuple[Objective, ...]]
    batch_size: int | tuple[int | None, ...] | None
    names: tuple[str, ...]
    columns: Columns


@jax.tree_util.register_pytree_node_class
class Problem:
    """Objectives, a starting point and data.

    Args:
      objectives: a list of functions `f(params, batch) -> scalar`, one function
        `f(params, batch) -> (q,)`, or `smoo.indexed(f, q)`.
      init: a pytree of arrays, an NNX module or an Equinox model; or a function of a key that
        returns one, to give each lane its own start.
      data: a pytree of arrays or data frames with one number of rows, or
        `smoo.per_objective([...])`. Without data or a sampler, `batch` is `None`.
      batch_size: rows per minibatch; all of them by default. With `per_objective` data, one
        number or one for each data set.
      names: the objectives' names; `f0`, `f1`, ... by default.
      sampler: a function `key -> batch`, in place of data.
      needs_key: whether the objectives take a fresh random key as their last argument.
      bounds: `(low, high)`, each None, a number, or a tree like the parameters; or pairs, as SciPy
        takes them. Trainable parameters are clipped to them after every step.
      maximize: True, or one boolean per objective, where more is better. Values keep their sign.
      constraints: a function `g(params, batch)`, or a list or dictionary of them, whose results
        must all be at most 0. Only `pareto` takes a problem with constraints.
      equalities: likewise, with results that must be 0.
      integer: True, or booleans in a tree, a prefix of it or an array like the parameters, for
        those that are whole numbers in every result. They are floats, and the objectives must
        accept any value between their bounds. Only `pareto` takes such a problem.
      train: what is trained, as an NNX filter such as `nnx.LoRAParam`, booleans in a tree like
        `init` or a prefix of it, or a function `(path, leaf) -> bool`. The rest, state apart, is
        the *base*: it is held once for all lanes, and never stored. By default all is trained.
      mutable: the entries of a dictionary `init` that are state, such as `"batch_stats"`. The
        objectives then return `(value, {entry: new state})`. An NNX module needs none.
      stream: in place of data, a function without arguments that returns a fresh iterable of
        batches on the host, one epoch long. They are fetched ahead while the device works.
      means: whether the objectives are means over rows. Values are then added up batch by batch,
        which bounds their memory. Where all rows would not fit, plain means are recognised.

    Values are reported with a model in evaluation mode. An objective that has an argument
    `training`, without a default, is told the mode.

    A problem cannot be changed once made, and is a pytree, so it can be passed through `jit`.

    >>> problem = smoo.Problem([lambda x, _: (x + 1) ** 2, lambda x, _: (x - 1) ** 2], 0.0)
    >>> problem.evaluate(3.0).tolist()
    [16.0, 4.0]
    """

    @public_call()
    def __init__(
        self,
        objectives: Objective | Sequence[Objective],
        init: Params | Callable[[jax.Array], Params],
        data: Data = None,
        batch_size: BatchSize = None,
        names: Sequence[str] | None = None,
        *,
        sampler: Callable[[jax.Array], Batch] | None = None,
        needs_key: bool = False,
        bounds: PyTree = None,
        maximize: Maximize = False,
        constraints: ConstraintsLike = None,
        equalities: ConstraintsLike = None,
        mutable: Mutable = None,
        stream: Loader | None = None,
        means: bool = False,
        integer: PyTree = None,
        train: PyTree = None,
    ) -> None:
        self._shelf = Shelf()
        offer(self._shelf)
        _check_one_source(data, sampler, stream)
        streamed = None if stream is None else _check_stream(stream, batch_size)
        if sampler is not None:
            check_sampler(sampler)
        if isinstance(data, PerObjective) and has_labels(batch_size):
            set_names = objective_names(names, len(data.parts))
            batch_size = in_order("batch_size", batch_size, set_names)
        columns = labels_of(data)
        data = check_data(data) if streamed is None else streamed.first
        checked = CheckedProblem(
            data=data,
            sizes=_check_sizes(batch_size, data),
            sampler=None if sampler is None else Static(sampler),
            needs_key=bool(needs_key),
        )

        checked, model = _with_start(checked, init, objectives, mutable=mutable, train=train)
        bounds = check_bounds(bounds, checked.shapes())
        if integer is not None:
            marks = check_integer(integer, checked.shapes(), bounds)
            checked = with_integer(checked, marks, model)
        shapes = checked.shapes()
        check_trainable(shapes)

        sample = checked.sample_shapes()
        forms = check_forms(objectives, model, shapes, sample)
        warn_of_statistics(forms, model, checked.init, shapes, sample)
        names = objective_names(names, forms.training.count)
        maximize = directions(maximize, names)
        constraints = on_model(constraints, model, training=False)
        equalities = on_model(equalities, model, training=False)

        has_batches = batch_size is not None or stream is not None
        checked = dataclasses.replace(
            checked,
            objectives=as_losses(forms.training, maximize),
            bounds=bounds,
            maximize=maximize,
            constraints=check_constraints(constraints, equalities, shapes, sample),
            model=model,
            reported=forms.evaluation and as_losses(forms.evaluation, maximize),
            updates=forms.updates,
            stream=streamed,
            mean_rows=_check_means(means, data, has_batches, checked.sizes),
        )
        self._checked = batch_by_batch_if_indexed(checked)
        self._given = _Given(
            objectives=Static(objectives if callable(objectives) else tuple(objectives)),
            batch_size=tuple(batch_size) if isinstance(batch_size, Sequence) else batch_size,
            names=names,
            columns=columns,
        )

    @property
    def objectives(self) -> Objective | Sequence[Objective]:
        return self._given.objectives.value

    @property
    def init(self) -> Params | Callable[[jax.Array], Params]:
        init = self._checked.init
        if not isinstance(init, Static):
            return self._checked.model.whole(init, training=True, base=self._checked.base)
        return init.value.function.value if isinstance(init.value, Maker) else init.value

    @property
    def data(self) -> Data:
        return self._checked.data if self._checked.stream is None else None

    @property
    def batch_size(self) -> BatchSize:
        return self._given.batch_size

    @property
    def names(self) -> tuple[str, ...]:
        return self._given.names

    @property
    def maximize(self) -> tuple[bool, ...]:
        return self._checked.maximize

    @public_call()
    def evaluate(self, params: Params, data: Data = None) -> jax.Array:
        """The objectives at `params`, on all of `data` or a stream; the problem's by default."""
        offer(self._shelf)
        checked = self._checked if data is None else on_data(self, data)
        checked = within_budget(checked, Resources())
        checked, params = checked.split(params)
        values = on_all_rows(checked, lambda part: _values(part, params))
        return jnp.asarray(values)

    def __repr__(self) -> str:
        stream = self._checked.stream
        if stream is not None:
            return f"Problem(names={self.names}, a stream of batches of {stream.size})"
        rows = [batches.rows_of(part) for part in batches.parts_of(self.data)]
        source = ""
        if any(rows):
            shown = rows if len(rows) > 1 else rows[0]
            source = f", rows={shown}"
        return f"Problem(names={self.names}{source}, batch_size={self.batch_size})"

    def tree_flatten(self) -> tuple[tuple[CheckedProblem], _Given]:
        return (self._checked,), self._given

    @classmethod
    def tree_unflatten(cls, given: _Given, children: tuple[CheckedProblem]) -> "Problem":
        problem = object.__new__(cls)
        (problem._checked,) = children
        problem._given = given
        problem._shelf = Shelf()
        return problem


_values = compiled(CheckedProblem.values)


def checked_of(problem: object) -> CheckedProblem:
    """Returns the internal form of a user's argument `problem`, which must be a `Problem`."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a smoo.Problem, got {problem!r:.80}.")
    offer(problem._shelf)
    base = problem._checked.base
    if base is None or is_traced(base) or not any(map(needs_its_mesh, base.arrays.values())):
        return problem._checked
    # With automatic axes the base lies where it did, and does not pass its sharding on by type.
    return dataclasses.replace(problem._checked, base=unsharded(base))


def base_of(problem: Problem) -> Base | None:
    """Returns the base as the user gave it, for results."""
    return problem._checked.base


def unconstrained(problem: object, caller: str) -> CheckedProblem:
    """Returns the checked problem, and refuses one with constraints or whole-number parameters."""
    checked = checked_of(problem)
    if checked.constraints is not None:
        raise ValueError(
            f"the problem has constraints ({listing(checked.constraints.names)}), which the "
            f"solvers of {caller} cannot honour. Call smoo.pareto(problem, key=key); or leave them "
            f"out, and state a simple set as bounds= or as the solver's projection=."
        )
    if checked.integer is not None:
        raise ValueError(
            f"the problem has whole-number parameters, which the solvers of {caller} cannot keep "
            f"whole. Call smoo.pareto(problem, key=key), or leave integer= out."
        )
    return checked


def on_data(problem: Problem, data: Data, name: str = "data") -> CheckedProblem:
    """Returns the same objectives on other data or another stream, laid out as the problem's."""
    checked = checked_of(problem)
    if is_function(data):
        stream = Stream(data, "the stream")
        data = stream.first
    else:
        stream = None
        data = check_data(with_columns(data, problem._given.columns), name)
    if checked.data is not None:
        _check_same_layout(checked.data, data, name)

    if checked.is_in_order:
        # Row numbers hold within the batches that they came in, and rows in memory are one batch.
        if stream is not None:
            stream.has_indices = True
        checked = dataclasses.replace(checked, mean_rows=0 if stream is None else stream.size)
    checked = dataclasses.replace(
        checked, data=data, sizes=_check_sizes(None, data), sampler=None, stream=stream
    )
    return checked if checked.is_in_order else batch_by_batch_if_indexed(checked)


def _check_same_layout(own: Data, given: Data, name: str) -> None:
    def row_shapes(data: Data) -> list[tuple[int, ...]]:
        return [leaf.shape[1:] for leaf in jax.tree.leaves(data)]

    def form(data: Data) -> str | jax.tree_util.PyTreeDef:
        if isinstance(data, PerObjective):
            return "per_objective([...])"
        return jax.tree.structure(data)

    old = row_shapes(own)
    new = row_shapes(given)
    if old != new or isinstance(given, PerObjective) != isinstance(own, PerObjective):
        raise ValueError(
            f"{name} must be laid out as the problem's data: {form(own)} with rows of shapes "
            f"{old}. Got {form(given)} with rows of shapes {new}."
        )


def _with_start(
    checked: CheckedProblem,
    init: Params | Callable[[jax.Array], Params],
    objectives: Objective | Sequence[Objective],
    mutable: Mutable,
    train: PyTree,
) -> tuple[CheckedProblem, Model]:
    """Returns the problem with its start and base, and the model that `init` is.

    With `train`, the buffers that the objectives leave unchanged join the base.
    """
    model = model_of(init, mutable, train)
    checked = with_model(checked, init, model)
    if train is not None and model.buffers:
        constants = unchanged_buffers(objectives, model, checked.shapes(), checked.sample_shapes())
        model = model_of(init, mutable, train, constants)
        checked = with_model(checked, init, model)
    return checked, model


def _check_one_source(data: Data, sampler: object, stream: object) -> None:
    checks.optional_function("sampler", sampler, "key -> batch")
    if callable(data):
        raise TypeError(
            "data is a function; pass a function key -> batch as sampler=, or one that returns "
            "a loader as stream=."
        )
    sources = {"data": data, "sampler": sampler, "stream": stream}
    given = [name for name, source in sources.items() if source is not None]
    if len(given) > 1:
        raise ValueError(f"both {given[0]} and {given[1]} are given; pass one source of batches.")


def _check_stream(loader: Loader, batch_size: BatchSize) -> Stream:
    stream = Stream(loader, "stream")
    if batch_size not in (None, stream.size):
        raise ValueError(
            f"batch_size is {batch_size!r}, but the stream sets it, and yields {stream.size} rows "
            f"at first; leave it out."
        )
    return stream


def _check_means(means: object, data: Data, has_batches: bool, sizes: tuple[int, ...]) -> int:
    """Returns how many rows are evaluated at once under `means`, or 0 without it."""
    if checks.flag("means", means) and data is None:
        raise ValueError(
            "means=True adds values up over the batches of data or of a stream, and this problem "
            "has neither; leave it out."
        )
    if not means:
        return 0
    return max(sizes) if has_batches else MEAN_ROWS


def _check_sizes(batch_size: BatchSize, data: Data) -> tuple[int, ...]:
    """Returns the rows in a batch of each data set, which is 0 where there is no data."""
    rows = [batches.rows_of(part) for part in batches.parts_of(data)]
    if batch_size is not None and not any(rows):
        raise ValueError(f"batch_size is {batch_size!r}, but there is no data; leave it out.")
    wanted: Sequence[object] = [batch_size] * len(rows)
    if isinstance(data, PerObjective) and isinstance(batch_size, Sequence):
        wanted = batch_size
    if len(wanted) != len(rows):
        raise ValueError(f"batch_size has {len(wanted)} entries for {len(rows)} data sets.")

    sizes = []
    for given, available in zip(wanted, rows, strict=True):
        size = available
        if given is not None and available:
            size = checks.whole_number("batch_size", given)
        if size > available:
            raise ValueError(
                f"batch_size is {size}, but data has {available} rows; lower it, or pass None "
                f"to use all rows in every step."
            )
        sizes.append(size)
    return tuple(sizes)
