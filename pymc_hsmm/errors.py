"""The package's own exceptions and warning."""

import inspect
import os
import warnings


class UnsupportedModelError(ValueError):
    """A model that a step or function cannot handle exactly."""


class UnknownColumnError(ValueError):
    """A name that the frame or file lacks."""


class NoDrawsError(ValueError):
    """Sampling was interrupted before any chain had finished tuning."""


class FolderInUseError(ValueError):
    """Another run holds a folder's lock."""


class FitWarning(UserWarning):
    """A fit that should not be trusted as it stands, or that will be slow."""


def warn(message: str) -> None:
    """Give a `FitWarning` that points at the user's own line."""
    package, level = os.path.dirname(__file__) + os.sep, 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FitWarning, stacklevel=level)
