"""`jax-smoo demo`: the README's two kinds of front, with nothing to prepare."""

import dataclasses
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from matplotlib.axes import Axes

from jax_smoo._algorithm.block_smoo import block_smoo
from jax_smoo._base.files import written_atomically
from jax_smoo._catalogue.datasets import beijing, synthetic
from jax_smoo._catalogue.reduced_rank import reduced_rank, reduced_rank_front
from jax_smoo._front import drawing as plots
from jax_smoo._front.front import Front
from jax_smoo._pareto.pareto import pareto
from jax_smoo._problem.problem import Problem
from jax_smoo._problem.weights import simplex_grid
from jax_smoo._sweeping.sweep import sweep

ROWS, TARGETS, BATCH_SIZE, ITERATIONS, CYCLE = 2**14, 3, 512, 48, 20
MOST_SAG, MOST_STRESS = 0.15, 160


def run(use_beijing: bool, path: Path | None, out: Path) -> None:
    is_picture = out.suffix.lower() in (".png", ".svg", ".pdf")
    if not is_picture or out.is_dir() or not out.parent.is_dir():
        raise ValueError(f"--out {out} must be a .png, .svg or .pdf file in a folder that exists.")
    title = f"{'Beijing air quality' if use_beijing else 'Synthetic data'}, regression at rank 1"
    beams = None if use_beijing else _design_a_beam()
    front = _sweep_a_regression(title, use_beijing, path)

    figure = plt.figure(figsize=(14, 4.8), layout="constrained")
    # A target that gets no steps is not fitted, and its error would stretch the axes.
    trained = front[front.frequencies.min(axis=1) > 0]
    first = figure.add_subplot(1, 3, 1)
    if beams is None:
        plots.fronts(trained, first, objectives=[0, 2]).set_title("Two of the three errors")
    else:
        _draw_beams(*beams, first)
    plots.fronts(trained, figure.add_subplot(1, 3, 2, projection="3d")).set_title(
        f"{title}:\nerrors of the {len(trained)} lanes that train every target"
    )
    plots.simplex(front, ax=figure.add_subplot(1, 3, 3)).set_title(f"All {len(front)} lanes")
    with written_atomically(out) as file:
        figure.savefig(file, format=out.suffix[1:].lower(), dpi=120)
    plt.close(figure)
    print(f"Wrote {out}")
    _write_page(*beams or (front, front.knee()), out.with_suffix(".html"))


def _write_page(front: Front, lane: int, out: Path) -> None:
    try:
        explorer = front.explore()
    except ImportError as error:
        print(f"There is no page to explore it in: {error}")
        return
    explorer.selected = lane
    explorer.save(out)
    print(f"Wrote {out}, to explore in a browser")


def _beam(x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Mass in kg, sag in mm and stress in MPa, from the section's sizes in cm."""
    h, b, web, flange = x
    gap = h - 2 * flange
    iy, iz = (b * h**3 - (b - web) * gap**3) / 12, (2 * flange * b**3 + gap * web**3) / 12
    return 1.57 * (2 * b * flange + gap * web), 5e4 / iy, 1.5e5 * h / iy + 1.25e4 * b / iz


def _design_a_beam() -> tuple[Front, int]:
    print(f"A steel I-beam, 2 m long, under 600 kN: stress of at most {MOST_STRESS} MPa")
    problem = Problem(
        [lambda x, _: _beam(x)[0], lambda x, _: _beam(x)[1]],
        jnp.array([50.0, 30, 2, 2]),
        names=["mass, kg", "sag, mm"],
        bounds=([10, 10, 0.9, 0.9], [80, 50, 5, 5]),
        constraints=lambda x, _: _beam(x)[2] - MOST_STRESS,
    )
    front = pareto(problem, key=jax.random.key(0))
    lane = front.pick("mass, kg", limits={"sag, mm": MOST_SAG})
    print(front)
    sizes = ", ".join(f"{size:.1f}" for size in front[lane].params.tolist())
    print(f"The lightest that sags at most {MOST_SAG} mm has {front.values[lane, 0]:.0f} kg.")
    print(f"Its height, width, web and flanges are {sizes} cm.\n")
    front = front.annotate(lambda x: {"stress, MPa": _beam(x)[2]})
    labels = "height, cm", "width, cm", "web, cm", "flange, cm"
    named = dict(zip(labels, np.asarray(front.params).T, strict=True))
    return dataclasses.replace(front, params=named), lane


def _draw_beams(front: Front, lane: int, ax: Axes) -> None:
    plots.fronts(front, ax, chosen=lane).axhline(MOST_SAG, color="grey", linestyle=":")
    ax.set_title(f"A steel beam:\nthe lightest that sags at most {MOST_SAG} mm")


def _sweep_a_regression(title: str, use_beijing: bool, path: Path | None) -> Front:
    data = (
        beijing(path) if use_beijing else synthetic(features=35, targets=TARGETS, rank=4, noise=4)
    )
    x, y, names = data.x_train[:ROWS], data.y_train[:ROWS, :TARGETS], data.target_names[:TARGETS]
    y = y if use_beijing else y / y.std(axis=0)
    print(f"{title}: {len(x):,} rows, {x.shape[1]} features, targets {', '.join(names)}")

    problem = reduced_rank(x, y, 1, min(BATCH_SIZE, len(x)), names=names)
    schedule = optax.cosine_decay_schedule(0.05, ITERATIONS * CYCLE)
    solver = block_smoo(optax.adamw(schedule, weight_decay=0.02), objective_order="interleaved")
    grid, seconds = simplex_grid(TARGETS, CYCLE), []
    for _ in range(2):
        began = time.perf_counter()
        front = sweep(problem, solver, grid, key=jax.random.key(0), iterations=ITERATIONS)
        seconds.append(time.perf_counter() - began)
    exact = reduced_rank_front(x, y, 1, grid)
    gaps = (front.values * grid).sum(axis=1) / (exact.values * grid).sum(axis=1) - 1
    print(front)
    compiling, running = max(seconds[0] - seconds[1], 0), seconds[1]
    print(
        f"{len(front)} lanes on {jax.default_backend()}: compile {compiling:.2f} s, "
        f"run {running:.2f} s"
    )
    gaps = gaps[front.ok]
    print(f"Gap to the exact front: median {np.median(gaps):.2%}, worst {gaps.max():.2%}")
    return front
