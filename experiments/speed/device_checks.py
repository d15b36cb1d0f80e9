"""Whether the default device gives right results. The truth comes from float64 on the host."""

import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jax_smoo as smoo

KEY = jax.random.key(0)
GRID = smoo.simplex_grid(3, 5)
# Steps at the device's default precision may round their products to 7 bits.
AFTER_ROUNDED_STEPS = 2e-2


def _table(rows: int, features: int, targets: int) -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(0)
    x = random.normal(size=(rows, features))
    y = np.tanh(x @ random.normal(size=(features, targets)) / features**0.5)
    return x.astype(np.float32), y.astype(np.float32)


def _losses(params: dict, batch: tuple) -> jax.Array:
    x, y = batch
    return ((jnp.tanh(x @ params["hidden"]) @ params["head"] - y) ** 2).mean(axis=0)


def _network(batch_size: int | None) -> smoo.Problem:
    random = np.random.default_rng(1)
    init = {"head": random.normal(size=(16, 3)) / 4, "hidden": random.normal(size=(12, 16)) / 4}
    return smoo.Problem(_losses, optax.tree.cast(init, np.float32), _table(500, 12, 3), batch_size)


def _distance(found: dict, expected: dict) -> float:
    return max(np.abs(np.asarray(found[name]) - np.asarray(expected[name])).max() for name in found)


def lanes_against_plain_jax() -> float:
    """Block-SMOO on all rows, in an order that a Python loop can follow."""
    problem, size, iterations = _network(None), 0.05, 7
    solver = smoo.block_smoo(size, objective_order="contiguous", block_order="cyclic")
    front = smoo.sweep(problem, solver, GRID, key=KEY, iterations=iterations, check=False)
    gradient = jax.jit(jax.grad(lambda params, k: _losses(params, problem.data)[k]))
    errors = []
    for lane in (0, 8, len(GRID) - 1):
        params = dict(problem.init)
        for block in ["head", "hidden"] * iterations:
            for k in np.repeat(np.arange(3), GRID[lane]):
                params[block] = params[block] - size * gradient(params, k)[block]
        errors.append(_distance(front[lane].params, params))
    return max(errors)


def minibatches_against_the_cpu() -> float:
    """The CPU takes the same steps on the same rows, one at a time."""

    def swept() -> dict:
        solver = smoo.block_smoo(optax.sgd(0.02, momentum=0.5))
        return smoo.sweep(_network(64), solver, GRID, key=KEY, iterations=7, check=False).params

    found = swept()
    with jax.default_device(jax.devices("cpu")[0]):
        return _distance(found, swept())


def _error_of_values(run: Callable[[smoo.Problem], smoo.Front]) -> float:
    """Over the front's range, which is small beside the products that make its values."""
    x, _ = _table(300, 16, 1)
    x, slopes = x + 4, 1 + np.outer(np.cos(np.arange(16)), [0.05, -0.05])
    y = (x @ slopes).astype(np.float32)

    def losses(w: jax.Array, batch: tuple) -> jax.Array:
        return (((batch[0] @ w)[:, None] - batch[1]) ** 2).mean(axis=0)

    front = run(smoo.Problem(losses, np.ones(16, np.float32), (x, y)))
    true = np.array([losses(w, (x, y)) for w in np.asarray(front.params, float)])
    return float(np.abs(front.values - true).max() / np.ptp(true, axis=0).max())


def values_of_a_sweep() -> float:
    solver, grid = smoo.weighted_sum(2e-3), smoo.simplex_grid(2, 31)
    return _error_of_values(
        lambda problem: smoo.sweep(problem, solver, grid, key=KEY, iterations=500, check=False)
    )


def values_of_pareto() -> float:
    return _error_of_values(lambda problem: smoo.pareto(problem, key=KEY, points=32))


def constraints_of_pareto() -> float:
    """The largest excess of a point that is called feasible."""
    uses = np.abs(_table(6, 20, 1)[0])
    goals = 1 + np.stack([np.sin(np.arange(20)), np.cos(np.arange(20))]).astype(np.float32)
    problem = smoo.Problem(
        lambda x, _: ((x[None] - goals) ** 2).sum(axis=1),
        jnp.zeros(20),
        constraints=lambda x, _: uses @ x - 5,
    )
    points = np.asarray(smoo.pareto(problem, key=KEY, points=32).params, float)
    return float((points @ uses.T - 5).max(initial=0)) if len(points) else np.inf


# What is checked, how its error is found, and the most that is allowed.
CHECKS = [
    ("Lanes against plain JAX", lanes_against_plain_jax, AFTER_ROUNDED_STEPS),
    ("Lanes on minibatches against the CPU's", minibatches_against_the_cpu, AFTER_ROUNDED_STEPS),
    ("Values of `sweep`, over their range", values_of_a_sweep, 1e-3),
    ("Values of `pareto`, over their range", values_of_pareto, 1e-3),
    ("Excess of `pareto` over its constraints", constraints_of_pareto, 1e-5),
]


def rows() -> list[tuple[str, float, float]]:
    with warnings.catch_warnings(action="ignore", category=smoo.ConvergenceWarning):
        return [(name, error(), allowed) for name, error, allowed in CHECKS]
