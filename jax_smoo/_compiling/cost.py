"""The cost model: a count of the arithmetic in one lane, read off a trace.

Whatever is decided by it is decided the same way on a busy machine, and on another one.
"""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

from jax_smoo._compiling.jaxprs import size_of, terms_of

# The compiler folds these into what reads their result.
VIEWS = {"broadcast_in_dim", "reshape", "squeeze", "transpose"}
# A trace does not tell how often a `while_loop` turns.
TURNS_OF_A_WHILE = 20
# So many multiplications take as long as one entry of an array: in a matrix product, and in a
# convolution.
PRODUCT_SPEED, CONVOLUTION_SPEED = 8, 2
# What does not depend on the parameters is done once for about so many lanes.
SHARED_BY = 8
# A product of shared data with fewer columns than this is slow unless lanes lie side by side.
NARROW = 8
# A shared matrix with so many entries, and so many terms in each sum, is fetched from memory for
# each product, as a pretrained layer is. That is slow for a lane with fewer rows than FEW_ROWS.
LARGE_MATRIX, LONG_SUM, FEW_ROWS = 2**19, 256, 256
# With so many operations of its own, a lane keeps a CPU's core busy, and alone it stays in the
# cache. Mapped over lanes, a convolution becomes a grouped one, which is so many times slower.
BUSY_CORE, GROUPING = 100_000, 10


class Cost(NamedTuple):
    # Primitives that run, and the entries of their results that depend on the parameters.
    operations: float = 0
    entries: float = 0
    # In matrix products. One with two factors that vary counts twice, as it has two derivatives.
    multiplications: float = 0
    # Those of them in narrow products with the data, which many lanes turn into one wide product.
    pooled: float = 0
    # Those in products with a large shared matrix, which are pooled if a lane has few rows.
    large: float = 0
    # The multiplications in convolutions.
    convolved: float = 0
    # The `work` that does not depend on the parameters.
    shared: float = 0
    # The `while_loop`s, which reverse mode cannot differentiate.
    while_loops: float = 0

    @property
    def flops(self) -> float:
        return self.entries + 2 * (self.multiplications + self.convolved)

    @property
    def work(self) -> float:
        """For the value and its gradient, in units of about a nanosecond of a CPU's core."""
        products = self.multiplications / PRODUCT_SPEED + self.convolved / CONVOLUTION_SPEED
        return max(1, self.entries + products + self.shared / SHARED_BY)

    def runs_alone(self, platform: str) -> bool:
        """Whether lanes are quicker one after the other than side by side."""
        own = (self.flops - 2 * self.pooled) * (GROUPING if self.convolved else 1)
        return platform == "cpu" and own >= max(BUSY_CORE, 2 * self.pooled)

    def has_large_arrays(self, platform: str) -> bool:
        """Whether a single lane is worth a core, and XLA's library for large products."""
        return self.runs_alone(platform) or (platform == "cpu" and self.large > 0)


def total(costs: Iterable[Cost], times: int = 1) -> Cost:
    return Cost(*(times * sum(counts) for counts in zip(*costs, strict=True)))


def cost_of_trace(jaxpr: Jaxpr, varies: Sequence[bool]) -> Cost:
    """`varies` marks those of the last inputs that depend on the parameters."""
    varying, costs = set(map(id, itertools.compress(jaxpr.invars[::-1], varies[::-1]))), []
    for equation in jaxpr.eqns:
        if any(marks := [id(var) in varying for var in equation.invars]):
            varying.update(map(id, equation.outvars))
        costs.append(cost_of_equation(equation, marks))
    return total(costs)


def cost_of_equation(equation: JaxprEqn, varies: Sequence[bool]) -> Cost:
    name, entries = equation.primitive.name, size_of(equation.outvars)
    if inner := [cost_of_trace(body, varies) for body in jaxprs_in_params(equation.params)]:
        if name == "while":
            return total([*inner, Cost(while_loops=1)], TURNS_OF_A_WHILE)
        return total(inner, equation.params.get("length", 1))
    if name in VIEWS:
        return Cost(operations=1)
    terms, factors = terms_of(equation), list(itertools.compress(equation.invars, varies))
    if name == "dot_general":
        own, products = size_of(factors), entries * terms * max(1, len(factors))
        is_large = terms >= LONG_SUM and size_of(equation.invars) - own >= LARGE_MATRIX
        is_pooled = len(factors) == 1 and own < (FEW_ROWS if is_large else NARROW) * terms
        cost = Cost(1, entries, products, pooled=products * is_pooled, large=products * is_large)
    else:
        cost = Cost(1, entries, convolved=entries * terms)
    return cost if factors else Cost(operations=1, shared=cost.work)
