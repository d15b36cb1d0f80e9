"""Options for XLA's compiler on a CPU. Some are experimental, and dropped if XLA refuses them."""

import os
from typing import Any, TypeAlias

import jax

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


def on_cpu(options: Options) -> Options:
    return options if default_platform() == "cpu" else ()


def default_platform() -> str:
    device = jax.config.values["jax_default_device"]
    return jax.default_backend() if device is None else getattr(device, "platform", device)
