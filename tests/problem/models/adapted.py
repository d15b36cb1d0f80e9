"""One small layer with a low-rank adapter in each framework, and a plain Optax loop."""

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx

import jax_smoo as smoo
from tests.cases import KEY

RANDOM = np.random.default_rng(0)
X, Y, W, A = (
    RANDOM.normal(size=shape).astype(np.float32) / 3
    for shape in ((32, 64), (32, 256), (64, 256), (64, 2))
)
B = np.zeros((2, 256), np.float32)
OPTIMIZER, STEPS = optax.chain(optax.add_decayed_weights(0.1), optax.sgd(2.0, 0.5)), 5
WEIGHTS = np.array([[0.25, 0.75], [0.75, 0.25]], np.float32)


def layer(w, a, b, x):
    return jnp.tanh(x @ w.astype(x.dtype) + x @ a @ b)


def errors(outputs, y):
    return jnp.stack([jnp.mean((outputs - y) ** 2), jnp.mean((outputs + y - 1) ** 2)])


class Nnx(nnx.Module):
    def __init__(self, w=W):
        self.w = nnx.Param(jnp.asarray(w))
        self.lora_a, self.lora_b = nnx.LoRAParam(jnp.asarray(A)), nnx.LoRAParam(jnp.asarray(B))

    def __call__(self, x):
        return layer(self.w[...], self.lora_a[...], self.lora_b[...], x)


class Linen(nn.Module):
    @nn.compact
    def __call__(self, x):
        starts = {"w": W, "lora_a": A, "lora_b": B}.items()
        return layer(*(self.param(name, lambda _, a=a: jnp.asarray(a)) for name, a in starts), x)


class Equinox(eqx.Module):
    w: jax.Array
    lora_a: jax.Array
    lora_b: jax.Array

    def __call__(self, x):
        return layer(self.w, self.lora_a, self.lora_b, x)


def plain(w=W):
    return {"w": w, "lora_a": A, "lora_b": B}


def outputs_of(model, x):
    if not isinstance(model, dict):
        return model(x)
    if "params" in model:
        return Linen().apply(model, x)
    return layer(model["w"], model["lora_a"], model["lora_b"], x)


def losses(model, batch):
    return errors(outputs_of(model, batch[0]), batch[1])


def is_adapter(path, _):
    return "lora" in str(path)


def problem_of(model, train=is_adapter, **options):
    return smoo.Problem(losses, model, (X, Y), train=train, **options)


def swept(problem, **options):
    settings = {"weights": WEIGHTS, "key": KEY, "iterations": STEPS} | options
    return smoo.sweep(problem, smoo.weighted_sum(OPTIMIZER), **settings)


def by_hand(weights, w=W, steps=STEPS):
    """The trained model's outputs."""

    def total(adapter):
        return errors(layer(w, *adapter, X), Y) @ weights

    def step(carry, _):
        adapter, memory = carry
        change, memory = OPTIMIZER.update(jax.grad(total)(adapter), memory, adapter)
        return (optax.apply_updates(adapter, change), memory), None

    return layer(w, *jax.lax.scan(step, ((A, B), OPTIMIZER.init((A, B))), length=steps)[0][0], X)
