"""The ladder of a tempered run: what each rung changes, and how the rungs are spaced."""

from typing import NamedTuple

import numpy as np

FIRST_RUNGS = 8
MAX_RUNGS = 15
MORE_STAYS = 1.12  # a ladder ends at the rung that has this many times the stays of the lowest
REJECTION = 0.5  # between neighbours; round trips are most frequent near a half
_WEAKEST = 0.05  # the hottest rung keeps at least this share of the evidence
_LEAST_STEPS = 100  # and at least the evidence of this many steps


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


class Stages(NamedTuple):
    """The tuning iterations at which the ladder changes.

    One replica runs alone until it has `settled`. All rungs are then laid out at the top, and cool
    until they are `annealed`. After that they are spaced anew at each of the `respacings`, and at
    last the modes that the replicas have passed are `mapped`.
    """

    settled: int
    annealed: int
    respacings: list[int]
    mapped: int

    @classmethod
    def between(cls, first: int, last: int) -> "Stages":
        shares = 0.1, 0.35, 0.45, 0.6, 0.8, 0.95
        settled, annealed, *others, mapped = (first + int(x * max(last - first, 0)) for x in shares)
        return cls(settled, annealed, others, mapped)

    def lowest_place(self, iteration: int) -> float:
        """Return the place of the lowest rung, which falls from 1 to 0 during the annealing."""
        left = (self.annealed - iteration) / max(self.annealed - self.settled, 1)
        return float(np.clip(left, 0, 1))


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
