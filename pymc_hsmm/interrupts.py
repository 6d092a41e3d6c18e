"""Keep Ctrl-C out of compiled code.

Numba runs a little Python while it hands a result back. If a pending Ctrl-C strikes there, the
process dies, and every draw with it.
"""

import _signal  # `signal` wraps each call in enums, which costs more than a short kernel
import functools
import threading
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class _Postponed:
    """Notes the first Ctrl-C. A second goes through, for whoever will not wait for a compiler."""

    def __init__(self, handler: Callable[..., Any]) -> None:
        self.handler, self.pending = handler, False

    def __call__(self, number: int, frame: Any) -> None:
        self.pending = not self.pending
        if not self.pending:
            self.handler(number, frame)


def uninterrupted(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make Ctrl-C wait until the function has returned."""

    @functools.wraps(function)
    def guarded(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        handler = _signal.getsignal(_signal.SIGINT)
        ours = isinstance(handler, _Postponed)
        if (
            ours
            or not callable(handler)
            or threading.current_thread() is not threading.main_thread()
        ):
            return function(*args, **kwargs)
        postponed = _Postponed(handler)
        _signal.signal(_signal.SIGINT, postponed)
        try:
            return function(*args, **kwargs)
        finally:
            _signal.signal(_signal.SIGINT, handler)
            if postponed.pending:
                handler(_signal.SIGINT, None)

    return guarded
