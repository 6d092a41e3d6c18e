"""The effects of a group that was not fitted, given the fitted population and its own readings.

Their modes are found once, at the posterior mean. For each posterior draw those are climbed again,
and Student distributions around them propose the effects for importance sampling. The mean weight
is the density of the readings, and a proposal picked by its weight is a draw of the effects.
The fitted parameters do not learn from the new readings.

The fit that is passed in covers that group's sequences alone, with group 0 standing in for it.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, logsumexp, softmax

from pymc_hsmm.errors import UnsupportedModelError, warn
from pymc_hsmm.graph.evaluate import RandomFunction
from pymc_hsmm.graph.extension import by_row
from pymc_hsmm.graph.groups import Grouping
from pymc_hsmm.graph.model_logp import Draw, Point, agree
from pymc_hsmm.inference.density import Density, inverse_root
from pymc_hsmm.inference.marginal_density import MarginalDensity
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.symbolic.expressions import Interpreter, stored_value, substitute

_STARTS = 24  # of the search for modes, drawn from the population
_RIVAL = 8.0  # A mode counts if its log mass is within this of the best.
_MOST_MODES = 3
_DEGREES = 8.0  # of freedom, of the proposals
_PROPOSALS = 16  # for each posterior draw, at the least
_SAMPLES = 1000  # in all, at the least
_FEWEST = 10  # effective samples behind a score, below which it gets a warning
_FLAT = 0.3  # a gradient, per standard deviation, that is near enough to a mode


def require_population(fit: Fit, kind: Grouping) -> None:
    """Raise unless the fitted groups are alike before their data are seen, as a new one must be."""
    reading, rng = fit.reading, np.random.default_rng(0)
    start = f"A new {kind.name!r} cannot be drawn from the fitted ones:"
    for rv, axis in kind.axes.items():
        if axis >= rv.ndim - rv.owner.op.ndim_supp or not rv.dtype.startswith("float"):
            raise UnsupportedModelError(
                f"{start} the groups' values of `{rv.name}` are discrete or depend on each other. "
                "Give each group its own draw from one distribution, as with pm.Normal."
            )
        if set(reading.children(rv)) - {*kind.axes, reading.chain, *reading.dependents}:
            raise UnsupportedModelError(f"{start} `{rv.name}` is also used by other variables.")
    draw = next(reading.space.probes(rng))
    turned = {rv.name: np.roll(draw[rv.name], 1, axis) for rv, axis in kind.axes.items()}
    prior = reading.factors.function(list(kind.axes))
    alike = {
        rv.name: np.take(draw[rv.name], [0] * len(kind.labels), axis)
        for rv, axis in kind.axes.items()
    }
    tables = list(by_row(reading).values())
    as_first = {x: x.type.filter_variable(0 * stored_value(x)) for x in kind.arrays}
    own, first = (
        Interpreter(x)(reading.bind(draw | alike)) for x in (tables, substitute(tables, as_first))
    )
    same_tables = all(np.allclose(a, b, equal_nan=True) for a, b in zip(own, first, strict=True))
    before, after = prior(draw), prior(draw | turned)
    if not (same_tables and agree(before.sum(), after.sum(), np.abs(before).sum())):
        raise UnsupportedModelError(
            f"{start} they have covariates or priors of their own, which a new one lacks. Give "
            "such a covariate as `pm.Data` with a row for each step, outside the groups' prior."
        )


class _Peak(NamedTuple):
    """A mode, a root of the inverse curvature there, and the log mass of that Normal."""

    effects: np.ndarray
    root: np.ndarray
    mass: float

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        scale = np.sqrt(_DEGREES / rng.chisquare(_DEGREES))
        return self.effects + scale * self.root @ rng.standard_normal(self.effects.size)

    def log_density(self, proposals: np.ndarray) -> np.ndarray:
        """Of the multivariate Student distribution that `draw` follows."""
        n, half = self.effects.size, (_DEGREES + self.effects.size) / 2
        squares = (np.linalg.solve(self.root, (proposals - self.effects).T) ** 2).sum(axis=0)
        constant = gammaln(half) - gammaln(_DEGREES / 2) - n / 2 * np.log(_DEGREES * np.pi)
        return constant - np.linalg.slogdet(self.root)[1] - half * np.log1p(squares / _DEGREES)


class NewGroup:
    """The effects are one vector, on the sampler's scale. There is a group of each of `kinds`."""

    def __init__(self, fit: Fit, kinds: Sequence[Grouping]) -> None:
        self.fit, self.space = fit, fit.reading.space
        self.axes = {rv: axis for kind in kinds for rv, axis in kind.axes.items()}
        self.marginal = MarginalDensity(fit.reading, list(self.axes))
        self.marginal.require_gradient()
        coordinates = self.marginal.coordinates
        numbers = coordinates.split(np.arange(sum(coordinates.sizes))).values()
        # Where group 0's effects lie among all groups', and which of them each place would copy.
        firsts = [np.take(x, [0], a) for x, a in zip(numbers, self.axes.values(), strict=True)]
        self.own = np.concatenate([x.ravel() for x in firsts])
        copied = [np.broadcast_to(a, b.shape).ravel() for a, b in zip(firsts, numbers, strict=True)]
        self.copied = np.searchsorted(self.own, np.concatenate(copied))
        sizes = [fit.arrays[rv.name].shape[2 + axis] for rv, axis in self.axes.items()]
        self.others_share = dict(zip(self.axes, 1 - 1 / np.array(sizes), strict=True))

    def _density(self, point: Point, anchor: np.ndarray, path: np.ndarray | None = None) -> Density:
        """The other groups' effects, which no step reads, are held at `anchor`."""
        whole, x = self.marginal.given(point, path), anchor[self.copied]

        def placed(effects: np.ndarray) -> np.ndarray:
            x[self.own] = effects
            return x

        def both(effects: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = whole(placed(effects))
            return value, gradient[self.own]

        return Density(both, lambda effects: whole.value(placed(effects))).kept_finite()

    @staticmethod
    def _peak(density: Density, start: np.ndarray, root: np.ndarray) -> _Peak:
        effects = density.mode(start, root, _FLAT)
        root = inverse_root(density.curvature(effects, np.linalg.norm(root, axis=1)), 1e-3)
        return _Peak(effects, root, density.value(effects) + np.linalg.slogdet(root)[1])

    @cached_property
    def _modes(self) -> list[tuple[_Peak, np.ndarray]]:
        """Those at the posterior mean, the best first, each with a path that is typical of it."""
        fit, rng, starts = self.fit, np.random.default_rng(0), []
        mean, names = fit.mean(), [rv.name for rv in self.axes]
        point = self.space.point(mean)
        population = RandomFunction(fit.reading, [fit.reading.detached(rv) for rv in self.axes])
        for _ in range(_STARTS):
            drawn = self.space.point(mean | dict(zip(names, population(mean, rng), strict=True)))
            starts.append(self.marginal.coordinates.flatten(drawn)[self.own])
        centre, root = np.mean(starts, axis=0), np.diag(0.1 * np.std(starts, axis=0) + 1e-12)
        density, peaks = self._density(point, centre), list[_Peak]()

        def is_known(effects: np.ndarray) -> bool:
            away = (np.linalg.solve(x.root, effects - x.effects) for x in peaks)
            return any(z @ z < 4 + z.size for z in away)

        for start in [centre, *starts]:
            if not is_known(found := density.mode(start, root, stop=is_known)):
                peaks.append(self._peak(density, found, root))
        peaks.sort(key=lambda x: -x.mass)
        return [
            (x, self.marginal.draw_path(x.effects[self.copied], point, 0).path)
            for x in peaks[:_MOST_MODES]
            if x.mass > peaks[0].mass - _RIVAL
        ]

    def _weighted(self, values: Draw, n: int) -> tuple[np.ndarray, np.ndarray]:
        """Return n proposals given one posterior draw, and their log weights up to a constant."""
        point, rng = self.space.point(values), np.random.default_rng(values["at__"])
        anchor, peaks = self._modes[0][0].effects, []
        density = self._density(point, anchor)
        for mode, path in self._modes:
            # With the path held there is one mode, so the states cannot trade places on the way.
            start = self._density(point, anchor, path).mode(mode.effects, mode.root, 3 * _FLAT)
            peaks.append(self._peak(density, start, mode.root))
        shares = softmax([x.mass for x in peaks])
        proposals = np.array([peaks[k].draw(rng) for k in rng.choice(len(peaks), n, p=shares)])
        proposed = logsumexp([x.log_density(proposals) for x in peaks], 0, shares[:, None])
        return proposals, np.array([density.value(x) for x in proposals]) - proposed

    def _as_draw(self, values: Draw, effects: np.ndarray) -> Draw:
        """Give every group these effects."""
        own = self.marginal.coordinates.split(effects[self.copied])
        return self.space.draw(self.space.point(values) | own)

    def score(self, max_draws: int | None) -> float:
        """Return the log predictive density of the readings, with the effects integrated out."""
        draws, weights = list(self.fit.draws(max_draws)), []
        prior = self.fit.reading.sampled_factors.function(list(self.axes), often=True)
        for values in draws:
            anchored = prior(self._as_draw(values, self._modes[0][0].effects))
            found = self._weighted(values, -(-_SAMPLES // len(draws)))[1]
            weights += list(found - anchored @ list(self.others_share.values()))
        total = logsumexp(weights)
        if (effective := np.exp(2 * total - logsumexp(2 * np.array(weights)))) < _FEWEST:
            warn(f"A new group's score rests on about {effective:.0f} draws, and may be too low.")
        return total - np.log(len(weights))

    def drawn(self, max_draws: int | None) -> Fit:
        """Return the fit with the group's own effects, in the draws that `max_draws` keeps."""
        arrays = {rv.name: self.fit.arrays[rv.name].copy() for rv in self.axes}
        for values in self.fit.draws(max_draws):
            proposals, weights = self._weighted(values, _PROPOSALS)
            noise = np.random.default_rng([*values["at__"], 1]).gumbel(size=weights.size)
            own = self._as_draw(values, proposals[(weights + noise).argmax()])
            for name, array in arrays.items():
                array[values["at__"]] = own[name]
        return self.fit.with_arrays(arrays)

    def at_the_mode(self) -> Fit:
        """Return the fit with the likeliest effects given the posterior mean, in every draw."""
        fit = self.fit
        own = self._as_draw(fit.mean(), self._modes[0][0].effects)
        names = [rv.name for rv in self.axes]
        return fit.with_arrays({x: np.broadcast_to(own[x], fit.arrays[x].shape) for x in names})
