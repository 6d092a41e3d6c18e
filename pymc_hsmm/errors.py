"""The package's own exceptions and warning."""


class UnsupportedModelError(ValueError):
    """A model that a step or function cannot handle exactly."""


class NoDrawsError(ValueError):
    """Sampling was interrupted before any chain had finished tuning."""


class FitWarning(UserWarning):
    """A fit that should not be trusted as it stands, or that will be slow."""
