"""The result of a sweep."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, overload

import jax
import numpy as np

from jax_smoo._base import checks
from jax_smoo._base.types import Data, FilePath, Maximize, ObjectiveId, Params
from jax_smoo._compiling.memory import Resources
from jax_smoo._compiling.retracing import public_call
from jax_smoo._front import columns, evaluating, joining, metrics, selection, storage, summary
from jax_smoo._front.aims import Aims
from jax_smoo._front.bootstrap import Bootstrap
from jax_smoo._front.history import History
from jax_smoo._front.outcome import Outcome
from jax_smoo._front.ranges import Limits
from jax_smoo._front.solution import BY_LANE, Solution, lanes_of, solution_of, where_it_fits
from jax_smoo._problem.models.base import AbsentBase, Base
from jax_smoo._problem.models.frameworks import arrays_of
from jax_smoo._problem.names import directions, objective_names, signs_of
from jax_smoo._problem.problem import Problem

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from jax_smoo._front.exploring.explorer import Explorer


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Front:
    """The lanes of a sweep. Every array has a leading lane axis.

    `front[i]` is one lane as a `Solution`. A slice, a mask or a list of lanes gives a `Front`.

    Attributes:
      params: the parameters, a pytree of JAX arrays; or a model, in evaluation mode. Under
        `train=` it has None in place of the base, and only `front[i].params` is the whole model.
        Lanes that would fill the device stay on the host, as NumPy arrays.
      values: the objectives on all of the data, in their own units; `(lanes, q)`.
      errors: after `evaluate(resamples=)`, the standard error of each value; `(lanes, q)`.
      ok: whether a lane's parameters and values are all finite.
      frequencies: `(lanes, q)`: the frequencies or the weights that were swept. Fractional for
        lanes that `refine` added. Under limits, the weights that each lane ended with: 1 on what
        it minimised, and a Lagrange multiplier on each limit. They and `scale` stay with the
        objectives of the run if `evaluate` gives the front another number of them.
      limits: if the lanes were trained to limits, those by an objective's name; `(lanes,)` each.
      names: the objectives' names.
      maximize: for each objective, whether more is better.
      converged: False where a clearly better point was found for a lane's weights. True is no
        proof. None if the front was not checked. From `pareto`, False where it still improved.
      violation: each lane's largest excess over a constraint or a limit, in the units of that.
      feasible: whether a lane meets all constraints, and is not clearly over a limit. One that is
        not feasible counts in no front.
      iterations: with `tol` or `best_on`, or from a callback, the outer iterations behind each
        lane's parameters.
      by_lane: the settings that differed by lane, if any.
      annotations: the columns that `annotate` added, by name, if any.
      history: its `iterations` and `values` `(lanes, records, q)`, if asked for.
      scale: what the objectives were divided by while optimising, if anything; `(q,)`. In a front
        that joins lanes of different scales, `(lanes, q)`.

    >>> problem = smoo.Problem([lambda x, _: (x + 1) ** 2, lambda x, _: (x - 1) ** 2], 0.0,
    ...                        names=["left", "right"])
    >>> front = smoo.sweep(problem, smoo.weighted_sum(0.1), smoo.simplex_grid(2, 4),
    ...                    key=jax.random.key(0), iterations=100)
    >>> front[front.pick("left", limits={"right": 3.0})].frequencies.tolist()
    [3, 1]
    """

    params: Params
    values: np.ndarray
    ok: np.ndarray
    frequencies: np.ndarray
    _: dataclasses.KW_ONLY
    names: tuple[str, ...] = ()
    maximize: tuple[bool, ...] = ()
    history: History | None = None
    scale: np.ndarray | None = None
    converged: np.ndarray | None = None
    violation: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(()))
    feasible: np.ndarray = dataclasses.field(default_factory=lambda: np.ones((), bool))
    iterations: np.ndarray | None = None
    by_lane: Mapping[str, np.ndarray] | None = None
    annotations: Mapping[str, np.ndarray] | None = None
    limits: Mapping[str, np.ndarray] | None = None
    errors: np.ndarray | None = None
    _bootstrap: Bootstrap | None = None
    _maximised_annotations: frozenset[str] = frozenset()
    # As `Aims.names`.
    _aim_names: tuple[str, ...] = ()
    # The constraints' names.
    _constraints: tuple[str, ...] = ()
    # How `pareto` ended. None if the user chose the trade-offs, as in a sweep.
    _outcome: Outcome | None = None
    # Whether the frequencies are real weights, and count no steps.
    _has_weights: bool = False
    # The lanes that are not `ok` only because there was no problem to evaluate them on.
    _lacks_values: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((), bool))
    _problem: Problem | None = None
    _nearest: Solution | None = None
    _base: Base | AbsentBase | None = None

    def __post_init__(self) -> None:
        values, ok, frequencies = map(np.asarray, (self.values, self.ok, self.frequencies))
        lane_arrays = jax.tree.leaves([arrays_of(self.params), values, ok])
        lengths = {np.shape(array)[:1] for array in lane_arrays}
        expected = (*values.shape[:1], len(self._aim_names)) if self._aim_names else values.shape
        if values.ndim != 2 or frequencies.shape != expected or len(lengths) > 1:
            raise ValueError(
                f"a Front needs values and frequencies of one shape (lanes, q), and that many "
                f"lanes in ok and params; got {values.shape}, {frequencies.shape} and {lengths}."
            )

        names = objective_names(self.names or None, values.shape[1])
        checked = {
            "params": where_it_fits(self.params),
            "values": values,
            "errors": None if self.errors is None else _like_values(self.errors, values),
            "ok": ok.astype(bool) & np.isfinite(values).all(axis=1),
            "frequencies": frequencies,
            "names": names,
            "maximize": directions(self.maximize if np.size(self.maximize) else False, names),
            "converged": None if self.converged is None else _per_lane(self.converged, ok, bool),
            "violation": _per_lane(self.violation, ok, float),
            "feasible": _per_lane(self.feasible, ok, bool),
            "scale": None if self.scale is None else np.asarray(self.scale),
            "_lacks_values": _per_lane(self._lacks_values, ok, bool),
            "iterations": None if self.iterations is None else _per_lane(self.iterations, ok, int),
            "by_lane": _per_lane_columns(self.by_lane, ok, dtype=None),
            "annotations": _per_lane_columns(self.annotations, ok, dtype=float),
            "limits": _per_lane_columns(self.limits, ok, dtype=float),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        columns.check_names(self.annotations or {}, self)

    def __len__(self) -> int:
        return len(self.values)

    def __iter__(self) -> Iterator[Solution]:
        return (self[lane] for lane in range(len(self)))

    @overload
    def __getitem__(self, lanes: int | np.integer) -> Solution: ...
    @overload
    def __getitem__(self, lanes: slice | Sequence[int] | np.ndarray) -> "Front": ...
    def __getitem__(
        self, lanes: int | np.integer | slice | Sequence[int] | np.ndarray
    ) -> "Solution | Front":
        index = lanes if isinstance(lanes, slice) else _checked_index(lanes)
        chosen = np.arange(len(self))[index]
        if np.ndim(chosen) == 0:
            return solution_of(vars(self), chosen)
        aims = self._aims.take(chosen)
        return dataclasses.replace(self, **lanes_of(vars(self), chosen), **aims.as_fields())

    @property
    def _aims(self) -> Aims:
        return Aims.of(vars(self))

    @property
    def _trained_names(self) -> tuple[str, ...]:
        """The objectives that `frequencies` and `scale` belong to."""
        return self._aim_names or self.names

    def _with_aims(self, aims: Aims) -> "Front":
        return dataclasses.replace(self, **aims.as_fields())

    @staticmethod
    def concatenate(fronts: Sequence["Front"]) -> "Front":
        """The lanes of several fronts with the same objectives and kind of parameters, as one.

        Each lane keeps its scale. The history is kept if all fronts have it alike, and `converged`,
        `iterations` and `errors` if all have them. An annotation, a limit or a setting in `by_lane`
        is NaN for the fronts that lack it.
        """
        if not (isinstance(fronts, list | tuple) and {type(f) for f in fronts} == {Front}):
            raise TypeError(f"fronts must be a list of one Front or more, got {fronts!r:.60}.")
        fields = joining.joined([dict(vars(front)) for front in fronts], BY_LANE)
        return dataclasses.replace(fronts[0], **fields)

    @property
    def nondominated(self) -> np.ndarray:
        """A mask of the lanes that no other lane beats; `front[front.nondominated]` keeps them."""
        return metrics.nondominated(self)

    @property
    def least_infeasible(self) -> Solution | None:
        """If `pareto` found nothing feasible, the point that came nearest; otherwise None.

        It is no lane, so the front's file does not hold it. It has a `save` of its own.
        """
        return self._nearest

    @public_call()
    def evaluate(
        self,
        on: Problem | Data,
        *,
        maximize: Maximize | None = None,
        resamples: int | None = None,
        key: jax.Array | None = None,
        memory_budget: int | None = None,
    ) -> "Front":
        """The same lanes and annotations with other values, and without a history.

        Args:
          on: other data for the problem's objectives, such as a test set or a stream; or another
            `Problem` over the same parameters, whose objectives and data are then used. It may have
            any number of objectives, and they need no gradient: accuracy, recall or a gap will do.
          maximize: True, or one boolean per objective, where more is better, as for accuracies.
            By default as that problem says.
          resamples: also give `errors`, by a bootstrap that draws the rows anew so many times, such
            as 200. All lanes see the same resamples. `pick(confidence=)` needs this.
          key: the source of the resamples.
          memory_budget: as for `sweep`.

        Constraints, bounds and whole numbers are judged anew if that problem has any. Limits are
        not: `pick` applies those to the new values. For code that JAX cannot trace, use `annotate`.
        """
        target = evaluating.target_of(self._problem, self.maximize, on, maximize)
        draws = evaluating.check_resamples(resamples, key)
        return evaluating.evaluated(self, target, Resources(memory_budget=memory_budget), draws)

    def annotate(
        self, function: columns.Annotator, *, maximize: Maximize | Sequence[str] = False
    ) -> "Front":
        """The same lanes with more columns, in `annotations`. One of the same name is replaced.

        `pick` and the plots take an annotation wherever they take an objective.

        Args:
          function: any Python code that takes one lane's `params`, and returns a dictionary of
            numbers. It is not called for failed lanes, which get NaN.
          maximize: the names for which more is better, as for an accuracy; or True for all.
        """
        added = columns.annotated(self, function)
        maximised = columns.maximised_among(list(added), maximize) if added else set()
        return dataclasses.replace(
            self,
            annotations={**(self.annotations or {}), **added},
            _maximised_annotations=self._maximised_annotations.difference(added) | maximised,
        )

    def pick(
        self,
        weights: selection.Weights = None,
        *,
        limits: Limits = None,
        confidence: float | None = None,
    ) -> int:
        """The number of the lane that suits a preference best, within limits.

        Each objective is scaled to run from 0 (best) to 1 (worst) over the non-dominated lanes, so
        units do not matter. The lane with the smallest largest weighted value wins. A lane that the
        limits rule out dominates no other.

        Args:
          weights: a single objective or annotation to make as good as possible, a dictionary of
            numbers by their names, or one number per objective. By default the objectives count
            equally.
          limits: by objective or annotation, the worst value allowed, in its own units; or a pair
            `(least, largest)` in which either may be None.
          confidence: such as 0.95: choose only among lanes that meet the limits on new rows with
            that confidence. The front must come from `evaluate(resamples=)`, on independent rows
            that are like those to come, and that it was not trained on.
        """
        return selection.pick(self, weights, limits, confidence)

    def knee(self) -> int:
        """The number of the lane where the front bulges most towards the ideal point.

        That is the least sum of the scaled objectives. A front that does not bulge has no knee,
        and gives its most balanced lane.
        """
        return selection.knee(self._losses())

    def to_frame(self, params: bool = False) -> "pandas.DataFrame":
        """A row per lane: `m_<name>` and `<name>` for each objective, `ok` and `nondominated`.

        After a bootstrap, `error_<name>` stands behind the values.
        `converged` follows if it was checked, `violation` and `feasible` under constraints or
        limits, and then `iterations`, `limit_<name>` for each limit, the settings in `by_lane` and
        the annotations, if there are any.

        Args:
          params: whether to add a column for each number in `params`, named by its path, such as
            `depth` or `layer.w[0, 1]`. More than 1,000 are refused.
        """
        return columns.to_frame(self, checks.flag("params", params))

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        chosen: int | None = None,
        objectives: Sequence[ObjectiveId] | None = None,
    ) -> "Axes":
        """Draws the front and returns the axes; see `smoo.plots.fronts`."""
        from jax_smoo._front import drawing as plots

        return plots.fronts(self, ax=ax, chosen=chosen, objectives=objectives)

    def explore(
        self,
        show: Callable[[Params], "Figure"] | None = None,
        *,
        title: str | None = None,
        names: Sequence[str] | Params | None = None,
    ) -> "Explorer":
        """Linked charts and a table of the lanes. It needs the extra `explore`.

        The result displays in a notebook. Its `selected` is the number of the lane that was clicked
        or None, and its `limits` are a dictionary as for `pick`. Both follow the page, and can be
        set. Its `shortlist` has the numbers of the lanes that the page shows. Its `save(path)`
        writes one HTML file that needs no network, and opens on the same view.

        Args:
          show: takes one lane's `params`, and returns a Matplotlib figure to show beside the front.
          title: the page's heading, as plain text.
          names: labels for the variables, as plain text: a tree like the parameters, or a list in
            the order of `to_frame(params=True)`.
        """
        from jax_smoo._front.exploring.explorer import Explorer

        return Explorer(self, show, title, names)

    def save(self, path: FilePath) -> None:
        """Writes one `.npz` file at exactly `path`, whole or not at all, without pickle."""
        storage.save(path, vars(self))

    @classmethod
    def load(cls, path: FilePath, like: Params = None) -> "Front":
        """Reads a saved front.

        Dictionaries, lists and tuples come back by themselves. Any other pytree, such as a model
        class, needs `like`: one lane's parameters, whose values do not matter. A front that was
        trained under `train=` takes its base from `like`, which must be that very base.
        """
        return cls(**storage.load(path, like))

    def __repr__(self) -> str:
        return summary.as_text(self)

    def _repr_html_(self) -> str:
        return summary.as_html(self)

    def _losses(self) -> np.ndarray:
        """Returns the `(lanes, q)` losses, with NaN for the failed and the infeasible lanes."""
        counts = self.ok & self.feasible
        losses = self.values.astype(float) * signs_of(self.maximize)
        return np.where(counts[:, None], losses, np.nan)


def _checked_index(lanes: int | np.integer | Sequence[int] | np.ndarray) -> np.ndarray:
    """Returns a lane's number, a mask or a list of lanes as an array to index with."""
    index = np.asarray(lanes)
    if not index.size:
        index = index.astype(int)
    is_mask = index.dtype == bool and index.ndim == 1
    is_numbers = index.dtype.kind in "iu" and index.ndim < 2
    if isinstance(lanes, tuple) or not (is_mask or is_numbers):
        raise TypeError(
            f"a Front takes a lane number, a slice, a mask or a list of lanes; got "
            f"{lanes!r:.60}. For one objective's values use front.values[:, k]."
        )
    return index


def _like_values(errors: np.ndarray, values: np.ndarray) -> np.ndarray:
    if np.shape(errors) != values.shape:
        raise ValueError(
            f"a Front needs errors of its values' shape {values.shape}; got {np.shape(errors)}."
        )
    return np.asarray(errors, float)


def _per_lane_columns(
    given: Mapping[str, np.ndarray] | None, ok: np.ndarray, dtype: type | None
) -> dict[str, np.ndarray] | None:
    if not given:
        return None
    return {name: _per_lane(column, ok, dtype) for name, column in given.items()}


def _per_lane(given: np.ndarray, ok: np.ndarray, dtype: type | None) -> np.ndarray:
    """Returns a new array of the shape of `ok`. A single value stands for all lanes."""
    if np.shape(given) not in ((), ok.shape):
        raise ValueError(
            f"a Front needs converged, violation, feasible, iterations, by_lane, limits and "
            f"annotations with an entry for each of its {len(ok)} lanes; "
            f"got shape {np.shape(given)}."
        )
    return np.array(np.broadcast_to(given, ok.shape), dtype)
