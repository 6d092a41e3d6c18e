"""Ctrl-C and SIGTERM: both raise KeyboardInterrupt, and neither where that would do harm.

Numba runs a little Python while it hands a result back. If a pending Ctrl-C strikes there, the
process dies, and every draw with it. A file that is being written should be finished, too.
"""

import _signal  # `signal` wraps each call in enums, which costs more than a short kernel
import contextlib
import functools
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class _Postponed:
    """Notes the first Ctrl-C. A second goes through, for whoever will not wait for a compiler."""

    current: "_Postponed | None" = None  # while the main thread is in a guarded function

    def __init__(self, handler: Any) -> None:
        self.handler, self.interrupted, self.terminated = handler, False, False

    def __call__(self, number: int, frame: Any) -> None:
        self.interrupted = not self.interrupted
        if not self.interrupted:
            self.handler(number, frame)


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def uninterrupted(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make Ctrl-C and SIGTERM wait until the function has returned."""

    @functools.wraps(function)
    def guarded(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if _Postponed.current is not None or not _in_main_thread():
            return function(*args, **kwargs)
        postponed = _Postponed(handler := _signal.getsignal(_signal.SIGINT))
        try:
            if callable(handler):  # a background job ignores Ctrl-C
                _signal.signal(_signal.SIGINT, postponed)
            _Postponed.current = postponed
            return function(*args, **kwargs)
        finally:
            _Postponed.current = None
            if callable(handler):
                _signal.signal(_signal.SIGINT, handler)
            if postponed.terminated:
                raise KeyboardInterrupt
            if postponed.interrupted:
                handler(_signal.SIGINT, None)

    return guarded


@contextlib.contextmanager
def sigterm_as_ctrl_c() -> Iterator[None]:
    """Let SIGTERM raise KeyboardInterrupt, unless the program has a handler of its own for it."""
    last = -float("inf")

    def terminate(number: int, frame: Any) -> None:
        nonlocal last
        previous, last = last, time.monotonic()
        if last - previous < 1:  # `timeout` signals the process, and then its whole group
            return
        if _Postponed.current is None:
            raise KeyboardInterrupt
        _Postponed.current.terminated = True

    if not _in_main_thread() or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
