"""`callback=`: when a run shows its result so far."""

import dataclasses
from collections.abc import Callable
from typing import Generic, TypeVar

from jax_smoo._base import checks
from jax_smoo._base.counting import ceil_div
from jax_smoo._base.meshes import current_mesh

Result = TypeVar("Result")
Part = TypeVar("Part")

# Without a history, a callback is called about so often in a run.
CALLS = 10


@dataclasses.dataclass(frozen=True)
class Watcher(Generic[Result]):
    """A callback, for a run or for a part of one."""

    # Takes the result so far, and returns whether to end the run.
    ends: Callable[[Result], bool]
    # How often it is called in this part, if there is no history.
    calls: int = CALLS

    def calls_in_one_of(self, parts: int) -> int:
        return max(1, round(self.calls / parts))

    def is_due_after(self, part: int, parts: int) -> bool:
        """Returns whether the end of the part with this number is shown. That of the last is."""
        return (part + 1) * self.calls // parts > part * self.calls // parts

    def looks(self, iterations: int, every: int | None) -> range:
        """Returns the iterations before the last at which the result is shown."""
        if every:
            return range(0, iterations, every)
        interval = max(1, ceil_div(iterations, self.calls))
        return range(interval, iterations, interval)


def watcher_of(callback: Callable[[Result], object] | None, form: str) -> Watcher[Result] | None:
    """Checks the argument `callback`, which takes a `form` such as "front"."""
    checks.optional_function("callback", callback, f"{form} -> whether to stop")
    if callback is None:
        return None
    on_users_mesh = current_mesh()

    def ends(result: Result) -> bool:
        # The run has left the user's mesh, on which their own code may count.
        with on_users_mesh():
            return bool(callback(result))

    return Watcher(ends)


def for_part(
    watcher: Watcher[Result] | None, so_far: Callable[[Part], Result], parts: int = 1
) -> Watcher[Part] | None:
    """Returns the watcher of one of so many parts. `so_far` makes the result from its own."""
    if watcher is None:
        return None
    return Watcher(lambda part: watcher.ends(so_far(part)), watcher.calls_in_one_of(parts))
