"""Trade off several losses in JAX, with Block-SMOO."""

import importlib as _importlib
import typing as _typing

from jax_smoo import metrics, problems
from jax_smoo._core.batches import per_objective
from jax_smoo._core.blocks import split
from jax_smoo._core.frequencies import simplex_grid
from jax_smoo._core.objectives import indexed
from jax_smoo._core.problem import Problem
from jax_smoo._fronts.front import Front
from jax_smoo._fronts.refine import refine
from jax_smoo._fronts.sweep import sweep
from jax_smoo._solvers.alternate import (
    active_block,
    active_objective,
    alternate,
    block_value_and_grad,
)
from jax_smoo._solvers.solve import Solution, init, solve, step
from jax_smoo._solvers.solvers import (
    adaptive_smoo,
    block_alternate,
    block_smoo,
    function_alternate,
    multi_gradient,
    weighted_sum,
)

if _typing.TYPE_CHECKING:
    from jax_smoo import datasets, plots

__version__ = "0.1.0"

__all__ = [
    "Front",
    "Problem",
    "Solution",
    "active_block",
    "active_objective",
    "adaptive_smoo",
    "alternate",
    "block_alternate",
    "block_smoo",
    "block_value_and_grad",
    "datasets",
    "function_alternate",
    "indexed",
    "init",
    "metrics",
    "multi_gradient",
    "per_objective",
    "plots",
    "problems",
    "refine",
    "simplex_grid",
    "solve",
    "split",
    "step",
    "sweep",
    "weighted_sum",
]


def __getattr__(name: str) -> _typing.Any:
    # These two need pandas and matplotlib, which are slow to import.
    if name in ("datasets", "plots"):
        return _importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
