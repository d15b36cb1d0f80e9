"""How much the probes may do. It is counted, not timed, so that a check repeats exactly."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params

from jax_smoo._problem import batches
from jax_smoo._problem.checked import EVALUATION_DRAWS, CheckedProblem
from jax_smoo._problem.compiling.cache import traced
from jax_smoo._problem.compiling.jaxprs import size_of, terms_of
from jax_smoo._problem.compiling.retracing import remembered
from jax_smoo._problem.tracing import Static
from jax_smoo._problem.types import PyTree

# Costs are in rough seconds of a CPU core.
PER_PRODUCT, PER_ELEMENT, PER_OPERATION, PER_CALL = 4e-11, 2.5e-10, 3e-7, 6e-4
ALLOWANCE, SHARE_OF_RUN = 0.07, 0.04
FEWEST, WANTED, MOST = 8, 10, 400
SLIGHT = 20_000
MAX_MEMORY = 12
# Past this a pass over the rows also holds too much memory.
MAX_ELEMENTS = 2**29


class Plan(NamedTuple):
    # The problem itself, or the same on fewer rows.
    problem: CheckedProblem
    evaluations: int
    memory: int
    # Whether optimising the program would cost more than it saves.
    is_slight: bool


class _Work(NamedTuple):
    seconds: float
    elements: float


def plan(
    problem: CheckedProblem,
    program: Callable[..., PyTree],
    arguments: Sequence[PyTree],
    x: np.ndarray,
    lane_steps: float,
) -> Plan:
    """For calls of `program(problem, *arguments)`."""
    work = remembered(_work_of, Static(program), problem, *arguments)
    rows = sum(problem.rows)
    in_batch = sum(problem.sizes) / rows if rows else 1 / EVALUATION_DRAWS if problem.sampler else 1
    # A step of the run may compute just one of the objectives.
    run = lane_steps * in_batch * work.seconds / len(x) / problem.objectives.count
    allowed = max(ALLOWANCE, SHARE_OF_RUN * run)
    memory = int(np.clip(2**22 // x.size, 3, MAX_MEMORY))
    on_host = PER_CALL + x.size * (8 * memory + 40) * 4 * PER_ELEMENT

    stride = 1
    if (too_much := max(WANTED * work.seconds / allowed, work.elements / MAX_ELEMENTS)) > 1:
        # The other half of the allowance is for judging the result on all rows.
        stride = min(2 ** math.ceil(math.log2(2 * too_much)), int(1 / in_batch) if rows else 1)
    # Batches that hold row numbers cannot be thinned.
    if (stride := 1 if problem.is_in_order else stride) > 1:
        parts = zip(problem.rows, problem.sizes, strict=True)
        counts = [n // min(stride, n // size) if size else 0 for n, size in parts]
        data = batches.subsample(problem.data, counts, lambda: np.random.default_rng(0))
        problem, allowed = dataclasses.replace(problem, data=data), allowed / 2
    evaluations = int(np.clip(allowed / (work.seconds / stride + on_host), FEWEST, MOST))
    return Plan(problem, evaluations, memory, work.elements < SLIGHT)


def _work_of(program: Static[Callable[..., PyTree]], *args: PyTree) -> _Work:
    return _work(traced(program.value, *args).jaxpr.jaxpr)


def _work(jaxpr: Jaxpr) -> _Work:
    total = np.zeros(2)
    for equation in jaxpr.eqns:
        if inner := [_work(called) for called in jaxprs_in_params(equation.params)]:
            total += equation.params.get("length", 1) * np.sum(inner, axis=0)
            continue
        written = size_of(equation.outvars)
        products = written * terms_of(equation)
        read = size_of(equation.invars) if products else 0
        total += PER_OPERATION + PER_PRODUCT * products + PER_ELEMENT * (written + read), written
    return _Work(*total)
