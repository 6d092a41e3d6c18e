"""The mean length of the stays along a path, allowing for those that a sequence cuts off."""

import numpy as np

from pymc_hsmm.distributions.laws.shifted import REACH
from pymc_hsmm.graph.evaluate import Function
from pymc_hsmm.graph.model_logp import Draw
from pymc_hsmm.kernels.negbinomial import LEFT_CENSORED
from pymc_hsmm.kernels.stays import Stays
from pymc_hsmm.posterior.stay_distribution import DurationLaw, endless

_FIRST_AGES = 128  # over which a survival function is summed, before that range is doubled
_NEGLIGIBLE = -16.0  # a log chance of lasting longer


class StayLengths:
    """Once a stay is cut off, the covariates that act during it are at their mean effect."""

    def __init__(self, law: DurationLaw) -> None:
        self.law, parts, reading = law, law.parts, law.fit.reading
        entry, during = parts.law.split(parts.params)
        self.shifted = bool(during)
        params = [*entry, *(x.mean(axis=0, keepdims=True) for x in during)]
        start, state, duration = law.stay
        self._mean = Function(reading, [parts.law.mean(params, parts.n_states, start, state)])
        log = parts.law.log_survival(params, parts.n_states, start, state, duration, False)
        self._log_survival = Function(reading, [log])

    def _summed_survival(self, values: Draw, stays: Stays, so_far: np.ndarray) -> np.ndarray:
        total, ages = np.zeros(so_far.shape), np.arange(_FIRST_AGES)
        while True:
            at = stays.start[:, None], stays.state[:, None], stays.length[:, None] + ages
            log = self.law.for_stays(self._log_survival, values, *at) - so_far[:, None]
            total += np.exp(log).sum(axis=1)
            if (log[:, -1] < _NEGLIGIBLE).all() or ages[-1] > REACH:
                break
            ages = np.arange(ages[-1] + 1, 2 * ages[-1])
        with np.errstate(all="ignore"):  # from there on, the last chance of leaving holds
            beyond = np.exp(log[:, -1]) / np.expm1(log[:, -2] - log[:, -1])
        return total + np.where(log[:, -1] < _NEGLIGIBLE, 0, beyond)

    def expected(self, values: Draw, stays: Stays) -> np.ndarray:
        """Return the mean duration of stays, given that they last at least as long as was seen.

        For a stay seen for a steps, that is a - 1 + the sum of S(d) / S(a) over d >= a.
        """
        mean = endless(self.law.for_stays(self._mean, values, stays.start, stays.state))
        if not (ending := np.isfinite(mean)).any():
            return mean
        stays = stays.where(ending)
        at = stays.start, stays.state, stays.length
        so_far = self.law.for_stays(self._log_survival, values, *at)
        if self.shifted:
            rest = self._summed_survival(values, stays, so_far)
        else:  # the survival of the residual-life distribution is that sum over the mean
            rest = mean[ending] * np.exp(self.law.log_survival(values, *at, True) - so_far)
        mean[ending] = stays.length - 1 + rest
        return mean

    def means(self, values: Draw, stays: Stays) -> np.ndarray:
        """Return each state's mean stay. A censored one counts as long as it is expected to last.

        One that was under way at the start is left out, since long stays are the likelier to be
        caught so. If a state has no other, the mean of their distribution is all there is to go by.
        """
        caught = stays.censoring & LEFT_CENSORED > 0
        kept = ~caught | ~np.isin(stays.state, stays.state[~caught])
        stays = stays._replace(length=np.where(caught, 1, stays.length)).where(kept)
        lengths, cut = stays.length.astype(float), stays.censoring > 0
        try:
            lengths[cut] = self.expected(values, stays.where(cut)) if cut.any() else 0
        except ValueError:  # a general distribution that reaches beyond its table
            lengths[cut] = np.nan
        totals, counts = (
            np.bincount(stays.state, x, self.law.fit.n_states) for x in (lengths, None)
        )
        return totals / np.where(counts, counts, np.nan)
