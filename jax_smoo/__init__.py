"""Trade off several losses in JAX, with Block-SMOO."""

import importlib as _importlib
import types as _types
import typing as _typing

from jax_smoo import metrics, problems
from jax_smoo._algorithm.adaptive_smoo import adaptive_smoo
from jax_smoo._algorithm.block_smoo import block_smoo, function_alternate
from jax_smoo._algorithm.multi_gradient import multi_gradient
from jax_smoo._algorithm.weighted_sum import block_alternate, weighted_sum
from jax_smoo._base.checks import ConvergenceWarning
from jax_smoo._front.front import Front
from jax_smoo._front.learned import ParetoSet
from jax_smoo._front.solution import Solution
from jax_smoo._optax.active_weights import active_weights
from jax_smoo._optax.alternate import (
    active_block,
    active_objective,
    alternate,
    block_value_and_grad,
)
from jax_smoo._optax.clipping import clip_by_recent_norm
from jax_smoo._optax.limits.constrain import constrain
from jax_smoo._optax.rules.combine import combine
from jax_smoo._optax.rules.fork import fork
from jax_smoo._pareto.pareto import pareto
from jax_smoo._problem.batches import per_objective
from jax_smoo._problem.blocks import split
from jax_smoo._problem.objectives import indexed
from jax_smoo._problem.problem import Problem
from jax_smoo._problem.weights import log_grid, simplex_grid
from jax_smoo._sweeping.pareto_set import pareto_set
from jax_smoo._sweeping.refine import refine
from jax_smoo._sweeping.solve import init, solve, step
from jax_smoo._sweeping.sweep import sweep

if _typing.TYPE_CHECKING:
    from jax_smoo import datasets, plots

__version__ = "0.3.0"

__all__ = [
    "ConvergenceWarning",
    "Front",
    "ParetoSet",
    "Problem",
    "Solution",
    "active_block",
    "active_objective",
    "active_weights",
    "adaptive_smoo",
    "alternate",
    "block_alternate",
    "block_smoo",
    "block_value_and_grad",
    "clip_by_recent_norm",
    "combine",
    "constrain",
    "datasets",
    "fork",
    "function_alternate",
    "indexed",
    "init",
    "log_grid",
    "metrics",
    "multi_gradient",
    "pareto",
    "pareto_set",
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


def __getattr__(name: str) -> _types.ModuleType:
    # These two need pandas and matplotlib, which are slow to import.
    if name in ("datasets", "plots"):
        return _importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
