"""The optional packages behind IPOPT's steps. One that is installed may still fail to import."""

import importlib
import importlib.util

from jax_smoo._compiling.old_names import old_private_names


def is_installed(package: str) -> bool:
    try:
        return importlib.util.find_spec(package) is not None
    except (ImportError, ValueError):
        # Importing it tells more.
        return True


def failure_of(package: str) -> str | None:
    """Imports `package`, and returns why that fails, if it does.

    A mismatch of versions can raise any kind of error.
    """
    try:
        with old_private_names():
            importlib.import_module(package)
    except Exception as error:
        return f"{package} cannot be imported ({type(error).__name__}: {error!s:.200})"
    return None
