"""One small network with batch norm and dropout in each framework, and a plain Optax loop."""

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx

from tests.cases import KEY

X = np.random.default_rng(0).normal(2, 1, (32, 3)).astype(np.float32)
Y = np.stack([X[:, 0] - X[:, 1], X[:, 2] - 2], axis=1)
OPTIMIZER, STEPS = optax.chain(optax.add_decayed_weights(0.1), optax.sgd(0.05, 0.5)), 5
WEIGHTS = np.array([0.25, 0.75], np.float32)


def errors(outputs, y):
    return jnp.mean((outputs - y) ** 2, axis=0)


class Nnx(nnx.Module):
    def __init__(self, key=KEY, rate=0.0):
        rngs = nnx.Rngs(key)
        self.trunk = nnx.Linear(3, 4, rngs=rngs)
        self.norm = nnx.BatchNorm(4, momentum=0.8, rngs=rngs)
        self.dropout = nnx.Dropout(rate, rngs=rngs)
        self.head = nnx.Linear(4, 2, rngs=rngs)
        self.offsets = jnp.arange(4.0)

    def __call__(self, x):
        return self.head(self.dropout(jnp.tanh(self.norm(self.trunk(x)) + self.offsets)))


def nnx_losses(model, batch):
    return errors(model(batch[0]), batch[1])


def nnx_loss(model, batch, k):
    return nnx_losses(model, batch)[k]


class Linen(nn.Module):
    @nn.compact
    def __call__(self, x, training):
        x = nn.BatchNorm(not training, momentum=0.8)(nn.Dense(4)(x))
        return nn.Dense(2)(jnp.tanh(x))


def linen_losses(variables, batch, training):
    outputs, state = Linen().apply(variables, batch[0], training, mutable=["batch_stats"])
    return errors(outputs, batch[1]), state


class Equinox(eqx.Module):
    trunk: eqx.nn.MLP
    norm: eqx.nn.BatchNorm
    dropout: eqx.nn.Dropout
    head: eqx.nn.Linear
    gain: float

    def __init__(self, key, rate=0.0):
        first, second = jax.random.split(key)
        self.trunk = eqx.nn.MLP(3, 4, 4, 1, jnp.tanh, key=first)
        self.norm = eqx.nn.BatchNorm(4, "rows", momentum=0.8, mode="batch")
        self.dropout, self.gain = eqx.nn.Dropout(rate), 0.5
        self.head = eqx.nn.Linear(4, 2, key=second)

    def __call__(self, x, state, key=None):
        x, state = self.norm(self.trunk(x), state)
        return self.head(self.gain * self.dropout(x, key=key)), state


def equinox_start(key=KEY):
    model, state = eqx.nn.make_with_state(Equinox)(key)
    return {"model": model, "state": state}


def equinox_losses(both, batch):
    mapped = jax.vmap(both["model"], (0, None), (0, None), axis_name="rows")
    outputs, state = mapped(batch[0], both["state"])
    return errors(outputs, batch[1]), {"state": state}


def by_hand(params, state, losses):
    """`losses(params, state)` gives the objectives and the new state."""

    def total(params, state):
        values, state = losses(params, state)
        return values @ WEIGHTS, state

    def step(carry, _):
        params, state, memory = carry
        gradient, state = jax.grad(total, has_aux=True)(params, state)
        change, memory = OPTIMIZER.update(gradient, memory, params)
        return (optax.apply_updates(params, change), state, memory), None

    return jax.lax.scan(step, (params, state, OPTIMIZER.init(params)), length=STEPS)[0][:2]
