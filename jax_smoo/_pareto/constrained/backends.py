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
GAP, NODES = 2e-4, 200
# The least curvature that SLSQP starts with, times the number of variables.
FLATTEST = 0.1
# A warm start's barrier parameter, over the one at which IPOPT ends.
WARM_BARRIER = 10
# The evaluations in a search for the least infeasible point.
NEAREST_EVALUATIONS = 50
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
    (low, high), basis = problem.row_bounds, _preconditioner(problem, y, multipliers)
    is_equality, is_inequality = low == high, (low < high) & np.isfinite(high)
    # It has one tolerance for the cost and for the rows.
    stretch = TOLERANCE / problem.feasible
    # In its variables u the point is y + basis @ u, so the bounds become rows.
    is_bound = np.isfinite(problem.bounds) & basis.any(axis=1)
    room = ((y - problem.bounds) * [[1], [-1]])[is_bound]
    walls = np.stack([basis, -basis])[is_bound]

    def rows(u: np.ndarray, which: np.ndarray) -> np.ndarray:
        return stretch * (high - problem.rows(y + basis @ u))[which]

    def jacobian(u: np.ndarray, which: np.ndarray) -> np.ndarray:
        return -stretch * (problem.matrix(y + basis @ u) @ basis)[which]

    constraints = [
        {"type": "eq", "fun": rows, "jac": jacobian, "args": [is_equality]},
        {"type": "ineq", "fun": rows, "jac": jacobian, "args": [is_inequality]},
        {"type": "ineq", "fun": lambda u: room + walls @ u, "jac": lambda _: walls},
    ]
    found = optimize.minimize(
        lambda u: problem.cost(y + basis @ u), np.zeros(basis.shape[1]), method="SLSQP",
        jac=lambda u: problem.gradient(y + basis @ u) @ basis, constraints=constraints,
        options={"maxiter": steps, "ftol": TOLERANCE},
    )  # fmt: skip
    y, has_converged = y + basis @ found.x, bool(found.success)
    # SciPy tells the multipliers from version 1.16 on.
    if "multipliers" not in found:
        return Solved(y, has_converged)
    order = np.append(np.flatnonzero(is_equality), np.flatnonzero(is_inequality))
    multipliers = np.zeros(len(low))
    multipliers[order] = stretch * found.multipliers[: len(order)]
    return Solved(y, has_converged, multipliers)


def _preconditioner(
    problem: Scalarised, y: np.ndarray, multipliers: np.ndarray | None
) -> np.ndarray:
    """Columns along which the Lagrangian's curvature is 1, as SLSQP takes it to be at first.

    Its first step is then Newton's, and it does not take a flat valley for a minimum.
    """
    (low, high), is_free = problem.row_bounds, problem.bounds[0] < problem.bounds[1]
    if problem.functions.hessian is None:
        return np.eye(len(y))[:, is_free]
    if multipliers is None:
        q = problem.functions.q
        multipliers = (np.arange(len(low)) < q) * np.isfinite(high) / q
    lower = np.zeros((len(y), len(y)))
    lower[tuple(problem.functions.hessian_pattern)] = problem.hessian(y, 1, multipliers)
    # The cost is linear in t, which need not move by more than about 1.
    lower[-1, -1] = 1
    hessian = (lower + np.tril(lower, -1).T)[is_free][:, is_free]
    # Only along the equalities does the curvature matter, and only there need it be positive.
    normals = problem.matrix(y).toarray()[low == high][:, is_free]
    across, along = np.hsplit(np.linalg.qr(normals.T, "complete")[0], [len(normals)])
    curvatures, axes = np.linalg.eigh(along.T @ hessian @ along)
    curvatures = np.maximum(np.abs(curvatures), FLATTEST / len(y))
    return np.eye(len(y))[:, is_free] @ np.hstack([across, along @ axes / np.sqrt(curvatures)])


def ipopt(problem: Scalarised, y: np.ndarray, multipliers: np.ndarray | None, steps: int) -> Solved:
    import ipyopt

    def into(function: Callable[[np.ndarray], np.ndarray]) -> Callable[..., None]:
        def fill(y: np.ndarray, out: np.ndarray) -> None:
            out[:] = 0  # In case the function fails.
            out[:] = function(y)

        return fill

    def hessian(y: np.ndarray, multipliers: np.ndarray, factor: float, out: np.ndarray) -> None:
        into(lambda y: problem.hessian(y, factor, multipliers))(y, out)

    # Each bound's barrier term holds the cost up by about the barrier parameter.
    gap = TOLERANCE / len(y)
    options = IPOPT_OPTIONS | {
        "max_iter": steps, "tol": TOLERANCE, "compl_inf_tol": gap,
        "constr_viol_tol": problem.feasible, "acceptable_constr_viol_tol": problem.feasible,
    }  # fmt: skip
    has_hessian = problem.functions.hessian is not None
    if not has_hessian:
        options |= {"hessian_approximation": "limited-memory", "limited_memory_max_history": 20}
    residual = np.zeros(len(y))
    if multipliers is not None:
        options |= IPOPT_WARM_START | {"mu_init": WARM_BARRIER * gap}
        residual = problem.gradient(y) + multipliers @ problem.matrix(y)
    multipliers = np.zeros(len(problem.sizes)) if multipliers is None else multipliers.copy()
    with errors_raised_afterwards() as errors:
        programme = ipyopt.Problem(
            len(y),
            *problem.bounds,
            len(multipliers),
            *problem.row_bounds,
            tuple(problem.pattern),
            tuple(problem.functions.hessian_pattern),
            errors.noted(problem.cost, np.nan),
            errors.noted(into(problem.gradient), None),
            errors.noted(into(problem.rows), None),
            errors.noted(into(problem.jacobian), None),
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
    return Solved(y, status in (0, 1, 3), multipliers)


class Tangent(NamedTuple):
    """`low <= matrix @ [*y, s] <= high`: the rows at `y`, and last the cost, which s is above."""

    y: np.ndarray
    matrix: sparse.csr_array
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def at(cls, problem: Scalarised, y: np.ndarray) -> "Tangent":
        rows = problem.matrix(y).tocsr()
        rows.eliminate_zeros()
        gradient, (low, high) = problem.gradient(y), problem.row_bounds + rows @ y - problem.rows(y)
        matrix = sparse.block_array([[rows, None], [gradient[None], [[-1]]]], format="csr")
        return cls(
            y, matrix, np.append(low, -np.inf), np.append(high, gradient @ y - problem.cost(y))
        )


def highs(
    tangents: Sequence[Tangent], is_integer: np.ndarray, bounds: np.ndarray
) -> tuple[np.ndarray, float] | None:
    """The solution and its cost where the functions are their tangents; or None.

    Those at several points approximate a convex inequality from outside. An equality has only its
    last tangent, as any two would contradict each other.
    """
    parts = []
    for y, matrix, low, high in tangents:
        rows = np.isfinite(high) & ((low < high) | (y is tangents[-1].y))
        parts.append((matrix[rows], low[rows], high[rows]))
    matrices, lows, highs = zip(*parts, strict=True)
    with warnings.catch_warnings():
        # SciPy passes the options that it does not know on to HiGHS, and says so.
        warnings.filterwarnings("ignore", "Unrecognized options")
        found = optimize.milp(
            np.arange(len(y) + 1) == len(y),
            integrality=np.append(is_integer, [False, False]),
            bounds=optimize.Bounds(*np.hstack([bounds, [[-np.inf], [np.inf]]])),
            constraints=(sparse.vstack(matrices), np.concatenate(lows), np.concatenate(highs)),
            options={
                "mip_rel_gap": 0,
                "mip_abs_gap": GAP,
                "node_limit": NODES,
                "presolve": False,
            },
        )
    return None if found.x is None else (found.x[:-1], found.fun)


def least_infeasible(problem: Scalarised, y: np.ndarray) -> np.ndarray:
    """By least squares on what the constraints lack, within the bounds."""
    q, is_free = problem.functions.q, np.append(np.less(*problem.bounds[:, :-1]), False)

    def point(free: np.ndarray) -> np.ndarray:
        whole = y.copy()
        whole[is_free] = free
        return whole

    def lacking(free: np.ndarray) -> np.ndarray:
        rows = problem.rows(point(free))
        return (rows - np.clip(rows, *problem.row_bounds))[q:]

    def jacobian(free: np.ndarray) -> sparse.csr_array:
        return problem.matrix(point(free)).tocsr()[q:][:, is_free] * (lacking(free) != 0)[:, None]

    try:
        found = optimize.least_squares(
            lacking,
            np.clip(y, *problem.bounds)[is_free],
            jacobian,
            problem.bounds[:, is_free],
            gtol=problem.feasible**2,
            max_nfev=NEAREST_EVALUATIONS,
        )
    except ValueError:
        # The constraints are not finite there.
        return y
    return point(found.x)
