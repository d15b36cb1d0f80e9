"""How near `pareto_set` comes to the minimisers of random quadratics, and when it warns."""

import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jax_smoo as smoo
from experiments import common
from experiments.less_work.sets import decaying_adam

VARIABLES, STEPS = 6, 3000


def _losses(x: jax.Array, data: tuple) -> jax.Array:
    (curvatures,), (centres,) = data
    return jnp.einsum("ki,kij,kj->k", x - centres, curvatures, x - centres)


def _trial(count: int, condition: float, degree: int, seed: int) -> tuple[float, float, bool]:
    random = np.random.default_rng(seed)
    axes = np.linalg.qr(random.normal(size=(count, VARIABLES, VARIABLES)))[0]
    sizes = 2.0 ** np.arange(count)[:, None, None] * np.geomspace(1, condition, VARIABLES)
    curvatures, centres = axes * sizes @ axes.mT, random.normal(size=(count, VARIABLES))
    problem = smoo.Problem(_losses, jnp.zeros(VARIABLES), (curvatures[None], centres[None]))
    with warnings.catch_warnings(record=True, action="always") as said:
        settings = {"key": jax.random.key(seed), "iterations": STEPS, "degree": degree}
        learned = smoo.pareto_set(problem, decaying_adam(0.05, STEPS), **settings)
    weights = np.vstack([random.dirichlet(np.ones(count), 100), smoo.log_grid(count, 25)])
    front = learned.front(weights)
    pulls = weights @ np.einsum("kij,kj->ki", curvatures, centres)
    exact = np.linalg.solve(np.tensordot(weights, curvatures, 1), pulls[..., None])[..., 0]
    away = exact[:, None] - centres
    values = np.einsum("wki,kij,wkj->wk", away, curvatures, away)
    gaps = (weights * (front.values - values)).sum(axis=1) / (weights @ np.ptp(values, axis=0))
    distances = np.linalg.norm(front.params - exact, axis=1) / np.linalg.norm(np.ptp(exact, axis=0))
    return gaps.max(), distances.max(), bool(said)


def run(run: common.Run) -> None:
    rows, cases = [], list(itertools.product((2, 3), (1, 5, 100)))
    for count, condition in cases[1:2] if run.quick else cases:
        rows.append([count, condition])
        for degree in 1, 2, 4:
            trials = [_trial(count, condition, degree, seed) for seed in range(100, 105)]
            gaps, distances, warned = np.transpose(trials)
            rows[-1].append(f"{gaps.max():.2%}, {distances.max():.1%}, {warned.sum():.0f}")
    run.table(
        "set-quadratics", ["Objectives", "Condition", "Degree 1", "Degree 2", "Degree 4"], rows
    )
