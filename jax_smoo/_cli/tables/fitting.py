"""The front of reduced-rank regression on a table, with no setting to tune."""

import math

import jax
import numpy as np
import optax

from jax_smoo._algorithm.block_smoo import block_smoo
from jax_smoo._catalogue.reduced_rank import LeastSquares, reduced_rank
from jax_smoo._front.front import Front
from jax_smoo._problem.problem import Problem
from jax_smoo._problem.weights import simplex_grid
from jax_smoo._sweeping.sweep import sweep

MAX_LANES = 300
STEPS_PER_BLOCK = 8_000
STEP_SIZE = 0.1
# An error of this share of the variance is an exact fit, against which a ratio means nothing.
EXACT_FIT = 1e-9
# A block of this many rows stays in the processor's cache.
ROWS_AT_ONCE = 4096


def grid_for(targets: int) -> np.ndarray:
    """Returns frequencies `(lanes, q)`: the finest grid of at most `MAX_LANES` lanes.

    Two targets get steps of 2%, and three get steps of 5%.
    """
    if targets == 3:
        return simplex_grid(targets, 20)
    total = max(p for p in range(1, 51) if math.comb(p + targets - 1, p) <= MAX_LANES)
    return simplex_grid(targets, total)


def fit(
    x: np.ndarray, y: np.ndarray, rank: int, names: list[str], seed: int
) -> tuple[Front, np.ndarray]:
    """Returns the front on these rows, and each lane's gap to the exact minimum of its F_m.

    `x` is `(rows, features)` and `y` is `(rows, q)`. The gaps are relative, and `(lanes,)`.

    Gradient steps crawl on correlated features. So Block-SMOO runs on whitened ones, of which at
    most q matter; their q rows stand for the whole table, and give exact gradients. Each lane's V
    is then set by least squares, which also serves the targets that the lane gave no steps.
    """
    whitened = LeastSquares.of(x, y, rounded_to=np.float64)
    frequencies = grid_for(y.shape[1])
    total = int(frequencies[0].sum())

    problem = _whitened_problem(whitened, rank)
    iterations = STEPS_PER_BLOCK // total
    step_size = optax.cosine_decay_schedule(STEP_SIZE, iterations)
    solver = block_smoo(step_size, objective_order="symmetric")
    key = jax.random.key(seed)
    # The exact minima below judge every lane, which sweep's own check could only estimate.
    lanes = sweep(problem, solver, frequencies, key=key, iterations=iterations, check=False)

    u = np.asarray(lanes.params["U"], np.float64)
    directions, _ = np.linalg.qr(u)
    params, values = whitened.given(directions, rank)
    gaps = _gaps(whitened, values, weights=frequencies / total, rank=rank)
    return Front(params, values, lanes.ok, frequencies, names=tuple(names)), gaps


def _whitened_problem(whitened: LeastSquares, rank: int) -> Problem:
    """Returns the regression on a table with one row for each whitened feature."""
    count = len(whitened.explained)
    # Scaled so that one step size suits a weak signal as well as a strong one.
    strongest = np.linalg.norm(whitened.explained, axis=0).max()
    signal = whitened.explained / (strongest or 1)
    x = np.eye(count) * count**0.5
    y = signal * count**0.5
    return reduced_rank(x, y, min(rank, count))


def _gaps(whitened: LeastSquares, values: np.ndarray, weights: np.ndarray, rank: int) -> np.ndarray:
    """Returns how far each lane's weighted sum of values is above its minimum, as a share of that.

    `values` and `weights` are `(lanes, q)`.
    """
    weighted = whitened.explained[None] * np.sqrt(weights)[:, None]
    singular = np.linalg.svd(weighted, compute_uv=False)
    lost_to_rank = (singular[:, rank:] ** 2).sum(axis=1)
    least = weights @ whitened.unexplained + lost_to_rank
    reached = (weights * values).sum(axis=1)
    return (reached - least) / np.maximum(least, EXACT_FIT)


def errors(front: Front, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Returns every lane's mean squared errors on other rows, `(lanes, q)` in float64."""
    r = _triangular_factor(x, y)
    features = x.shape[1]
    coefficients = np.asarray(front.params["U"]) @ np.asarray(front.params["V"])
    residuals = r[:, :features] @ coefficients - r[:, features:]
    return (residuals**2).sum(axis=1) / len(x)


def _triangular_factor(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Returns R of the QR decomposition of x beside y, which has the same sums of squares."""
    factors = []
    for start in range(0, len(x), ROWS_AT_ONCE):
        rows = slice(start, start + ROWS_AT_ONCE)
        block = np.hstack([x[rows], y[rows]])
        factors.append(np.linalg.qr(block, mode="r"))
    return np.asarray(np.linalg.qr(np.vstack(factors), mode="r"))
