"""What every experiment needs: its arguments, the data, a clock and a way to report."""

import argparse
import dataclasses
import os
import platform
import re
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import matplotlib
import numpy as np

import jax_smoo as smoo

matplotlib.use("Agg")
ROOT = Path(__file__).parent.parent
# A BLAS keeps its threads spinning for a while after a call, which would slow the next entrant.
PAUSE_SECONDS = 0.2
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00")


@dataclasses.dataclass(frozen=True)
class Run:
    quick: bool
    beijing: str | None
    out: Path
    parts: Sequence[str]

    @property
    def seeds(self) -> range:
        return range(2 if self.quick else 10)

    def air_quality(self) -> Any:
        """The Beijing data. A quick run that is not given them takes a synthetic stand-in."""
        if self.beijing or not self.quick:
            return smoo.datasets.beijing(self.beijing)
        print("No Beijing data given: the quick run uses a synthetic stand-in.")
        data = smoo.datasets.synthetic(features=35, targets=6, rank=4, noise=12)
        spread = data.y_train.std(axis=0)
        return dataclasses.replace(data, y_train=data.y_train / spread, y_test=data.y_test / spread)

    def pareto_data(self) -> tuple[Any, Any]:
        """The paper's Pareto experiment: 2^14 training rows, 2^10 test rows, three pollutants."""
        data = self.air_quality()
        train = data.x_train[: 2**14], np.ascontiguousarray(data.y_train[: 2**14, :3])
        return train, (data.x_test[: 2**10], data.y_test[: 2**10, :3])

    def figure(self, figure: Any, name: str) -> None:
        (self.out / "figures").mkdir(parents=True, exist_ok=True)
        figure.savefig(self.out / "figures" / f"{name}.png", dpi=100)
        matplotlib.pyplot.close(figure)

    def table(self, name: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        """Prints a table, and puts it between its markers in whichever page of `out` has them."""
        text = markdown(header, rows)
        print(f"\n{name}\n{text}", flush=True)
        place = re.compile(rf"(<!-- table: {name} -->\n).*?(<!-- end -->)", re.DOTALL)
        for page in self.out.rglob("*.md"):
            old = page.read_text(encoding="utf-8")
            if (new := place.sub(lambda m: f"{m[1]}\n{text}\n\n{m[2]}", old)) != old:
                page.write_text(new, encoding="utf-8")


def markdown(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def main(description: str | None, parts: dict[str, Callable[[Run], None]]) -> None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)} (default: all)")
    parser.add_argument("--quick", action="store_true", help="a small run that only shows it works")
    parser.add_argument("--beijing", default=os.environ.get("JAX_SMOO_BEIJING"), metavar="PATH")
    parser.add_argument("--out", type=Path, help="default: docs, or build/quick with --quick")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(parts):
        parser.error(f"no part named {', '.join(unknown)}; choose from {', '.join(parts)}")
    out = args.out or ROOT / ("build/quick" if args.quick else "docs")
    run = Run(args.quick, args.beijing, out, args.parts or list(parts))
    print(
        f"{platform.machine()}, {os.cpu_count()} cores, {jax.default_backend()} backend, "
        f"Python {platform.python_version()}, JAX {jax.__version__}"
    )
    for name in run.parts:
        parts[name](run)


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - began, result


def race(functions: dict[Any, Callable[[], Any]], rounds: int) -> dict[Any, float]:
    """Median warm seconds. The entrants take turns, so a noisy spell hits them all."""
    seconds: dict[Any, list[float]] = {name: [] for name in functions}
    for _ in range(rounds + 1):
        for name, function in functions.items():
            time.sleep(PAUSE_SECONDS if rounds > 1 else 0)
            seconds[name].append(timed(function)[0])
    return {name: float(np.median(times[1:])) for name, times in seconds.items()}


def in_new_process(module: str, function: str, *args: Any) -> list[float]:
    """The numbers that a function returns, and the peak GB of a process that ran only it."""
    code = (
        f"import {module} as m, experiments.common as c; "
        f"print(*m.{function}(*{args!r}), c.peak_memory())"
    )
    done = subprocess.run(
        [sys.executable, "-W", "ignore", "-c", code], cwd=ROOT, check=True, stdout=subprocess.PIPE
    )
    return [float(word) for word in done.stdout.splitlines()[-1].split()]


def peak_memory() -> float:
    # On Linux `ru_maxrss` starts from the parent's peak.
    if (status := Path("/proc/self/status")).exists():
        return int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def spread(numbers: Any, digits: int = 3) -> str:
    return f"{np.mean(numbers):.{digits}f} ± {np.std(numbers):.{digits}f}"


def gaps(values: np.ndarray, exact: smoo.Front) -> np.ndarray:
    """Each lane's F_m over the exact minimum, less 1."""
    return (values * exact.frequencies).sum(axis=1) / (exact.values * exact.frequencies).sum(
        axis=1
    ) - 1
