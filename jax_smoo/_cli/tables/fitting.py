"""The front of reduced-rank regression on a table, with no setting to tune."""

import math

import jax
import numpy as np
import optax

from jax_smoo._algorithm.block_smoo import block_smoo
from jax_smoo._catalogue.reduced_rank import LeastSquares, reduced_rank
from jax_smoo._front.front import Front
from jax_smoo._problem.weights import simplex_grid
from jax_smoo._sweeping.sweep import sweep

MAX_LANES = 300
STEPS_PER_BLOCK = 8_000
STEP_SIZE = 0.1


def grid_for(targets: int) -> np.ndarray:
    """The finest grid of at most `MAX_LANES` lanes; for two targets, steps of 2%."""
    total = max(p for p in range(1, 51) if math.comb(p + targets - 1, p) <= MAX_LANES)
    return simplex_grid(targets, 20 if targets == 3 else total)


def fit(
    x: np.ndarray, y: np.ndarray, rank: int, names: list[str], seed: int
) -> tuple[Front, np.ndarray]:
    """The front on these rows, and each lane's gap to the exact minimum of its F_m.

    Gradient steps crawl on correlated features. So Block-SMOO runs on whitened ones, of which at
    most q matter; their q rows stand for the whole table, and give exact gradients. Each lane's V
    is then set by least squares, which also serves the targets that the lane gave no steps.
    """
    table, rows = LeastSquares.of(x, y, np.float64), grid_for(y.shape[1])
    count, total = len(table.explained), int(rows[0].sum())
    # Scaled so that one step size suits a weak signal as well as a strong one.
    signal = table.explained / (np.linalg.norm(table.explained, axis=0).max() or 1)
    problem = reduced_rank(np.eye(count) * count**0.5, signal * count**0.5, min(rank, count))
    iterations = STEPS_PER_BLOCK // total
    solver = block_smoo(
        optax.cosine_decay_schedule(STEP_SIZE, iterations), objective_order="symmetric"
    )
    # The exact minima below judge every lane, which sweep's own check could only estimate.
    key = jax.random.key(seed)
    lanes = sweep(problem, solver, rows, key=key, iterations=iterations, check=False)
    params, values = table.given(np.linalg.qr(np.asarray(lanes.params["U"], np.float64))[0], rank)

    weights = rows / total
    singular = np.linalg.svd(table.explained[None] * np.sqrt(weights)[:, None], compute_uv=False)
    least = weights @ table.unexplained + (singular[:, rank:] ** 2).sum(axis=1)
    # An error of 1e-9 of the variance is an exact fit, against which a ratio means nothing.
    gaps = ((weights * values).sum(axis=1) - least) / np.maximum(least, 1e-9)
    return Front(params, values, lanes.ok, rows, names=tuple(names)), gaps


def errors(front: Front, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Every lane's mean squared errors on other rows, in float64."""
    # A block at a time stays in the processor's cache.
    blocks = (slice(start, start + 4096) for start in range(0, len(x), 4096))
    r = np.vstack([np.linalg.qr(np.hstack([x[rows], y[rows]]), mode="r") for rows in blocks])
    r = np.asarray(np.linalg.qr(r, mode="r"))
    coefficients = np.asarray(front.params["U"]) @ np.asarray(front.params["V"])
    residuals = r[:, : x.shape[1]] @ coefficients - r[:, x.shape[1] :]
    return (residuals**2).sum(axis=1) / len(x)
