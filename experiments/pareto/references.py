"""Reference fronts of the large designs: by CasADi with IPOPT, by HiGHS, or by enumeration."""

import itertools

import casadi
import moocore
import numpy as np
from scipy import optimize

import jax_smoo as smoo
from experiments.pareto.large import Large

casadi.GlobalOptions.setNumpyMode(-1)
POINTS = 100
# A point is feasible if a move of this share of its typical size could meet each constraint.
TOLERANCE = 1e-4
OPTIONS = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "max_iter": 500}}
WARM = {"warm_start_init_point": "yes", "mu_init": 1e-6, "tol": 1e-6}


def symbolic(design: Large) -> tuple[casadi.SX, list[casadi.SX]]:
    x, entries = casadi.SX.sym("x", len(design.init)), np.empty(len(design.init), object)
    for i in range(len(entries)):
        entries[i] = x[i]
    return x, [casadi.vertcat(casadi.SX(0, 1), *part) for part in design.parts(np, entries)]


def feasible_values(design: Large, points: np.ndarray) -> np.ndarray:
    """In float64, and by nothing of `jax_smoo`."""
    points = np.asarray(points, float)
    if not len(points):
        return np.zeros((0, len(design.parts(np, design.init)[0])))
    x, (_, below, at) = symbolic(design)
    jacobian = casadi.Function("J", [x], [casadi.jacobian(casadi.vertcat(below, at), x)])
    sizes, found = np.abs(points).max(axis=0), []
    sizes += 0.01 * sizes.mean()
    for point in points:
        values, g, h = design.parts(np, point)
        is_met = np.append(g, np.abs(h)) <= TOLERANCE * (abs(jacobian(point).sparse()) @ sizes)
        is_whole = design.integer is None or not (point[design.integer] % 1).any()
        found += [values] * bool(is_met.all() and is_whole)
    return np.array(found)


class Ipopt:
    """Minimises t + weights @ z subject to z <= t + slack, with z = (values - target) / span."""

    def __init__(self, design: Large) -> None:
        (x, (values, below, at)), t = symbolic(design), casadi.SX.sym("t")
        self.q, self.values = values.numel(), casadi.Function("values", [x], [values])
        weights, target, span = (casadi.SX.sym(name, self.q) for name in "wrs")
        z = (values - target) / span
        programme = {
            "x": casadi.vertcat(x, t),
            "p": casadi.vertcat(weights, target, span),
            "f": t + casadi.dot(weights, z),
            "g": casadi.vertcat(z - t, below, at),
        }
        warm = OPTIONS | {"ipopt": OPTIONS["ipopt"] | WARM}
        self.cold, self.warm = (casadi.nlpsol("s", "ipopt", programme, o) for o in (OPTIONS, warm))
        self.low = np.append(np.full(self.q + below.numel(), -np.inf), np.zeros(at.numel()))

    def __call__(self, start: dict, bounds: np.ndarray, given: list, is_sum: bool) -> tuple:
        """The values, NaN if it failed, and a start for the next solve."""
        solver, reach = self.warm if "lam_g0" in start else self.cold, 0 if is_sum else np.inf
        high = np.where(np.arange(len(self.low)) < self.q * is_sum, np.inf, 0)
        found = solver(
            **start, p=np.concatenate(given), lbg=self.low, ubg=high,
            lbx=np.append(bounds[0], -reach), ubx=np.append(bounds[1], reach),
        )  # fmt: skip
        if not solver.stats()["success"]:
            return np.full(self.q, np.nan), start
        after = {"x0": found["x"], "lam_g0": found["lam_g"], "lam_x0": found["lam_x"]}
        return np.ravel(self.values(found["x"][:-1])), after

    def front(self, init: np.ndarray, bounds: np.ndarray, count: int) -> np.ndarray:
        """The ends, and then even targets between them; for three objectives, weighted sums."""
        q, nothing = self.q, np.zeros(self.q)
        feasible, start = self(
            {"x0": np.append(init, 0)}, bounds, [nothing, nothing, nothing + 1], True
        )
        span, starts = np.maximum(np.abs(np.nan_to_num(feasible)), 1e-3), [start] * q
        for _ in range(3):
            given = [[weights, np.zeros(q), span] for weights in np.eye(q) + 1e-4]
            ends = [
                self({"x0": s["x0"]}, bounds, g, True) for s, g in zip(starts, given, strict=True)
            ]
            corners, starts = np.array([values for values, _ in ends]), [s for _, s in ends]
            if np.isnan(corners).any():
                return np.zeros((0, q))
            span = np.maximum(np.ptp(corners, axis=0), 1e-3 * span)
        found, start = [*corners], starts[0]
        grid = smoo.simplex_grid(q, count - 1 if q == 2 else 30)[::-1]
        for share in grid / grid.sum(axis=1, keepdims=True):
            weights = np.full(q, 1e-4) + share * (q > 2)
            values, start = self(start, bounds, [weights, share @ corners, span], q > 2)
            found.append(values)
        return np.array(found)


def _by_highs(design: Large) -> np.ndarray:
    """Of a linear problem with whole numbers: the best first objective under a falling second."""
    zero = np.zeros(len(design.init))
    offsets = design.parts(np, zero)
    slopes = zip(*(design.parts(np, x) for x in np.eye(len(zero))), strict=True)
    costs, below, at = (np.array(a).T - b[:, None] for a, b in zip(slopes, offsets, strict=True))
    rows = [(below, -np.inf, -offsets[1]), (at, -offsets[2], -offsets[2])]
    found, limit = [], np.inf
    while (x := optimize.milp(
        costs[0], integrality=design.integer, bounds=(design.low, design.high),
        constraints=[*(row for row in rows if len(row[0])), (costs[1], -np.inf, limit)],
        options={"mip_rel_gap": 0},
    ).x) is not None:  # fmt: skip
        found.append(costs @ x)
        limit = found[-1][1] - 1e-3 * abs(found[0][1])
    return np.array(found) + offsets[0]


def _thinned(values: np.ndarray) -> np.ndarray:
    """The ends, and then each time the point that is farthest from those taken."""
    values = moocore.filter_dominated(values[np.isfinite(values).all(axis=1)])
    z = values / np.ptp(values, axis=0)
    chosen = [*z.argmin(axis=0)]
    while len(chosen) < min(POINTS, len(z)):
        chosen.append(np.linalg.norm(z[:, None] - z[chosen], axis=2).min(axis=1).argmax())
    return values[chosen]


def reference(design: Large) -> np.ndarray:
    design = design.smooth or design
    bounds = np.array([np.broadcast_to(b, design.init.shape) for b in (design.low, design.high)])
    if design.integer is None:
        return _thinned(Ipopt(design).front(design.init, bounds, POINTS))
    x, parts = symbolic(design)
    if casadi.is_linear(casadi.vertcat(*parts), x):
        return _thinned(_by_highs(design))
    ranges = [np.arange(low, high + 1) for low, high in bounds.T[design.integer]]
    choices, found = np.array(list(itertools.product(*ranges))), []
    # Constraints on the whole numbers alone rule a choice out without a solve.
    is_decided = (
        ~np.array(casadi.which_depends(parts[1], x[np.flatnonzero(~design.integer)], 1, True), bool)
        if not design.integer.all()
        else np.ones(parts[1].numel(), bool)
    )
    points = np.tile(design.init, (len(choices), 1))
    points[:, design.integer] = choices
    values, below = (
        np.array(a).T for a in casadi.Function("f", [x], parts[:2]).map(len(points))(points.T)
    )
    is_allowed = (below[:, is_decided] <= 0).all(axis=1)
    if design.integer.all():
        return _thinned(values[is_allowed])
    ipopt = Ipopt(design)
    for point in points[is_allowed]:
        found.append(ipopt.front(point, np.where(design.integer, point, bounds), 30))
    return _thinned(np.concatenate(found))
