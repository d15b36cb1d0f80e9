"""Small networks whose objectives conflict, each with training rows and held-out rows."""

import itertools
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd

import jax_smoo as smoo
from experiments import two_digits
from experiments.common import Run

ROWS, HELD_OUT, MOMENTUM = 16384, 4096, 0.9


class Network(NamedTuple):
    init: Callable[[jax.Array], dict]
    # `(variables, batch, training) -> (losses, {"statistics": new})`
    losses: Callable
    objectives: int
    train: Any
    test: Any
    batch_size: int

    def problem(self, key: jax.Array) -> smoo.Problem:
        init = self.init(key)
        if init["statistics"]:
            return smoo.Problem(
                self.losses, init, self.train, self.batch_size, mutable="statistics"
            )
        return smoo.Problem(self.stateless, init, self.train, self.batch_size)

    def stateless(self, variables: dict, batch: Any) -> jax.Array:
        return self.losses(variables, batch, True)[0]


def layers(key: jax.Array, *widths: int) -> list:
    keys, dense = jax.random.split(key, len(widths)), jax.nn.initializers.lecun_normal()
    shapes = itertools.pairwise(widths)
    return [(dense(k, s), jnp.zeros(s[1])) for k, s in zip(keys, shapes, strict=False)]


def through(network: list, x: jax.Array) -> jax.Array:
    for w, b in network[:-1]:
        x = jax.nn.gelu(x @ w + b)
    return x @ network[-1][0] + network[-1][1]


def _dense(widths: tuple[int, ...], losses: Callable, count: int, rows: Any, size: int) -> Network:
    def of_variables(variables: dict, batch: Any, training: bool) -> tuple:
        return losses(through(variables["params"], batch[0]), *batch[1:]), {"statistics": {}}

    def init(key: jax.Array) -> dict:
        return {"params": layers(key, rows[0].shape[1], *widths), "statistics": {}}

    order = np.random.default_rng(0).permutation(len(rows[0]))
    train, test = (
        tuple(jnp.asarray(x[part], np.float32) for x in rows)
        for part in (order[HELD_OUT : HELD_OUT + ROWS], order[:HELD_OUT])
    )
    return Network(init, of_variables, count, train, test, size)


def _pollutants(run: Run, *widths: int) -> Network:
    data = run.air_quality()
    rows = data.x_train, data.y_train[:, :3]
    return _dense(widths, lambda found, y: jnp.mean((found - y) ** 2, axis=0), 3, rows, 128)


def one_output(run: Run) -> Network:
    """One prediction has to serve for three pollutants."""
    return _pollutants(run, 64, 64, 1)


def narrow_trunk(run: Run) -> Network:
    """Three pollutants are read from two features."""
    return _pollutants(run, 64, 2, 3)


def fairness(_: Run) -> Network:
    """Log-loss against the squared gap in demographic parity, on the Adult table."""
    table = pd.read_csv(os.environ["JAX_SMOO_ADULT"])
    x = pd.get_dummies(table.drop(columns=["income", "sex"])).to_numpy(float)
    x = np.where(x.max(axis=0) > 1, (x - x.mean(axis=0)) / x.std(axis=0), x)

    def losses(logits: jax.Array, y: jax.Array, group: jax.Array) -> jax.Array:
        gap = jax.nn.sigmoid(logits[:, 0]) @ (group / group.sum() - (1 - group) / (1 - group).sum())
        return jnp.stack([optax.sigmoid_binary_cross_entropy(logits[:, 0], y).mean(), gap**2])

    labels = (table["income"] == ">50K").to_numpy(), (table["sex"] == "Female").to_numpy()
    return _dense((32, 32, 1), losses, 2, (x, *labels), 256)


def convolutional(_: Run) -> Network:
    """Convolutions with batch norm read two overlaid digits, and have one answer for both."""
    channels = 1, 8, 16

    def init(key: jax.Array) -> dict:
        *keys, last = jax.random.split(key, len(channels))
        kernels = [
            (jax.nn.initializers.he_normal()(k, (3, 3, a, b)), jnp.ones(b), jnp.zeros(b))
            for k, (a, b) in zip(keys, itertools.pairwise(channels), strict=True)
        ]
        params = {"kernels": kernels, "head": layers(last, 9 * channels[-1], 10)}
        return {"params": params, "statistics": [(jnp.zeros(n), jnp.ones(n)) for n in channels[1:]]}

    def losses(variables: dict, batch: Any, training: bool) -> tuple:
        x, new = batch[0].reshape(-1, 10, 10, 1), []
        stages = zip(variables["params"]["kernels"], variables["statistics"], (1, 2), strict=True)
        for (kernel, gain, bias), old, stride in stages:
            x = jax.lax.conv_general_dilated(
                x, kernel, (stride, stride), "VALID", dimension_numbers=("NHWC", "HWIO", "NHWC")
            )
            mean, variance = (x.mean(axis=(0, 1, 2)), x.var(axis=(0, 1, 2))) if training else old
            new.append(optax.incremental_update((mean, variance), old, 1 - MOMENTUM))
            x = jax.nn.relu((x - mean) * jax.lax.rsqrt(variance + 1e-5) * gain + bias)
        logits = jax.nn.log_softmax(through(variables["params"]["head"], x.reshape(len(x), -1)))
        return -jnp.take_along_axis(logits, batch[1], axis=1).mean(axis=0), {"statistics": new}

    train, test = (tuple(map(jnp.asarray, rows)) for rows in two_digits.load())
    return Network(init, losses, 2, train, test, 64)


NETWORKS = {
    "One output for three pollutants": one_output,
    "Three pollutants, narrow trunk": narrow_trunk,
    "Log-loss and parity gap": fairness,
    "Convolutions with batch norm": convolutional,
}
