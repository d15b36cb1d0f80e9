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
    """Code with its constants. Any thread can run it, whatever contexts hold there."""

    code: Callable[..., list[jax.Array]]
    constants: list[Array]
    structure: jax.tree_util.PyTreeDef

    def __call__(self, leaves: Sequence[jax.Array]) -> PyTree:
        results = self.code(*self.constants, *leaves)
        return jax.tree.unflatten(self.structure, results)


class _Summary(NamedTuple):
    """What is kept of a trace."""

    key: Identity
    constants: list[Array]
    structure: jax.tree_util.PyTreeDef


@dataclasses.dataclass(frozen=True)
class compiled(Generic[T]):
    """A function that is compiled when it is called, with these options for XLA.

    Arguments go by position. Those that are fixed while compiling are wrapped in a `Static`.
    """

    function: Callable[..., T]
    options: Options = ()

    def __call__(self, *args: PyTree) -> T:
        if jax.config.values["jax_disable_jit"]:
            return self.function(*args)
        program = self.program(*args)
        return program(jax.tree.leaves(args))

    def eval_shape(self, *args: PyTree) -> T:
        return remembered(_shapes, Static(self.function), *args)

    def program(self, *args: PyTree) -> Program:
        """Returns the program for arguments like these, and waits until it is compiled."""
        # To find a NaN, JAX runs the operations of a `jit` one by one.
        if under_transformation() or jax.config.values["jax_debug_nans"]:
            return remembered(_transformable, Static(self.function), *args)
        code, summary = self.start_compiling(*args)
        return Program(code.result(), summary.constants, summary.structure)

    def prepare(self, *args: PyTree) -> bool:
        """Starts compiling for a later call like this one, and tells whether that still goes on."""
        if is_debugging():
            return False
        code, _ = self.start_compiling(*args)
        return not code.done()

    def start_compiling(self, *args: PyTree) -> tuple[Future[jax.stages.Compiled], _Summary]:
        """Returns the code, which may still be compiling, and the summary of its trace."""
        leaves = jax.tree.leaves(args)
        request = Static((self, _places(leaves)))
        summary = remembered(_summarise, request, *args)
        code = _known_code(summary.key)
        if code is None:
            summary = _summarise(request, *args)
            trace = traced(self.function, *args)
            code = executable(trace, [*summary.constants, *leaves], self.options, summary.key)
        return code, summary


def traced(function: Callable[..., PyTree], *args: PyTree) -> Trace:
    """Returns the trace of `function(*args)`, which is made once in each public call."""
    return once_per_call(_trace, Static(function), *args)


def _trace(function: Static[Callable[..., PyTree]], *args: PyTree) -> Trace:
    return Trace.of(function.value, *args)


def _shapes(function: Static[Callable[..., PyTree]], *args: PyTree) -> PyTree:
    return traced(function.value, *args).shapes


def _places(leaves: Sequence[Array]) -> Hashable:
    """Returns the sharding of each leaf that is committed to its devices, and False for others."""
    return tuple(getattr(x, "committed", False) and getattr(x, "sharding", None) for x in leaves)


def _summarise(request: Static[tuple[compiled[T], Hashable]], *args: PyTree) -> _Summary:
    """Traces the `compiled` function in `request`, which also holds its arguments' `_places`."""
    program, argument_places = request.value
    trace = traced(program.function, *args)
    constants = list(map(snapshot, trace.jaxpr.consts))
    places = _places(constants), argument_places
    key = _key(trace, program.options, places)
    return _Summary(key, constants, jax.tree.structure(trace.shapes))


def _key(trace: Trace, options: Options, places: Hashable) -> Identity:
    return Identity(trace.code, options, places, jax_settings())


def _known_code(key: Identity) -> Future[jax.stages.Compiled] | None:
    """Returns the code that is compiled or being compiled; None if there is none, or it failed."""
    code = _executables.get(key)
    if code is None:
        return None
    has_failed = code.done() and code.exception()
    return None if has_failed else code


def executable(
    trace: Trace, leaves: Sequence[Array], options: Options, key: Identity | None = None
) -> Future[jax.stages.Compiled]:
    """Returns the trace's code, which is compiled in the background if it is new.

    The code takes arguments like `leaves`: the trace's constants, and then its inputs.
    """
    key = key or _key(trace, options, _places(leaves))
    code = _known_code(key)
    if code is None:
        lowered = _jitted(trace).lower(*leaves)
        code = _compilers.submit(_compile, lowered, options)
    return _executables.put(key, code)


def _compile(lowered: jax.stages.Lowered, options: Options) -> jax.stages.Compiled:
    """Compiles with the options, and if that fails, again without those that XLA refuses."""
    try:
        return lowered.compile(usable(options))
    except REFUSALS:
        drop_unknown(options)
    return lowered.compile(usable(options))


def _transformable(function: Static[Callable[..., PyTree]], *args: PyTree) -> Program:
    """Returns a program that is a plain `jit`, so that JAX can transform it.

    It is shared with no other trace, as equal ones can differ in their derivatives.
    """
    trace = traced(function.value, *args)
    # Only here does a trace outlive its call, so it must let go of the user's NumPy scalars.
    _copy_literals(trace)
    constants = list(map(snapshot, trace.jaxpr.consts))
    return Program(_jitted(trace), constants, jax.tree.structure(trace.shapes))


def _copy_literals(trace: Trace) -> None:
    for equation in equations_in(trace.jaxpr.eqns):
        for var in equation.invars:
            if isinstance(var, Literal) and isinstance(var.val, np.ndarray):
                with contextlib.suppress(AttributeError):
                    var.val = var.val.copy()


def _jitted(trace: Trace) -> jax.stages.Wrapped:
    """Returns a `jit` that takes the trace's constants, and then its inputs."""
    jaxpr = trace.jaxpr.jaxpr
    jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])

    def run(*leaves: jax.Array) -> list[jax.Array]:
        return jax.core.eval_jaxpr(jaxpr, [], *leaves)

    run.__name__ = run.__qualname__ = trace.name
    return jax.jit(run)


def usable(options: Options) -> dict[str, Any] | None:
    """Returns the options to give XLA, or None. What the user has set in `XLA_FLAGS` stands."""
    flags = os.environ.get("XLA_FLAGS", "")
    accepted = [option for option in options if option not in _refused]
    settings = {name: value for name, value in accepted if f"--{name}" not in flags}
    return settings or None


def drop_unknown(options: Options) -> None:
    """Tries each option on an empty program, and has `usable` leave out those that XLA refuses."""
    for option in set(options) - _refused:
        try:
            with jax.core.eval_context():
                empty = jax.jit(lambda: (), compiler_options=dict([option]))
                empty.lower().compile()
        except REFUSALS:
            _refused.add(option)


def is_debugging() -> bool:
    """Whether JAX may run operations one by one, in place of compiled code."""
    return any(jax.config.values.get(name) for name in ("jax_disable_jit", "jax_debug_nans"))


def on_cpu(options: Options) -> Options:
    return options if default_platform() == "cpu" else ()


def default_platform() -> str:
    device = jax.config.values["jax_default_device"]
    if device is None:
        return jax.default_backend()
    # The setting is a device, or the name of a platform.
    return getattr(device, "platform", device)
