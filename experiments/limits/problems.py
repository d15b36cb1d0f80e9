"""Problems of the form "the least first loss, with the second within a limit", in raw units."""

import functools
import itertools
import os
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from sklearn import datasets

import jax_smoo as smoo

STEPS = 2000


class Task(NamedTuple):
    # Of the parameters, a minibatch and a key. Both losses are the better the smaller.
    losses: Callable
    params: object
    rows: tuple | None
    batch_size: int | None
    step_size: float
    limits: list[float]
    # The second loss's weights that cover the front, or the least first loss as a function of
    # the limit.
    reference: np.ndarray | Callable

    @property
    def optimizer(self) -> optax.GradientTransformation:
        return _adam(self.step_size)

    def problem(self) -> smoo.Problem:
        return smoo.Problem(self.losses, self.params, self.rows, self.batch_size, needs_key=True)


@functools.cache
def _adam(step_size):
    return optax.adam(optax.cosine_decay_schedule(step_size, STEPS))


def _layers(*widths):
    generator = np.random.default_rng(0)
    shapes = itertools.pairwise(widths)
    return [
        (jnp.float32(generator.normal(size=(inputs, outputs)) / inputs**0.5), jnp.zeros(outputs))
        for inputs, outputs in shapes
    ]


def _network(layers, x):
    *hidden, (weights, bias) = layers
    for inner_weights, inner_bias in hidden:
        x = jax.nn.relu(x @ inner_weights + inner_bias)
    return x @ weights + bias


def _log_loss(logits, labels):
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


def _is_positive(logits):
    """A hard decision with a sigmoid's gradient."""
    smooth = jax.nn.sigmoid(logits)
    return smooth + jax.lax.stop_gradient(jnp.float32(logits > 0) - smooth)


def _standard(x):
    return np.float32((x - x.mean(axis=0)) / x.std(axis=0))


@functools.cache
def _digits():
    images, labels = datasets.load_digits(return_X_y=True)
    return np.float32(images / 16), labels


@functools.cache
def _census():
    table = pd.read_csv(os.environ["JAX_SMOO_ADULT"])
    features = table.drop(columns=["fnlwgt", "education", "country", "income", "sex"])
    x = _standard(pd.get_dummies(features, drop_first=True).to_numpy(float))
    return x, np.float32(table["income"] == ">50K"), np.float32(table["sex"] == "Male")


def _distortion_and_rate(params, images, key):
    encoder, decoder = params
    centre, log_variance = jnp.split(_network(encoder, images), 2, axis=1)
    code = centre + jnp.exp(log_variance / 2) * jax.random.normal(key, centre.shape)
    distortion = jnp.square(_network(decoder, code) - images).sum(axis=1)
    nats = (centre**2 + jnp.exp(log_variance) - log_variance - 1).sum(axis=1) / 2
    return distortion.mean(), nats.mean()


def parity():
    """Log-loss on the census, and the gap between the sexes' rates of positive decisions."""
    x, income, is_male = _census()
    contrast = is_male / is_male.mean() - (1 - is_male) / (1 - is_male).mean()

    def losses(params, batch, _):
        x, income, contrast = batch
        logits = _network(params, x)[:, 0]
        log_loss = optax.sigmoid_binary_cross_entropy(logits, income).mean()
        return log_loss, (contrast * _is_positive(logits)).mean()

    limits = [0.01, 0.02, 0.05, 0.1, 0.15, 0.5]
    params = _layers(x.shape[1], 16, 1)
    return Task(losses, params, (x, income, contrast), 256, 0.01, limits, np.linspace(0, 0.36, 13))


def rate():
    """A variational autoencoder's distortion, and its rate in nats."""

    def losses(params, batch, key):
        return _distortion_and_rate(params, batch[0], key)

    params = _layers(64, 32, 12), _layers(6, 32, 64)
    limits = [0.5, 1, 2, 4, 8, 12]
    return Task(losses, params, _digits()[:1], 64, 0.01, limits, np.geomspace(0.01, 0.6, 16))


def pixels():
    """Log-loss on digits, and the share of pixels that hard concrete gates let through."""

    def losses(params, batch, key):
        (layers, log_odds), (images, labels) = params, batch
        relaxed = jax.nn.sigmoid(1.5 * (log_odds + jax.random.logistic(key, images.shape)))
        gates = jnp.clip(1.2 * relaxed - 0.1, 0, 1)
        share_open = jax.nn.sigmoid(log_odds + 1.6).mean()
        return _log_loss(_network(layers, gates * images), labels), share_open

    params = _layers(64, 16, 10), jnp.zeros(64)
    limits = [0.05, 0.1, 0.15, 0.2, 0.3, 0.5]
    return Task(losses, params, _digits(), 64, 0.03, limits, np.linspace(0.05, 0.95, 16))


def concave():
    """Fonseca and Fleming's problem in ten variables."""
    corner = 10**-0.5

    def losses(x, *_):
        return tuple(1 - jnp.exp(-jnp.square(x - end).sum()) for end in (corner, -corner))

    def least(limit):
        radius = np.sqrt(-np.log1p(-limit))
        return 1 - np.exp(-np.square(2 - radius))

    limits = [0.1, 0.3, 0.5, 0.7, 0.9, 0.95]
    return Task(losses, jnp.linspace(-0.2, 0.2, 10), None, None, 0.01, limits, least)


def recall():
    """Log-loss on the census, and minus the share of high incomes that are found."""
    x, income, _ = _census()

    def losses(params, batch, _):
        logits = _network(params, batch[0])[:, 0]
        found = (_is_positive(logits) * batch[1]).sum() / batch[1].sum()
        return optax.sigmoid_binary_cross_entropy(logits, batch[1]).mean(), -found

    limits = [-0.97, -0.93, -0.85, -0.75, -0.4]
    params = _layers(x.shape[1], 16, 1)
    return Task(losses, params, (x, income), 128, 0.01, limits, np.linspace(0, 0.85, 18))


def ridge():
    """The squared error of a regression on the diabetes data, and its coefficients' squares."""
    x, y = datasets.load_diabetes(return_X_y=True)
    x, y = _standard(x), np.float32(y - y.mean())

    def losses(w, batch, _):
        return jnp.square(batch[0] @ w - batch[1]).mean(), w @ w

    def least(limit):
        gram = x.T @ x / len(x)
        penalties = np.geomspace(1e-4, 1e3, 400)[:, None, None] * np.eye(10)
        path = np.linalg.inv(gram + penalties) @ (x.T @ y / len(x))
        errors = np.square(path @ x.T - y).mean(axis=1)
        return np.interp(limit, np.square(path).sum(axis=1)[::-1], errors[::-1])

    return Task(losses, jnp.zeros(10), (x, y), 32, 0.5, [20, 100, 300, 800, 1500], least)


def lasso():
    """Log-loss of a linear model on digits, and the sum of its weights' sizes."""

    def losses(params, batch, _):
        return _log_loss(_network(params, batch[0]), batch[1]), jnp.abs(params[0][0]).sum()

    weights = np.geomspace(2e-4, 0.03, 16)
    return Task(losses, _layers(64, 10), _digits(), 64, 0.03, [25, 50, 100, 200, 400], weights)


def two_tasks():
    """Log-loss on digits through four numbers, and the error of the image rebuilt from them."""

    def losses(params, batch, _):
        (encoder, classifier, decoder), (images, labels) = params, batch
        code = _network(encoder, images)
        error = jnp.square(_network(decoder, code) - images).sum(axis=1).mean()
        return _log_loss(_network(classifier, code), labels), error

    params = _layers(64, 4), _layers(4, 10), _layers(4, 64)
    weights = np.linspace(0.05, 0.95, 16)
    return Task(losses, params, _digits(), 64, 0.01, [2.46, 2.5, 2.56, 2.63, 2.7], weights)


def two_digits():
    """The log-losses of two heads on one trunk, each for one of two overlapping digits."""
    images, labels = _digits()
    pairs = np.random.default_rng(0).integers(len(images), size=(2, 8000))
    first, second = images[pairs]
    overlaid = np.maximum(np.pad(first, ((0, 0), (0, 16))), np.pad(second, ((0, 0), (16, 0))))

    def losses(layers, batch, _):
        features = jnp.tanh(_network(layers[:1], batch[0]))
        heads = jnp.split(_network(layers[1:], features), 2, axis=1)
        return tuple(map(_log_loss, heads, batch[1:]))

    rows = overlaid, *labels[pairs]
    weights = np.linspace(0.05, 0.95, 16)
    return Task(losses, _layers(80, 12, 20), rows, 64, 0.01, [0.35, 0.4, 0.5, 0.6, 0.8], weights)


def forgetting():
    """Log-loss on transposed digits, and that on the upright ones, which were learned before."""
    images, labels = _digits()
    transposed = images.reshape(-1, 8, 8).transpose(0, 2, 1).reshape(-1, 64)

    def losses(params, batch, _):
        new, old, labels = batch
        return _log_loss(_network(params, new), labels), _log_loss(_network(params, old), labels)

    rows = transposed, images, labels
    task = Task(losses, _layers(64, 8, 10), rows, 64, 0.01, [], np.linspace(0.02, 0.98, 16))
    solver = smoo.weighted_sum(task.optimizer)
    run = {"key": jax.random.key(0), "iterations": STEPS, "check": False}
    trained = smoo.sweep(task.problem(), solver, weights=[[0, 1]], **run)[0].params
    return task._replace(params=trained, limits=[0.24, 0.28, 0.35, 0.5, 0.8])


def portfolio():
    """Minus the daily return of 30 simulated shares, and its variance."""
    generator = np.random.default_rng(0)
    volatility = np.linspace(0.005, 0.03, 30)
    shocks = generator.normal(size=(5000, 30)) + 0.5 * generator.normal(size=(5000, 1))
    returns = np.float32(volatility * (shocks - shocks.mean(axis=0) + 0.1))

    def losses(logits, batch, _):
        daily = batch[0] @ jax.nn.softmax(logits)
        return -daily.mean(), daily.var(ddof=1)

    limits = [2e-5, 4e-5, 8e-5, 1.5e-4, 2.5e-4]
    weights = 1 - np.geomspace(0.005, 0.7, 16)
    return Task(losses, jnp.zeros(30), (returns,), 256, 0.03, limits, weights)


def false_alarms():
    """Log-loss on the census's high incomes, and the percentage of the others taken for such."""
    x, income, _ = _census()

    def losses(params, batch, _):
        logits = _network(params, batch[0])[:, 0]
        missed = jnp.average(jax.nn.softplus(-logits), weights=batch[1])
        return missed, 100 * jnp.average(_is_positive(logits), weights=1 - batch[1])

    weights = np.geomspace(0.003, 0.5, 16)
    return Task(
        losses, _layers(x.shape[1], 1), (x, income), 256, 0.01, [10, 15, 20, 30, 40], weights
    )


def distortion():
    """The rate of the autoencoder above, under a limit on its distortion."""

    def losses(params, batch, key):
        return _distortion_and_rate(params, batch[0], key)[::-1]

    task = rate()
    return task._replace(losses=losses, limits=[1.7, 2, 2.5, 3, 4], reference=1 - task.reference)


def arc():
    """A concave quarter of an ellipse, with a cost in millions and a floor in thousandths."""

    def losses(x, *_):
        angle = np.pi / 2 * jax.nn.sigmoid(x[0])
        radius = 1 + jnp.square(x[1:]).sum()
        return 3e6 * radius * jnp.cos(angle), 1e-3 * (radius * jnp.sin(angle) - 2)

    def least(limit):
        return 3e6 * np.sqrt(1 - np.square(1e3 * limit + 2))

    limits = [-1.8e-3, -1.6e-3, -1.4e-3, -1.2e-3, -1.1e-3]
    return Task(losses, jnp.linspace(0, 0.5, 6), None, None, 0.02, limits, least)


# The controller's constants were chosen on these.
TUNED_ON = (parity, rate, pixels, concave, recall, ridge, lasso, two_tasks, two_digits)
# These were first run with limits after that.
HELD_OUT = (forgetting, portfolio, false_alarms, distortion, arc)
NEED_THE_CENSUS = (parity, recall, false_alarms)
