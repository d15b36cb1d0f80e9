"""The local solver that gives each subproblem in turn to a solver for constraints.

A linear problem goes to HiGHS, a small one to SLSQP, and a large one to IPOPT. With whole numbers,
a nonlinear one takes turns between HiGHS and one of the others: the outer approximation of Duran
and Grossmann (1986).
"""

import dataclasses
import importlib.util
from collections.abc import Callable, Sequence

import jax
import numpy as np
import numpy.typing as npt
from scipy import linalg, sparse

from jax_smoo._base.trees import concatenate, on_host, take
from jax_smoo._pareto.archive import Archive, Points
from jax_smoo._pareto.constrained import backends
from jax_smoo._pareto.constrained.functions import Functions
from jax_smoo._pareto.constrained.scalarised import Scalarised, Solved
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
# The most entries of a dense Jacobian that is computed to find out if the problem is linear.
MOST_ENTRIES = 2 * 10**7
# The functions are measured at so many points near the start.
NEAR = 5
# Those of a linear problem are off their tangent by less than this share of their change.
LINEAR = 1e-4
# A variable without bounds has a unit of at least this share of the others in its array.
LEAST_UNIT = 0.1
ROW_SHARE = 0.1
# A solve from afar gets so many times the iterations.
FROM_AFAR = 5
# An equality is implied by others if it has less than this share of its length beside them.
IMPLIED = 1e-9
# Inequalities are tightened by so many times their rounding error, and this share of their tolerance.
ROUNDINGS, LEAST_MARGIN = 2, 0.02
# The turns of an outer approximation, and how far its tangents are trusted, in units.
TURNS, TRUSTED = 6, 10
# The solver has stalled if more than this share of its solves fail.
MANY_FAIL = 0.5


class ConstrainedSolver(LocalSolver):
    def __init__(self, stage: Stage, context: Context, previous: LocalSolver | None) -> None:
        super().__init__(stage, context, previous)
        problem, region = stage.problem, context.region
        self.layout, self.is_equality = Layout.of(problem), problem.is_equality
        self.carried = self.layout.carried(on_host(problem.start(context.key, 0)))
        start = region.clip(region.inits[0].astype(float))
        self.functions = Functions(problem, self.carried, region.near(context.rng, NEAR, start))
        self.is_linear = self._is_linear(region.near(context.rng, NEAR, start))
        self.backend = None if self.is_linear else self._backend()
        # A start of zeros tells no scale, but the way from there to the constraints does.
        guess = self._towards_constraints(start)
        self.units = self._units(np.stack([start, guess]))
        self.near = region.near(context.rng, NEAR, guess, self.units)
        if self.is_linear and not self._is_linear(np.vstack([start, self.near])):
            self.is_linear, self.backend = False, self._backend()
        self.sizes = self._sizes(self.near)
        self.is_implied = self._implied_equalities()
        # By how much each inequality is tightened, so that it holds in the problem's own dtype.
        self.margins = np.zeros(len(self.is_equality))
        self.has_room = not (self.is_equality.any() or region.is_integer.any())
        self.outcomes: list[bool] = []
        # The points that it has solved for, which need no polishing.
        self.solved: set[bytes] = set()

    def _is_linear(self, points: np.ndarray) -> bool:
        functions, (first, *others) = self.functions, points
        if functions.size * functions.count > MOST_ENTRIES:
            return False
        # Three points tell most problems apart, with no derivative to compile.
        here, there = functions.values(first), functions.values(others[-1])
        middle = functions.values((first + others[-1]) / 2)
        if not (np.abs(here + there - 2 * middle) <= LINEAR * (abs(here) + abs(there))).all():
            return False
        entries = functions.jacobian(first)
        if not all(np.allclose(functions.jacobian(x), entries, LINEAR, 0) for x in others):
            return False
        self.description = "linear programmes by HiGHS"
        return True

    def _backend(self) -> Callable[..., Solved]:
        size = self.functions.size
        has_extra = all(map(importlib.util.find_spec, ("ipyopt", "asdex")))
        if size > SLSQP_AT_MOST and not has_extra:
            raise ImportError(
                f"a problem with {size:,} variables and {len(self.is_equality):,} constraints needs "
                f"IPOPT: pip install 'jax-smoo[sparse]'. Without it, pareto has a solver for "
                f"constraints only up to {SLSQP_AT_MOST} variables."
            )
        is_sparse = has_extra and size > SLSQP_PREFERRED
        if is_sparse:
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

    def _towards_constraints(self, x: np.ndarray) -> np.ndarray:
        """A Gauss-Newton step on those that fail."""
        region, q, units = self.context.region, self.functions.q, self._units(x[None])
        values = np.nan_to_num(self.functions.values(x)[q:], posinf=0, neginf=0)
        rows = np.flatnonzero(self.is_equality | (values > 0))
        matrix = self.functions.matrix(x)[q + rows] * units[None]
        sizes = abs(matrix).sum(axis=1)
        sizes = np.where(sizes > 0, sizes, np.inf)
        step = (
            sparse.linalg.lsqr(matrix / sizes[:, None], values[rows] / sizes, iter_lim=200)[0]
            if len(rows)
            else 0
        )
        return region.clip(x - units * step)

    def _units(self, points: np.ndarray) -> np.ndarray:
        """Of the variables: the widths between their bounds, or else their sizes at these points."""
        region, sizes = self.context.region, np.abs(points).max(axis=0).astype(float)
        is_open = ~region.is_bounded
        for leaf in np.split(np.arange(len(sizes)), np.cumsum(self.layout.lengths)[:-1]):
            known = sizes[leaf][is_open[leaf] & (sizes[leaf] > 0)]
            least = LEAST_UNIT * np.quantile(known, 0.75) if len(known) else 1
            sizes[leaf] = np.maximum(sizes[leaf], least)
        return np.where(region.is_integer, 1, np.where(is_open, sizes, region.widths(points)))

    def _sizes(self, points: np.ndarray) -> np.ndarray:
        """Of the constraints: how much they change near these points."""
        slopes = np.median([abs(self.functions.matrix(x)) @ self.units for x in points], axis=0)
        return np.where(slopes > 0, slopes * ROW_SHARE, 1)[self.functions.q :]

    def _implied_equalities(self) -> np.ndarray:
        """Such as the last of the balances of a closed network. They would stop SLSQP."""
        region, rows = self.context.region, np.flatnonzero(self.is_equality)
        is_implied = np.zeros(len(self.is_equality), bool)
        if len(rows) and not self.is_linear and len(self.units) <= SLSQP_AT_MOST:
            matrix = self.functions.matrix(self.near[0]).toarray()[self.functions.q + rows]
            matrix *= self.units * (region.low < region.high) / self.sizes[rows, None]
            triangle, order = linalg.qr(matrix.T, mode="r", pivoting=True)
            lengths = np.abs(triangle.diagonal())
            limit = IMPLIED if self.functions.is_double else IMPLIED ** (2 / 3)
            is_implied[rows[order[(lengths > limit * lengths[0]).sum() :]]] = True
        return is_implied

    def evaluate_starts(self, starts: Points) -> Points:
        functions, scales, region = self.functions, self.context.scales, self.context.region
        found = self._points([region.clip(x) for x in starts.x], starts.normal, starts.multipliers)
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
        if len(archive) > 1 and archive.is_feasible:
            points = archive.spread(NEAR).x
            self.units = self._units(np.vstack([points, self.context.region.inits]))
            self.sizes = self._sizes(np.vstack([points, self.near[:1]]))

    def solve(self, subproblems: Subproblems, steps: int, is_final: bool = False) -> Points:
        found, last = [take(subproblems.parent, slice(0))], None
        for i in range(len(subproblems.x)):
            lane = take(subproblems, i)
            if not (lane.is_anchored and lane.parent.x.tobytes() in self.solved):
                if last is not None and not lane.parent.is_met.all():
                    # The way to the constraints need be found only once.
                    lane = lane._replace(x=last.x[0], parent=take(last, 0))
                found.append(self._solve_lane(lane, steps))
                last = found[-1] if len(found[-1].x) and found[-1].is_met.all() else last
            self.context.report(1 / self.stage.lanes)
        return concatenate(*found)

    def evidence(self, archive: Archive) -> Evidence | None:
        failed = 1 - np.mean(self.outcomes)
        return Evidence(Stall.SOLVES_FAIL, float(failed)) if failed > MANY_FAIL else None

    def _solve_lane(self, lane: Subproblems, steps: int) -> Points:
        """Rounding to the problem's dtype may break an inequality, which is then tightened."""
        found, is_sound = self._attempt(lane, steps, self.margins)
        if self.has_room and is_sound and found.violations.any():
            x, own, tolerances = self.functions.as_returned(found.x[0])
            errors = np.abs(own - self.functions.values(x))
            margins = ROUNDINGS * errors + LEAST_MARGIN * (
                abs(self.functions.matrix(x)) @ tolerances
            )
            margins = np.maximum(
                self.margins, margins[self.functions.q :] + ROUNDINGS * found.violations[0]
            )
            inside, self.has_room = self._attempt(
                lane._replace(x=x, parent=take(found, 0)), steps, margins
            )
            if self.has_room:
                found, self.margins = inside, margins
        self.outcomes.append(is_sound)
        self.solved.add(found.x.tobytes())
        return found

    def _attempt(self, lane: Subproblems, steps: int, margins: np.ndarray) -> tuple[Points, bool]:
        """The point that it ends at, if that is finite, and whether it converged there."""
        problem, q = self._scalarised(lane, margins), self.functions.q
        y, multipliers = problem.start(lane.x), None
        normal = np.maximum(lane.weights, LEAST_WEIGHT)
        if lane.is_chebyshev and lane.parent.multipliers.any() and not lane.is_fresh:
            factor = (lane.parent.normal * lane.scale).sum()
            multipliers = np.append(shares(normal), lane.parent.multipliers * self.sizes / factor)
        if lane.is_fresh or not (lane.is_chebyshev and lane.parent.is_met.all()):
            steps *= FROM_AFAR
        solved = self._solved(problem, y, multipliers, steps)
        is_sound = solved.has_converged and problem.merit(solved.y) < np.inf
        y = solved.y if is_sound or problem.best is None else problem.best[1]
        multipliers = np.zeros(len(problem.sizes))
        if is_sound and solved.multipliers is not None:
            multipliers = solved.multipliers
            normal = np.maximum(multipliers[:q], 0) + np.maximum(problem.weights, LEAST_WEIGHT)
        x = self.context.region.rounded(problem.x(y))
        found = self._points([x], [normal / lane.scale], [multipliers[q:] / self.sizes])
        return found, is_sound and bool(len(found.x))

    def _solved(
        self, problem: Scalarised, y: np.ndarray, multipliers: np.ndarray | None, steps: int
    ) -> Solved:
        is_integer = self.context.region.is_integer
        if self.backend is None:
            if (found := backends.highs(problem, [y], is_integer, problem.bounds)) is None:
                return Solved(y, False)
            if np.allclose(problem.jacobian(found[0].y), problem.jacobian(y), LINEAR, 0):
                return found[0]._replace(has_converged=True)
            # It was linear only as far as it had been tried.
            self.backend = self._backend()
            return Solved(y, False)
        solved = self.backend(problem, y, multipliers, steps)
        if not is_integer.any():
            return solved
        tangents, best, is_whole = [solved.y], Solved(solved.y, False), np.append(is_integer, False)
        reach = TRUSTED * np.array([[-1], [1]]) * np.append(np.ones(len(is_integer)), np.inf)
        bounds, least = np.clip(solved.y + reach, *problem.bounds), np.inf
        for _ in range(TURNS):
            found = backends.highs(problem, tangents, is_integer, bounds)
            if found is None or found[1] > least - backends.GAP:
                break
            y = np.where(is_whole, np.round(found[0].y), found[0].y)
            fixed = dataclasses.replace(
                problem, bounds=np.where(is_whole, y, problem.bounds), best=None
            )
            y = fixed.start(fixed.x(y))
            if not is_integer.all():
                y = self.backend(fixed, y, None, steps).y
            if fixed.best is not None and fixed.best[0] < least:
                least, best = fixed.best[0], Solved(fixed.best[1], True)
            tangents.append(y)
        problem.best = None
        return best

    def _scalarised(self, lane: Subproblems, margins: np.ndarray) -> Scalarised:
        region, q = self.context.region, self.functions.q
        # How far t and the objectives' rows may go.
        reach = np.inf if lane.is_chebyshev else 0.0
        low = np.where(self.is_equality & ~self.is_implied, 0, -np.inf)
        high = np.where(self.is_implied, np.inf, -margins / self.sizes)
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
