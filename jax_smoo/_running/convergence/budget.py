"""How much the probes may do. It is counted, not timed, so that a check repeats exactly."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

from jax_smoo._problem import batches
from jax_smoo._problem.batches import PerObjective
from jax_smoo._problem.checked import EVALUATION_DRAWS, CheckedProblem
from jax_smoo._problem.compiling.cache import traced
from jax_smoo._problem.compiling.retracing import remembered
from jax_smoo._problem.tracing import Static
from jax_smoo._problem.types import Data, PyTree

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
    rows = sum(map(batches.rows_of, batches.parts_of(problem.data)))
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
        parts = [
            _thinned(part, min(stride, batches.rows_of(part) // size) if size else 1)
            for part, size in zip(batches.parts_of(problem.data), problem.sizes, strict=True)
        ]
        data = PerObjective(tuple(parts)) if isinstance(problem.data, PerObjective) else parts[0]
        problem, allowed = dataclasses.replace(problem, data=data), allowed / 2
    evaluations = int(np.clip(allowed / (work.seconds / stride + on_host), FEWEST, MOST))
    return Plan(problem, evaluations, memory, work.elements < SLIGHT)


def _thinned(dataset: Data, stride: int) -> Data:
    """Random rows, as the data may be sorted or periodic."""
    if stride == 1:
        return dataset
    count = batches.rows_of(dataset)
    rows = np.sort(np.random.default_rng(0).choice(count, count // stride, replace=False))
    return jax.tree.map(lambda array: jax.device_put(np.asarray(array)[rows]), dataset)


def _work_of(program: Static[Callable[..., PyTree]], *args: PyTree) -> _Work:
    return _work(traced(program.value, *args).jaxpr.jaxpr)


def _work(jaxpr: Jaxpr) -> _Work:
    total = np.zeros(2)
    for equation in jaxpr.eqns:
        if inner := [_work(called) for called in jaxprs_in_params(equation.params)]:
            total += equation.params.get("length", 1) * np.sum(inner, axis=0)
            continue
        written = sum(_size(var.aval) for var in equation.outvars)
        products = written * _terms(equation)
        read = sum(_size(var.aval) for var in equation.invars) if products else 0
        total += PER_OPERATION + PER_PRODUCT * products + PER_ELEMENT * (written + read), written
    return _Work(*total)


def _size(aval: object) -> int:
    return math.prod(getattr(aval, "shape", ()))


def _terms(equation: JaxprEqn) -> int:
    """How many products are summed into each entry of the result."""
    if equation.primitive.name not in ("dot_general", "conv_general_dilated"):
        return 0
    left, right = (getattr(var.aval, "shape", ()) for var in equation.invars)
    numbers = equation.params["dimension_numbers"]
    if equation.primitive.name == "dot_general":
        return math.prod(left[axis] for axis in numbers[0][0])
    return math.prod(right) // right[numbers.rhs_spec[0]]
