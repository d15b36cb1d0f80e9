"""`jax.jit` for functions whose arguments hold the user's functions.

A plain `jit` at the top of a module would compile again for an equal optimiser made anew, keep
the code of every one for good, and miss a changed global. Here compiled code is found by what its
trace computes, and the arrays that the trace closes over are its first arguments.
"""

import contextlib
import dataclasses
import os
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np
from jax.extend.core import Literal

from jax_smoo._base.tracing import Static, under_transformation
from jax_smoo._base.types import Array, PyTree
from jax_smoo._compiling.identity import Identity
from jax_smoo._compiling.jaxprs import equations_in
from jax_smoo._compiling.retracing import (
    LRUCache,
    Trace,
    jax_settings,
    once_per_call,
    remembered,
    snapshot,
)

# A sweep takes four programs. On a CPU a program holds some hundred memory maps, and Linux ends a
# process that has 65,530.
MAX_PROGRAMS = 64

T = TypeVar("T")

_compilers = ThreadPoolExecutor(2, thread_name_prefix="jax_smoo_compiler")
_executables: LRUCache[Future[jax.stages.Compiled]] = LRUCache(MAX_PROGRAMS)

Options: TypeAlias = tuple[tuple[str, str | bool | int], ...]

# These halve the time to compile a step, which then runs about as fast.
LIGHT_COMPILING: Options = (
    ("xla_backend_optimization_level", 1),
    ("xla_llvm_disable_expensive_passes", True),
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_cpu_parallel_codegen_split_count", 2),
)
# For code that runs once and for milliseconds, so that optimising it would be all of its cost.
QUICK_COMPILING: Options = (
    ("xla_backend_optimization_level", 0),
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_cpu_parallel_codegen_split_count", 1),
)


REFUSALS = jax.errors.JaxRuntimeError, ValueError
_refused: set[tuple[str, object]] = set()


class Program(NamedTuple):
    """Any thread can run it, whatever contexts hold there."""

    code: Callable[..., list[jax.Array]]
    constants: list[Array]
    structure: jax.tree_util.PyTreeDef

    def __call__(self, leaves: Sequence[jax.Array]) -> PyTree:
        return jax.tree.unflatten(self.structure, self.code(*self.constants, *leaves))


class _Summary(NamedTuple):
    """What is kept of a trace."""

    key: Identity
    constants: list[Array]
    structure: jax.tree_util.PyTreeDef


@dataclasses.dataclass(frozen=True)
class compiled(Generic[T]):
    """Arguments go by position, and those that are fixed while compiling in a `Static`."""

    function: Callable[..., T]
    options: Options = ()

    def __call__(self, *args: PyTree) -> T:
        if jax.config.values["jax_disable_jit"]:
            return self.function(*args)
        return self.program(*args)(jax.tree.leaves(args))

    def eval_shape(self, *args: PyTree) -> T:
        return remembered(_shapes, Static(self.function), *args)

    def program(self, *args: PyTree) -> Program:
        # To find a NaN, JAX runs the operations of a `jit` one by one.
        if under_transformation() or jax.config.values["jax_debug_nans"]:
            return remembered(_transformable, Static(self.function), *args)
        code, found = self.start_compiling(*args)
        return Program(code.result(), found.constants, found.structure)

    def prepare(self, *args: PyTree) -> bool:
        """Starts compiling for a later call like this one, and tells whether that still goes on."""
        if is_debugging():
            return False
        return not self.start_compiling(*args)[0].done()

    def start_compiling(self, *args: PyTree) -> tuple[Future[jax.stages.Compiled], _Summary]:
        leaves = jax.tree.leaves(args)
        what = Static((self, _places(leaves)))
        found = remembered(_find, what, *args)
        if (code := _known_code(found.key)) is None:
            found, trace = _find(what, *args), traced(self.function, *args)
            code = executable(trace, [*found.constants, *leaves], self.options, found.key)
        return code, found


def traced(function: Callable[..., PyTree], *args: PyTree) -> Trace:
    return once_per_call(_trace, Static(function), *args)


def _trace(function: Static[Callable[..., PyTree]], *args: PyTree) -> Trace:
    return Trace.of(function.value, *args)


def _shapes(function: Static[Callable[..., PyTree]], *args: PyTree) -> PyTree:
    return traced(function.value, *args).shapes


def _places(leaves: Sequence[Array]) -> Hashable:
    return tuple(getattr(x, "committed", False) and getattr(x, "sharding", None) for x in leaves)


def _find(what: Static[tuple[compiled[T], Hashable]], *args: PyTree) -> _Summary:
    program, places = what.value
    trace = traced(program.function, *args)
    constants = list(map(snapshot, trace.jaxpr.consts))
    key = _key(trace, program.options, (_places(constants), places))
    return _Summary(key, constants, jax.tree.structure(trace.shapes))


def _key(trace: Trace, options: Options, places: Hashable) -> Identity:
    return Identity(trace.code, options, places, jax_settings())


def _known_code(key: Identity) -> Future[jax.stages.Compiled] | None:
    code = _executables.get(key)
    return None if code is None or (code.done() and code.exception()) else code


def executable(
    trace: Trace, leaves: Sequence[Array], options: Options, key: Identity | None = None
) -> Future[jax.stages.Compiled]:
    """It takes the trace's constants and then its inputs, and is compiled in the background."""
    key = key or _key(trace, options, _places(leaves))
    if (code := _known_code(key)) is None:
        code = _compilers.submit(_compile, _jitted(trace).lower(*leaves), options)
    return _executables.put(key, code)


def _compile(lowered: jax.stages.Lowered, options: Options) -> jax.stages.Compiled:
    try:
        return lowered.compile(usable(options))
    except REFUSALS:
        drop_unknown(options)
    return lowered.compile(usable(options))


def _transformable(function: Static[Callable[..., PyTree]], *args: PyTree) -> Program:
    """Shared with no other trace, as equal ones can differ in their derivatives."""
    trace = traced(function.value, *args)
    # Only here does a trace outlive its call, so it must let go of the user's NumPy scalars.
    for equation in equations_in(trace.jaxpr.eqns):
        for var in equation.invars:
            if isinstance(var, Literal) and isinstance(var.val, np.ndarray):
                with contextlib.suppress(AttributeError):
                    var.val = var.val.copy()
    constants = list(map(snapshot, trace.jaxpr.consts))
    return Program(_jitted(trace), constants, jax.tree.structure(trace.shapes))


def _jitted(trace: Trace) -> jax.stages.Wrapped:
    jaxpr = trace.jaxpr.jaxpr
    jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])

    def run(*leaves: jax.Array) -> list[jax.Array]:
        return jax.core.eval_jaxpr(jaxpr, [], *leaves)

    run.__name__ = run.__qualname__ = trace.name
    return jax.jit(run)


def usable(options: Options) -> dict[str, Any] | None:
    """What the user has set in `XLA_FLAGS` stands."""
    flags = os.environ.get("XLA_FLAGS", "")
    return {k: v for k, v in options if (k, v) not in _refused and f"--{k}" not in flags} or None


def drop_unknown(options: Options) -> None:
    for option in set(options) - _refused:
        try:
            with jax.core.eval_context():
                jax.jit(lambda: (), compiler_options=dict([option])).lower().compile()
        except REFUSALS:
            _refused.add(option)


def is_debugging() -> bool:
    """Whether JAX may run operations one by one, in place of compiled code."""
    return any(map(jax.config.values.get, ("jax_disable_jit", "jax_debug_nans")))


def on_cpu(options: Options) -> Options:
    return options if default_platform() == "cpu" else ()


def default_platform() -> str:
    device = jax.config.values["jax_default_device"]
    return jax.default_backend() if device is None else getattr(device, "platform", device)
