"""`sweep` against a hand-written `vmap` on this machine's default device. It only prints."""

import argparse

import jax

from experiments.common import markdown
from experiments.speed.versus import HEADER, warm_rows
from experiments.speed.workloads import WORKLOADS


def main() -> None:
    device = jax.devices()[0]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", help=f"any of {list(WORKLOADS)} (default: all)")
    parser.add_argument(
        "--lanes",
        type=int,
        default=1 if device.platform == "cpu" else 8,
        help="how many times the usual lanes (default: 1 on a CPU, else 8)",
    )
    parser.add_argument("--rounds", type=int, default=3, help="timed calls of each (default: 3)")
    args = parser.parse_args()
    if set(args.workloads) - set(WORKLOADS) or min(args.lanes, args.rounds) < 1:
        parser.error(f"choose workloads from {list(WORKLOADS)}, and counts of at least 1")
    print(f"{device.device_kind}, JAX {jax.__version__}. Warm times.")
    for name in args.workloads or WORKLOADS:
        workload = WORKLOADS[name]().sized(args.lanes)
        print(f"\n{name}: {len(workload.grid)} lanes of {workload.steps} steps", flush=True)
        print(markdown(HEADER, warm_rows(name, workload, list(workload.forms), args.rounds)))


if __name__ == "__main__":
    main()
