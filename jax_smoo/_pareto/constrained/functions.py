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
    """Returns the losses and then the constraint values, on all rows, as one vector."""
    params = given.layout.value.params(x, given.carried)
    parts = given.problem.losses_and_constraints(params, given.problem.all_rows)
    return jnp.concatenate([part.astype(x.dtype) for part in parts])


def _dense_jacobian(given: FlatProblem, is_reversible: Static[bool], x: jax.Array) -> jax.Array:
    rows = given.problem.objectives.count + len(given.problem.is_equality)
    is_wide = rows < len(x)
    differentiate = jax.jacrev if is_reversible.value and is_wide else jax.jacfwd
    jacobian = differentiate(functools.partial(outputs, given))(x)
    return jacobian.ravel()


def _dense_hessian(given: FlatProblem, x: jax.Array, weights: jax.Array) -> jax.Array:
    """Returns the lower triangle of the Hessian of the outputs' weighted sum, as a vector."""
    hessian = jax.hessian(lambda x: outputs(given, x) @ weights)(x)
    return hessian[np.tril_indices(len(x))]


@compiled
def _as_returned(given: FlatProblem, x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    layout = given.layout.value
    params = layout.params(x, given.carried)
    zeros = optax.tree.zeros_like(params)
    tolerances = with_leaves(zeros, given.problem.tolerances(params))
    return layout.rounded(x), outputs(given, x), layout.vector(tolerances)


class Functions:
    """A problem's values and derivatives, as functions of NumPy vectors.

    A Jacobian is its entries at `pattern`, of which the objectives' come first and are dense.
    """

    def __init__(self, problem: CheckedProblem, carried: Carried, example: np.ndarray) -> None:
        """`example` is a point at which to try derivatives out."""
        layout = Layout.of(problem)
        self.is_reversible = problem.is_reversible()
        self.device = host_device()
        given = FlatProblem(problem, Static(layout), carried)
        self.given = jax.device_put(unsharded(given), self.device)
        self.example = example

        self.q = problem.objectives.count
        # The numbers of values, which are the losses and then the constraints, and of variables.
        self.count = self.q + len(problem.is_equality)
        self.size = layout.size
        self.dtype = layout.dtype
        trace = traced(outputs, self.given, example.astype(self.dtype))
        self.is_double = self.dtype == np.float64 or can_run_in_double(trace)

        self.values = self.on_host(outputs)
        self.jacobian = self.on_host(_dense_jacobian, Static(self.is_reversible))
        # The second derivatives of a weighted sum of all values, at `hessian_pattern`, if known.
        self.hessian: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
        self.hessian_pattern = np.zeros((2, 0), int)

    @functools.cached_property
    def pattern(self) -> np.ndarray:
        """The rows and columns of the Jacobian's entries, of shape (2, entries)."""
        return np.indices((self.count, self.size)).reshape(2, -1)

    def on_host(
        self, function: Callable[..., jax.Array], *fixed: PyTree
    ) -> Callable[..., np.ndarray]:
        """Returns `function(given, *fixed, *arrays)` as a function of the NumPy vectors `arrays`.

        It remembers its last result, as the solvers often ask twice for the same point.
        """
        programs: list[Callable[..., np.ndarray]] = []

        @functools.lru_cache(maxsize=1)
        def call(*arguments: bytes) -> np.ndarray:
            arrays = [np.frombuffer(argument) for argument in arguments]
            if not programs:
                with self._on_the_cpu():
                    programs.append(self._program(function, (self.given, *fixed), arrays))
            return programs[0](*arrays)

        def call_with_arrays(*arrays: np.ndarray) -> np.ndarray:
            arguments = [np.asarray(array, float).tobytes() for array in arrays]
            return call(*arguments)

        return call_with_arrays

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
            self.hessian_pattern = np.array(np.tril_indices(self.size))
            self.hessian = hessian

    def matrix(self, x: np.ndarray) -> sparse.csr_array:
        """Returns the Jacobian, of shape (count, size), with zeros for what is not finite."""
        entries = np.nan_to_num(self.jacobian(x), posinf=0, neginf=0)
        return sparse.csr_array((entries, tuple(self.pattern)), shape=(self.count, self.size))

    def is_linear_at(self, points: np.ndarray) -> bool:
        """Returns whether all functions seem linear at `points`, of shape (points, size)."""
        if self.size * self.count > MOST_ENTRIES:
            return False
        # Three values tell most problems apart, with no derivative to compile.
        first = self.values(points[0])
        middle = self.values((points[0] + points[-1]) / 2)
        last = self.values(points[-1])
        bend = np.abs(first + last - 2 * middle)
        if not (bend <= LINEAR * (np.abs(first) + np.abs(last))).all():
            return False
        return self.has_one_jacobian(points)

    def has_one_jacobian(self, points: np.ndarray) -> bool:
        first = self.jacobian(points[0])
        return all(np.allclose(self.jacobian(x), first, rtol=LINEAR, atol=0) for x in points[1:])

    def as_returned(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns the point, its values and its tolerances, as the problem's dtypes give them."""
        with self._on_the_cpu():
            point, values, tolerances = _as_returned(self.given, x.astype(self.dtype))
        return np.asarray(point), np.asarray(values, float), np.asarray(tolerances, float)
