"""`sweep` against a hand-written `vmap`: warm, on the first call, and when a cell is run again."""

import itertools
from collections.abc import Iterator

import jax
import numpy as np

from experiments.common import Run, in_new_process, race, timed
from experiments.speed.workloads import WORKLOADS, Workload

PEER = "by hand"
# The solver that each workload's rows compare with the weighted sum.
ALTERNATING = {"six tasks": "function_alternate"}
FIRST_CALLS = {
    "regression": ("block_smoo", "indexed"),
    "network": ("weighted_sum", "vector"),
    "convolutions": ("weighted_sum", "vector"),
    "six tasks": ("weighted_sum", "indexed"),
}
HEADER = [
    "Workload",
    "Objectives",
    "By hand, s",
    "`weighted_sum`",
    "without the check",
    "Alternating",
    "without the check",
]


def warm_rows(name: str, workload: Workload, forms: list[str], rounds: int) -> Iterator[list[str]]:
    methods = "weighted_sum", ALTERNATING.get(name, "block_smoo")
    calls = list(itertools.product(methods, forms, (True, False)))
    entrants = {
        (method, form, check): workload.ours(method, form, check) for method, form, check in calls
    }
    peer = workload.peer()
    seconds = race({PEER: peer, **entrants}, rounds)
    # The minibatches differ, so the same method ends near the peer's values and not on them.
    shares = workload.grid / workload.grid.sum(axis=1, keepdims=True)
    ends = [np.mean(shares * f()) for f in (peer, entrants[calls[0]])]
    np.testing.assert_allclose(*ends, rtol=0.1)
    for form in forms:
        gains = [f"{seconds[PEER] / seconds[call]:.1f}×" for call in calls if call[1] == form]
        yield [name, form, f"{seconds[PEER]:.3f}", *gains]


def warm(run: Run) -> None:
    rows = []
    for name, make in list(WORKLOADS.items())[: 1 if run.quick else None]:
        workload = make().sized(steps=40) if run.quick else make()
        forms = list(workload.forms)[: 1 if run.quick else None]
        rows += warm_rows(name, workload, forms, 1 if run.quick else 5)
    run.table("vmap", HEADER, rows)


def cell_twice(name: str, is_ours: bool) -> list[float]:
    """Each time from the definitions of the functions to the values on the host."""

    def cell() -> np.ndarray:
        return (workload.ours(*FIRST_CALLS[name], check=True) if is_ours else workload.peer())()

    jax.block_until_ready(jax.random.key(0))
    seconds = []
    for _ in range(2):
        workload = WORKLOADS[name]()
        seconds.append(timed(cell)[0])
    return seconds


def first(run: Run) -> None:
    rows = []
    for name, (method, form) in list(FIRST_CALLS.items())[: 1 if run.quick else None]:
        found = [
            [in_new_process(__name__, "cell_twice", name, ours)[:2] for ours in (False, True)]
            for _ in range(1 if run.quick else 2)
        ]
        (peer, peer_again), (ours, again) = np.min(found, axis=0)
        times = (f"{x:.2f}" for x in (peer, peer_again, ours, again, ours / peer, again / ours))
        rows.append([f"{name}, `{method}`, {form}", *times])
    header = ["By hand: first, s", "again, s", "`sweep`: first, s", "again, s"]
    run.table(
        "first-call", ["Workload", *header, "First, over the peer's", "Again, over the first"], rows
    )
