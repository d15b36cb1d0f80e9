"""The calls to SLSQP (Kraft, 1988), IPOPT (Wächter and Biegler, 2006) and HiGHS."""

import os
import warnings
from collections.abc import Callable, Sequence

import numpy as np
from scipy import optimize, sparse

from jax_smoo._pareto.constrained.scalarised import Scalarised, Solved

# The costs are in units of the front's range, so this is far below what a picture shows.
SLSQP_TOLERANCE, IPOPT_TOLERANCE = 1e-6, 1e-5
# HiGHS ends its branch and bound at this gap, in the same units, or after so many nodes.
GAP, NODES = 2e-4, 200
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
STATS = []


def slsqp(problem: Scalarised, y: np.ndarray, multipliers: np.ndarray | None, steps: int) -> Solved:
    low, high = problem.row_bounds
    kinds = {"eq": low == high, "ineq": (low < high) & np.isfinite(high)}
    # Its first estimate of the Hessian is the identity, and one tolerance serves cost and rows.
    factor = float(os.environ.get("A", 1)) * len(y) ** float(os.environ.get("P", 0.5))
    tolerance = float(os.environ.get("T", 1e-6)) * factor
    stretch = tolerance / problem.feasible
    constraints = [
        {
            "type": kind,
            "fun": lambda y, rows=rows: stretch * (high - problem.rows(y))[rows],
            "jac": lambda y, rows=rows: -stretch * problem.matrix(y).toarray()[rows],
        }
        for kind, rows in kinds.items()
        if rows.any()
    ]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        found = optimize.minimize(
            lambda y: factor * problem.cost(y), y, jac=lambda y: factor * problem.gradient(y),
            method="SLSQP", bounds=problem.bounds.T, constraints=constraints,
            options={"maxiter": steps, "ftol": tolerance},
        )  # fmt: skip
    STATS.append((found.nit, found.status))
    # SciPy tells the multipliers from version 1.16 on, unless it has taken out fixed variables.
    order = np.concatenate([np.flatnonzero(rows) for rows in kinds.values()])
    if len(found.get("multipliers", ())) != len(order):
        return Solved(found.x, found.success)
    multipliers = np.zeros(len(low))
    multipliers[order] = found.multipliers * stretch / factor
    return Solved(found.x, found.success, multipliers)


def ipopt(problem: Scalarised, y: np.ndarray, multipliers: np.ndarray | None, steps: int) -> Solved:
    import ipyopt

    def into(function: Callable[[np.ndarray], np.ndarray]) -> Callable[..., None]:
        return lambda y, out: np.copyto(out, function(y))

    def hessian(y: np.ndarray, multipliers: np.ndarray, factor: float, out: np.ndarray) -> None:
        out[:] = problem.hessian(y, factor, multipliers)

    # Each bound's barrier term holds the cost up by about the barrier parameter.
    gap = IPOPT_TOLERANCE / len(y)
    options = IPOPT_OPTIONS | {
        "max_iter": steps, "tol": IPOPT_TOLERANCE, "compl_inf_tol": gap,
        "constr_viol_tol": problem.feasible, "acceptable_constr_viol_tol": problem.feasible,
    }  # fmt: skip
    has_hessian = problem.functions.hessian is not None
    if not has_hessian:
        options |= {"hessian_approximation": "limited-memory", "limited_memory_max_history": 20}
    residual = np.zeros(len(y))
    if multipliers is not None:
        options |= IPOPT_WARM_START | {"mu_init": float(os.environ.get("MU", 10)) * gap}
        residual = problem.gradient(y) + multipliers @ problem.matrix(y)
    multipliers = np.zeros(len(problem.sizes)) if multipliers is None else multipliers.copy()
    programme = ipyopt.Problem(
        len(y), *problem.bounds, len(multipliers), *problem.row_bounds,
        tuple(problem.pattern), tuple(problem.functions.hessian_pattern),
        problem.cost, into(problem.gradient), into(problem.rows), into(problem.jacobian),
        hessian if has_hessian else None, ipopt_options=options,
    )  # fmt: skip
    y, _, status = programme.solve(
        y.copy(), mult_g=multipliers,
        mult_x_L=np.maximum(residual, 0), mult_x_U=np.maximum(-residual, 0),
    )  # fmt: skip
    STATS.append((programme.stats["n_iter"], status))
    # Solved, solved to the acceptable level, or at steps too short to matter.
    return Solved(y, status in (0, 1, 3), multipliers)


def highs(
    problem: Scalarised, tangents: Sequence[np.ndarray], is_integer: np.ndarray, bounds: np.ndarray
) -> tuple[Solved, float] | None:
    """The solution and its cost where the rows are their tangents at these points; or None.

    Those at several points approximate a convex inequality from outside. An equality has only its
    last tangent, as any two would contradict each other.
    """
    parts = []
    for y in tangents:
        matrix = problem.matrix(y).tocsr()
        matrix.eliminate_zeros()
        low, high = problem.row_bounds + matrix @ y - problem.rows(y)
        rows = np.isfinite(high) & ((low < high) | (y is tangents[-1]))
        # One more variable stands above the tangents of the cost.
        gradient = problem.gradient(y)
        cost = sparse.csr_array([[*gradient, -1]])
        parts += [
            (sparse.hstack([matrix[rows], np.zeros((rows.sum(), 1))]), low[rows], high[rows]),
            (cost, [-np.inf], [gradient @ y - problem.cost(y)]),
        ]
    matrices, lows, highs = zip(*parts, strict=True)
    with warnings.catch_warnings():
        # SciPy passes the options that it does not know on to HiGHS, and says so.
        warnings.filterwarnings("ignore", "Unrecognized options")
        found = optimize.milp(
            np.arange(len(y) + 1) == len(y),
            integrality=np.append(is_integer, [False, False]),
            bounds=optimize.Bounds(*np.hstack([bounds, [[-np.inf], [np.inf]]])),
            constraints=(sparse.vstack(matrices), np.concatenate(lows), np.concatenate(highs)),
            options={"mip_rel_gap": 0, "mip_abs_gap": GAP, "node_limit": NODES},
        )
    STATS.append((found.get("mip_node_count"), found.status))
    return None if found.x is None else (Solved(found.x[:-1], found.success), found.fun)
