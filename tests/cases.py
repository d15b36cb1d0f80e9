"""Small problems that many tests share. Sharing them also shares their compiled code."""

import functools
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jax_smoo as smoo

ROOT = Path(__file__).parent.parent
KEY = jax.random.key(7)
ROWS, FEATURES, RANK, TARGETS, BATCH_SIZE = 22, 4, 2, 3, 8

_random = np.random.default_rng(0)
X = _random.normal(size=(ROWS, FEATURES)).astype(np.float32)
Y = (X @ _random.normal(size=(FEATURES, TARGETS)) / 2).astype(np.float32)
START = {
    "U": _random.normal(size=(FEATURES, RANK)).astype(np.float32) / 2,
    "V": _random.normal(size=(RANK, TARGETS)).astype(np.float32) / 2,
}


def loss(params, batch, k):
    x, y = batch
    return jnp.mean((x @ (params["U"] @ params["V"][:, k]) - y[:, k]) ** 2)


def losses(params, batch):
    x, y = batch
    return jnp.mean((x @ params["U"] @ params["V"] - y) ** 2, axis=0)


FORMS = {
    "indexed": smoo.indexed(loss, TARGETS),
    "list": [functools.partial(loss, k=k) for k in range(TARGETS)],
    "vector": losses,
    "built-in": smoo.problems.reduced_rank(X, Y, RANK).objectives,
}


def regression(form="indexed", batch_size=BATCH_SIZE, init=START, data=(X, Y), **options):
    return smoo.Problem(FORMS[form], init, data, batch_size, **options)


def left(x, _):
    return (x + 1) ** 2


def right(x, _):
    return (x - 1) ** 2


def parabolas(start=0.0):
    """F_m is least at (m_1 - m_0) / p."""
    return smoo.Problem([left, right], start, names=["left", "right"])


def decay(size, steps):
    """Optax's own schedules need JAX's lenient promotion."""
    return lambda step: size * jnp.cos(np.pi / 2 * step.astype(float) / steps) ** 2


def front_of(values, ok=None, **options):
    """A front with these values, whose lane i has the parameter i."""
    values = np.asarray(values, float)
    ok = np.ones(len(values), bool) if ok is None else ok
    params = {"w": np.arange(len(values), dtype=np.float32)}
    return smoo.Front(params, values, ok, np.ones(values.shape, int), **options)


def gaps(front, exact):
    weights = exact.frequencies
    return (front.values * weights).sum(axis=1) / (exact.values * weights).sum(axis=1) - 1


def assert_close(found, expected, tolerance=2e-5):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        a, b = np.asarray(a, float), np.asarray(b, float)
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance, equal_nan=False)


def assert_same_bits(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        a, b = np.asarray(a), np.asarray(b)
        assert (a.dtype, a.shape, a.tobytes()) == (b.dtype, b.shape, b.tobytes())


def python(*args, cwd=ROOT, **environment):
    """A new process of this interpreter, with its output as text."""
    return subprocess.Popen(
        [sys.executable, *map(str, args)],
        cwd=cwd,
        env={**os.environ, "PYTHONPATH": str(ROOT), **environment},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def output_of(process):
    try:
        out, err = process.communicate(timeout=300)
    finally:
        process.kill()
    assert process.returncode == 0, err
    return out
