"""Alternation against the weighted sum, where one objective is costly and has no rows."""

import functools
import itertools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jax_smoo as smoo
from experiments import common
from experiments.less_work.networks import layers, through
from experiments.less_work.sets import decaying_adam

STEP_SIZES, BATCH_SIZES, CHEAP_STEPS = (0.003, 0.01, 0.03, 0.1), (64, 256, 1024, 4096), (4, 16, 64)
# The sum gets so many seconds, and alternation these shares of them.
SECONDS, SHARES = 3, 2.0 ** np.arange(-3.5, 1.1, 0.5)


class Task(NamedTuple):
    # The cheap one, and then the costly one.
    objectives: list[Callable]
    widths: tuple[int, ...]
    data: Any
    weights: np.ndarray


def nuclear_norm(width: int, run: common.Run) -> Task:
    """A network's error on three pollutants, against the sum of its layers' singular values."""

    def error(network: list, batch: Any) -> jax.Array:
        return jnp.mean((through(network, batch[0]) - batch[1]) ** 2)

    def penalty(network: list, _: Any) -> jax.Array:
        return sum(jnp.linalg.svd(w, compute_uv=False).sum() for w, _ in network)

    rows, _ = run.pareto_data()
    return Task([error, penalty], (35, width, width, 3), rows, np.array([[1, 1e-4], [1, 1e-3]]))


def _heads(log_conductivity: jax.Array) -> jax.Array:
    """Steady groundwater flow under even rain, with the head at zero around the edge."""
    cells = math.isqrt(len(log_conductivity))
    conductivity = jnp.exp(log_conductivity).reshape(cells, cells)
    cell, wide = np.arange(cells**2).reshape(cells, cells), jnp.pad(conductivity, 1, "edge")
    down, right = wide[1:, 1:-1] + wide[:-1, 1:-1], wide[1:-1, 1:] + wide[1:-1, :-1]
    matrix = jnp.diag((down[1:] + down[:-1] + right[:, 1:] + right[:, :-1]).ravel())
    for a, b, flow in (
        (cell[1:], cell[:-1], down[1:-1]),
        (cell[:, 1:], cell[:, :-1], right[:, 1:-1]),
    ):
        matrix = matrix.at[a, b].set(-flow).at[b, a].set(-flow)
    return jnp.linalg.solve(matrix, jnp.full(cells**2, 0.2))


def groundwater(cells: int, _: common.Run) -> Task:
    """A network maps the soil's conductivity. It must fit samples, and simulate the measured heads.

    The soil is made up. Its samples are noisy and read too high, so the two objectives conflict.
    """
    random = np.random.default_rng(0)
    waves, phases = random.normal(0, 4, (2, 24)), random.uniform(0, 2 * np.pi, 24)

    def soil(places: np.ndarray) -> np.ndarray:
        return np.cos(places @ waves + phases).sum(axis=1) / 4

    centres = np.array(list(itertools.product(np.linspace(-1, 1, cells), repeat=2)), np.float32)
    places, heads = random.uniform(-1, 1, (16384, 2)), _heads(soil(centres))
    samples = soil(places) + 0.3 + random.normal(0, 0.3, len(places))

    def at_samples(network: list, batch: Any) -> jax.Array:
        return jnp.mean((through(network, 3 * batch[0])[:, 0] - batch[1]) ** 2)

    def at_wells(network: list, _: Any) -> jax.Array:
        return jnp.mean((_heads(through(network, 3 * centres)[:, 0]) - heads) ** 2) / heads.var()

    rows = places.astype(np.float32), samples.astype(np.float32)
    return Task([at_samples, at_wells], (2, 48, 48, 1), rows, np.array([[1, 0.1], [1, 1]]))


class Setting(NamedTuple):
    batch_size: int
    # Steps on the cheap objective for each on the costly one; 0 for the weighted sum.
    cheap_steps: int
    step_size: float = STEP_SIZES[0]


class Race:
    """Its problems and solvers are made once, so that no timed run traces them."""

    def __init__(self, task: Task, seconds: float) -> None:
        self.task, self.seconds, self.pace = task, seconds, functools.cache(self._pace)
        init = layers(jax.random.key(0), *task.widths)
        self.problems = {n: smoo.Problem(task.objectives, init, task.data, n) for n in BATCH_SIZES}
        adam = optax.inject_hyperparams(decaying_adam)(step_size=1.0, steps=1.0)
        self.sum = smoo.weighted_sum(adam)
        self.alternating = smoo.function_alternate(adam, objective_order="symmetric")

    def run(self, setting: Setting, iterations: int, seed: int) -> tuple[float, float]:
        """The seconds, and the lanes' mean weighted loss on all rows."""
        weights, key, cheap = self.task.weights, jax.random.key(seed), setting.cheap_steps
        schedule = {"step_size": setting.step_size, "steps": float(iterations * (cheap + 1))}
        way = (self.alternating, (cheap, 1)) if cheap else (self.sum,)
        sweep = functools.partial(
            smoo.sweep, self.problems[setting.batch_size], *way, weights=weights, key=key,
            start=layers(key, *self.task.widths), iterations=iterations, check=False,
            by_lane={name: [value] * len(weights) for name, value in schedule.items()},
        )  # fmt: skip
        seconds, front = common.timed(sweep)
        return seconds, np.nan_to_num((weights * front.values).sum(axis=1).mean(), nan=np.inf)

    def _pace(self, batch_size: int, cheap_steps: int) -> float:
        """Seconds for an outer iteration."""

        def seconds(iterations: int, turns: int) -> float:
            setting = Setting(batch_size, cheap_steps)
            return min(self.run(setting, iterations, 0)[0] for _ in range(turns))

        one, count = seconds(1, 3), 2
        while (many := seconds(count, 2)) < one + self.seconds / 8:
            count *= 3
        return (many - one) / (count - 1)

    def for_share(self, setting: Setting, share: float, seed: int) -> tuple[float, float]:
        iterations = round(share * self.seconds / self.pace(*setting[:2]))
        return self.run(setting, max(1, iterations), seed)

    def tuned(self, settings: list[Setting], share: float) -> Setting:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            return min(settings, key=lambda setting: self.for_share(setting, share, 0)[1])

    def time_to(self, loss: float, setting: Setting, seed: int) -> float:
        """Between the first of ever longer runs to end below `loss`, and the one before it."""
        runs = []
        for share in SHARES:
            runs.append(self.for_share(setting, share, seed))
            if runs[-1][1] <= loss:
                times, losses = np.transpose(runs[:-3:-1])
                return np.interp(loss, losses, times)
        return np.inf


TASKS = {
    "Nuclear norm, 96 wide": functools.partial(nuclear_norm, 96),
    "Nuclear norm, 256 wide": functools.partial(nuclear_norm, 256),
    "Groundwater, 400 cells": functools.partial(groundwater, 20),
    "Groundwater, 900 cells": functools.partial(groundwater, 30),
}


def run(run: common.Run) -> None:
    rows, few = [], slice(1, 2) if run.quick else slice(None)
    sums, alternations = (
        [Setting(*x) for x in itertools.product(sizes[few], steps, STEP_SIZES[few])]
        for sizes, steps in ((BATCH_SIZES, [0]), (BATCH_SIZES[:2], CHEAP_STEPS[few]))
    )
    for name, task in list(TASKS.items())[:: 2 if run.quick else 1]:
        race = Race(task(run), 0.1 if run.quick else SECONDS)
        best, lazy = race.tuned(sums, 1), race.tuned(alternations, 0.4)
        seeds = range(1, 2 if run.quick else 6)
        times, losses = np.transpose([race.for_share(best, 1, seed) for seed in seeds])
        ratios = times / [race.time_to(x, lazy, s) for x, s in zip(losses, seeds, strict=True)]
        rows.append([
            name, f"{1000 * race.pace(best.batch_size, 0):.0f}",
            f"{best.batch_size} rows at {best.step_size}",
            f"({lazy.cheap_steps}, 1), {lazy.batch_size} rows at {lazy.step_size}",
            f"{losses.mean():.3f} in {np.median(times):.1f} s",
            f"{np.median(ratios):.1f}× ({ratios.min():.1f} to {ratios.max():.1f})",
        ])  # fmt: skip
        print(rows[-1], flush=True)
    header = ["Costly objective", "A step of the sum, ms", "The sum", "Alternating"]
    run.table("costly", [*header, "The sum's loss", "Alternating is faster by"], rows)
