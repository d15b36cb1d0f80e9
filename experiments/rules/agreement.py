"""The distance from TorchJD's results in float64. Its CAGrad needs `torchjd[cagrad]` as well."""

import importlib.util
from unittest import mock

import jax
import numpy as np

import jax_smoo as smoo
from experiments.common import Run
from jax_smoo._base.shuffling import derive
from jax_smoo._optax.rules.projecting import orders

COUNTS, COLUMNS, EACH = (1, 2, 5, 32), 64, 3
KINDS = {
    "Random": lambda rows: rows,
    "1,000 times apart": lambda rows: rows * np.geomspace(1, 1e3, len(rows))[:, None],
    "A zero row": lambda rows: np.vstack([rows[:-1], 0 * rows[:1]]),
    "Equal rows": lambda rows: np.vstack([rows[:-1], rows[:1]]),
    "Opposite rows": lambda rows: np.vstack([rows[:-1], -rows[:1]]),
    "Near 1e-20": lambda rows: 1e-20 * rows,
    "Near 1e20": lambda rows: 1e20 * rows,
}


def _peers() -> dict:
    """With their safeguards, which change the result, turned down until they hardly do."""
    from torchjd import aggregation
    from torchjd.linalg import QuadprogProjector

    peers = {
        "upgrad": aggregation.UPGrad(projector=QuadprogProjector(norm_eps=1e-300, reg_eps=1e-15)),
        "pcgrad": aggregation.PCGrad(),
        "mgda": aggregation.MGDA(epsilon=1e-300, max_iters=1000),
    }
    if importlib.util.find_spec("cvxpy"):
        peers["cagrad"] = aggregation.CAGrad(0.5, norm_eps=1e-7)
    return peers


def run(run: Run) -> None:
    if run.quick or not importlib.util.find_spec("torchjd"):
        print("The peer needs a full run and the benchmark extra: pip install '.[benchmark]'")
        return
    import torch

    peers, rows = _peers(), {kind: [kind] for kind in KINDS}
    for rule, peer in peers.items():
        tx = smoo.combine(rule)
        state, update, random = tx.init(()), jax.jit(tx.update), np.random.default_rng(0)
        for kind, change in KINDS.items():
            errors = []
            for count in np.repeat(COUNTS, EACH):
                jacobian = change(random.normal(size=(count, COLUMNS))).astype(np.float32)
                ours, largest = update(jacobian, state)[0], float(np.abs(jacobian).max()) or 1
                # TorchJD gets our orders for PCGrad, and entries near 1 for its thresholds.
                same = torch.tensor(np.asarray(orders(derive(state.seed, 0), count)))
                with mock.patch("torch.randperm", side_effect=list(same)):
                    theirs = peer(torch.tensor(jacobian.astype(float) / largest)).numpy()
                distance = np.linalg.norm(np.asarray(ours, float) / largest - theirs)
                size = np.linalg.norm(theirs) if np.any(ours) else 1
                errors.append(distance / size if size else np.inf)
            rows[kind].append(f"{max(errors):.0e}".replace("inf", "TorchJD gives 0"))
    run.table("rules-agreement", ["Jacobians", *(f'`"{rule}"`' for rule in peers)], rows.values())
