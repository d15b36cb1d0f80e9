"""The rules in float64, from their definitions, with SciPy's solvers on the whole Jacobian."""

import itertools

import numpy as np
import scipy.optimize


def unit_rows(jacobian):
    lengths = np.linalg.norm(jacobian, axis=1)
    return jacobian[lengths > 0] / lengths[lengths > 0, None], lengths[lengths > 0]


def least(matrix, target):
    """`matrix @ x` nearest to `target` for x >= 0, and that x."""
    x = scipy.optimize.lsq_linear(matrix, target, (0, np.inf), "bvls", tol=1e-14, max_iter=999).x
    return matrix @ x, x


def nearest_in_hull(points):
    """The weights of the convex combination nearest to 0. A last row makes their sum positive."""
    lengths = np.linalg.norm(points, axis=1)
    if not lengths.all():
        return np.eye(len(points))[lengths.argmin()]
    system = np.vstack([points.T, np.full(len(points), lengths.min())]) / lengths
    weights = least(system, np.eye(len(system))[-1])[1] / lengths
    return weights / weights.sum()


def mgda(jacobian):
    return nearest_in_hull(jacobian) @ jacobian


def projected(vector, jacobian):
    """On the cone of vectors that oppose no row, by Moreau's decomposition."""
    if not (size := np.linalg.norm(vector)):
        return vector
    return vector + size * least(unit_rows(jacobian)[0].T, -vector / size)[0]


def upgrad(jacobian, weights=None):
    return mean_or(weights, jacobian) @ np.array([projected(row, jacobian) for row in jacobian])


def mean_or(weights, jacobian):
    return np.full(len(jacobian), 1 / len(jacobian)) if weights is None else np.asarray(weights)


def cagrad(jacobian, weights=None, c=0.5):
    """By the paper's dual: the mixture g that minimises g·centre + radius·|g|.

    That g is the point of the hull nearest to -t·centre, for the t at which |g| = t·radius.
    """
    centre = mean_or(weights, jacobian) @ jacobian
    radius, largest = c * np.linalg.norm(centre), np.abs(jacobian).max()
    if radius <= 1e-12 * largest:
        return centre
    stationary = np.linalg.norm(mgda(jacobian)) <= 1e-12 * largest
    nearest = projected(centre, jacobian)
    if stationary and np.linalg.norm(nearest - centre) <= radius:
        return nearest

    def detour(log_t):
        t = np.exp(log_t)
        return nearest_in_hull(jacobian + t * centre) @ jacobian / t

    def excess(log_t):
        return np.linalg.norm(detour(log_t)) / radius - 1

    high = np.log(2 * np.linalg.norm(jacobian, axis=1).max() / radius)
    low = next(high - step for step in range(1, 60) if excess(high - step) > 0)
    return centre + detour(scipy.optimize.brentq(excess, low, high, xtol=1e-12))


def operated(jacobian, own, order):
    row = jacobian[own]
    for other in jacobian[[k for k in order if k != own]]:
        if row @ other < 0:
            row = row - row @ other / (other @ other) * other
    return row


def pcgrad(jacobian, orders, weights=None):
    rows = np.array([operated(jacobian, own, order) for own, order in enumerate(orders)])
    return rows.sum(axis=0) if weights is None else np.asarray(weights) @ rows


def every_pcgrad(jacobian):
    """The results of all orders."""
    numbers = range(len(jacobian))
    orders = [itertools.permutations(set(numbers) - {own}) for own in numbers]
    return np.array([pcgrad(jacobian, each) for each in itertools.product(*orders)])


def balance(jacobian, weights=None, means=None):
    means = np.linalg.norm(jacobian, axis=1) if means is None else means
    factors = np.divide(means.sum(), means, out=np.zeros_like(means), where=means > 0)
    return (factors if weights is None else factors * weights) @ jacobian
