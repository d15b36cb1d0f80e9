"""The calls to SLSQP (Kraft, 1988), IPOPT (Wächter and Biegler, 2006) and HiGHS."""

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import optimize, sparse

from jax_smoo._pareto.constrained.interrupts import errors_raised_afterwards
from jax_smoo._pareto.constrained.scalarised import Scalarised, Solved

# The costs are in units of the front's range, so this is far below what a picture shows.
TOLERANCE = 1e-5
# HiGHS ends its branch and bound at this gap, in the same units, or after so many nodes.
GAP = 2e-4
NODES = 200
# The least curvature that SLSQP starts with, times the number of variables.
FLATTEST = 0.1
# A warm start's barrier parameter, over the one at which IPOPT ends.
WARM_BARRIER = 10
# The evaluations in a search for the least infeasible point.
NEAREST_EVALUATIONS = 50

# It takes a problem, a start, a guess at the multipliers, and the most iterations.
Backend: TypeAlias = Callable[[Scalarised, np.ndarray, np.ndarray | None, int], Solved]

IPOPT_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    # An options file in the working directory is not meant for these solves.
    "option_file_name": "",
    # The problem is scaled already, and the user's functions may fail outside the bounds.
    "nlp_scaling_method": "none",
    "bound_relax_factor": 0.0,
    "acceptable_tol": 1e-3,
    "acceptable_iter": 5,
    "acceptable_compl_inf_tol": 1e-6,
    "mu_strategy": "adaptive",
}
# From a neighbour's solution: close to the bounds, and late on the central path.
IPOPT_WARM_START = {
    "warm_start_init_point": "yes",
    "mu_strategy": "monotone",
    "warm_start_bound_push": 1e-6,
    "warm_start_bound_frac": 1e-6,
    "warm_start_slack_bound_push": 1e-6,
    "warm_start_slack_bound_frac": 1e-6,
    "warm_start_mult_bound_push": 1e-8,
}


def slsqp(problem: Scalarised, y: np.ndarray, multipliers: np.ndarray | None, steps: int) -> Solved:
    """Solves `problem` from `y` by SLSQP, in at most `steps` iterations.

    `multipliers` (rows,) are a guess, which only shapes the preconditioner.
    """
    low, high = problem.row_bounds
    basis = _preconditioner(problem, y, multipliers)
    is_equality = low == high
    is_inequality = (low < high) & np.isfinite(high)
    # It has one tolerance for the cost and for the rows.
    stretch = TOLERANCE / problem.feasible

    # In its variables u the point is y + basis @ u, so the bounds become rows.
    is_bound = np.isfinite(problem.bounds) & basis.any(axis=1)
    room = ((y - problem.bounds) * [[1], [-1]])[is_bound]
    walls = np.stack([basis, -basis])[is_bound]

    def point(u: np.ndarray) -> np.ndarray:
        return y + basis @ u

    def rows(u: np.ndarray, which: np.ndarray) -> np.ndarray:
        return stretch * (high - problem.rows(point(u)))[which]

    def jacobian(u: np.ndarray, which: np.ndarray) -> np.ndarray:
        return -stretch * (problem.matrix(point(u)) @ basis)[which]

    found = optimize.minimize(
        fun=lambda u: problem.cost(point(u)),
        x0=np.zeros(basis.shape[1]),
        method="SLSQP",
        jac=lambda u: problem.gradient(point(u)) @ basis,
        constraints=[
            {"type": "eq", "fun": rows, "jac": jacobian, "args": [is_equality]},
            {"type": "ineq", "fun": rows, "jac": jacobian, "args": [is_inequality]},
            {"type": "ineq", "fun": lambda u: room + walls @ u, "jac": lambda _: walls},
        ],
        options={"maxiter": steps, "ftol": TOLERANCE},
    )
    solved = Solved(point(found.x), has_converged=bool(found.success))

    # SciPy tells the multipliers from version 1.16 on.
    if "multipliers" not in found:
        return solved
    order = np.append(np.flatnonzero(is_equality), np.flatnonzero(is_inequality))
    multipliers = np.zeros(len(low))
    multipliers[order] = stretch * found.multipliers[: len(order)]
    return solved._replace(multipliers=multipliers)


def _preconditioner(
    problem: Scalarised, y: np.ndarray, multipliers: np.ndarray | None
) -> np.ndarray:
    """Returns columns along which the Lagrangian's curvature is 1, as SLSQP at first assumes.

    Its first step is then Newton's, and it does not take a flat valley for a minimum. The result
    has a row for each variable, and a column for each that its bounds leave free.
    """
    low, high = problem.row_bounds
    is_free = problem.bounds[0] < problem.bounds[1]
    free_axes = np.eye(len(y))[:, is_free]
    if problem.functions.hessian is None:
        return free_axes
    if multipliers is None:
        q = problem.functions.q
        is_objective = np.arange(len(low)) < q
        multipliers = (is_objective & np.isfinite(high)) / q

    lower = np.zeros((len(y), len(y)))
    lower[tuple(problem.functions.hessian_pattern)] = problem.hessian(y, 1, multipliers)
    # The cost is linear in t, which need not move by more than about 1.
    lower[-1, -1] = 1
    symmetric = lower + np.tril(lower, -1).T
    hessian = symmetric[is_free][:, is_free]

    # Only along the equalities does the curvature matter, and only there need it be positive.
    normals = problem.matrix(y).toarray()[low == high][:, is_free]
    orthogonal, _ = np.linalg.qr(normals.T, mode="complete")
    across, along = np.hsplit(orthogonal, [len(normals)])
    curvatures, axes = np.linalg.eigh(along.T @ hessian @ along)
    curvatures = np.maximum(np.abs(curvatures), FLATTEST / len(y))
    scaled_along = along @ axes / np.sqrt(curvatures)
    return free_axes @ np.hstack([across, scaled_along])


def ipopt(problem: Scalarised, y: np.ndarray, multipliers: np.ndarray | None, steps: int) -> Solved:
    """Solves `problem` from `y` by IPOPT, with a warm start if `multipliers` (rows,) are given."""
    import ipyopt

    def hessian(y: np.ndarray, multipliers: np.ndarray, factor: float, out: np.ndarray) -> None:
        fill = _filling(lambda y: problem.hessian(y, factor, multipliers))
        fill(y, out)

    has_hessian = problem.functions.hessian is not None
    options = _ipopt_options(problem, len(y), steps, is_warm=multipliers is not None)
    if multipliers is None:
        residual = np.zeros(len(y))
        multipliers = np.zeros(len(problem.sizes))
    else:
        residual = problem.gradient(y) + multipliers @ problem.matrix(y)
        multipliers = multipliers.copy()

    with errors_raised_afterwards() as errors:
        programme = ipyopt.Problem(
            len(y),
            *problem.bounds,
            len(multipliers),
            *problem.row_bounds,
            tuple(problem.pattern),
            tuple(problem.functions.hessian_pattern),
            errors.noted(problem.cost, np.nan),
            errors.noted(_filling(problem.gradient), None),
            errors.noted(_filling(problem.rows), None),
            errors.noted(_filling(problem.jacobian), None),
            errors.noted(hessian, None) if has_hessian else None,
            intermediate_callback=errors.are_none,
            ipopt_options=options,
        )
        y, _, status = programme.solve(
            y.copy(),
            mult_g=multipliers,
            mult_x_L=np.maximum(residual, 0),
            mult_x_U=np.maximum(-residual, 0),
        )
    # Solved, solved to the acceptable level, or at steps too short to matter.
    has_converged = status in (0, 1, 3)
    return Solved(y, has_converged, multipliers)


def _ipopt_options(
    problem: Scalarised, variables: int, steps: int, is_warm: bool
) -> dict[str, object]:
    # Each bound's barrier term holds the cost up by about the barrier parameter.
    gap = TOLERANCE / variables
    options = IPOPT_OPTIONS | {
        "max_iter": steps,
        "tol": TOLERANCE,
        "compl_inf_tol": gap,
        "constr_viol_tol": problem.feasible,
        "acceptable_constr_viol_tol": problem.feasible,
    }
    if problem.functions.hessian is None:
        options |= {"hessian_approximation": "limited-memory", "limited_memory_max_history": 20}
    if is_warm:
        options |= IPOPT_WARM_START | {"mu_init": WARM_BARRIER * gap}
    return options


def _filling(function: Callable[[np.ndarray], np.ndarray]) -> Callable[..., None]:
    """Returns `function` in the form that IPOPT calls, which writes its result into an array."""

    def fill(y: np.ndarray, out: np.ndarray) -> None:
        out[:] = 0  # In case the function fails.
        out[:] = function(y)

    return fill


class Tangent(NamedTuple):
    """`low <= matrix @ [*y, s] <= high`: the rows at `y`, and last the cost, which s is above."""

    y: np.ndarray
    matrix: sparse.csr_array
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def at(cls, problem: Scalarised, y: np.ndarray) -> "Tangent":
        jacobian = problem.matrix(y).tocsr()
        jacobian.eliminate_zeros()
        gradient = problem.gradient(y)
        low, high = problem.row_bounds + jacobian @ y - problem.rows(y)
        matrix = sparse.block_array([[jacobian, None], [gradient[None], [[-1]]]], format="csr")
        cost_bound = gradient @ y - problem.cost(y)
        return cls(y, matrix, low=np.append(low, -np.inf), high=np.append(high, cost_bound))


def highs(
    tangents: Sequence[Tangent], is_integer: np.ndarray, bounds: np.ndarray
) -> tuple[np.ndarray, float] | None:
    """Returns the solution and its cost where the functions are their tangents, or None.

    Those at several points approximate a convex inequality from outside. An equality has only its
    last tangent, as any two would contradict each other.
    """
    last = tangents[-1]
    matrices = []
    lows = []
    highs = []
    for y, matrix, low, high in tangents:
        is_used = np.isfinite(high) & ((low < high) | (y is last.y))
        matrices.append(matrix[is_used])
        lows.append(low[is_used])
        highs.append(high[is_used])

    # The variables are y, which ends in t, and then s, which alone is minimised.
    is_cost = np.arange(len(last.y) + 1) == len(last.y)
    lowest, highest = np.hstack([bounds, [[-np.inf], [np.inf]]])
    with warnings.catch_warnings():
        # SciPy passes the options that it does not know on to HiGHS, and says so.
        warnings.filterwarnings("ignore", "Unrecognized options")
        found = optimize.milp(
            is_cost,
            integrality=np.append(is_integer, [False, False]),
            bounds=optimize.Bounds(lowest, highest),
            constraints=(sparse.vstack(matrices), np.concatenate(lows), np.concatenate(highs)),
            options={
                "mip_rel_gap": 0,
                "mip_abs_gap": GAP,
                "node_limit": NODES,
                "presolve": False,
            },
        )
    if found.x is None:
        return None
    return found.x[:-1], found.fun


def least_infeasible(problem: Scalarised, y: np.ndarray) -> np.ndarray:
    """Returns a point within the bounds, by least squares from `y` on what the constraints lack."""
    q = problem.functions.q
    low, high = problem.bounds[:, :-1]
    is_free = np.append(low < high, False)

    def point(free: np.ndarray) -> np.ndarray:
        whole = y.copy()
        whole[is_free] = free
        return whole

    def lacking(free: np.ndarray) -> np.ndarray:
        rows = problem.rows(point(free))
        return (rows - np.clip(rows, *problem.row_bounds))[q:]

    def jacobian(free: np.ndarray) -> sparse.csr_array:
        matrix = problem.matrix(point(free)).tocsr()
        is_broken = lacking(free) != 0
        return matrix[q:][:, is_free] * is_broken[:, None]

    try:
        found = optimize.least_squares(
            lacking,
            x0=np.clip(y, *problem.bounds)[is_free],
            jac=jacobian,
            bounds=problem.bounds[:, is_free],
            gtol=problem.feasible**2,
            max_nfev=NEAREST_EVALUATIONS,
        )
    except ValueError:
        # The constraints are not finite there.
        return y
    return point(found.x)
