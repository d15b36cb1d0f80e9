"""The three theorems, each with its own step size and output rule.

Objective k is sum_i phi(x_i - c_ki) on two scalar blocks, and each gradient has uniform noise of
bounded size added. Every constant in the bounds is then known:

- non-convex: phi(u) = u^2 / (1 + u^2), with L = 2 and |phi'| <= 0.65;
- convex: phi(u) = sqrt(1 + u^2), with L = 1 and |phi'| <= 1;
- Polyak-Lojasiewicz: phi(u) = u^2 / 2, with L = mu = 1.

No function on all of R^n has both the PL property and bounded gradients, unless it is constant.
So the last two run in the box |x_i| <= 3, which also bounds the iterates as the convex case asks.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize

import jax_smoo as smoo
from experiments.common import COLOURS, Run

CENTRES = np.array([[-0.5, 0.3], [0.5, -0.2]], np.float32)
START = np.array([1.5, -1.0], np.float32)
M = (1, 2)
S, P, BOX, NOISE = 2, sum(M), 3.0, 1.0
LENGTHS = (64, 128, 256, 512, 1024, 2048, 4096)


@dataclasses.dataclass(frozen=True)
class Theorem:
    name: str
    phi: Callable[[Any], Any]
    smoothness: float
    largest_slope: float
    output: str
    rate: float

    def weighted(self, x: Any) -> Any:
        return sum(m / P * self.phi(x - c).sum(axis=-1) for m, c in zip(M, CENTRES, strict=True))

    @functools.cached_property
    def optimum(self) -> Any:
        return scipy.optimize.minimize(self.weighted, np.zeros(2), method="Nelder-Mead", tol=1e-12)

    def errors(self, lengths: tuple[int, ...], runs: int) -> np.ndarray:
        """The expectation that the theorem bounds, for each T."""
        problem = smoo.Problem(
            smoo.indexed(
                lambda x, xi, k: jnp.sum(self.phi(x - jnp.asarray(CENTRES)[k]) + xi * x), 2
            ),
            START,
            sampler=lambda key: jax.random.uniform(key, (2,), minval=-NOISE, maxval=NOISE),
            bounds=None if self.output == "random" else (-BOX, BOX),
        )

        @jax.jit
        @functools.partial(jax.vmap, in_axes=(0, None))
        def run(key: jax.Array, length: int) -> tuple[jax.Array, jax.Array]:
            step = (lambda t: 2 / (t + 1.0)) if self.output == "last" else length**-0.5
            solver = smoo.block_smoo(step, blocks=smoo.split(0), output=self.output)

            def advance(_: int, carry: Any) -> Any:
                state, total = carry
                slope = jax.grad(self.weighted)(state.params)
                return smoo.step(problem, solver, state), total + slope @ slope

            first = smoo.init(problem, solver, M, key=key), 0.0
            state, total = jax.lax.fori_loop(0, length, advance, first)
            return state.output, total / length

        keys = jax.random.split(jax.random.key(0), runs)
        points, slopes = zip(*(run(keys, length) for length in lengths), strict=True)
        if self.output == "random":
            # The mean over all iterates is the expectation over the draw of one. Drawing would
            # need thousands of runs, since the few early iterates make up most of it.
            return np.mean(slopes, axis=1)
        return (self.weighted(np.array(points, np.float64)) - self.optimum.fun).mean(axis=1)

    def bound(self, lengths: tuple[int, ...]) -> np.ndarray:
        t, big_l = np.array(lengths, float), self.smoothness
        sigma = np.sqrt(2 * (self.largest_slope**2 + NOISE**2 / 3))
        if self.output == "random":
            fall = self.weighted(START) - self.optimum.fun
            return 2 / np.sqrt(t) * (fall + big_l * sigma**2 * P**2 * (S + big_l * S**3 / 3))
        if self.output == "average":
            reach = np.linalg.norm(BOX + np.abs(self.optimum.x))
            drift = S * P * sigma * (sigma + (reach * big_l + sigma) * S * P)
            return (np.sum((START - self.optimum.x) ** 2) + drift) / (2 * P * np.sqrt(t))
        return 4 * big_l * sigma**2 * P**2 * (3 * S + 2 * big_l * S**3) / (3 * t)


THEOREMS = (
    Theorem("non-convex", lambda u: u**2 / (1 + u**2), 2, 0.65, "random", -0.5),
    Theorem("convex", lambda u: (1 + u**2) ** 0.5, 1, 1, "average", -0.5),
    Theorem("Polyak-Łojasiewicz", lambda u: u**2 / 2, 1, BOX + 0.5, "last", -1),
)


def slope(lengths: tuple[int, ...], errors: np.ndarray) -> float:
    return np.polyfit(np.log(lengths), np.log(errors), 1)[0]


def run(run: Run) -> None:
    lengths, runs = (LENGTHS[:3], 32) if run.quick else (LENGTHS, 1024)
    figure, axes = plt.subplots(1, 3, figsize=(12, 4), layout="constrained")
    rows = []
    for ax, theorem in zip(axes, THEOREMS, strict=True):
        errors, bound = theorem.errors(lengths, runs), theorem.bound(lengths)
        fitted = slope(lengths, errors)
        ax.loglog(lengths, bound, "k--", label=f"bound, slope {theorem.rate}")
        ax.loglog(lengths, errors, "o-", color=COLOURS[0], label=f"measured, slope {fitted:.2f}")
        quantity = "E |grad F_m|^2" if theorem.output == "random" else "E F_m - F*"
        ax.set(title=theorem.name, xlabel="outer iterations T", ylabel=quantity)
        ax.legend()
        rows.append(
            [
                theorem.name,
                f"`{theorem.output}`",
                theorem.rate,
                f"{fitted:.2f}",
                f"{(bound / errors).min():,.0f}",
            ]
        )
    run.figure(figure, "rates")
    run.table(
        "rates",
        ["Case", "Output", "Theorem's slope", "Fitted slope", "Bound over error, at least"],
        rows,
    )
