"""The paper's sweep in NumPy, with gradients derived by hand."""

from collections.abc import Iterator

import numpy as np

RANK, BATCH_SIZE, STEP_SIZE, ITERATIONS = 3, 512, 0.02, 16


def minibatches(random: np.random.Generator, rows: int) -> Iterator[np.ndarray]:
    while True:
        yield from random.permutation(rows).reshape(-1, BATCH_SIZE)


def start(random: np.random.Generator, *shape: int) -> np.ndarray:
    return 0.1 * random.standard_normal(shape, np.float32)


def run_by_run(x: np.ndarray, y: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """The NumPy loop: one run after the other, each with its own minibatches."""
    random, targets, values = np.random.default_rng(0), np.ascontiguousarray(y.T), []
    rate = np.float32(2 * STEP_SIZE / BATCH_SIZE)
    for m in grid:
        u, v = start(random, x.shape[1], RANK), start(random, len(m), RANK)
        cycle, batches = np.repeat(np.arange(len(m)), m), minibatches(random, len(x))
        for _ in range(ITERATIONS):
            for block in random.permutation(2).tolist():
                for k in random.permutation(cycle).tolist():
                    rows = next(batches)
                    batch, column = x.take(rows, 0), v[k]
                    slope = (batch.dot(u.dot(column)) - targets[k].take(rows)).dot(batch)
                    if block:
                        column -= rate * slope.dot(u)
                    else:
                        u -= slope[:, None] * (rate * column)
        values.append(np.mean((v @ u.T @ x.T - targets) ** 2, axis=1))
    return np.array(values)


def batched(x: np.ndarray, y: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """All lanes at once on shared minibatches, through x'x, with the lanes as the last axis."""
    random, z = np.random.default_rng(0), np.hstack([x, y])
    (lanes, q), d, rate = grid.shape, x.shape[1], np.float32(2 * STEP_SIZE / BATCH_SIZE)
    u, v = start(random, RANK, d, lanes), start(random, RANK, q * lanes)
    # Where each lane's column of V is, for each place in a cycle.
    objectives = np.stack([np.repeat(np.arange(q), m) for m in grid], axis=1)
    places, batches = objectives * lanes + np.arange(lanes), minibatches(random, len(x))
    w = np.empty((len(objectives), d + q, lanes), np.float32)
    w[:, d:] = -(objectives[:, None] == np.arange(q)[:, None]).astype(np.float32)
    for _ in range(ITERATIONS):
        for block in random.permutation(2).tolist():
            for j in random.permutation(len(objectives)).tolist():
                batch, column = z.take(next(batches), 0), v.take(places[j], 1)
                np.einsum("rdl,rl->dl", u, column, out=w[j, :d])
                slope = (rate * (batch.T @ batch)[:d]) @ w[j]
                if block:
                    v[:, places[j]] = column - np.einsum("rdl,dl->rl", u, slope)
                else:
                    u -= slope * column[:, None]
    coefficients = np.einsum("rdl,rql->dql", u, v.reshape(RANK, q, lanes)).reshape(d, -1)
    w = np.vstack([coefficients, -np.repeat(np.eye(q), lanes, axis=1)])
    wide = z.astype(np.float64)
    return ((wide.T @ wide @ w) * w).sum(axis=0).reshape(q, lanes).T / len(x)
