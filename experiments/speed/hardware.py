"""Checks the library on this machine's default device, then times it beside a hand-written `vmap`.

It only prints, and its exit status is 1 if a check fails.
"""

import argparse
import itertools
import sys
import time
import warnings

import jax

import jax_smoo as smoo
from experiments.common import markdown
from experiments.speed import device_checks
from experiments.speed.versus import HEADER, warm_rows
from experiments.speed.workloads import WORKLOADS


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", help=f"any of {list(WORKLOADS)} (default: all)")
    parser.add_argument(
        "--lanes",
        type=int,
        action="append",
        help="how many times the usual lanes; may be repeated (default: 1, then 10)",
    )
    parser.add_argument("--rounds", type=int, default=3, help="timed calls of each (default: 3)")
    parser.add_argument(
        "--minutes",
        type=float,
        default=7.5,
        help="leave out the rows that would end later than this (default: 7.5)",
    )
    args = parser.parse_args()
    args.lanes, args.workloads = args.lanes or [1, 10], args.workloads or list(WORKLOADS)
    if set(args.workloads) - set(WORKLOADS) or min(*args.lanes, args.rounds) < 1:
        parser.error(f"choose workloads from {list(WORKLOADS)}, and counts of at least 1")
    return args


def _check() -> bool:
    found = device_checks.rows()
    rows = [
        [name, f"{error:.1e}", f"{allowed:.0e}", "passes" if error <= allowed else "FAILS"]
        for name, error, allowed in found
    ]
    print("\n" + markdown(["Check", "Error", "Allowed", "Result"], rows), flush=True)
    return all(error <= allowed for _, error, allowed in found)


def _time(args: argparse.Namespace, deadline: float) -> None:
    print("\nThe peer's warm time, and that over ours. Compiling is left out.\n")
    print(markdown([HEADER[0], "Lanes", *HEADER[1:]], []), flush=True)
    # For each workload's last row: its seconds, its lanes' factor, and the peer's warm seconds.
    last: dict[str, tuple[float, int, float]] = {}
    for factor, name in itertools.product(args.lanes, args.workloads):
        workload, began = WORKLOADS[name]().sized(factor), time.monotonic()
        # Compiling takes as long as before, and at worst the runs grow with the lanes.
        seconds, before, warm = last.get(name, (60, factor, 0))
        runs = (len(HEADER) - 2) * (args.rounds + 1)
        if began + seconds + runs * warm * (factor / before - 1) > deadline:
            print(f"| {name} | {len(workload.grid)} | left out; pass more --minutes |", flush=True)
            continue
        ((_, *row),) = warm_rows(name, workload, list(workload.forms)[:1], args.rounds)
        print("| " + " | ".join([name, str(len(workload.grid)), *row]) + " |", flush=True)
        last[name] = time.monotonic() - began, factor, float(row[1])


def main() -> None:
    args, began = _arguments(), time.monotonic()
    print(f"{jax.devices()[0].device_kind}, JAX {jax.__version__}", flush=True)
    has_passed = _check()
    # These sweeps are too short to converge.
    warnings.simplefilter("ignore", smoo.ConvergenceWarning)
    _time(args, began + 60 * args.minutes)
    print(f"\nIt took {(time.monotonic() - began) / 60:.1f} minutes.")
    sys.exit(0 if has_passed else 1)


if __name__ == "__main__":
    main()
