"""The peer: a weighted sum under `vmap`, with shared minibatches, as one compiled program.

It gets every advantage that keeps it short: its rows are shuffled in NumPy, and it has the
objectives as one vector-valued function, with the small products first.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax

from jax_smoo._compiling.pacing import STEP


def sweeper(losses: Callable, init: Callable, optimizer: optax.GradientTransformation) -> Callable:
    @jax.jit
    def sweep(key: jax.Array, weights: jax.Array, data: Any, rows: jax.Array) -> Any:
        def lane(key: jax.Array, w: jax.Array) -> Any:
            @jax.named_scope(STEP)
            def step(carry: Any, chosen: jax.Array) -> Any:
                params, state = carry
                batch = jax.tree.map(lambda array: array[chosen], data)
                grads = jax.grad(lambda p: w @ losses(p, batch))(params)
                updates, state = optimizer.update(grads, state, params)
                return (optax.apply_updates(params, updates), state), None

            start = init(key)
            params = jax.lax.scan(step, (start, optimizer.init(start)), rows)[0][0]
            return params, losses(params, data)

        return jax.vmap(lane)(jax.random.split(key, len(weights)), weights)

    return sweep


def shuffled_rows(rows: int, steps: int, batch_size: int) -> np.ndarray:
    random, needed = np.random.default_rng(0), steps * batch_size
    epochs = [random.permutation(rows) for _ in range(-(-needed // rows))]
    return np.concatenate(epochs)[:needed].reshape(steps, batch_size).astype(np.int32)
