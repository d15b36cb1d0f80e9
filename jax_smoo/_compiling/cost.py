"""The cost model: a count of the arithmetic in one lane, read off a trace.

Whatever is decided by it is decided the same way on a busy machine, and on another one.
"""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

from jax_smoo._compiling.jaxprs import size_of, terms_of

# The compiler folds these into what reads their result.
VIEWS = {"broadcast_in_dim", "reshape", "squeeze", "transpose"}
# A trace does not tell how often a `while_loop` turns.
TURNS_OF_A_WHILE = 20
# So many multiplications take as long as one entry of an array: in a matrix product, and in a
# convolution.
PRODUCT_SPEED = 8
CONVOLUTION_SPEED = 2
# What does not depend on the parameters is done once for about so many lanes.
SHARED_BY = 8
# A product of shared data with fewer columns than this is slow unless lanes lie side by side.
NARROW = 8
# A shared matrix with so many entries, and so many terms in each sum, is fetched from memory for
# each product, as a pretrained layer is.
LARGE_MATRIX = 2**19
LONG_SUM = 256
# Fetching such a matrix is slow for a lane with fewer rows than this.
FEW_ROWS = 256
# With so many operations of its own, a lane keeps a CPU's core busy, and alone it stays in the
# cache.
BUSY_CORE = 100_000
# Mapped over lanes, a convolution becomes a grouped one, which is so many times slower.
GROUPING = 10


class Cost(NamedTuple):
    """Counts of what one lane computes in a forward pass."""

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
        """The time for the value and its gradient, in about nanoseconds of a CPU's core."""
        products = self.multiplications / PRODUCT_SPEED + self.convolved / CONVOLUTION_SPEED
        return max(1, self.entries + products + self.shared / SHARED_BY)

    def runs_alone(self, platform: str) -> bool:
        """Whether lanes are quicker one after the other than side by side."""
        pooled_flops = 2 * self.pooled
        slowdown = GROUPING if self.convolved else 1
        own_flops = (self.flops - pooled_flops) * slowdown
        return platform == "cpu" and own_flops >= max(BUSY_CORE, pooled_flops)

    def has_large_arrays(self, platform: str) -> bool:
        """Whether a single lane is worth a core, and XLA's library for large products."""
        return self.runs_alone(platform) or (platform == "cpu" and self.large > 0)


def total(costs: Iterable[Cost], times: int = 1) -> Cost:
    """Returns the cost of doing all of these, so many times."""
    by_field = zip(*costs, strict=True)
    return Cost(*(times * sum(counts) for counts in by_field))


def cost_of_trace(jaxpr: Jaxpr, varies: Sequence[bool]) -> Cost:
    """Returns a trace's cost. `varies` marks those of its last inputs that depend on parameters."""
    varying_inputs = itertools.compress(jaxpr.invars[::-1], varies[::-1])
    varying = set(map(id, varying_inputs))
    costs = []
    for equation in jaxpr.eqns:
        marks = [id(var) in varying for var in equation.invars]
        if any(marks):
            varying.update(map(id, equation.outvars))
        costs.append(cost_of_equation(equation, marks))
    return total(costs)


def cost_of_equation(equation: JaxprEqn, varies: Sequence[bool]) -> Cost:
    """Returns an equation's cost. `varies` marks the operands that depend on the parameters."""
    name = equation.primitive.name
    entries = size_of(equation.outvars)
    bodies = [cost_of_trace(body, varies) for body in jaxprs_in_params(equation.params)]
    if bodies and name == "while":
        return total([*bodies, Cost(while_loops=1)], times=TURNS_OF_A_WHILE)
    if bodies:
        return total(bodies, times=equation.params.get("length", 1))
    if name in VIEWS:
        return Cost(operations=1)

    varying = list(itertools.compress(equation.invars, varies))
    if name == "dot_general":
        cost = _cost_of_product(equation, varying, entries)
    else:
        cost = Cost(operations=1, entries=entries, convolved=entries * terms_of(equation))
    return cost if varying else Cost(operations=1, shared=cost.work)


def _cost_of_product(equation: JaxprEqn, varying: Sequence[Var | Literal], entries: int) -> Cost:
    """Returns the cost of a matrix product with these varying factors, and so many entries."""
    terms = terms_of(equation)
    multiplications = entries * terms * max(1, len(varying))
    own_size = size_of(varying)
    shared_size = size_of(equation.invars) - own_size

    is_large = terms >= LONG_SUM and shared_size >= LARGE_MATRIX
    narrow_below = FEW_ROWS if is_large else NARROW
    is_pooled = len(varying) == 1 and own_size < narrow_below * terms
    return Cost(
        operations=1,
        entries=entries,
        multiplications=multiplications,
        pooled=multiplications if is_pooled else 0,
        large=multiplications if is_large else 0,
    )
