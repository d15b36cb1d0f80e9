"""What is swept. The data are made up, as the time of a step does not depend on their values.

Each function makes its objectives and its optimiser anew, as a notebook's cell does.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jax_smoo as smoo
from experiments.speed import by_vmap


@dataclasses.dataclass(frozen=True)
class Workload:
    # f(params, batch, k), and all of them as f(params, batch) -> (q,).
    loss: Callable
    losses: Callable
    init: Any
    # A list holds a data set for each objective.
    data: Any
    batch_size: int
    grid: np.ndarray
    steps: int
    optimizer: Any

    def sized(self, lanes: int = 1, steps: int | None = None) -> "Workload":
        grid = np.tile(self.grid, (lanes, 1))
        return dataclasses.replace(self, grid=grid, steps=steps or self.steps)

    @property
    def forms(self) -> dict[str, Any]:
        count = self.grid.shape[1]
        forms = {
            "indexed": smoo.indexed(self.loss, count),
            "list": [functools.partial(self.loss, k=k) for k in range(count)],
        }
        return forms if isinstance(self.data, list) else {**forms, "vector": self.losses}

    def ours(
        self, method: str, form: str, check: bool = False, **options: Any
    ) -> Callable[[], np.ndarray]:
        """A call that takes `steps` steps in every lane and returns the final values."""
        data = smoo.per_objective(self.data) if isinstance(self.data, list) else self.data
        problem = smoo.Problem(self.forms[form], self.init, data, self.batch_size)
        solver, period = getattr(smoo, method)(self.optimizer), int(self.grid[0].sum())
        blocks = len(self.init(jax.random.key(0)) if callable(self.init) else self.init)
        each = {"weighted_sum": 1, "function_alternate": period, "block_smoo": period * blocks}
        iterations, rest = divmod(self.steps, each[method])
        assert not rest
        settings = {"key": jax.random.key(0), "iterations": iterations, "check": check, **options}
        return lambda: smoo.sweep(problem, solver, self.grid, **settings).values

    def peer_program(self) -> tuple[Any, ...]:
        """The hand-written sweep, and then its arguments."""
        init = self.init if callable(self.init) else lambda _: self.init
        optimizer = (
            optax.sgd(self.optimizer) if isinstance(self.optimizer, float) else self.optimizer
        )
        sweep, data = by_vmap.sweeper(self.losses, init, optimizer), jax.device_put(self.data)
        weights = (self.grid / self.grid.sum(axis=1, keepdims=True)).astype(np.float32)
        return sweep, jax.random.key(0), weights, data, self._rows()

    def peer(self) -> Callable[[], np.ndarray]:
        sweep, *arguments, _ = self.peer_program()
        return lambda: np.asarray(sweep(*arguments, self._rows())[1])

    def _rows(self) -> np.ndarray:
        rows = len(jax.tree.leaves(self.data)[0])
        return by_vmap.shuffled_rows(rows, self.steps, self.batch_size)


def _normal(random: np.random.Generator, *shape: int, scale: float = 1) -> np.ndarray:
    return random.standard_normal(shape, np.float32) * np.float32(scale)


def _table(random: np.random.Generator, rows: int, features: int, targets: int) -> tuple:
    x, mixing = _normal(random, rows, features), _normal(random, features, targets)
    return x, np.tanh(x @ mixing / np.float32(features**0.5))


def dense_layers(random: np.random.Generator, *widths: int) -> list[dict]:
    return [
        {"w": _normal(random, a, b, scale=a**-0.5), "b": np.zeros(b, np.float32)}
        for a, b in itertools.pairwise(widths)
    ]


def dense(layers: list[dict], x: jax.Array) -> jax.Array:
    for layer in layers:
        x = jax.nn.relu(x @ layer["w"] + layer["b"][None])
    return x


def regression() -> Workload:
    """The paper's sweep."""

    def loss(params: Any, batch: Any, k: Any) -> jax.Array:
        x, y = batch
        return jnp.mean((x @ (params["U"] @ params["V"][:, k]) - y[:, k]) ** 2)

    def losses(params: Any, batch: Any) -> jax.Array:
        x, y = batch
        return jnp.mean((x @ (params["U"] @ params["V"]) - y) ** 2, axis=0)

    random = np.random.default_rng(0)
    init = {"U": _normal(random, 35, 3, scale=0.1), "V": _normal(random, 3, 3, scale=0.1)}
    data = _table(random, 2**14, 35, 3)
    return Workload(loss, losses, init, data, 512, smoo.simplex_grid(3, 20), 640, 0.02)


def _with_heads(features: Callable) -> tuple[Callable, Callable]:
    def loss(layers: Any, batch: Any, k: Any) -> jax.Array:
        (x, y), head = batch, layers[-1]
        return jnp.mean((features(layers[:-1], x) @ head["w"][:, k] + head["b"][k] - y[:, k]) ** 2)

    def losses(layers: Any, batch: Any) -> jax.Array:
        (x, y), head = batch, layers[-1]
        return jnp.mean((features(layers[:-1], x) @ head["w"] + head["b"][None] - y) ** 2, axis=0)

    return loss, losses


def network() -> Workload:
    random = np.random.default_rng(0)
    init, data = dense_layers(random, 35, 32, 32, 3), _table(random, 4096, 35, 3)
    grid = smoo.simplex_grid(3, 10)
    return Workload(*_with_heads(dense), init, data, 256, grid, 240, optax.adam(1e-3))


def logistic() -> Workload:
    """The shortest step that has data: a fit against the size of its weights."""

    def losses(w: jax.Array, batch: Any) -> jax.Array:
        x, y = batch
        return jnp.stack([jax.nn.softplus(-y[:, 0] * (x @ w["w"])).mean(), (w["w"] ** 2).sum()])

    def loss(w: jax.Array, batch: Any, k: Any) -> jax.Array:
        return losses(w, batch)[k]

    data, init = _table(np.random.default_rng(0), 4096, 20, 1), {"w": np.zeros(20, np.float32)}
    return Workload(loss, losses, init, data, 128, smoo.simplex_grid(2, 20), 640, 0.1)


def deep() -> Workload:
    """Eight blocks, each with an optimiser's state of its own."""
    init = dense_layers(np.random.default_rng(0), 35, *[16] * 7, 3)
    return dataclasses.replace(network(), init=init)


def convolutions() -> Workload:
    def features(layers: Any, x: jax.Array) -> jax.Array:
        for layer in layers:
            layout = ("NHWC", "HWIO", "NHWC")
            x = jax.lax.conv_general_dilated(x, layer["w"], (2, 2), "SAME", None, None, layout)
            x = jax.nn.relu(x + layer["b"][None, None, None])
        return x.reshape(len(x), -1)

    random = np.random.default_rng(0)
    init = [
        {"w": _normal(random, 3, 3, a, b, scale=(9 * a) ** -0.5), "b": np.zeros(b, np.float32)}
        for a, b in itertools.pairwise((1, 8, 16))
    ] + dense_layers(random, 256, 2)
    x, y = _table(random, 512, 256, 2)
    data, grid = (x.reshape(-1, 16, 16, 1), y), smoo.simplex_grid(2, 15)
    return Workload(*_with_heads(features), init, data, 32, grid, 45, optax.adam(1e-3))


def six_tasks() -> Workload:
    def loss(layers: Any, batch: Any, k: Any) -> jax.Array:
        (x, y), head = batch, layers[-1]
        return jnp.mean((dense(layers[:-1], x) @ head["w"][:, k] + head["b"][k] - y[:, 0]) ** 2)

    def losses(layers: Any, batches: Any) -> jax.Array:
        return jnp.stack([loss(layers, batch, k) for k, batch in enumerate(batches)])

    random = np.random.default_rng(0)
    init, data = (
        dense_layers(random, 32, 64, 64, 6),
        [_table(random, 1024, 32, 1) for _ in range(6)],
    )
    return Workload(loss, losses, init, data, 64, smoo.simplex_grid(6, 2), 160, optax.adam(1e-3))


WORKLOADS = {
    "regression": regression,
    "network": network,
    "convolutions": convolutions,
    "six tasks": six_tasks,
}
