"""Seeded runs of every solver. `python -m tests.released.runs` prints their numbers."""

import json
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jax_smoo as smoo
from tests.cases import KEY, RANK, START, X, Y, loss, regression

GRID = [[4, 0, 0], [1, 1, 2], [0, 3, 1]]
ROWS_OF_V = {"U": "U", "V": smoo.split(axis=0)}


def shrink(params, size):
    return jax.tree.map(lambda w: w - jnp.clip(w, -0.1 * size, 0.1 * size), params)


def ball(params):
    return optax.projections.projection_l2_ball(params, 1.5)


def noisy(params, batch, k, key):
    return loss(params, batch, k) * jax.random.uniform(key, minval=0.5, maxval=1.5)


def solved(solver, problem=None):
    return smoo.solve(problem or regression(), solver, (1, 1, 2), key=KEY, iterations=5).values


def swept(solver, problem=None, **options):
    return smoo.sweep(problem or regression(), solver, GRID, key=KEY, iterations=5, **options)


def refined():
    solver = smoo.block_smoo(0.05)
    return smoo.refine(regression(), solver, swept(solver), 3, key=KEY, iterations=5, rounds=1)


def own_data():
    data = smoo.per_objective([(X[k:], Y[k:]) for k in range(3)])
    return smoo.Problem(smoo.indexed(noisy, 3), START, data, 8, needs_key=True)


def stopped(**options):
    return smoo.sweep(
        regression(), smoo.weighted_sum(0.1), GRID, key=KEY, iterations=300, **options
    )


def streamed():
    def batches():
        return ((X[i : i + 6], Y[i : i + 6]) for i in range(0, len(X), 6))

    return smoo.Problem(smoo.indexed(loss, 3), START, stream=batches)


def long_run(solver, problem=None, grid=GRID):
    """More steps than the loop schedules at once."""
    return smoo.sweep(problem or regression(), solver, grid, key=KEY, iterations=37).values


def sampled():
    def sampler(key):
        rows = jax.random.randint(key, (8,), 0, len(X))
        return jnp.asarray(X)[rows], jnp.asarray(Y)[rows]

    return smoo.Problem(smoo.indexed(noisy, 3), START, sampler=sampler, needs_key=True)


# `pareto` is left out, as rounding decides which points of a front it finds.
RUNS = {
    "block_smoo": lambda: swept(smoo.block_smoo(0.05)).values,
    "block_smoo, Adam, split, average": lambda: solved(
        smoo.block_smoo(optax.adam(0.05), blocks=ROWS_OF_V, output="average")
    ),
    "block_smoo, inverted Jacobi": lambda: solved(
        smoo.block_smoo(0.05, outer_loop="objectives", jacobi=True, projection=ball)
    ),
    "block_smoo, built in": lambda: (
        swept(smoo.block_smoo(0.05), smoo.problems.reduced_rank(X, Y, RANK, 8)).values
    ),
    "weighted_sum, scaled": lambda: swept(smoo.weighted_sum(0.05), scale="auto").values,
    "weighted_sum, proximal": lambda: solved(
        smoo.weighted_sum(0.05, proximal=shrink, output="random"), regression("vector")
    ),
    "function_alternate": lambda: (
        swept(smoo.function_alternate(0.05, objective_order="symmetric"), own_data()).values
    ),
    "block_alternate": lambda: solved(smoo.block_alternate(0.05), regression("list")),
    "multi_gradient": lambda: solved(smoo.multi_gradient(0.05)),
    "adaptive_smoo": lambda: solved(smoo.adaptive_smoo(), regression(bounds=(-2, 2))),
    "refine": lambda: refined().values,
    "real weights": lambda: (
        smoo.sweep(
            regression(), smoo.block_smoo(0.02), weights=smoo.log_grid(3, 4, 100), key=KEY,
            iterations=5,
        ).values
    ),
    "settings and seeds by lane": lambda: (
        swept(
            smoo.weighted_sum(0.1), by_lane={"step_size": [0.1, 0.02, 0.05], "seed": [0, 1, 0]}
        ).values
    ),
    "continued": lambda: (
        swept(smoo.weighted_sum(0.05), start=swept(smoo.block_smoo(0.05))).values
    ),
    "stopped early": lambda: stopped(tol=0.05).values,
    "best on validation": lambda: stopped(best_on=(X[:5], Y[:5] / 2)).values,
    "stream": lambda: swept(smoo.weighted_sum(0.05), streamed()).values,
    "bounds and maximize": lambda: (
        swept(
            smoo.weighted_sum(0.05), regression(bounds=(-0.5, 0.5), maximize=[False, True, False])
        ).values
    ),
    "Adam with a projection": lambda: solved(smoo.weighted_sum(optax.adam(0.3), projection=ball)),
    **{
        f"multi_gradient, {rule}": lambda rule=rule: solved(smoo.multi_gradient(0.05, rule))
        for rule in ("upgrad", "pcgrad", "cagrad", "balance")
    },
    "pareto_set": lambda: (
        smoo.pareto_set(regression(), 0.05, key=KEY, iterations=37).front(GRID).values
    ),
    "frequencies beside weights": lambda: (
        smoo.sweep(
            regression(), smoo.block_smoo(0.02), (1, 3, 1), weights=smoo.log_grid(3, 4, 100),
            key=KEY, iterations=9,
        ).values
    ),
    "long, Jacobi": lambda: long_run(smoo.block_smoo(0.01, blocks=ROWS_OF_V, jacobi=True)),
    "long, inverted": lambda: long_run(smoo.block_smoo(0.01, outer_loop="objectives"), own_data()),
    "long, sampler": lambda: long_run(smoo.block_smoo(0.01, output="average"), sampled()),
    "long, stream": lambda: long_run(smoo.block_smoo(0.01), streamed()),
}  # fmt: skip

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    found = {name: np.asarray(run(), float).round(7).tolist() for name, run in RUNS.items()}
    print("{\n" + ",\n".join(f" {json.dumps(k)}: {v}" for k, v in found.items()) + "\n}")
