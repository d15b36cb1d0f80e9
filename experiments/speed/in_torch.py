"""The paper's sweep in PyTorch, and TorchJD's UPGrad. Needs the `benchmark` extra."""

import numpy as np
import torch
from torchjd.aggregation import UPGrad

from experiments.speed.by_hand import BATCH_SIZE, ITERATIONS, RANK, STEP_SIZE, minibatches


def _errors(x: torch.Tensor, y: torch.Tensor, u: torch.Tensor, v: torch.Tensor) -> np.ndarray:
    return ((x @ (u @ v) - y) ** 2).mean(dim=0).detach().numpy()


def _start(*shape: int) -> torch.Tensor:
    return 0.1 * torch.randn(shape)


def run_by_run(x: np.ndarray, y: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """With autograd, as PyTorch is used; only the active block is differentiated."""
    random, xs, ys, values = np.random.default_rng(0), torch.tensor(x), torch.tensor(y), []
    torch.manual_seed(0)
    for m in grid:
        u, v = _start(x.shape[1], RANK).requires_grad_(), _start(RANK, len(m)).requires_grad_()
        cycle, batches = np.repeat(np.arange(len(m)), m), minibatches(random, len(x))
        for block in (b for _ in range(ITERATIONS) for b in random.permutation(2).tolist()):
            for k in random.permutation(cycle).tolist():
                rows, active = torch.from_numpy(next(batches)), (u, v)[block]
                fitted = xs.index_select(0, rows) @ (u @ v[:, k])
                loss = torch.nn.functional.mse_loss(fitted, ys[:, k].index_select(0, rows))
                active.data.sub_(torch.autograd.grad(loss, active)[0], alpha=STEP_SIZE)
        values.append(_errors(xs, ys, u, v))
    return np.array(values)


@torch.inference_mode()
def batched(x: np.ndarray, y: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """All lanes at once, through x'x, with gradients derived by hand."""
    random, z = np.random.default_rng(0), torch.tensor(np.hstack([x, y]))
    torch.manual_seed(0)
    (lanes, q), d, rate = grid.shape, x.shape[1], 2 * STEP_SIZE / BATCH_SIZE
    u, v = _start(RANK, d, lanes), _start(RANK, q, lanes)
    objectives = np.stack([np.repeat(np.arange(q), m) for m in grid], axis=1)
    masks = torch.tensor(objectives[:, None] == np.arange(q)[:, None]).float()
    batches = minibatches(random, len(x))
    for block in (b for _ in range(ITERATIONS) for b in random.permutation(2).tolist()):
        for j in random.permutation(len(masks)).tolist():
            batch = z.index_select(0, torch.from_numpy(next(batches)))
            column = (v * masks[j]).sum(1, keepdim=True)
            slope = (batch[:, :d].T @ batch) @ torch.cat([(u * column).sum(0), -masks[j]])
            if block:
                v.addcmul_((u * slope).sum(1, keepdim=True), masks[j], value=-rate)
            else:
                u.addcmul_(slope, column, value=-rate)
    coefficients = torch.einsum("rdl,rql->ldq", u, v)
    w = torch.cat([coefficients, -torch.eye(q).expand(lanes, q, q)], 1).double()
    return (((z.double().T @ z.double()) @ w) * w).sum(1).numpy() / len(x)


def upgrad(
    x: np.ndarray, y: np.ndarray, grid: np.ndarray, rank: int, steps: int, rate: float
) -> np.ndarray:
    """Each row as UPGrad's preference, with a cosine-decayed step and the Jacobian by hand."""
    random, xs, ys, values = np.random.default_rng(0), torch.tensor(x), torch.tensor(y), []
    torch.manual_seed(0)
    d, q = x.shape[1], y.shape[1]
    for m in grid:
        u, v, batches = _start(d, rank), _start(rank, q), minibatches(random, len(x))
        aggregator = UPGrad(pref_vector=torch.tensor(m / m.sum(), dtype=torch.float32))
        for step in range(steps):
            rows = torch.from_numpy(next(batches))
            batch = xs.index_select(0, rows)
            slopes = (batch @ (u @ v) - ys.index_select(0, rows)).T @ batch * (2 / BATCH_SIZE)
            for_u, for_v = (
                slopes[:, :, None] * v.T[:, None],
                (slopes @ u)[:, :, None] * torch.eye(q)[:, None],
            )
            direction = aggregator(torch.cat([for_u.flatten(1), for_v.flatten(1)], 1))
            size = rate * (1 + np.cos(np.pi * step / steps)) / 2
            u.sub_(direction[: u.numel()].view_as(u), alpha=size)
            v.sub_(direction[u.numel() :].view_as(v), alpha=size)
        values.append(_errors(xs, ys, u, v))
    return np.array(values)
