"""The ladder of a tempered run: what each rung changes, and how the rungs are spaced."""

from typing import NamedTuple

import numpy as np

FIRST_RUNGS, MAX_RUNGS = 8, 15
MORE_STAYS = 1.12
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


def respaced(places: np.ndarray, rejections: np.ndarray, stays: np.ndarray | None) -> np.ndarray:
    """Return places between which swaps fail equally often, as in Syed and others (2022).

    The ladder ends where a rung has clearly more `stays` than the lowest: they then split and merge
    freely, and higher rungs would only delay the round trips. It also ends at `MAX_RUNGS`.
    """
    barrier = np.r_[0, np.cumsum(np.maximum(rejections, 0.02))]
    top = min(barrier[-1], REJECTION * (MAX_RUNGS - 1))
    if stays is not None:
        top = min(
            top, np.interp(MORE_STAYS * stays[:2].max(), np.maximum.accumulate(stays), barrier)
        )
    n_rungs = max(int(np.ceil(top / REJECTION)) + 1, 3)
    return np.interp(np.linspace(0, top, n_rungs), barrier, places)
