"""The progress bar of a long run."""

import contextlib
import importlib.util
import sys
from collections.abc import Callable, Iterator

QUIET_SECONDS = 1.0


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


@contextlib.contextmanager
def progress_bar(
    progress: bool | None, total: int, label: str
) -> Iterator[Callable[[float], object]]:
    """Gives a function to call with each amount of work done.

    With `progress=None` the bar shows in a terminal or a notebook, once a run has lasted a while.
    """
    if progress not in (None, True, False):
        raise TypeError(f"progress must be True, False or None, got {progress!r}.")
    notebook = _in_notebook()
    is_watched = notebook or (sys.stderr is not None and sys.stderr.isatty())
    is_shown = is_watched if progress is None else progress
    if not is_shown:
        yield lambda _: None
        return

    has_widgets = notebook and importlib.util.find_spec("ipywidgets") is not None
    module_name = "tqdm.notebook" if has_widgets else "tqdm.std"
    tqdm = importlib.import_module(module_name).tqdm
    with tqdm(
        total=total,
        desc=label,
        leave=False,
        delay=0 if progress else QUIET_SECONDS,
        bar_format="{l_bar}{bar}| {elapsed}<{remaining}",
    ) as bar:
        try:
            yield bar.update
        finally:
            # In a notebook, a bar that closes short of its total stays there in red, as a failure.
            bar.total = bar.n
