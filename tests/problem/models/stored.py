"""The sweeps behind the samples of models, stopping and streams in `tests/formats`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx

import jax_smoo as smoo

ROWS = np.arange(20, dtype=np.float32).reshape(10, 2) % 7


class Normed(nnx.Module):
    def __init__(self):
        self.norm = nnx.BatchNorm(2, momentum=0.5, rngs=nnx.Rngs(0))
        self.shift = nnx.Param(jnp.zeros(()))


def errors(model, batch):
    return jnp.mean((model.norm(batch) + model.shift[...] - batch) ** 2, axis=0)


def with_batch_norm(**options):
    problem, solver = smoo.Problem(errors, Normed(), ROWS, 4), smoo.weighted_sum(optax.adam(0.1))
    grid = smoo.simplex_grid(2, 3)
    return smoo.sweep(problem, solver, grid, key=jax.random.key(1), iterations=6, **options)


def streamed_and_stopped(**options):
    problem = smoo.Problem(errors, Normed(), stream=lambda: [ROWS[:4], ROWS[4:8], ROWS[8:]])
    return smoo.sweep(
        problem, smoo.function_alternate(0.1), weights=[[1, 1e-3], [2, 5]], key=jax.random.key(1),
        iterations=6, tol=1e-3, best_on=ROWS / 2, by_lane={"step_size": [0.1, 0.01], "seed": 3},
        **options,
    )  # fmt: skip


def on_a_base(**options):
    def wells(p, _):
        return jnp.stack([((p["base"] + p["shift"] + end) ** 2).sum() for end in (1, -1)])

    start = {"base": np.arange(3, dtype=np.float32), "shift": np.zeros(3, np.float32)}
    problem, grid = smoo.Problem(wells, start, train={"shift": True}), [(1, 0), (0, 1)]
    solver = smoo.weighted_sum(0.25)
    return smoo.sweep(problem, solver, grid, key=jax.random.key(1), iterations=6, **options)
