"""The package's own exceptions and warning."""

import inspect
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any


class UnsupportedModelError(ValueError):
    """A model that a step or function cannot handle exactly."""


class InputError(ValueError):
    """Something in the data that stops a reading or a fit, with the arguments that get past it.

    Attributes
    ----------
    remedy : arguments of `read_series` or `build_model`, or under "rename" other names of columns.
        It is empty if only a change to the data can help.
    assumption : what the remedy takes to be true, which only the user can know
    problems : the errors that this one lists, if the file was searched for all of them
    """

    def __init__(
        self, message: str, remedy: Mapping[str, Any] | None = None, assumption: str = ""
    ) -> None:
        super().__init__(message)
        self.remedy, self.assumption = dict(remedy or {}), assumption
        self.problems: list[ValueError] = []


class UnknownColumnError(InputError):
    """A name that the frame or file lacks. `column` is that name, where there is just one."""

    column: Any = None


class OutOfSeasonError(ValueError):
    """A file with no readings in the months that were asked for."""


class NoDrawsError(ValueError):
    """Sampling was interrupted before any chain had finished tuning."""


class FolderInUseError(ValueError):
    """Another run holds a folder's lock."""


class FitWarning(UserWarning):
    """A fit that should not be trusted as it stands, or that will be slow."""


def assumptions_of(problems: Sequence[ValueError], subject: str = "That") -> str:
    """Say what the remedies of some problems take to be true, if anything."""
    assumed = dict.fromkeys(filter(None, (getattr(x, "assumption", "") for x in problems)))
    return f"{subject} assumes that {'; and that '.join(assumed)}." if assumed else ""


def warn(message: str) -> None:
    """Give a `FitWarning` that points at the user's own line."""
    package, level = os.path.dirname(__file__) + os.sep, 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FitWarning, stacklevel=level)
