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
SLSQP_PREFERRED, SLSQP_AT_MOST = 30, 500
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
ROUNDINGS, LEAST_MARGIN = 2, 0.02
# A variable below this share of its unit is zero. One that an equality holds at zero has no size,
# and so no tolerance for the solver's rounding.
AS_ZERO = 1e-10
# A linear programme without a minimum is cut off at so many units, where that is plain to see.
CUT_OFF = 1e12
# The solver has stalled if more than this share of its solves fail.
MANY_FAIL = 0.5
REINSTALL = "Try pip install --upgrade asdex ipyopt."
# With validation data, so many more lanes stop on the way to an end, in this range of shares of it.
SHORT_STOPS, SHORT_SHARE = 3, (0.03, 1)


class ConstrainedSolver(LocalSolver):
    def __init__(self, stage: Stage, context: Context, previous: LocalSolver | None) -> None:
        super().__init__(stage, context, previous)
        assert context.start is not None
        region, rng, x = context.region, context.rng, context.start.x[0].astype(float)
        self.is_equality, self.lengths = stage.problem.is_equality, Layout.of(stage.problem).lengths
        self.carried, x = take(context.start.carried, 0), region.clip(x)
        near = region.near(rng, SAMPLES, x, self._units(x))
        self.functions = functions = Functions(stage.problem, self.carried, near[-1])
        # None stands for HiGHS alone.
        self.description = "linear programmes by HiGHS"
        self.backend = None if functions.is_linear_at(near) else self._backend()
        guess = region.clip(units.towards_constraints(functions, x, self._units(x)))
        self.units = self._units(x, guess)
        self.near = region.near(rng, SAMPLES, guess, self.units)
        self.sizes = units.of_constraints(functions, self.near, self.units)
        # By how much each inequality is tightened, so that it holds in the problem's own dtype.
        self.margins = np.zeros(len(self.is_equality))
        self.has_room = not (self.is_equality.any() or region.is_integer.any())
        self.least_scale = np.zeros(functions.q)
        self.whole_numbers = OuterApproximation(region.is_integer)
        # Whether each solve converged, and the points that they gave, which need no polishing.
        self.outcomes, self.solved = list[bool](), set[bytes]()

    def _backend(self) -> Backend:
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
        """To go without the extra is a choice, but one that is installed and broken is news."""
        size, is_installed = self.functions.size, extras.is_installed("ipyopt")
        if (failure := extras.failure_of("ipyopt")) is None:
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
        if failure := extras.failure_of("asdex"):
            checks.warn(f"{failure}, so pareto goes on with slower, dense derivatives. {REINSTALL}")
        return failure is None

    def _units(self, *points: np.ndarray) -> np.ndarray:
        region = self.context.region
        return units.of_variables(np.vstack([region.inits, *points]), region, self.lengths)

    @functools.cached_property
    def _is_implied(self) -> np.ndarray:
        """Equalities such as the last balance of a closed network, which would stop SLSQP."""
        region, rows = self.context.region, np.flatnonzero(self.is_equality)
        is_implied = np.zeros(len(self.is_equality), bool)
        if len(rows) and len(self.units) <= SLSQP_AT_MOST:
            matrix = self.functions.matrix(self.near[-1]).toarray()[self.functions.q + rows]
            matrix *= self.units * (region.low < region.high) / self.sizes[rows, None]
            triangle, order = linalg.qr(matrix.T, mode="r", pivoting=True)
            lengths = np.abs(triangle.diagonal())
            rounding = np.finfo(float if self.functions.is_double else np.float32).eps
            is_implied[rows[order[(lengths > IMPLIED * rounding * lengths[0]).sum() :]]] = True
        return is_implied

    def evaluate_starts(self, starts: Points) -> Points:
        functions, scales, region = self.functions, self.context.scales, self.context.region
        found = self._points(list(region.clip(starts.x)), starts.normal, starts.multipliers)
        if not len(found.x):
            raise not_finite(functions.as_returned(starts.x[0])[1])
        # An objective's gradient may be zero at the start, so its size is its change around there.
        changes = np.diff([functions.values(x)[: functions.q] for x in self.near], axis=0)
        sizes = np.median(np.nan_to_num(np.abs(changes), posinf=0), axis=0)
        scales.losses = scales.first_losses = np.where(sizes > 0, sizes, 1)
        scales.constraints = self.sizes
        region.keep_still(abs(functions.matrix(self.near[-1])).sum(axis=0) > 0)
        return found._replace(
            normal=np.where(np.isnan(found.normal), 1 / scales.losses, found.normal)
        )

    def before_round(self, archive: Archive, number: int) -> None:
        is_stuck = number > 0 and self.evidence(archive) is not None
        if is_stuck and self.backend is backends.ipopt and len(self.units) <= SLSQP_AT_MOST:
            # Its secants see a kink, which exact second derivatives do not.
            self.backend, self.outcomes = backends.slsqp, []
            self.description += ", then SLSQP steps"
        # A lone point tells no range, and its own values may be zero.
        self.least_scale = self.context.scales.first_losses * (len(archive) == 1)
        if len(archive) > 1 and archive.is_feasible:
            points = archive.spread(SAMPLES).x
            self.units = self._units(points)
            self.sizes = units.of_constraints(
                self.functions, np.vstack([points, self.near[:1]]), self.units
            )

    def solve(self, subproblems: Subproblems, steps: int, is_final: bool = False) -> Points:
        found = [take(subproblems.parent, slice(0))]
        subproblems = subproblems._replace(scale=np.maximum(subproblems.scale, self.least_scale))
        for i in range(len(subproblems.x)):
            lane = take(subproblems, i)
            if not (lane.is_anchored and is_final and lane.parent.x.tobytes() in self.solved):
                found += self._solve_anchored(lane, steps)
            self.context.report(1 / self.stage.lanes)
        return concatenate(*found)

    def _solve_anchored(self, lane: Subproblems, steps: int) -> list[Points]:
        """With validation data, the archive's losses are not those that a solve sees."""
        if self.context.validation is None:
            return [self._solve_lane(lane, steps)]
        found = [self._solve_lane(self._anchored(lane, lane.x), steps)]
        if lane.is_chebyshev or not len(found[0].x):
            return found
        # An end on the validation data may lie anywhere short of the end on the training data.
        limits = np.geomspace(*SHORT_SHARE, SHORT_STOPS + 1)
        for share in self.context.rng.uniform(limits[:-1], limits[1:]):
            short = self._anchored(lane, lane.x + share * (found[0].x[0] - lane.x))
            found.append(self._solve_lane(short._replace(is_chebyshev=np.array(True)), steps))
        return found

    def _anchored(self, lane: Subproblems, x: np.ndarray) -> Subproblems:
        losses = self.functions.values(x)[: self.functions.q]
        return lane._replace(x=x, reference=np.where(np.isfinite(losses), losses, lane.reference))

    def evidence(self, archive: Archive) -> Evidence | None:
        failed = 1 - np.mean(self.outcomes)
        return Evidence(Stall.SOLVES_FAIL, float(failed)) if failed > MANY_FAIL else None

    def _solve_lane(self, lane: Subproblems, steps: int) -> Points:
        backend, (found, has_converged) = self.backend, self._attempt(lane, steps, self.margins)
        if self.backend is not backend:
            found, has_converged = self._attempt(lane, steps, self.margins)
        if self.has_room and has_converged and found.violations.any():
            found = self._moved_inside(
                lane._replace(x=found.x[0], parent=take(found, 0)), steps, found
            )
        self.outcomes.append(has_converged)
        self.solved.add(found.x.tobytes())
        return found

    def _moved_inside(self, lane: Subproblems, steps: int, outside: Points) -> Points:
        """Rounding to the problem's dtype broke an inequality. They are tightened from now on."""
        functions = self.functions
        x, own, tolerances = functions.as_returned(lane.x)
        errors = np.abs(own - functions.values(x))[functions.q :] + outside.violations[0]
        least = LEAST_MARGIN * (abs(functions.matrix(x)) @ tolerances)[functions.q :]
        margins = np.maximum(self.margins, ROUNDINGS * errors + least)
        inside, self.has_room = self._attempt(lane, steps, margins)
        self.margins = margins * self.has_room
        return inside if self.has_room else outside

    def _attempt(self, lane: Subproblems, steps: int, margins: np.ndarray) -> tuple[Points, bool]:
        """The point that it ends at, if that is finite, and whether it converged there."""
        problem, q, parent = self._scalarised(lane, margins), self.functions.q, lane.parent
        start, normal = problem.start(lane.x), np.maximum(lane.weights, LEAST_WEIGHT)
        is_near = lane.is_chebyshev and parent.is_met.all() and not lane.is_fresh
        warm_start = None
        if is_near and parent.multipliers.any():
            scaled = parent.multipliers * self.sizes / (parent.normal @ lane.scale)
            warm_start = np.append(shares(normal), scaled)
        y, has_converged, multipliers = self._solved(
            problem, start, warm_start, steps * (1 if is_near else FROM_AFAR)
        )
        if self.context.region.is_integer.any():
            # The points on the way were not whole.
            problem.best = None
        if problem.merit(y) == np.inf:
            # A solver that gives up may be a hair outside the constraints, or far from them.
            y = backends.least_infeasible(problem, y if np.isfinite(y).all() else start)
        if problem.best is not None:
            is_elsewhere = problem.merit(y) > problem.best[0] + backends.TOLERANCE
            y, multipliers = (problem.best[1], None) if is_elsewhere else (y, multipliers)
        if multipliers is None or problem.best is None:
            multipliers = np.zeros(len(problem.sizes))
        else:
            normal = np.maximum(multipliers[:q], 0) + np.maximum(problem.weights, LEAST_WEIGHT)
        x = self.context.region.rounded(problem.x(np.where(np.abs(y) < AS_ZERO, 0, y)))
        found = self._points([x], [normal / lane.scale], [multipliers[q:] / self.sizes])
        return found, has_converged and bool(found.is_met.all() and len(found.x))

    def _solved(
        self, problem: Scalarised, y: np.ndarray, warm_start: np.ndarray | None, steps: int
    ) -> Solved:
        is_integer = self.context.region.is_integer
        if self.backend is not None:
            solved = self.backend(problem, y, warm_start, steps)
            if is_integer.any():
                solved = self.whole_numbers.solve(problem, solved.y, self.backend, steps)
            return solved
        tangents = [backends.Tangent.at(problem, y)]
        for bounds in (problem.bounds, problem.bounds.clip(-CUT_OFF, CUT_OFF)):
            if (found := backends.highs(tangents, is_integer, bounds)) is not None:
                if self.functions.has_one_jacobian(np.stack([problem.x(y), problem.x(found[0])])):
                    return Solved(found[0], True)
                # It was linear only as far as it had been tried.
                self.backend = self._backend()
                break
        return Solved(y, False)

    def _scalarised(self, lane: Subproblems, margins: np.ndarray) -> Scalarised:
        region, q = self.context.region, self.functions.q
        is_implied = self._is_implied & (self.backend is not None)
        # How far t and the objectives' rows may go.
        reach = np.inf if lane.is_chebyshev else 0.0
        low = np.where(self.is_equality & ~is_implied, 0, -np.inf)
        high = np.where(is_implied, np.inf, -margins / self.sizes)
        bounds = np.stack([region.low, region.high]) / self.units
        return Scalarised(
            self.functions,
            weights=np.full(q, LEAST_WEIGHT) if lane.is_chebyshev else lane.weights,
            units=self.units,
            offsets=np.append(lane.reference, 0 * self.sizes),
            sizes=np.append(lane.scale, self.sizes),
            bounds=np.hstack(
                [
                    np.where(abs(bounds) < REMOTE, bounds, np.inf * np.sign(bounds)),
                    [[-reach], [reach]],
                ]
            ),
            row_bounds=np.hstack([np.tile([[-np.inf], [0 if reach else np.inf]], q), [low, high]]),
        )

    def _points(
        self, vectors: Sequence[np.ndarray], normal: npt.ArrayLike, multipliers: npt.ArrayLike
    ) -> Points:
        """The finite ones, judged in the problem's own dtypes as `Front.evaluate` would."""
        functions, q = self.functions, self.functions.q
        x, values, tolerances = map(
            np.array, zip(*map(functions.as_returned, vectors), strict=True)
        )
        reach = [abs(functions.matrix(y)) @ moves for y, moves in zip(x, tolerances, strict=True)]
        violations = np.where(self.is_equality, abs(values[:, q:]), np.maximum(values[:, q:], 0))
        carried = jax.tree.map(
            lambda leaf: np.repeat(np.asarray(leaf)[None], len(x), 0), self.carried
        )
        points = Points(
            x, carried, values[:, :q], violations, violations <= np.array(reach)[:, q:],
            np.asarray(normal), np.asarray(multipliers),
        )  # fmt: skip
        return take(points, np.isfinite(values).all(axis=1) & np.isfinite(x).all(axis=1))
