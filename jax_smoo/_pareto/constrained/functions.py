"""The objectives and constraints as the host's functions of one vector, with their derivatives.

They run in double precision, whatever the parameters' dtype, as the solvers' tests for convergence
assume it. And they run on the CPU: a solver's calls are many and small, and a TPU has no float64.
Only a function that calls code outside JAX runs as it is.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import sparse

from jax_smoo._base.tracing import Static, exact_products
from jax_smoo._base.trees import unsharded
from jax_smoo._base.types import PyTree
from jax_smoo._compiling.cache import compiled, default_platform, traced
from jax_smoo._compiling.devices import host_device
from jax_smoo._compiling.replaying import can_run_in_double, host_function
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.layout import Carried, Layout
from jax_smoo._problem.models.model import with_leaves

# The derivatives of a linear problem differ by less than this share.
LINEAR = 1e-4
# The most entries of a dense Jacobian that is computed to find that out.
MOST_ENTRIES = 2 * 10**7


class FlatProblem(NamedTuple):
    """A problem, with what makes its parameters of one vector."""

    problem: CheckedProblem
    layout: Static[Layout]
    carried: Carried


@exact_products()
def outputs(given: FlatProblem, x: jax.Array) -> jax.Array:
    """The losses and then the constraint values, on all rows."""
    params = given.layout.value.params(x, given.carried)
    parts = given.problem.losses_and_constraints(params, given.problem.all_rows)
    return jnp.concatenate([part.astype(x.dtype) for part in parts])


def _dense_jacobian(given: FlatProblem, is_reversible: Static[bool], x: jax.Array) -> jax.Array:
    is_wide = given.problem.objectives.count + len(given.problem.is_equality) < len(x)
    differentiate = jax.jacrev if is_reversible.value and is_wide else jax.jacfwd
    return differentiate(functools.partial(outputs, given))(x).ravel()


def _dense_hessian(given: FlatProblem, x: jax.Array, weights: jax.Array) -> jax.Array:
    return jax.hessian(lambda x: outputs(given, x) @ weights)(x)[np.tril_indices(len(x))]


@compiled
def _as_returned(given: FlatProblem, x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    layout = given.layout.value
    params = layout.params(x, given.carried)
    tolerances = with_leaves(optax.tree.zeros_like(params), given.problem.tolerances(params))
    return layout.rounded(x), outputs(given, x), layout.vector(tolerances)


class Functions:
    """A Jacobian is its entries at `pattern`, of which the objectives' come first and are dense."""

    def __init__(self, problem: CheckedProblem, carried: Carried, example: np.ndarray) -> None:
        """`example` is a point at which to try derivatives out."""
        layout, self.is_reversible = Layout.of(problem), problem.is_reversible()
        self.device = host_device()
        self.given = jax.device_put(
            unsharded(FlatProblem(problem, Static(layout), carried)), self.device
        )
        self.q, self.size, self.dtype = problem.objectives.count, layout.size, layout.dtype
        self.count, self.example = self.q + len(problem.is_equality), example
        trace = traced(outputs, self.given, example.astype(self.dtype))
        self.is_double = self.dtype == np.float64 or can_run_in_double(trace)
        self.values = self.on_host(outputs)
        self.jacobian = self.on_host(_dense_jacobian, Static(self.is_reversible))
        # The second derivatives of a weighted sum of all values, at `hessian_pattern`, if known.
        self.hessian: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
        self.hessian_pattern = np.zeros((2, 0), int)

    @functools.cached_property
    def pattern(self) -> np.ndarray:
        """Rows and columns."""
        return np.indices((self.count, self.size)).reshape(2, -1)

    def on_host(
        self, function: Callable[..., jax.Array], *fixed: PyTree
    ) -> Callable[..., np.ndarray]:
        """`function(given, *fixed, *arrays)`. The solvers often ask twice for the same point."""
        programs: list[Callable[..., np.ndarray]] = []

        @functools.lru_cache(maxsize=1)
        def call(*arguments: bytes) -> np.ndarray:
            arrays = [np.frombuffer(argument) for argument in arguments]
            if not programs:
                with self._on_the_cpu():
                    programs.append(self._program(function, (self.given, *fixed), arrays))
            return programs[0](*arrays)

        return lambda *arrays: call(*(np.asarray(array, float).tobytes() for array in arrays))

    def _on_the_cpu(self) -> contextlib.AbstractContextManager[object]:
        """Setting the default device where it is the CPU already would only have JAX trace anew."""
        is_there = default_platform() == "cpu"
        return contextlib.nullcontext() if is_there else jax.default_device(self.device)

    def _program(
        self, function: Callable[..., jax.Array], fixed: PyTree, arrays: list[np.ndarray]
    ) -> Callable[..., np.ndarray]:
        return host_function(
            function, fixed, arrays, dtype=self.dtype, is_double=self.is_double, device=self.device
        )

    def add_dense_hessian(self) -> None:
        # JAX raises all kinds of errors for operations without a second derivative.
        with contextlib.suppress(Exception):
            hessian = self.on_host(_dense_hessian)
            hessian(self.example, np.ones(self.count))
            self.hessian, self.hessian_pattern = hessian, np.array(np.tril_indices(self.size))

    def matrix(self, x: np.ndarray) -> sparse.csr_array:
        """The Jacobian, with zeros for what is not finite."""
        entries = np.nan_to_num(self.jacobian(x), posinf=0, neginf=0)
        return sparse.csr_array((entries, tuple(self.pattern)), (self.count, self.size))

    def is_linear_at(self, points: np.ndarray) -> bool:
        if self.size * self.count > MOST_ENTRIES:
            return False
        # Three values tell most problems apart, with no derivative to compile.
        a, middle, b = map(self.values, (points[0], (points[0] + points[-1]) / 2, points[-1]))
        if not (np.abs(a + b - 2 * middle) <= LINEAR * (np.abs(a) + np.abs(b))).all():
            return False
        return self.has_one_jacobian(points)

    def has_one_jacobian(self, points: np.ndarray) -> bool:
        first = self.jacobian(points[0])
        return all(np.allclose(self.jacobian(x), first, LINEAR, 0) for x in points[1:])

    def as_returned(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """In the problem's own dtypes: the point, its values, and its parameters' tolerances."""
        with self._on_the_cpu():
            point, values, tolerances = _as_returned(self.given, x.astype(self.dtype))
        return np.asarray(point), np.asarray(values, float), np.asarray(tolerances, float)
