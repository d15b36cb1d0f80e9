"""A rough count of the arithmetic in one objective."""

from collections.abc import Iterable
from typing import NamedTuple

from jax.extend.core import JaxprEqn, jaxprs_in_params

from jax_smoo._compiling.graphs.graph import Operation
from jax_smoo._compiling.jaxprs import size_of, terms_of

# A product of shared data with fewer columns than this is slow unless lanes lie side by side.
NARROW = 8
# With this much arithmetic of its own in a forward pass, a lane keeps a CPU's core busy, and alone
# it stays in the cache. Mapped over lanes, a convolution becomes a grouped one, which is slower.
BUSY_CORE = 100_000


class Cost(NamedTuple):
    """Floating-point operations in one lane's forward pass."""

    # In narrow products with the data, which many lanes turn into one wide product.
    pooled: int = 0
    own: int = 0
    has_convolution: bool = False

    @property
    def total(self) -> int:
        return self.pooled + self.own

    def runs_alone(self, platform: str) -> bool:
        """Whether lanes are quicker one after the other than side by side."""
        own = self.own * (10 if self.has_convolution else 1)
        return platform == "cpu" and own >= max(BUSY_CORE, self.pooled)


def cost_of(operations: Iterable[Operation]) -> Cost:
    pooled, own, names = 0, 0, set[str]()
    for operation in operations:
        if operation.traced is not None:
            own += sum(_flops(equation, names) for equation in operation.traced.jaxpr.eqns)
        elif operation.equation is not None and any(x.varies for x in operation.operands):
            flops = _flops(operation.equation, names)
            if operation.name == "dot_general" and _is_pooled(operation):
                pooled += flops
            else:
                own += flops
    return Cost(pooled, own, "conv_general_dilated" in names)


def _is_pooled(product: Operation) -> bool:
    assert product.equation is not None
    varying = [x.aval.size for x in product.operands if x.varies]
    return len(varying) == 1 and varying[0] < NARROW * terms_of(product.equation)


def _flops(equation: JaxprEqn, names: set[str]) -> int:
    names.add(equation.primitive.name)
    size = size_of(equation.outvars)
    if terms := terms_of(equation):
        return 2 * size * terms
    inner = [
        _flops(each, names) for jaxpr in jaxprs_in_params(equation.params) for each in jaxpr.eqns
    ]
    return max(size, sum(inner) * equation.params.get("length", 1))
