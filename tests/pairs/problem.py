"""One problem with a closed form, stated with any of the options.

Objective k is CURVATURES[k] * (mean((t - column k) ** 2) + (u - held) ** 2). The columns' means are
-1 and 1, so the front is t from -1 to 1. Every domain but the free one moves u from 1.4 to 1.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jax_smoo as smoo

NAMES, CURVATURES, MEANS = ("left", "right"), np.array([1, 3], "f"), np.array([-1, 1], "f")
NOISE, HELD = 0.1, 1.4
ROWS = MEANS + NOISE * np.tile([[1, -1], [-1, 1]], (8, 1)).astype("f")


def best_t(weights):
    pull = np.asarray(weights, float) * CURVATURES
    return pull @ MEANS / pull.sum(axis=-1)


def best_u(run):
    return HELD if run["domain"] == "free" else 1


def signs(run):
    return np.array([1, -1 if run["sign"] == "maximize" else 1], "f")


def values_at(run, t, u):
    squares = (t[:, None] - MEANS) ** 2 + NOISE**2 + (u[:, None] - HELD) ** 2
    return signs(run) * CURVATURES * squares


def limit_at(run, t):
    """The limit on "right" under which t is best."""
    squares = (t - MEANS[1]) ** 2 + NOISE**2 + (best_u(run) - HELD) ** 2
    return signs(run)[1] * CURVATURES[1] * squares


def t_at(run, limit):
    squares = signs(run)[1] * (limit - limit_at(run, MEANS[1])) / CURVATURES[1]
    return MEANS[1] - np.sqrt(squares)


def params_of(run, t=0.3, u=0.0):
    params = {"t": jnp.float32(t), "u": jnp.float32(u)}
    extra = {"train": {"held": jnp.float32(HELD)}, "mutable": {"steps": jnp.float32(0)}}
    return params | extra.get(run["model"], {})


def data_of(run):
    if run["data"] == "per_objective":
        return smoo.per_objective([ROWS, ROWS[:8]])
    return ROWS


def _value(run, params, batch, k):
    squares = ((params["t"] - batch[:, k]) ** 2).mean() + (
        params["u"] - params.get("held", HELD)
    ) ** 2
    return jnp.asarray(signs(run) * CURVATURES)[k] * squares


def _objectives(run):
    def returned(value, params):
        return (value, {"steps": params["steps"] + 1}) if run["model"] == "mutable" else value

    def one(params, batch, k):
        return returned(_value(run, params, batch, k), params)

    def both(params, batch):
        return returned(jnp.stack([_value(run, params, batch, k) for k in range(2)]), params)

    listed = [functools.partial(one, k=k) for k in range(2)]
    return {"list": listed, "vector": both, "indexed": smoo.indexed(one, 2)}[run["form"]]


def problem_of(run):
    start = params_of(run)

    def init(key):
        return params_of(run, t=jax.random.uniform(key, minval=-0.5, maxval=0.5))

    def sampler(key):
        return MEANS + NOISE * jax.random.rademacher(key, (8, 2), float)

    choices = {
        "all rows": {"data": ROWS},
        "minibatches": {"data": ROWS, "batch_size": 8},
        "stream": {"stream": lambda: [ROWS[:8], ROWS[8:]]},
        "per_objective": {"data": data_of(run), "batch_size": 4},
        "sampler": {"sampler": sampler},
        "maximize": {"maximize": [False, True]},
        "bounds": {"bounds": {"u": (-5, 1)}},
        "constraints": {"constraints": lambda params, _: params["u"] - 1},
        "equalities": {"equalities": lambda params, _: params["u"] - 1},
        "integer": {"integer": {"u": True}},
        "init function": {"init": init},
        "train": {"train": {"t": True, "u": True, "held": False}},
        "mutable": {"mutable": "steps"},
    }
    return smoo.Problem(_objectives(run), names=NAMES, **{"init": start} | arguments(choices, run))


def arguments(choices, run):
    """Those of this run's choices."""
    return {name: x for choice in run.values() for name, x in choices.get(choice, {}).items()}
