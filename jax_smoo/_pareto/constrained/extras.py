"""The optional packages behind IPOPT's steps. One that is installed may still fail to import."""

import contextlib
import importlib
import importlib.util
from collections.abc import Iterator

import jax.extend.core


def is_installed(package: str) -> bool:
    try:
        return importlib.util.find_spec(package) is not None
    except (ImportError, ValueError):
        # Importing it tells more.
        return True


def failure_of(package: str) -> str | None:
    """Imports it, or says why that fails. A mismatch of versions can raise any kind of error."""
    try:
        with _old_names_of_jax():
            importlib.import_module(package)
    except Exception as error:
        return f"{package} cannot be imported ({type(error).__name__}: {error!s:.200})"
    return None


@contextlib.contextmanager
def _old_names_of_jax() -> Iterator[None]:
    """asdex 0.5.2 takes `ClosedJaxpr` from a private module, where JAX 0.12 no longer has it."""
    private = importlib.import_module("jax._src.core")
    if hasattr(private, "ClosedJaxpr"):
        yield
        return
    vars(private)["ClosedJaxpr"] = jax.extend.core.ClosedJaxpr
    try:
        yield
    finally:
        vars(private).pop("ClosedJaxpr", None)
