"""What each answer means for one draw of a `World`: by SciPy, and by listing every path."""

import itertools
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import linalg, stats
from scipy.special import expit, logit, logsumexp, softmax

from laws import CASES
from odd.worlds import DURATIONS, NOISES, ON_A_LINE, TERMS
from oracles import Reference, Shifted, log, stays_of

SUPPORT = 1500  # steps, beyond which no stay of these worlds has any mass to speak of
DAYS = np.arange(1, SUPPORT + 1)


def correlations(partials, n):
    """Find each lag's correlation from its definition: the last weight of a regression."""
    acf = [1.0]
    for k in range(1, n):
        inverse, near = np.linalg.inv(linalg.toeplitz(acf[:-1])) if k > 1 else np.eye(0), acf[1:]
        partial = partials[k - 1] if k <= len(partials) else 0
        acf.append(near[::-1] @ inverse @ near + partial * (1 - near @ inverse @ near))
    return linalg.toeplitz(acf)


def coefficients(draw, name, group):
    """Return a group's own (state, term) coefficients; without a group, the population's."""
    if group is None or f"{name}_z" not in draw:
        return draw[name]
    return draw[name] + draw[f"{name}_spread"] * draw[f"{name}_z"][group]


def duration_coefficients(world, draw, group):
    acts = np.column_stack([np.ones(world.k, bool), world.acts])
    return coefficients(draw, "beta", group) * acts


def survival(log_pmf, shift=0.0):
    """Return P(duration >= d) for d = 1, 2, ..., with a steady shift of the log odds of leaving."""
    tails = np.logaddexp.accumulate(log_pmf[::-1])[::-1]
    with np.errstate(invalid="ignore"):
        leaving = np.nan_to_num(np.exp(log_pmf - tails), nan=1).clip(0, 1)
    return np.r_[1, np.cumprod(expit(-logit(leaving) - shift))[:-1]]


def held_row(world, role, conditions):
    """Return a role's standardised terms, the covariates that are not named being at their mean."""
    frame = pd.concat([x.iloc[np.r_[0, : len(x) - 1]] for x in world.sequences])  # those that act
    held = {"a": frame["a"].mean(), "b": frame["b"].mean(), "f": (frame["f"] == "v").mean()}
    held |= {name: 1.0 * (x == "v") if name == "f" else x for name, x in conditions.items()}
    return world.standardised(role, np.array([TERMS[x][1](held) for x in world.terms[role]]))


def mean_stays(world, draw, entry, during, group=None):
    """Return each state's mean stay, given standardised terms at its start and throughout."""
    rates = np.exp(duration_coefficients(world, draw, group) @ np.r_[1, entry])
    shifts = coefficients(draw, "beta_hazard", group) @ during
    law = DURATIONS[world.durations]
    cases = zip(rates, draw["alpha"], shifts, strict=True)
    return np.array([survival(law(rate, shape, DAYS), x).sum() for rate, shape, x in cases])


class Sequence:
    """One sequence under one draw. Its last stay is censored if it `goes_on`."""

    def __init__(self, world, draw, frame, goes_on=True):
        self.world, self.draw, self.frame = world, draw, frame.reset_index(drop=True)
        self.y, self.n, self.goes_on = self.frame["y"].to_numpy(), len(frame), goes_on
        self.group = int(frame["number"].iloc[0])

    def _terms(self, role):
        return self.world.standardised(role, self.world.columns(role, self.frame))

    @cached_property
    def rates(self):
        beta = duration_coefficients(self.world, self.draw, self.group)
        return np.exp(beta[:, 0] + self._terms("duration") @ beta[:, 1:].T)

    @cached_property
    def shifts(self):
        return self._terms("hazard") @ coefficients(self.draw, "beta_hazard", self.group).T

    @cached_property
    def jumps(self):
        weights = self.draw["P"] * np.exp(
            np.einsum("tc,jkc->tjk", self._terms("jumps"), self.draw["gamma"])
        )
        return weights / weights.sum(axis=2, keepdims=True)

    @cached_property
    def effects(self):
        return self._terms("mean") @ self.draw["slope"].T

    def log_pmf(self, t, j, d=DAYS):
        return DURATIONS[self.world.durations](self.rates[t, j], self.draw["alpha"][j], d)

    @cached_property
    def chain(self):
        given = np.zeros((self.n, self.world.k)), self.draw["init"], self.jumps, self.log_pmf
        options = {"left_censored": self.world.left_censored, "support": SUPPORT}
        if self.world.terms["hazard"]:
            return Shifted(*given, shift=self.shifts, **options)
        return Reference(*given, right_censored=self.goes_on, **options)

    def _on_a_line(self, y, t, j, fresh):
        """Condition a stationary Normal on the unbroken values before t, or on the last seen."""
        draw, family = self.draw, self.world.family
        level = draw["mu_group"][self.group, j] if "mu_group" in draw else draw["mu"][j]
        means, scale = level + self.effects[: t + 1, j], np.sqrt(draw["sigma2"][j])
        seen = [s for s in range(t) if not np.isnan(y[s])][::-1]
        means = means + (np.nanmean(y[:t]) if "drifting" in family and seen else 0)
        centre = means[t]
        if family in NOISES and seen and not (fresh and "restarting" in family):
            partials = np.atleast_1d(draw["rho"][j])
            known = [s for i, s in enumerate(seen[: len(partials)]) if s == t - 1 - i]
            C, known = correlations(partials if known else partials[:1], t + 1), known or seen[:1]
            weights = np.linalg.solve(C[np.ix_(known, known)], C[known, t])
            centre += weights @ (y[known] - means[known])
            scale *= np.sqrt(1 - weights @ C[known, t])
        return stats.t(draw["nu"], centre, scale) if "nu" in draw else stats.norm(centre, scale)

    def _distribution(self, y, t, j, fresh):
        if self.world.family in ON_A_LINE:
            return self._on_a_line(y, t, j, fresh)
        case = CASES[self.world.family]
        values = {name: self.draw[name][j] for name in case.values}
        if self.world.terms["mean"]:
            values["mu"] = values["mu"] * np.exp(self.effects[t, j])
        return case.law(**values)

    def reading(self, y, t, j, fresh):
        """Return the log density or mass of y[t], P(below it), and P(not above it)."""
        law, x, (lower, upper) = self._distribution(y, t, j, fresh), y[t], self.world.limits
        zero = self.draw["zero"][j] if "zero" in self.draw else 0
        one = (1 - zero) * self.draw["one"][j] if "one" in self.draw else 0
        rest, counts = 1 - zero - one, hasattr(law, "pmf")
        mass = zero * (x == 0) + one * (x == 1) + (rest * law.pmf(x) if counts else 0)
        start = law.cdf(-np.pi) if self.world.family == "vonmises" else 0
        up_to = rest * (law.cdf(x) - start) + zero * (x >= 0) + one * (x >= 1)
        if x == lower:
            return log(up_to), 0, up_to
        if x == upper:
            return log(rest * law.sf(x) + one * (x < 1) + mass), up_to - mass, 1
        if counts and x > 0:
            return np.log(rest) + law.logpmf(x), up_to - mass, up_to
        return log(mass) if mass else np.log(rest) + law.logpdf(x), up_to - mass, up_to

    @cached_property
    def scored(self):
        scored = ~np.isnan(self.y)
        if "drifting" in self.world.family:  # a first value has no baseline
            scored[scored.argmax()] = False
        return scored

    @cached_property
    def paths(self):
        return np.array(list(itertools.product(range(self.world.k), repeat=self.n)))

    @cached_property
    def by_path(self):
        """The three results of `reading`, as (3, path, step)."""
        restarts = "restarting" in self.world.family
        cells = np.zeros((self.n, self.world.k, 2, 3))
        for t, j in itertools.product(np.flatnonzero(self.scored), range(self.world.k)):
            cells[t, j] = [self.reading(self.y, t, j, x) for x in [False, True][: 1 + restarts]]
        fresh = np.diff(self.paths, prepend=self.paths[:, :1]) != 0
        return np.moveaxis(cells[np.arange(self.n), self.paths, 1 * fresh], -1, 0)

    @cached_property
    def prior(self):
        with np.errstate(invalid="ignore"):
            return np.array([self.chain.prior(path) for path in self.paths])

    @cached_property
    def evidence(self):
        """The log evidence of each (path, step), known states included."""
        known = self.frame["known"].to_numpy()
        return np.where(np.isnan(known) | (self.paths == known), self.by_path[0], -np.inf)

    @cached_property
    def joint(self):
        return self.prior + self.evidence.sum(axis=1)

    @property
    def loglik(self):
        return logsumexp(self.joint)

    def chances(self, weights):
        """Turn (path,) or (path, step) probabilities into (step, state) ones."""
        weights = np.reshape(weights, (len(self.paths), -1))
        return np.stack([(weights * (self.paths == j)).sum(0) for j in range(self.world.k)], axis=1)

    @property
    def so_far(self):
        """The log weight of each (path, step), given the evidence before that step; then all."""
        evidence = np.column_stack([np.zeros(len(self.paths)), self.evidence])
        return self.prior[:, None] + evidence.cumsum(axis=1)

    def without(self, t):
        frame = self.frame.copy()
        frame.loc[t, ["y", "known"]] = np.nan
        other = Sequence(self.world, self.draw, frame, self.goes_on)
        other.prior = self.prior
        return other

    def followed_by(self, rows):
        return Sequence(self.world, self.draw, pd.concat([self.frame, rows]))

    def ending(self, future):
        """Return the chance of (the present stay's state, its age, the steps that it has left).

        Also return the jumps that it then takes. Beyond `future` the covariates are held.
        """
        rows = pd.concat([self.frame, future])
        rows = pd.concat([rows, rows.iloc[[-1] * 600]])
        ahead = Sequence(self.world, self.draw, rows)
        chances = np.zeros((self.world.k, self.n + 1, 500))
        stays = {}
        for path, weight in zip(self.paths, softmax(self.joint), strict=True):
            start, _, j = list(stays_of(path))[-1]
            stays[start, j] = stays.get((start, j), 0) + weight
        for (start, j), weight in stays.items():
            if weight:
                age = self.n - start
                pmf = ahead.chain.stay(start, j, start == 0, False)[age - 1 :][:500]
                chances[j, age] = weight * softmax(pmf)
        return chances, ahead.jumps[self.n :][:500]
