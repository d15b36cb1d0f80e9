"""How fast a saved page of `Front.explore` opens, how large it is, and the README's picture."""

import contextlib
import io
import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from PIL import Image
from playwright.sync_api import Browser, Page, sync_playwright

import jax_smoo as smoo
from experiments.common import Run, main

FLAGS = "--disable-gpu", "--disable-quic", "--disable-background-networking", "--no-first-run"
# Bokeh paints in the frame after a change, and the browser shows that in the next.
FRAMES = "new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))"


def find_chromium() -> str | None:
    found = (shutil.which(name) for name in ("chromium", "chromium-browser", "google-chrome"))
    return os.environ.get("JAX_SMOO_CHROMIUM") or next(filter(None, found), None)


@contextlib.contextmanager
def chromium() -> Iterator[Browser]:
    if (path := find_chromium()) is None:
        raise SystemExit("This needs Chromium, on the PATH or in JAX_SMOO_CHROMIUM.")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=FLAGS)
        try:
            yield browser
        finally:
            browser.close()


def painted(page: Page, text: str = " lanes") -> None:
    page.locator("#count", has_text=text).wait_for()
    page.evaluate(FRAMES)
    # A screenshot waits until the canvases have really been drawn.
    page.screenshot(clip={"x": 0, "y": 0, "width": 8, "height": 8})


def on_a_sphere(lanes: int, objectives: int) -> smoo.Front:
    """Random lanes near DTLZ2's front, each with its weights and 20 variables."""
    random = np.random.default_rng(0)
    weights = random.dirichlet(np.ones(objectives), lanes)
    radii = 1 + random.exponential(0.02, (lanes, 1))
    values = radii * weights / np.linalg.norm(weights, axis=1, keepdims=True)
    variables = random.random((lanes, 20), np.float32)
    return smoo.Front(variables, values.astype(np.float32), np.ones(lanes, bool), weights)


def opening(file: Path) -> tuple[float, float]:
    """Seconds until all is drawn, and from dropping a limit until all is drawn again."""
    with chromium() as browser:
        page = browser.new_page(viewport={"width": 1280, "height": 1400})
        began = time.perf_counter()
        page.goto(file.as_uri())
        painted(page)
        opened = time.perf_counter() - began
        box = page.locator(".track").first.bounding_box()
        middle = box["x"] + box["width"] / 2
        page.mouse.move(middle, box["y"])
        page.mouse.down()
        page.mouse.move(middle, box["y"] + box["height"] / 2, steps=3)
        began = time.perf_counter()
        page.mouse.up()
        painted(page)
        return opened, time.perf_counter() - began


def size(run: Run) -> None:
    rows = []
    cases = [(5000, 3)] if run.quick else [(100, 2), (5000, 3), (10_000, 3), (10_000, 10)]
    with tempfile.TemporaryDirectory() as folder:
        for lanes, objectives in cases:
            file = Path(folder, "front.html")
            on_a_sphere(lanes, objectives).explore().save(file)
            opened, limited = np.median([opening(file) for _ in range(1 if run.quick else 5)], 0)
            megabytes = file.stat().st_size / 1e6
            rows.append(
                [f"{lanes:,}", objectives, f"{megabytes:.1f}", f"{opened:.1f}", f"{limited:.2f}"]
            )
    run.table("explore", ["Lanes", "Objectives", "File, MB", "Opens in, s", "A limit, s"], rows)


def beam(x: dict[str, jax.Array]) -> tuple[jax.Array, jax.Array, jax.Array]:
    h, b, web, flange = x["height"], x["width"], x["web"], x["flange"]
    gap = h - 2 * flange
    iy, iz = (b * h**3 - (b - web) * gap**3) / 12, (2 * flange * b**3 + gap * web**3) / 12
    return 1.57 * (2 * b * flange + gap * web), 5e4 / iy, 1.5e5 * h / iy + 1.25e4 * b / iz


def section(x: dict[str, jax.Array]) -> Figure:
    h, b, web, flange = (float(x[name]) for name in ("height", "width", "web", "flange"))
    figure, ax = plt.subplots(figsize=(3, 3))
    ax.bar(0, [flange, h, flange], [b, web, b], [0, 0, h - flange])
    ax.set(xlim=(-45, 45), ylim=(-5, 85), aspect="equal", ylabel="cm")
    return figure


def picture(run: Run) -> None:
    bounds = {"height": (10, 80), "width": (10, 50), "web": (0.9, 5), "flange": (0.9, 5)}
    problem = smoo.Problem(
        lambda x, _: beam(x)[:2], {"height": 50.0, "width": 30.0, "web": 2.0, "flange": 2.0},
        names=["mass, kg", "sag, mm"], bounds=bounds, constraints=lambda x, _: beam(x)[2] - 160,
    )  # fmt: skip
    front = smoo.pareto(problem, key=jax.random.key(0), points=10 if run.quick else 100)
    annotated = front.annotate(lambda x: {"stress, MPa": beam(x)[2]})
    names = {size: f"{size}, cm" for size in bounds}
    explorer = annotated.explore(section, title="Which beam?", names=names)
    explorer.limits = {"sag, mm": 0.15}
    explorer.selected = front.pick("mass, kg", limits=explorer.limits)
    with tempfile.TemporaryDirectory() as folder, chromium() as browser:
        explorer.save(file := Path(folder, "front.html"))
        page = browser.new_page(viewport={"width": 1150, "height": 1350})
        page.goto(file.as_uri())
        painted(page)
        image = Image.open(io.BytesIO(page.screenshot(full_page=True)))
    (run.out / "figures").mkdir(parents=True, exist_ok=True)
    # A palette makes the file far smaller.
    image.convert("RGB").quantize().save(run.out / "figures" / "explore.png")


if __name__ == "__main__":
    main(__doc__, {"size": size, "picture": picture})
