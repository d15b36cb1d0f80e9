"""The local solver that gives each subproblem in turn to a solver for constraints.

A linear problem goes to HiGHS, a small one to SLSQP, and a large one to IPOPT.
"""

import functools
from collections.abc import Sequence

import jax
import numpy as np
import numpy.typing as npt
from scipy import linalg

from jax_smoo._base import checks
from jax_smoo._base.trees import concatenate, take
from jax_smoo._pareto.archive import Archive, Points
from jax_smoo._pareto.constrained import backends, extras, units
from jax_smoo._pareto.constrained.backends import Backend
from jax_smoo._pareto.constrained.functions import Functions
from jax_smoo._pareto.constrained.scalarised import Scalarised, Solved
from jax_smoo._pareto.constrained.whole_numbers import OuterApproximation
from jax_smoo._pareto.solvers.interface import (
    Context,
    Evidence,
    LocalSolver,
    Stage,
    Stall,
    not_finite,
)
from jax_smoo._pareto.subproblems import LEAST_WEIGHT, Subproblems
from jax_smoo._problem.bounds import REMOTE
from jax_smoo._problem.layout import Layout
from jax_smoo._problem.weights import shares

# SLSQP's work grows with the cube of the variables. It is the quicker up to the first size, and
# serves up to the second where IPOPT is not installed.
SLSQP_PREFERRED = 30
SLSQP_AT_MOST = 500
# The most work for a dense Hessian, which then serves as its preconditioner.
HESSIAN_WORK = 1e8
# The functions are measured at so many points, near the start or on the front.
SAMPLES = 5
# A solve from afar gets so many times the iterations.
FROM_AFAR = 5
# An equality is implied by others if it has less than so many rounding errors beside them.
IMPLIED = 100
# Inequalities are tightened by so many times their rounding error, plus this share of their
# tolerance.
ROUNDINGS = 2
LEAST_MARGIN = 0.02
# A variable below this share of its unit is zero. One that an equality holds at zero has no size,
# and so no tolerance for the solver's rounding.
AS_ZERO = 1e-10
# A linear programme without a minimum is cut off at so many units, where that is plain to see.
CUT_OFF = 1e12
# The solver has stalled if more than this share of its solves fail.
MANY_FAIL = 0.5
REINSTALL = "Try pip install --upgrade asdex ipyopt."
# With validation data, so many more lanes stop on the way to an end, in this range of shares of it.
SHORT_STOPS = 3
SHORT_SHARE = (0.03, 1)


class ConstrainedSolver(LocalSolver):
    def __init__(self, stage: Stage, context: Context, previous: LocalSolver | None) -> None:
        super().__init__(stage, context, previous)
        assert context.start is not None
        region = context.region
        self.is_equality = stage.problem.is_equality
        self.lengths = Layout.of(stage.problem).lengths
        self.carried = take(context.start.carried, 0)

        x = region.clip(context.start.x[0].astype(float))
        near = region.near(context.rng, SAMPLES, x, self._units(x))
        self.functions = Functions(stage.problem, self.carried, example=near[-1])
        self.description = "linear programmes by HiGHS"
        # None stands for HiGHS alone.
        self.backend = None if self.functions.is_linear_at(near) else self._backend()

        guess = region.clip(units.towards_constraints(self.functions, x, self._units(x)))
        self.units = self._units(x, guess)
        self.near = region.near(context.rng, SAMPLES, guess, self.units)
        self.sizes = units.of_constraints(self.functions, self.near, self.units)

        # By how much each inequality is tightened, so that it holds in the problem's own dtype.
        self.margins = np.zeros(len(self.is_equality))
        self.has_room = not (self.is_equality.any() or region.is_integer.any())
        self.least_scale = np.zeros(self.functions.q)
        self.whole_numbers = OuterApproximation(region.is_integer)
        # Whether each solve converged, and the points that they gave, which need no polishing.
        self.outcomes: list[bool] = []
        self.solved: set[bytes] = set()

    def _backend(self) -> Backend:
        """Returns SLSQP or IPOPT, once it has set up the derivatives and the description for it."""
        size = self.functions.size
        is_sparse = size > SLSQP_PREFERRED and self._has_ipopt()
        if is_sparse and self._has_asdex():
            from jax_smoo._pareto.constrained.sparsity import make_sparse

            make_sparse(self.functions, self.stage.work)
        # Without second derivatives, SLSQP's dense estimate is far better than IPOPT's short one.
        is_sparse &= self.functions.hessian is not None or size > SLSQP_AT_MOST
        if not is_sparse and size * self.stage.work < HESSIAN_WORK:
            self.functions.add_dense_hessian()
        self.description = f"{'IPOPT' if is_sparse else 'SLSQP'} steps"
        if self.context.region.is_integer.any():
            self.description += " with whole numbers by HiGHS"
        return backends.ipopt if is_sparse else backends.slsqp

    def _has_ipopt(self) -> bool:
        """Returns whether IPOPT can be imported, and raises if the problem cannot do without.

        To go without the extra is a choice, but one that is installed and broken is news.
        """
        size = self.functions.size
        is_installed = extras.is_installed("ipyopt")
        failure = extras.failure_of("ipyopt")
        if failure is None:
            return True
        if size > SLSQP_AT_MOST:
            way_out = f", and {failure}" if is_installed else ": pip install 'jax-smoo[sparse]'"
            raise ImportError(
                f"a problem with {size:,} variables and {len(self.is_equality):,} constraints "
                f"needs IPOPT{way_out}. Without it, pareto has a solver for nonlinear constrained "
                f"problems only up to {SLSQP_AT_MOST} variables."
            )
        if is_installed:
            checks.warn(f"{failure}, so pareto goes on with SLSQP, which is slower. {REINSTALL}")
        return False

    def _has_asdex(self) -> bool:
        failure = extras.failure_of("asdex")
        if failure:
            checks.warn(f"{failure}, so pareto goes on with slower, dense derivatives. {REINSTALL}")
        return failure is None

    def _units(self, *points: np.ndarray) -> np.ndarray:
        region = self.context.region
        return units.of_variables(np.vstack([region.inits, *points]), region, self.lengths)

    @functools.cached_property
    def _is_implied(self) -> np.ndarray:
        """Marks the equalities that follow from the others, and so would stop SLSQP.

        The last balance of a closed network is one.
        """
        region = self.context.region
        rows = np.flatnonzero(self.is_equality)
        is_implied = np.zeros(len(self.is_equality), bool)
        if not len(rows) or len(self.units) > SLSQP_AT_MOST:
            return is_implied

        is_free = region.low < region.high
        matrix = self.functions.matrix(self.near[-1]).toarray()[self.functions.q + rows]
        matrix *= self.units * is_free / self.sizes[rows, None]
        triangle, order = linalg.qr(matrix.T, mode="r", pivoting=True)
        lengths = np.abs(triangle.diagonal())
        rounding = np.finfo(float if self.functions.is_double else np.float32).eps
        rank = (lengths > IMPLIED * rounding * lengths[0]).sum()
        is_implied[rows[order[rank:]]] = True
        return is_implied

    def evaluate_starts(self, starts: Points) -> Points:
        functions = self.functions
        scales = self.context.scales
        region = self.context.region
        found = self._points(list(region.clip(starts.x)), starts.normal, starts.multipliers)
        if not len(found.x):
            _, values, _ = functions.as_returned(starts.x[0])
            raise not_finite(values)

        # An objective's gradient may be zero at the start, so its size is its change around there.
        losses = [functions.values(x)[: functions.q] for x in self.near]
        changes = np.abs(np.diff(losses, axis=0))
        sizes = np.median(np.nan_to_num(changes, posinf=0), axis=0)
        scales.losses = scales.first_losses = np.where(sizes > 0, sizes, 1)
        scales.constraints = self.sizes

        has_gradient = abs(functions.matrix(self.near[-1])).sum(axis=0) > 0
        region.keep_still(has_gradient)
        normal = np.where(np.isnan(found.normal), 1 / scales.losses, found.normal)
        return found._replace(normal=normal)

    def before_round(self, archive: Archive, number: int) -> None:
        is_stuck = number > 0 and self.evidence(archive) is not None
        if is_stuck and self.backend is backends.ipopt and len(self.units) <= SLSQP_AT_MOST:
            # Its secants see a kink, which exact second derivatives do not.
            self.backend = backends.slsqp
            self.outcomes = []
            self.description += ", then SLSQP steps"

        # A lone point tells no range, and its own values may be zero.
        share = 1 if len(archive) == 1 else 0
        self.least_scale = share * self.context.scales.first_losses
        if len(archive) > 1 and archive.is_feasible:
            points = archive.spread(SAMPLES).x
            self.units = self._units(points)
            samples = np.vstack([points, self.near[:1]])
            self.sizes = units.of_constraints(self.functions, samples, self.units)

    def solve(self, subproblems: Subproblems, steps: int, is_final: bool = False) -> Points:
        found = [take(subproblems.parent, slice(0))]
        subproblems = subproblems._replace(scale=np.maximum(subproblems.scale, self.least_scale))
        for i in range(len(subproblems.x)):
            lane = take(subproblems, i)
            is_polishing = lane.is_anchored and is_final
            if not (is_polishing and lane.parent.x.tobytes() in self.solved):
                found += self._solve_anchored(lane, steps)
            self.context.report(1 / self.stage.lanes)
        return concatenate(*found)

    def _solve_anchored(self, lane: Subproblems, steps: int) -> list[Points]:
        """Solves one lane, which with validation data is first anchored at its own start.

        The archive's losses are then not those that a solve sees.
        """
        if self.context.validation is None:
            return [self._solve_lane(lane, steps)]
        end = self._solve_lane(self._anchored(lane, lane.x), steps)
        found = [end]
        if lane.is_chebyshev or not len(end.x):
            return found

        # An end on the validation data may lie anywhere short of the end on the training data.
        limits = np.geomspace(*SHORT_SHARE, SHORT_STOPS + 1)
        for share in self.context.rng.uniform(limits[:-1], limits[1:]):
            stop = lane.x + share * (end.x[0] - lane.x)
            short = self._anchored(lane, stop)._replace(is_chebyshev=np.array(True))
            found.append(self._solve_lane(short, steps))
        return found

    def _anchored(self, lane: Subproblems, x: np.ndarray) -> Subproblems:
        """Returns the lane with `x` as its start, and the losses there as its reference point."""
        losses = self.functions.values(x)[: self.functions.q]
        reference = np.where(np.isfinite(losses), losses, lane.reference)
        return lane._replace(x=x, reference=reference)

    def evidence(self, archive: Archive) -> Evidence | None:
        failed = 1 - np.mean(self.outcomes)
        return Evidence(Stall.SOLVES_FAIL, float(failed)) if failed > MANY_FAIL else None

    def _solve_lane(self, lane: Subproblems, steps: int) -> Points:
        """Returns the lane's solution as one point, or as none if it is not finite."""
        backend = self.backend
        found, has_converged = self._attempt(lane, steps, self.margins)
        if self.backend is not backend:
            # The problem has turned out not to be linear.
            found, has_converged = self._attempt(lane, steps, self.margins)
        if self.has_room and has_converged and found.violations.any():
            from_there = lane._replace(x=found.x[0], parent=take(found, 0))
            found = self._moved_inside(from_there, steps, outside=found)
        self.outcomes.append(has_converged)
        self.solved.add(found.x.tobytes())
        return found

    def _moved_inside(self, lane: Subproblems, steps: int, outside: Points) -> Points:
        """Solves again, as rounding to the problem's dtype broke an inequality at `outside`.

        If that succeeds, the inequalities stay tightened from now on.
        """
        functions = self.functions
        q = functions.q
        x, rounded_values, tolerances = functions.as_returned(lane.x)
        errors = np.abs(rounded_values - functions.values(x))[q:] + outside.violations[0]
        least = LEAST_MARGIN * (abs(functions.matrix(x)) @ tolerances)[q:]
        margins = np.maximum(self.margins, ROUNDINGS * errors + least)

        inside, self.has_room = self._attempt(lane, steps, margins)
        self.margins = margins * self.has_room
        return inside if self.has_room else outside

    def _attempt(self, lane: Subproblems, steps: int, margins: np.ndarray) -> tuple[Points, bool]:
        """Returns the point that one solve ends at, if that is finite, and whether it converged."""
        q = self.functions.q
        region = self.context.region
        problem = self._scalarised(lane, margins)
        start = problem.start(lane.x)
        normal = np.maximum(lane.weights, LEAST_WEIGHT)

        parent = lane.parent
        is_near = lane.is_chebyshev and parent.is_met.all() and not lane.is_fresh
        warm_start = None
        if is_near and parent.multipliers.any():
            scaled = parent.multipliers * self.sizes / (parent.normal @ lane.scale)
            warm_start = np.append(shares(normal), scaled)
        iterations = steps if is_near else steps * FROM_AFAR
        solved = self._solved(problem, start, warm_start, iterations)

        if region.is_integer.any():
            # The points on the way were not whole.
            problem.best = None
        y, has_converged, multipliers = _salvaged(problem, solved, start)
        if multipliers is None:
            multipliers = np.zeros(len(problem.sizes))
        else:
            normal = np.maximum(multipliers[:q], 0) + np.maximum(problem.weights, LEAST_WEIGHT)

        y = np.where(np.abs(y) < AS_ZERO, 0, y)
        x = region.rounded(problem.x(y))
        found = self._points(
            [x], normal=[normal / lane.scale], multipliers=[multipliers[q:] / self.sizes]
        )
        return found, has_converged and bool(found.is_met.all() and len(found.x))

    def _solved(
        self, problem: Scalarised, y: np.ndarray, warm_start: np.ndarray | None, steps: int
    ) -> Solved:
        if self.backend is None:
            return self._solved_as_linear(problem, y)
        solved = self.backend(problem, y, warm_start, steps)
        if self.context.region.is_integer.any():
            solved = self.whole_numbers.solve(problem, solved.y, self.backend, steps)
        return solved

    def _solved_as_linear(self, problem: Scalarised, y: np.ndarray) -> Solved:
        """Solves by HiGHS alone, and chooses another backend if the problem proves nonlinear."""
        tangents = [backends.Tangent.at(problem, y)]
        for bounds in (problem.bounds, problem.bounds.clip(-CUT_OFF, CUT_OFF)):
            found = backends.highs(tangents, self.context.region.is_integer, bounds)
            if found is None:
                continue
            solution, _ = found
            start_and_end = np.stack([problem.x(y), problem.x(solution)])
            if self.functions.has_one_jacobian(start_and_end):
                return Solved(solution, has_converged=True)
            # It was linear only as far as it had been tried.
            self.backend = self._backend()
            break
        return Solved(y, has_converged=False)

    def _scalarised(self, lane: Subproblems, margins: np.ndarray) -> Scalarised:
        """Returns the lane's nonlinear programme, with the inequalities tightened by `margins`."""
        region = self.context.region
        q = self.functions.q
        if lane.is_chebyshev:
            weights = np.full(q, LEAST_WEIGHT)
            t_reach = np.inf
            objectives_high = 0.0
        else:
            weights = lane.weights
            t_reach = 0.0
            objectives_high = np.inf

        x_bounds = np.stack([region.low, region.high]) / self.units
        x_bounds = np.where(abs(x_bounds) < REMOTE, x_bounds, np.inf * np.sign(x_bounds))
        t_bounds = [[-t_reach], [t_reach]]

        objective_bounds = np.tile([[-np.inf], [objectives_high]], q)
        is_implied = self._is_implied & (self.backend is not None)
        low = np.where(self.is_equality & ~is_implied, 0, -np.inf)
        high = np.where(is_implied, np.inf, -margins / self.sizes)

        return Scalarised(
            self.functions,
            weights=weights,
            units=self.units,
            offsets=np.append(lane.reference, 0 * self.sizes),
            sizes=np.append(lane.scale, self.sizes),
            bounds=np.hstack([x_bounds, t_bounds]),
            row_bounds=np.hstack([objective_bounds, [low, high]]),
        )

    def _points(
        self, vectors: Sequence[np.ndarray], normal: npt.ArrayLike, multipliers: npt.ArrayLike
    ) -> Points:
        """Returns the finite points, judged in the problem's dtypes as `Front.evaluate` would."""
        functions = self.functions
        q = functions.q
        returned = [functions.as_returned(vector) for vector in vectors]
        x, values, tolerances = (np.array(column) for column in zip(*returned, strict=True))

        # How far each value may move when the parameters do by their tolerances.
        reach = [abs(functions.matrix(y)) @ moves for y, moves in zip(x, tolerances, strict=True)]
        constraints = values[:, q:]
        violations = np.where(self.is_equality, abs(constraints), np.maximum(constraints, 0))

        def for_each_point(leaf: npt.ArrayLike) -> np.ndarray:
            return np.repeat(np.asarray(leaf)[None], len(x), axis=0)

        points = Points(
            x=x,
            carried=jax.tree.map(for_each_point, self.carried),
            losses=values[:, :q],
            violations=violations,
            is_met=violations <= np.array(reach)[:, q:],
            normal=np.asarray(normal),
            multipliers=np.asarray(multipliers),
        )
        is_finite = np.isfinite(values).all(axis=1) & np.isfinite(x).all(axis=1)
        return take(points, is_finite)


def _salvaged(problem: Scalarised, solved: Solved, start: np.ndarray) -> Solved:
    """Returns `solved` at the best point to be had, with no multipliers unless they hold there."""
    y = solved.y
    if problem.merit(y) == np.inf:
        # A solver that gives up may be a hair outside the constraints, or far from them.
        y = backends.least_infeasible(problem, y if np.isfinite(y).all() else start)
    if problem.best is None:
        return solved._replace(y=y, multipliers=None)
    best_merit, best_y = problem.best
    if problem.merit(y) > best_merit + backends.TOLERANCE:
        return solved._replace(y=best_y, multipliers=None)
    return solved._replace(y=y)
