"""A shared trunk with two heads reads two overlaid digits: trained once, then swept into a front.

The images are scikit-learn's copy of the UCI optical digits (Alpaydin and Kaynak, CC BY 4.0).
"""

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


def load() -> tuple[Any, Any]:
    """No image is in both sets."""
    digits = load_digits()
    order = np.random.default_rng(0).permutation(len(digits.images))
    return tuple(
        overlaid(digits.images[rows], digits.target[rows], count, seed)
        for rows, count, seed in ((order[:1400], 16384, 1), (order[1400:], 4096, 2))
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


if __name__ == "__main__":
    common.main(__doc__, {"digits": run})
