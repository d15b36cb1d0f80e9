"""The result of `pareto_set`."""

import dataclasses
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_smoo._base import checks
from jax_smoo._base.types import Array, Data, FilePath, ObjectiveId, Params, WeightRows, Weights
from jax_smoo._compiling.memory import Resources
from jax_smoo._compiling.retracing import public_call
from jax_smoo._front import evaluating, storage
from jax_smoo._front.evaluating import Target
from jax_smoo._front.front import Front
from jax_smoo._front.history import History
from jax_smoo._front.ranges import Limits
from jax_smoo._front.solution import Solution
from jax_smoo._problem.models.base import AbsentBase, Base
from jax_smoo._problem.models.frameworks import arrays_of, map_arrays
from jax_smoo._problem.names import in_order
from jax_smoo._problem.problem import Problem, base_of, checked_of
from jax_smoo._problem.weights import bezier_basis, check_weights, shares, simplex_grid

# The default front is the finest even grid with no more lanes, or else the ends and their pairs.
MOST_LANES = 66
# Of two weights that the set itself chooses.
LARGEST_LOG_RATIO = 14


def default_weights(objectives: int) -> np.ndarray:
    """Returns the rows of a set's default front."""
    grids = (simplex_grid(objectives, parts) for parts in itertools.count(3))
    fitting = list(itertools.takewhile(lambda grid: len(grid) <= MOST_LANES, grids))
    return np.asarray(shares(fitting[-1] if fitting else simplex_grid(objectives, 2)))


class Statistics(NamedTuple):
    """A model's running statistics, as measured at some places in the set."""

    # For each place, the control points' shares.
    nodes: np.ndarray
    # By the number of the array, with a leading axis over the places.
    values: dict[int, np.ndarray]

    def at(self, rows: np.ndarray) -> dict[int, np.ndarray]:
        """Returns the statistics for `rows` of shares, `(lanes, control points)`, by lane.

        They follow a cubic spline in the shares, with a linear part (a polyharmonic spline).
        """

        def terms(x: np.ndarray) -> np.ndarray:
            distances = np.linalg.norm(x[:, None] - self.nodes, axis=2)
            return np.hstack([distances**3, x])

        places, points = self.nodes.shape
        side_conditions = np.pad(self.nodes.T, ((0, 0), (0, points)))
        system = np.vstack([terms(self.nodes), side_conditions])
        mixture = terms(rows) @ np.linalg.pinv(system)[:, :places]

        found = {}
        for i, measured in self.values.items():
            wide = measured.astype(float)
            least = wide.min(axis=0)
            # A spline overshoots, and a variance must stay positive.
            floor = np.where(least > 0, least / 2, np.where(least == 0, 0, -np.inf))
            interpolated = np.tensordot(mixture, wide, 1)
            found[i] = np.maximum(interpolated, floor).astype(measured.dtype)
        return found


def _statistics_in(arrays: dict[str, np.ndarray]) -> Statistics | None:
    """Returns the statistics among a file's arrays, if it has any."""
    values = {}
    for name, measured in arrays.items():
        if name.startswith("statistic_"):
            number = int(name.split("_")[1])
            values[number] = measured
    return Statistics(arrays["nodes"], values) if values else None


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ParetoSet:
    """Parameters for any weights, as `pareto_set` has learned them.

    Attributes:
      names: the objectives' names.
      maximize: for each objective, whether more is better.
      degree: that of the Bézier simplex.
      scale: what the objectives are divided by before they are weighted, if anything.
      history: if asked for, that of the lanes of the default `front()`, which carries it too.
      iterations: with `best_on`, or from a callback, the steps behind the set.
    """

    names: tuple[str, ...]
    maximize: tuple[bool, ...]
    degree: int
    scale: np.ndarray | None
    _: dataclasses.KW_ONLY
    history: History | None = None
    iterations: int | None = None
    # As the parameters of a front, in the order of `simplex_grid(q, degree)`.
    _points: Params
    _log_coefficients: np.ndarray
    _statistics: Statistics | None = None
    _problem: Problem | None = None
    _base: Base | AbsentBase | None = None
    _memory_budget: int | None = None

    def at(self, weights: Weights) -> Solution:
        """The model for one vector of weights, with its values on all of the problem's data.

        `weights` holds a non-negative number for each objective, in a list or by name.
        """
        row = self._checked(weights, ndim=1)
        solution = self._front(row[None])[0]
        if self._problem is None:
            return dataclasses.replace(solution, ok=np.array(self._is_finite))
        return solution

    def front(self, weights: WeightRows | None = None) -> Front:
        """A lane for each row of weights; by default an even grid of up to 66 lanes."""
        if weights is not None:
            return self._front(self._checked(weights, ndim=2))
        grid = self.front(default_weights(len(self.names)))
        return dataclasses.replace(grid, history=self.history)

    @public_call()
    def pick(
        self, objective: ObjectiveId, *, limits: Limits, on: Problem | Data = None
    ) -> Solution:
        """The model that is best in one objective within limits, from a search over all weights.

        Its `values` are those on `on`, and its `frequencies` the weights that were found. It meets
        the limits on those rows, and has no margin for new ones; see `Front.pick` for that.

        Args:
          objective: the one to make as good as possible, by name or number.
          limits: as for `Front.pick`.
          on: validation data, or a `Problem` of metrics, as for `Front.evaluate`. By default the
            problem's own data.
        """
        from jax_smoo._front import set_search  # SciPy is slow to import.

        checks.not_transformed("a ParetoSet")
        rows = self._problem if on is None else on
        target = evaluating.target_of(self._problem, self.maximize, rows, maximize=None)
        grid = self._front(default_weights(len(self.names)), target)
        return set_search.best_within(
            lambda places: self._front(self._weights_at(places), target), grid, objective, limits
        )

    def save(self, path: FilePath) -> None:
        """Writes the control points to one `.npz` file, as `Front.save` does its lanes."""
        arrays: dict[str, Array | None] = {"log_coefficients": self._log_coefficients}
        arrays["scale"] = self.scale
        if self._statistics is not None:
            nodes, values = self._statistics
            arrays["nodes"] = nodes
            arrays |= {f"statistic_{i}": measured for i, measured in values.items()}
        arrays |= storage.history_as_arrays(self.history)
        header = {
            "names": self.names,
            "maximize": self.maximize,
            "degree": self.degree,
            "iterations": self.iterations,
        }
        storage.PARETO_SET.write(path, header, arrays, self._points, self._base)

    @classmethod
    @public_call()
    def load(cls, path: FilePath, like: Problem | Params = None) -> "ParetoSet":
        """Reads a saved set.

        A file holds no functions, so only with the `Problem` as `like` do `at` and `front` give
        values. Otherwise `like` is as for `Front.load`, and the values are NaN.
        """
        problem = like if isinstance(like, Problem) else None
        if problem is not None:
            checked = checked_of(problem)
            start = checked.start(jax.random.key(0), 0)
            like = checked.model.whole(start, base=base_of(problem))
        header, stored, points, base = storage.PARETO_SET.read(path, like)
        names = tuple(header["names"])
        maximize = tuple(header["maximize"])
        if problem is not None and (problem.names, problem.maximize) != (names, maximize):
            raise ValueError(
                f"like has the objectives {problem.names} with maximize={problem.maximize}, and "
                f"{path} has {names} with {maximize}. Pass the problem that it was trained on; "
                f"front.evaluate takes any other."
            )

        arrays = {name: np.asarray(array) for name, array in stored.items()}
        return cls(
            names=names,
            maximize=maximize,
            degree=header["degree"],
            scale=arrays.get("scale"),
            history=storage.history_in(arrays),
            iterations=header.get("iterations"),
            _points=points,
            _log_coefficients=arrays["log_coefficients"],
            _problem=problem,
            _base=base,
            _statistics=_statistics_in(arrays),
        )

    def _checked(self, weights: Weights | WeightRows, ndim: int) -> np.ndarray:
        checks.not_transformed("a ParetoSet")
        ordered = in_order("weights", weights, self.names, missing=0, prefix="m_")
        return np.asarray(check_weights(ordered, len(self.names), ndim, ("front", "at")))

    @public_call()
    def _front(self, weights: np.ndarray, target: Target | None = None) -> Front:
        """Returns a lane for each row of `weights`, evaluated on `target` or on its problem."""
        front = Front(
            params=self._mixed(self._shares(weights)),
            values=np.zeros(weights.shape),
            ok=np.full(len(weights), self._is_finite),
            frequencies=weights,
            names=self.names,
            maximize=self.maximize,
            scale=self.scale,
            _has_weights=True,
            _problem=self._problem,
            _base=self._base,
        )
        if target is None and self._problem is not None:
            target = Target.of(self._problem)
        if target is None:
            unknown = np.full(weights.shape, np.nan)
            return dataclasses.replace(front, values=unknown, _lacks_values=front.ok)
        resources = Resources(memory_budget=self._memory_budget)
        return evaluating.evaluated(front, target, resources)

    def _shares(self, weights: np.ndarray) -> np.ndarray:
        """Returns the shares `(lanes, control points)` for the weights `(lanes, q)`."""
        log_coefficients = self._log_coefficients.astype(float)
        return np.asarray(bezier_basis(self.degree, log_coefficients, shares(weights)))

    def _weights_at(self, places: np.ndarray) -> np.ndarray:
        """Returns rows of weights that are spread over the set as `places` are over the weights."""
        corners = simplex_grid(len(self.names), self.degree).argmax(axis=0)
        logs = self._log_coefficients[corners].astype(float) / self.degree
        log_factors = np.maximum(logs.min() - logs, -LARGEST_LOG_RATIO)
        return shares(places * np.exp(log_factors))

    @np.errstate(all="ignore")
    def _mixed(self, rows: np.ndarray) -> Params:
        """Returns a lane of parameters for each row of the control points' shares."""
        statistics = self._statistics.at(rows) if self._statistics else {}
        numbers = itertools.count()

        def mixed(points: Array) -> Array:
            number = next(numbers)
            if number in statistics:
                return statistics[number]
            if not jnp.issubdtype(points.dtype, jnp.inexact):
                return points[np.zeros(len(rows), int)]
            wide_dtype = np.complex128 if jnp.iscomplexobj(points) else np.float64
            wide = np.asarray(points, wide_dtype)
            # Taken from the first, an entry that all points share stays exactly as it is.
            return (wide[0] + np.tensordot(rows, wide - wide[0], 1)).astype(points.dtype)

        return map_arrays(mixed, self._points)

    @property
    def _is_finite(self) -> bool:
        leaves = [*jax.tree.leaves(arrays_of(self._points)), self._log_coefficients]
        return all(np.isfinite(x).all() for x in leaves if jnp.issubdtype(x.dtype, jnp.inexact))

    def __repr__(self) -> str:
        return (
            f"<ParetoSet of degree {self.degree} for {checks.listing(self.names)}, with "
            f"{len(self._log_coefficients)} control points>"
        )
