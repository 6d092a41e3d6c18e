"""The modes of the marginal posterior, each with its curvature: the Laplace fit."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from pymc_hsmm.graph.model_logp import Point
from pymc_hsmm.inference.density import IMPOSSIBLE, inverse_root
from pymc_hsmm.inference.marginal_density import MarginalDensity
from pymc_hsmm.inference.starts.warm_path import RESTARTS, neutral_tables, warm_path
from pymc_hsmm.inference.tuning.scales import is_angle, least_precision, scales_of

RIVAL = 5.0  # a mode whose log mass is lower by less than this is a rival of the best
DEPTH = 12.0  # one whose log density is lower by more than this is not even measured
ALIKE = 0.9  # two paths that agree at this share of the steps lead to one mode
OVERDISPERSION = 2.0  # of the starts, relative to the standard deviations around their mode
NEAR = 3.0  # standard deviations, within which a search has found a known mode again


class Mode(NamedTuple):
    """A vector, its log density, and minus the Hessian there.

    `root @ root.T` is a usable covariance, also where the posterior is flat or curves upwards.
    """

    x: np.ndarray
    logp: float
    precision: np.ndarray
    root: np.ndarray

    @property
    def log_mass(self) -> float:
        """Laplace's estimate, up to a constant. A lower mode may be wider, and hold more."""
        return self.logp + np.linalg.slogdet(self.root)[1]


class ModeSearch:
    """Climbs from data-driven paths, with the other parameters as in `point`.

    The result is the same at every call. With `hold_spreads` the scale of a hierarchy stays where
    it starts, since the density may grow without bound as it shrinks. `guide` is as in `warm_path`.
    """

    def __init__(
        self,
        marginal: MarginalDensity,
        point: Point,
        guide: np.ndarray | None = None,
        hold_spreads: bool = True,
    ) -> None:
        self.marginal, self.point, self.guide = marginal, point, guide
        reading, rvs, layout = marginal.reading, marginal.rvs, marginal.coordinates
        self.density = marginal.given(point).kept_finite()
        self.start, self.scales = layout.flatten(point), scales_of(reading, rvs)
        self.least = np.diag(least_precision(reading, rvs, self.scales))
        self.angles = layout.repeat([is_angle(reading, rv) for rv in rvs])
        spreads = [
            reading.model.rvs_to_transforms[rv] is not None
            and not set(reading.children(rv)).isdisjoint(reading.parameters)
            for rv in rvs
        ]
        self.free = ~(hold_spreads & layout.repeat(spreads))
        self.found: list[Mode] = []  # the highest first
        self.paths: dict[int | None, np.ndarray | None] = {}
        self.tried: list[int | None] = []

    def _root(self, precision: np.ndarray) -> np.ndarray:
        return inverse_root(precision + self.least, 1e-3)

    def known_near(self, x: np.ndarray) -> Mode | None:
        """Return a mode that has been found close to a vector, if any."""
        for mode in self.found:
            offset = np.where(self.angles, np.angle(np.exp(1j * (x - mode.x))), x - mode.x)
            if np.linalg.norm(np.linalg.solve(mode.root, offset)) < NEAR:
                return mode
        return None

    def fitted_to(self, path: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return the parameters that roughly fit a path best."""
        root = self.found[0].root if self.found else np.diag(self.scales)
        return self.marginal.given(self.point, path).mode(x, root, 1.0, self.free)

    def measured(self, x: np.ndarray, root: np.ndarray) -> Mode:
        """Measure the curvature at a vector. `root` is a guess at the result."""
        precision = self.density.curvature(x, np.linalg.norm(root, axis=1))
        return Mode(x, self.density.value(x), precision, self._root(precision))

    def from_vector(self, x: np.ndarray, floor: float = IMPOSSIBLE) -> Mode | None:
        """Return the mode above a vector, unless its log density is at the `floor` or below."""
        if self.density.value(x) <= IMPOSSIBLE:
            return None
        if self.found:
            root = self.found[0].root
        else:
            root = self._root(self.density.curvature(x, 1e-3 * self.scales))
        x = self.density.mode(
            x, root, free=self.free, stop=lambda x: bool(self.known_near(x)), floor=floor
        )
        return self.known_near(x) or (
            self.measured(x, root) if self.density.value(x) > floor else None
        )

    def _is_relabelled(self, mode: Mode) -> bool:
        """Tell whether a known mode has much the same states, under other numbers."""
        new, *known = (
            self.marginal.state_probabilities(x.x, self.point) for x in [mode, *self.found]
        )
        for old in known:
            overlap = np.minimum(new[:, None], old).mean(axis=-1)
            rows, columns = linear_sum_assignment(overlap, maximize=True)
            if (rows != columns).any() and overlap[rows, columns].sum() > ALIKE:
                return True
        return False

    def add(self, x: np.ndarray, distinct_labels: bool = True) -> None:
        """Climb from a vector, and keep the mode if it is new and within `DEPTH` of the highest.

        With `distinct_labels`, one that only numbers the states otherwise is not new. Which regime
        a state stands for has been settled before, by `starts/labelling.py`.
        """
        with np.errstate(all="ignore"):
            mode = self.from_vector(x, self.found[0].logp - DEPTH if self.found else IMPOSSIBLE)
        if mode is None or any(mode is known for known in self.found):
            return
        if not (distinct_labels and self._is_relabelled(mode)):
            self.found = sorted([*self.found, mode], key=lambda mode: -mode.logp)

    def rough_path(self, restart: int | None = None) -> np.ndarray | None:
        """Return a data-driven path, as `warm_path` does, and keep it."""
        if restart not in self.paths:
            reading = self.marginal.reading
            emission = self.marginal.tables(self.start, self.point)[0].emission
            rng, neutral = np.random.default_rng(len(self.paths)), neutral_tables(reading)
            self.paths[restart] = warm_path(rng, reading, neutral, emission, self.guide, restart)
        return self.paths[restart]

    def _search(self, restart: int | None) -> None:
        """Climb from the fit to a rough path, unless one much like it has been tried."""
        path = self.rough_path(restart)
        is_new = all(np.mean(self.paths[x] == path) < ALIKE for x in self.tried)
        self.tried.append(restart)
        if is_new:
            x = self.found[0].x if self.found else self.start
            with np.errstate(all="ignore"):
                self.add(x if path is None else self.fitted_to(path, x))

    def first(self) -> Mode | None:
        """Return the mode above the most promising start."""
        if not self.tried:
            self._search(None)
        return self.found[0] if self.found else None

    def rivals(self) -> list[Mode]:
        """Search from every start. Return the modes that hold nearly as much mass as any."""
        for restart in [None, *range(RESTARTS + 1)]:
            if restart not in self.tried:
                self._search(restart)
        most = max((mode.log_mass for mode in self.found), default=0.0)
        return [mode for mode in self.found if mode.log_mass > most - RIVAL]

    def for_chain(self, number: int) -> Mode:
        """Deal the rivals out in turn, so that R-hat shows it if chains stay where they are."""
        rivals = self.rivals()
        return rivals[number % len(rivals)]

    def around(self, mode: Mode, rng: np.random.Generator) -> np.ndarray:
        """Draw an overdispersed start. It moves back in where the posterior falls far too fast."""
        offset = OVERDISPERSION * mode.root @ rng.standard_normal(mode.x.size)
        floor = mode.logp - OVERDISPERSION**2 * (mode.x.size + 4)
        starts = (mode.x + offset / 2**k for k in range(10))
        with np.errstate(all="ignore"):
            return next((x for x in starts if self.density.value(x) > floor), mode.x)
