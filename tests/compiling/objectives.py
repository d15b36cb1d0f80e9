"""Objectives that a shortcut could get wrong, each as f(params, batch, k, settings).

`settings` is read when the function is traced, and the test changes it between two sweeps.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

FEATURES, WIDTH = 3, 4


class Settings:
    strength = 1.0

    def __init__(self):
        self.shift = np.zeros(1)

    def change(self, what):
        if what == "attribute":
            self.strength = 0.5
        else:
            self.shift[:] = 0.25


@dataclasses.dataclass(frozen=True)
class Kind:
    loss: Callable
    forms: tuple[str, ...] = ("list", "indexed", "vector")
    rows: int = 24
    step_size: float = 0.05
    # The mean and the deviation of the first feature, and the mean of the targets.
    units: tuple[float, float, float] = (0, 1, 0)

    def problem(self, count, seed):
        """The start and the data."""
        random = np.random.default_rng(seed)
        x = random.normal(size=(self.rows, FEATURES))
        y = x @ random.normal(size=(FEATURES, count)) + random.normal(size=(self.rows, count))
        x[:, 0] = self.units[0] + self.units[1] * x[:, 0]
        start = {
            "b": np.zeros(FEATURES),
            "heads": random.normal(size=(WIDTH, count)) / 2,
            "trunk": random.normal(size=(FEATURES, WIDTH)) / 2,
        }
        return jax.tree.map(lambda a: jnp.asarray(a, np.float32), (start, (x, y + self.units[2])))


def hidden(params, batch):
    return jnp.tanh(batch[0] @ params["trunk"])


def fit(features, params, batch, k, settings):
    errors = features @ params["heads"][:, k] - batch[1][:, k] - settings.shift
    return settings.strength * jnp.mean(errors**2)


def through(layer):
    """A network whose hidden units pass `layer(h, batch, k, settings)`."""
    return lambda p, b, k, settings: fit(layer(hidden(p, b), b, k, settings), p, b, k, settings)


def with_backward_pass(rule):
    same = jax.custom_vjp(lambda x: x)
    same.defvjp(lambda x: (x, x), lambda x, g: (rule(x, g),))
    return same


def with_slope(slope):
    same = jax.custom_jvp(lambda x: x)
    same.defjvp(lambda x, t: (x[0], slope() * t[0]))
    return same


def least_squares(params, batch, k, settings):
    x, y = batch
    return settings.strength * jnp.mean((x @ params["trunk"][:, 0] + params["b"][0] - y[:, k]) ** 2)


def folded_scaling(params, batch, k, settings):
    x, y = batch
    w = params["trunk"][:, 0] / np.float32([3, 1, 1])
    return settings.strength * jnp.mean((x @ w + (params["b"][0] - 2020 * w[0]) - y[:, k]) ** 2)


def factored(params, batch, k, settings):
    return fit(batch[0] @ params["trunk"], params, batch, k, settings)


def convolved(params, batch, k, settings):
    kernel, layout = params["trunk"][:, None], ("NWC", "WIO", "NWC")
    x = lax.conv_general_dilated(batch[0][..., None], kernel, (2,), "SAME", None, None, layout)
    return fit(jax.nn.relu(x).mean(axis=1), params, batch, k, settings)


def beside_a_kink(read):
    """Objective 0 only reads a norm that has no gradient at the start. The others are that norm."""

    def loss(params, batch, k, settings):
        size = jnp.linalg.norm(params["b"])
        return size if k else fit(hidden(params, batch), params, batch, k, settings) + read(size)

    return loss


def eigenvalues_or_vectors(params, batch, k, settings):
    """At the start the eigenvalues are equal, and the vectors have no gradient."""
    values, vectors = jnp.linalg.eigh(jnp.eye(FEATURES) + jnp.diag(params["b"]))
    own = vectors[0, 0] if k else jnp.sum(values**2)
    return own + fit(hidden(params, batch), params, batch, k, settings)


def dropped(h, batch, k, settings, impl):
    key = jax.random.wrap_key_data(np.arange(40, dtype=np.uint32).reshape(10, 4), impl="rbg")
    keys = key if impl == "rbg" else jax.random.split(jax.random.key(0), 10)
    # The same for each row, as the reference does not know their order in a batch.
    return h * jax.random.uniform(keys[k % 10], (1, WIDTH))


# An identity of the user's own, whose backward pass clips.
clipping = Primitive("clipping")
clipping.def_impl(lambda x: x)
clipping.def_abstract_eval(lambda x: x)
mlir.register_lowering(clipping, lambda _, x: [x])
ad.deflinear2(clipping, lambda g, _: [jnp.clip(g, -0.01, 0.01)])
batching.defvectorized(clipping)


def by_input_or_gradient(h, batch, k, settings):
    return with_backward_pass(lambda x, g: jnp.where(jnp.abs(g if k else x) < 0.5, g, 0))(h)


def reversed_by_a_computed_factor(h, batch, k, settings):
    factor = 1 - 2 * jax.nn.sigmoid(jnp.float32(5) * settings.strength)
    return with_backward_pass(lambda _, g: factor * g)(h)


def masked_by_the_batch(h, batch, k, settings):
    mask = (batch[0][:, :1] > 0).astype(h.dtype)
    return jax.custom_gradient(lambda h: (h, lambda g: mask * g))(h)


def sloped_by_the_batch(h, batch, k, settings):
    slope = jnp.abs(batch[0][:, :1])
    return with_slope(lambda: slope)(h)


def only_the_rule_reads(layer):
    return lambda p, b, k, settings: fit(layer(settings)(hidden(p, b)), p, b, k, Settings())


def looped(h, batch, k, settings):
    h = lax.scan(lambda h, _: (jax.nn.softplus(h) - 0.5, None), h, length=2)[0]
    return lax.cond(k == 1, jnp.sin, jax.checkpoint(jnp.cos), h)


UNLIKE = ("list", "vector")
KINDS = {
    "relu": Kind(through(lambda h, *_: jax.nn.relu(h))),
    "pascals": Kind(least_squares, rows=100_000, step_size=0.4, units=(0, 1, 101_325)),
    "years": Kind(folded_scaling, rows=1000, step_size=0.2, units=(2020, 3, 10)),
    "factored": Kind(factored, step_size=1e-4, units=(30, 10, 100)),
    "convolution": Kind(convolved),
    "control flow": Kind(through(looped)),
    "stopped norm": Kind(beside_a_kink(lax.stop_gradient), ("list",)),
    "rounded norm": Kind(beside_a_kink(jnp.floor), ("list",)),
    "eigenvectors": Kind(eigenvalues_or_vectors, ("list",)),
    "dropout": Kind(through(functools.partial(dropped, impl="threefry"))),
    "rbg dropout": Kind(through(functools.partial(dropped, impl="rbg"))),
    "clipped gradient": Kind(
        through(lambda h, *_: with_backward_pass(lambda _, g: jnp.clip(g, -0.01, 0.01))(h))
    ),
    "own primitive": Kind(through(lambda h, *_: clipping.bind(h))),
    "two rules": Kind(through(by_input_or_gradient), UNLIKE),
    "two slopes": Kind(through(lambda h, _, k, s: with_slope(lambda: 1.0 - 2 * k)(h)), UNLIKE),
    "computed factor": Kind(through(reversed_by_a_computed_factor)),
    "masked gradient": Kind(through(masked_by_the_batch)),
    "slope from the batch": Kind(through(sloped_by_the_batch)),
    "setting in a backward pass": Kind(
        only_the_rule_reads(lambda s: with_backward_pass(lambda _, g: (s.strength + s.shift) * g))
    ),
    "setting in a slope": Kind(
        only_the_rule_reads(lambda s: with_slope(lambda: s.strength + jnp.asarray(s.shift)))
    ),
}
