"""Verdicts on a fit, in plain words."""

import itertools

import numpy as np
import pandas as pd
import pymc as pm

from pymc_hsmm._compat import Draws
from pymc_hsmm.diagnostics.held_out import covariates
from pymc_hsmm.diagnostics.prior_influence import prior_influence
from pymc_hsmm.diagnostics.regime_check import regimes
from pymc_hsmm.diagnostics.sampler_checks import convergence, divergences
from pymc_hsmm.diagnostics.sequence_check import sequences
from pymc_hsmm.graph.evaluate import absorbing
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.posterior.stay_distribution import DurationLaw
from pymc_hsmm.posterior.stay_residuals import (
    MAX_CORRELATION,
    Sample,
    is_correlated,
    residual_correlation,
)
from pymc_hsmm.posterior.stay_spread import stay_spread
from pymc_hsmm.posterior.verdict import FAILED, NOT_JUDGED, Verdict
from pymc_hsmm.screening.autocorrelation import matching_rate

CHECKS = (
    "convergence", "stay_spread", "autocorrelation", "distinct_states", "enough_stays",
    "divergences", "priors", "regimes", "covariates", "sequences",
)  # fmt: skip
EMPTY_SHARE, EMPTY_STEPS = 0.002, 12  # an empty state is below both
TWIN_DIVERGENCE = 0.05  # symmetric Kullback-Leibler, per step: means about 0.2 sd apart
STAYS_PER_COEFFICIENT = 3
MAX_PRIOR_SHIFT = 1.0  # posterior standard deviations
MAX_PRIOR_SHARE = 0.8  # of the posterior precision


def _subsample_rate(fit: Fit) -> float:
    rate = fit.stat("subsample")
    return 1.0 if rate is None else float(rate.mean())


def _autocorrelation(fit: Fit, sample: Sample, rng: np.random.Generator) -> Verdict:
    psi, remedy = residual_correlation(fit, sample, rng)
    needed = matching_rate(psi, fit.n_steps / np.mean([fit.stays(p).start.size for _, p in sample]))
    rate, figure = _subsample_rate(fit), f"lag-one correlation {psi:.2f} inside stays"
    if not is_correlated(fit, psi):
        text = "Residuals are close to independent"
        if psi >= MAX_CORRELATION:
            text = "The series is too short to show that its residuals are autocorrelated"
        return Verdict(True, f"{text} ({figure}).", remedy)
    if rate < min(1.3 * needed, 1):
        text = f"Residuals are autocorrelated ({figure}). Subsampling at {rate:.2g} widens the "
        return Verdict(
            True,
            text
            + "emissions' intervals to match, but the state probabilities remain overconfident.",
            remedy,
        )
    allowance = (
        "the fit does not allow for that" if rate == 1 else f"subsampling at {rate:.2g} is too mild"
    )
    text = f"Residuals are autocorrelated ({figure}) and {allowance}, so intervals are too narrow. "
    return Verdict(
        False, text + f"A subsampling rate of {needed:.2g} would allow for it." * (rate < 1), remedy
    )


def _distinct(fit: Fit, sample: Sample) -> Verdict:
    n = fit.n_states
    if n == 1:
        return Verdict(None, "The model has one state, so there is no other to compare it with.")
    shares = np.array([np.bincount(path, minlength=n) / fit.n_steps for _, path in sample])
    remedy = "Fit fewer states; compare_n_states helps to choose the number."
    # Count per draw, since the label of a spare state wanders.
    if (shares.min(axis=1) < min(EMPTY_SHARE, EMPTY_STEPS / fit.n_steps)).mean() > 0.5:
        name = fit.states[np.median(shares, axis=0).argmin()]
        return Verdict(
            False,
            f"State {name} is empty or nearly so, so its estimates come from the prior.",
            remedy,
        )
    pairs, divergences = list(itertools.combinations(range(n), 2)), []
    for values, path in sample:
        emission = fit.tables(values, 1).emission
        seen = emission.any(axis=0)
        gain = np.full((n, n), np.inf)
        for j in np.unique(path[seen]):
            steps = emission[:, seen & (path == j)]
            gain[j] = (steps[j] - steps).mean(axis=1)
        divergences.append([gain[j, k] + gain[k, j] for j, k in pairs])
    close = np.array(divergences) < TWIN_DIVERGENCE
    if close.any(axis=1).mean() > 0.5:
        j, k = pairs[close.mean(axis=0).argmax()]
        text = (
            f"States {fit.states[j]} and {fit.states[k]} have nearly the same distribution of "
            "readings."
        )
        return Verdict(False, text, remedy)
    return Verdict(True, "Every state is used, and differs from the others.", remedy)


def _enough_stays(fit: Fit, law: DurationLaw, sample: Sample) -> Verdict:
    counts = np.mean(
        [np.bincount(fit.stays(p).state, minlength=fit.n_states) for _, p in sample], axis=0
    )
    rate = fit.feeding(fit.reading.parts.rate_params)
    n_coefficients = -(-sum(fit.arrays[rv.name][0, 0].size for rv in rate) // fit.n_states)
    if law.entry.arrays:  # pooled group effects do not count in full
        width = sum(x[0].size for x in law.entry.arrays.values()) + len(law.during.columns)
        n_coefficients = min(n_coefficients, width)
    needs = np.full(fit.n_states, n_coefficients)
    if fit.description is not None:
        own = [name for name in ("X", "H") if name in fit.description.designs]
        needs = np.hstack(list(map(fit.description.terms_by_state, own))).sum(axis=1) * bool(rate)
    if absorbing(fit.tables(sample[0][0], 1)).all():
        return Verdict(None, "No stay can end, so there is no duration to estimate.")
    j = np.argmin(np.where(needs > 0, counts / np.maximum(needs, 1), np.inf))
    figure = f"state {fit.states[j]} has about {counts[j]:.0f} stays for "
    figure += f"{needs[j]} coefficient{'s' * int(needs[j] != 1)}."
    remedy = "Use fewer covariates or states, or pool several series."
    if counts[j] < STAYS_PER_COEFFICIENT * needs[j]:
        return Verdict(False, f"There are too few stays: {figure}", remedy)
    return Verdict(True, f"There are enough stays. In the worst case, {figure}", remedy)


def _priors(fit: Fit) -> Verdict:
    table = prior_influence(fit)
    floored = table.index[table["at_floor"] > 0]
    if floored.size:
        text = f"The variance {floored[0]} sits at the floor of its prior: the readings of that "
        text += "state hardly vary, as when a sensor is stuck or coarsely rounded."
        limits = all(o.family.censorable for o in fit.reading.observations)
        option = "with `pm.Censored`" if fit.description is None else "in `censored`"
        remedy = "Set stuck readings to NaN, " + f"declare a detection limit {option}, " * limits
        remedy += "or treat "
        return Verdict(False, text, remedy + "few distinct values as counts or categories.")
    how = "" if fit.description is None else " with `priors`"
    remedy = f"Unless you intend that, widen that prior{how}, or fit fewer states or terms."
    # The data cannot tell a large `alpha` from a larger, nor say much of jumps, and need not.
    table = table[table["role"].isin(["emissions", "coefficients"])]
    if (table["shift"] > MAX_PRIOR_SHIFT).any():
        text = f"The prior of {table['shift'].idxmax()} overrules the data: it moves the estimate "
        return Verdict(
            False, text + f"by {table['shift'].max():.1f} standard deviations or more.", remedy
        )
    if (table["share"] > MAX_PRIOR_SHARE).any():
        text = f"The prior of {table['share'].idxmax()} decides its estimate: the data add "
        return Verdict(
            False, text + f"{max(1 - table['share'].max(), 0):.0%} of its precision.", remedy
        )
    return Verdict(
        True, "The data, not the priors, decide the emissions and the coefficients.", remedy
    )


def check(idata: Draws, model: pm.Model | None = None, *, max_draws: int = 40) -> pd.DataFrame:
    """Judge whether a fit can be trusted.

    Align the chains' labels first (`sample` does, and `relabel`).

    Parameters
    ----------
    idata : InferenceData or DataTree
        The fit.
    model : pm.Model, optional
        By default the one that the fit carries, or the one in context.
    max_draws : int
        How many draws the checks of stays and residuals use.

    Returns
    -------
    DataFrame
        One row for each of "convergence", "stay_spread", "autocorrelation", "distinct_states",
        "enough_stays", "divergences", "priors", "regimes", "covariates" and "sequences", with its
        `verdict` in words, a `remedy` where it failed, and its `status`: "passed", "failed", or
        "not judged" where it does not apply or cannot tell. `passed` is true unless it failed.
        `attrs["not_judged"]` lists those checks. `attrs["spread_only"]` is true if the regimes are
        shown to differ in spread but not in level, and `attrs["too_regular"]` if "stay_spread"
        failed because the stays vary too little.

    Examples
    --------
    With `idata` from the example of `sample`:

    >>> verdicts = hsmm.check(idata)
    >>> to_do = verdicts.loc[~verdicts["passed"], "remedy"]
    >>> list(verdicts.columns)
    ['passed', 'verdict', 'remedy', 'status']
    """
    fit = Fit.of(idata, model)
    verdicts = dict.fromkeys(
        CHECKS, Verdict(None, "This cannot be checked, because some draws are NaN.")
    )
    verdicts |= {"convergence": convergence(fit), "divergences": divergences(fit.idata)}
    if all(np.isfinite(draws).all() for draws in fit.arrays.values()):
        law, rng = DurationLaw(fit), np.random.default_rng(0)
        sample = [(values, fit.path(values)) for values in fit.draws(max_draws)]
        verdicts |= {
            "stay_spread": stay_spread(law, sample, rng),
            "autocorrelation": _autocorrelation(fit, sample, rng),
            "distinct_states": _distinct(fit, sample),
            "enough_stays": _enough_stays(fit, law, sample),
            "priors": _priors(fit),
            "regimes": fit.judged(regimes),
            "covariates": fit.judged(covariates),
            "sequences": sequences(fit, sample[::3]),
        }
    rows = [
        (x.status != FAILED, x.text, x.remedy if x.status == FAILED else "", x.status)
        for x in verdicts.values()
    ]
    columns = ["passed", "verdict", "remedy", "status"]
    table = pd.DataFrame(rows, pd.Index(verdicts, name="check"), columns)
    table.attrs["not_judged"] = table.index[table["status"] == NOT_JUDGED].tolist()
    table.attrs["spread_only"] = verdicts["regimes"].spread_only
    table.attrs["too_regular"] = verdicts["stay_spread"].too_regular
    return table


def failed(idata: Draws, fit: Fit | None) -> list[str]:
    """Return each failed verdict with its remedy. Without a `fit`, only divergences are judged."""
    if fit is None:
        verdict = divergences(idata)
        return [f"{verdict.text} {verdict.remedy}"] if verdict.status == FAILED else []
    return [f"{x.verdict} {x.remedy}" for x in check(fit).itertuples() if x.status == FAILED]
