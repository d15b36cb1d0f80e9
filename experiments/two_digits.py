"""A shared trunk with two heads reads two overlaid digits: trained once, then swept into a front.

The images are scikit-learn's copy of the UCI optical digits (Alpaydin and Kaynak, CC BY 4.0).
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits

import jax_smoo as smoo
from experiments import common

NAMES = ("top-left digit", "bottom-right digit")
BLOCKS = {"trunk": "trunk", "heads": "heads"}
# The trunk ends in so few features that the two digits have to compete for them.
HIDDEN, FEATURES, SHIFT, BATCH_SIZE = 64, 6, 2, 128


def overlaid(images: np.ndarray, labels: np.ndarray, count: int, seed: int) -> tuple[Any, Any]:
    first, second = np.random.default_rng(seed).integers(len(images), size=(2, count))
    pictures = np.maximum(
        np.pad(images[first], ((0, 0), (0, SHIFT), (0, SHIFT))),
        np.pad(images[second], ((0, 0), (SHIFT, 0), (SHIFT, 0))),
    )
    return pictures.reshape(count, -1) / 16 - 0.4, np.stack([labels[first], labels[second]], axis=1)


def load(cuts: tuple[int, ...] = (1400,)) -> tuple[Any, ...]:
    """Training rows, and one more set for each cut. No image is in two sets."""
    digits = load_digits()
    order = np.random.default_rng(0).permutation(len(digits.images))
    return tuple(
        overlaid(digits.images[rows], digits.target[rows], 4096 if i else 16384, i + 1)
        for i, rows in enumerate(np.split(order, cuts))
    )


def init(key: jax.Array) -> dict:
    keys, dense = jax.random.split(key, 3), jax.nn.initializers.he_normal()
    trunk = {
        "w1": dense(keys[0], ((8 + SHIFT) ** 2, HIDDEN)),
        "b1": jnp.zeros(HIDDEN),
        "w2": dense(keys[1], (HIDDEN, FEATURES)),
    }
    heads = {"w": 0.1 * jax.random.normal(keys[2], (2, FEATURES, 10)), "b": jnp.zeros((2, 10))}
    return {"trunk": trunk, "heads": heads}


def logits(params: dict, x: jax.Array, k: Any) -> jax.Array:
    trunk, heads = params["trunk"], params["heads"]
    features = jax.nn.relu(x @ trunk["w1"] + trunk["b1"]) @ trunk["w2"]
    return features @ heads["w"][k] + heads["b"][k]


def loss(params: dict, batch: Any, k: Any) -> jax.Array:
    x, y = batch
    return optax.softmax_cross_entropy_with_integer_labels(logits(params, x, k), y[:, k]).mean()


def accuracy(params: dict, batch: Any, k: Any) -> jax.Array:
    x, y = batch
    return jnp.mean(logits(params, x, k).argmax(axis=1) == y[:, k])


def train_once(train: Any, optimizer: Any, steps: int) -> dict:
    """An ordinary training loop, with equal frequencies."""
    tx = smoo.alternate(optimizer, (1, 1), blocks=BLOCKS)
    params = init(jax.random.key(0))
    state, random = tx.init(params), np.random.default_rng(0)

    @jax.jit
    def step(params: dict, state: Any, batch: Any) -> Any:
        _, grads = smoo.block_value_and_grad(loss, state)(
            params, batch, smoo.active_objective(state)
        )
        updates, state = tx.update(grads, state, params)
        return optax.apply_updates(params, updates), state

    for _ in range(steps):
        rows = random.integers(len(train[0]), size=BATCH_SIZE)
        params, state = step(params, state, (train[0][rows], train[1][rows]))
    return params


def run(run: common.Run) -> None:
    (train, test), epochs = load(), 1 if run.quick else 40
    steps = epochs * len(train[0]) // BATCH_SIZE
    # Each of the two blocks counts its own steps.
    optimizer = optax.adam(optax.cosine_decay_schedule(0.01, steps // 2))
    scored = smoo.Problem(
        smoo.indexed(accuracy, 2), init, test, names=[f"accuracy, {n}" for n in NAMES]
    )
    once = scored.evaluate(train_once(train, optimizer, steps))

    problem = smoo.Problem(smoo.indexed(loss, 2), init(jax.random.key(0)), train, BATCH_SIZE, NAMES)
    solver = smoo.block_smoo(optimizer, blocks=BLOCKS, objective_order="interleaved")
    # A head that gets no steps only guesses, so the two ends of the grid are left out.
    grid = smoo.simplex_grid(2, 32)[1:-1]
    front = smoo.sweep(problem, solver, grid, key=jax.random.key(0), epochs=epochs)
    front = front.evaluate(scored, maximize=True)

    ax = front.plot(chosen=front.knee())
    ax.scatter(*once, marker="X", s=90, color="black")
    ax.annotate("trained once", once, (-8, -14), textcoords="offset points", ha="right")
    run.figure(ax.figure, "two-digits")
    lanes = {
        "best top-left": front.pick(0),
        "knee": front.knee(),
        "best bottom-right": front.pick(1),
    }
    found = [("`alternate`", (1, 1), once)]
    found += [(f"`sweep`, {n}", tuple(grid[i].tolist()), front.values[i]) for n, i in lanes.items()]
    rows = [[name, m, *(f"{value:.1%}" for value in values)] for name, m, values in found]
    run.table("two-digits", ["Model", "m", *(f"Test accuracy, {name}" for name in NAMES)], rows)


def best_on(run: common.Run) -> None:
    """For each of five weights, the lane that is best on validation rows is scored on test rows."""
    train, validation, test = load((1100, 1400))
    weights, steps = smoo.simplex_grid(2, 10)[1::2] / 10, 10 if run.quick else 2560

    def scores(front: smoo.Front) -> list[float]:
        sums = [weights @ front.evaluate(rows).values.T for rows in (validation, test)]
        return [found[np.arange(len(weights)), sums[0].argmin(axis=1)].mean() for found in sums]

    def tuned(problem: smoo.Problem, **settings: Any) -> smoo.Front:
        schedules = [optax.cosine_decay_schedule(size, steps) for size in (0.003, 0.01, 0.03, 0.1)]
        solvers = [smoo.weighted_sum(optax.adam(schedule)) for schedule in schedules]
        settings |= {"weights": weights, "iterations": steps, "best_on": validation}
        return min((smoo.sweep(problem, solver, **settings) for solver in solvers), key=scores)

    pareto = functools.partial(smoo.pareto, effort=0.05 if run.quick else 1)
    ways = {
        "`sweep(best_on=)`, the best of four step sizes": tuned,
        "`pareto(best_on=)`": functools.partial(pareto, best_on=validation),
        "`pareto`": pareto,
    }
    found: dict[str, list[float]] = {name: [] for name in ways}
    for key in map(jax.random.key, run.seeds):
        problem = smoo.Problem(smoo.indexed(loss, 2), init(key), train, BATCH_SIZE)
        for name, way in ways.items():
            found[name].append(scores(way(problem, key=key))[1])
    rows = [[name, common.spread(losses), f"{max(losses):.3f}"] for name, losses in found.items()]
    run.table("best-on", ["Way", "Test loss", "With the worst key"], rows)


if __name__ == "__main__":
    common.main(__doc__, {"digits": run, "best-on": best_on})
