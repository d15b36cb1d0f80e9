"""What each rewrite of the objectives gains: the same sweep with it and without it."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np

import jax_smoo as smoo
from experiments.common import Run, race
from experiments.speed import forms, workloads

GRAPHS = "jax_smoo._compiling.graphs"
VECTOR = "block_smoo", "vector"
CHANNELS, KERNELS = (3, 8, 16, 32, 64), (3, 5)


def patched(make: Callable[[], Callable], patches: dict[str, Any]) -> Callable[[], Any]:
    """`make` must write its objectives anew, or the unpatched code would be found for them."""
    sweep = make()

    def call() -> Any:
        with contextlib.ExitStack() as stack:
            for name, value in patches.items():
                stack.enter_context(mock.patch(f"{GRAPHS}.{name}", value))
            return sweep()

    return call


def gain(make: Callable[[], Callable], off: dict, rounds: int) -> float:
    seconds = race({"on": make(), "off": patched(make, off)}, rounds)
    return seconds["off"] / seconds["on"]


def run(run: Run) -> None:
    def swept(name: str, method: str, form: str) -> Callable[[], Callable]:
        return lambda: workloads.WORKLOADS[name]().ours(method, form)

    def as_written() -> Callable:
        # A partial is a new function each time.
        losses = functools.partial(forms.losses)
        return dataclasses.replace(workloads.regression(), losses=losses).ours(*VECTOR)

    cases = {
        ("Sharing a trunk", "network, `weighted_sum`, list"): (
            swept("network", "weighted_sum", "list"),
            {"family.can_be_rewritten": lambda _: False},
        ),
        ("A list as one indexed function", "regression, `block_smoo`, list"): (
            swept("regression", "block_smoo", "list"),
            {"family.merged": lambda *_: None},
        ),
        ("Small products first", "regression, `block_smoo`, vector, `x @ U @ V`"): (
            as_written,
            {"family.small_first": lambda _, outputs: list(outputs)},
        ),
    }
    rows = [
        [*name, f"{gain(*case, 1 if run.quick else 5):.1f}×"]
        for name, case in list(cases.items())[: 1 if run.quick else None]
    ]
    run.table("rewrites", ["Rewrite", "Workload", "Speed-up"], rows)


def convolutions(channels: int, kernel: int, pixels: int, stride: int) -> Callable[[], Any]:
    """Two layers of this width, so that one also takes a gradient for its input."""
    random, layout = np.random.default_rng(0), ("NHWC", "HWIO", "NHWC")
    shape = 2, kernel, kernel, channels, channels
    layers = list(random.standard_normal(shape, np.float32) / np.float32(kernel * channels**0.5))
    images = random.standard_normal((16, pixels, pixels, channels), np.float32)

    def losses(layers: Any, x: jax.Array) -> jax.Array:
        for w in layers:
            x = jax.lax.conv_general_dilated(x, w, (stride,) * 2, "SAME", None, None, layout)
            x = jax.nn.relu(x)
        return ((x[..., :2] - 1) ** 2).mean(axis=(0, 1, 2))

    problem, solver = smoo.Problem(losses, layers, images, 8), smoo.weighted_sum(0.001)
    steps = int(np.clip(1e7 * (stride / (pixels * kernel * channels)) ** 2, 2, 200))
    settings = {"key": jax.random.key(0), "iterations": steps, "check": False}
    return lambda: smoo.sweep(problem, solver, [(1, 2), (2, 1)], **settings).values


def crossover(run: Run) -> None:
    rows, shapes = [], [(4, 1), (16, 1), (32, 2)][: 1 if run.quick else None]
    for kernel, channels in list(itertools.product(KERNELS, CHANNELS))[: 1 if run.quick else None]:
        gains = [
            gain(
                lambda size=(channels, kernel, *shape): convolutions(*size),
                off={"rewrites.MAX_PATCH": 0},
                rounds=1 if run.quick else 3,
            )
            for shape in shapes
        ]
        rows.append([f"{kernel} × {kernel}", channels, kernel**2 * channels])
        rows[-1] += [f"{x:.2f}×" for x in gains]
    header = [f"{pixels} × {pixels} pixels, stride {stride}" for pixels, stride in shapes]
    run.table("crossover", ["Kernel", "Channels", "Inputs to an output", *header], rows)
