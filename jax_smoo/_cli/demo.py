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

# The regression.
ROWS = 2**14
TARGETS = 3
BATCH_SIZE = 512
ITERATIONS = 48
CYCLE = 20

# The beam, in mm and MPa.
MOST_SAG = 0.15
MOST_STRESS = 160
SIZES = ["height, cm", "width, cm", "web, cm", "flange, cm"]


def run(use_beijing: bool, path: Path | None, out: Path) -> None:
    """Finds the fronts, draws them in `out`, and writes a web page beside it."""
    is_picture = out.suffix.lower() in (".png", ".svg", ".pdf")
    if not is_picture or out.is_dir() or not out.parent.is_dir():
        raise ValueError(f"--out {out} must be a .png, .svg or .pdf file in a folder that exists.")

    source = "Beijing air quality" if use_beijing else "Synthetic data"
    title = f"{source}, regression at rank 1"
    beams = None if use_beijing else _design_a_beam()
    front = _sweep_a_regression(title, use_beijing, path)

    _write_picture(front, title, beams, out)
    explored, lane = beams or (front, front.knee())
    _write_page(explored, lane, SIZES if beams else None, out.with_suffix(".html"))


def _write_picture(front: Front, title: str, beams: tuple[Front, int] | None, out: Path) -> None:
    figure = plt.figure(figsize=(14, 4.8), layout="constrained")
    # A target that gets no steps is not fitted, and its error would stretch the axes.
    trained = front[front.frequencies.min(axis=1) > 0]

    left = figure.add_subplot(1, 3, 1)
    if beams is None:
        plots.fronts(trained, left, objectives=[0, 2])
        left.set_title("Two of the three errors")
    else:
        _draw_beams(*beams, left)

    middle = figure.add_subplot(1, 3, 2, projection="3d")
    plots.fronts(trained, middle)
    middle.set_title(f"{title}:\nerrors of the {len(trained)} lanes that train every target")

    right = figure.add_subplot(1, 3, 3)
    plots.simplex(front, ax=right)
    right.set_title(f"All {len(front)} lanes")

    with written_atomically(out) as file:
        figure.savefig(file, format=out.suffix[1:].lower(), dpi=120)
    plt.close(figure)
    print(f"Wrote {out}")


def _write_page(front: Front, lane: int, names: list[str] | None, out: Path) -> None:
    try:
        explorer = front.explore(names=names)
    except ImportError as error:
        print(f"There is no page to explore it in: {error}")
        return
    explorer.selected = lane
    explorer.save(out)
    print(f"Wrote {out}, to explore in a browser")


def _beam(x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Returns the mass in kg, sag in mm and stress in MPa, from the section's four sizes in cm."""
    height, width, web, flange = x
    gap = height - 2 * flange
    # The second moments of area about the two axes of bending.
    moment_y = (width * height**3 - (width - web) * gap**3) / 12
    moment_z = (2 * flange * width**3 + gap * web**3) / 12
    mass = 1.57 * (2 * width * flange + gap * web)
    sag = 5e4 / moment_y
    stress = 1.5e5 * height / moment_y + 1.25e4 * width / moment_z
    return mass, sag, stress


def _design_a_beam() -> tuple[Front, int]:
    """Returns the front of mass and sag, and the lane of the lightest beam within `MOST_SAG`."""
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
    plots.fronts(front, ax, chosen=lane)
    ax.axhline(MOST_SAG, color="grey", linestyle=":")
    ax.set_title(f"A steel beam:\nthe lightest that sags at most {MOST_SAG} mm")


def _sweep_a_regression(title: str, use_beijing: bool, path: Path | None) -> Front:
    if use_beijing:
        data = beijing(path)
    else:
        data = synthetic(features=35, targets=TARGETS, rank=4, noise=4)
    x = data.x_train[:ROWS]
    y = data.y_train[:ROWS, :TARGETS]
    names = data.target_names[:TARGETS]
    if not use_beijing:
        y = y / y.std(axis=0)
    print(f"{title}: {len(x):,} rows, {x.shape[1]} features, targets {', '.join(names)}")

    batch_size = min(BATCH_SIZE, len(x))
    problem = reduced_rank(x, y, rank=1, batch_size=batch_size, names=names)
    schedule = optax.cosine_decay_schedule(0.05, ITERATIONS * CYCLE)
    optimiser = optax.adamw(schedule, weight_decay=0.02)
    solver = block_smoo(optimiser, objective_order="interleaved")
    grid = simplex_grid(TARGETS, CYCLE)

    # Only the first sweep compiles, so the difference between the two is the time for that.
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        front = sweep(problem, solver, grid, key=jax.random.key(0), iterations=ITERATIONS)
        seconds.append(time.perf_counter() - began)
    running = seconds[1]
    compiling = max(seconds[0] - running, 0)

    exact = reduced_rank_front(x, y, rank=1, frequencies=grid)
    weighted_errors = (front.values * grid).sum(axis=1)
    least_errors = (exact.values * grid).sum(axis=1)
    gaps = weighted_errors / least_errors - 1

    print(front)
    print(
        f"{len(front)} lanes on {jax.default_backend()}: compile {compiling:.2f} s, "
        f"run {running:.2f} s"
    )
    gaps = gaps[front.ok]
    print(f"Gap to the exact front: median {np.median(gaps):.2%}, worst {gaps.max():.2%}")
    return front
