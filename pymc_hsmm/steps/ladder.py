"""The ladder of a tempered run: what each rung changes, and how the rungs are spaced."""

from typing import NamedTuple

import numpy as np

FIRST_RUNGS = MAX_RUNGS = 8
REJECTION = 0.5  # between neighbours; round trips are most frequent near a half
_WEAKEST, _LEAST_STEPS = 0.05, 100  # the hottest rung keeps this share of the steps, or as many


class Heat(NamedTuple):
    """Poisson stays become negative binomial with 1 / alpha = `dispersion`.

    The likelihood given the path is raised to `power`.
    """

    dispersion: float = 0.0
    power: float = 1.0


class Bridge(NamedTuple):
    """The models from the user's own, at place 0, to the `hottest`, at place 1."""

    hottest: Heat
    stay: float = 1.0  # a typical length

    @classmethod
    def weakening(cls, n_steps: int) -> "Bridge":
        return cls(Heat(power=float(np.clip(_LEAST_STEPS / n_steps, _WEAKEST, 0.5))))

    def at(self, place: float) -> Heat:
        """Equal distances change the variance of a stay, or of a parameter, by equal factors."""
        spread = np.expm1(place * np.log1p(self.hottest.dispersion * self.stay))
        return Heat(float(spread / self.stay), float(self.hottest.power**place))


def respaced(places: np.ndarray, rejections: np.ndarray) -> np.ndarray:
    """Return places between which swaps fail equally often, as in Syed and others (2022).

    If `MAX_RUNGS` do not reach the top, the ladder ends lower: no replica would get there and back.
    """
    barrier = np.r_[0, np.cumsum(np.maximum(rejections, 0.02))]
    n_rungs = int(np.clip(np.ceil(barrier[-1] / REJECTION) + 1, 3, MAX_RUNGS))
    return np.interp(
        np.linspace(0, min(barrier[-1], REJECTION * (n_rungs - 1)), n_rungs), barrier, places
    )
