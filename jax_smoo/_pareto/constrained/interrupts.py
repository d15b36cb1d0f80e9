"""Getting Ctrl-C and errors past a solver in C++, which takes either for a failed evaluation."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")


class Errors:
    """What was raised while the solver ran."""

    def __init__(self) -> None:
        self.raised: list[BaseException] = []

    def noted(self, function: Callable[P, T], in_its_place: T) -> Callable[P, T]:
        """Returns `function`, but where it fails the solver gets `in_its_place` to go on with."""

        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            try:
                return function(*args, **kwargs)
            except BaseException as error:
                self.raised.append(error)
                return in_its_place

        return call

    def are_none(self, *progress: object) -> bool:
        """The solver asks this after each iteration, and goes on while it holds."""
        return not self.raised


@contextlib.contextmanager
def errors_raised_afterwards() -> Iterator[Errors]:
    """Yields a record of errors, and raises the first of them once the block has ended.

    Ctrl-C can strike before a callback's `try` begins, so the signal's handler is noted too.
    """
    errors = Errors()
    handler = signal.getsignal(signal.SIGINT)
    with contextlib.ExitStack() as stack:
        if callable(handler) and threading.current_thread() is threading.main_thread():
            stack.callback(signal.signal, signal.SIGINT, handler)
            signal.signal(signal.SIGINT, errors.noted(handler, None))
        yield errors
    if errors.raised:
        raise errors.raised[0]
