"""What the checks of a fit mean for its forecasts."""

import numpy as np

from pymc_hsmm.errors import warn
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.posterior.stay_distribution import DurationLaw
from pymc_hsmm.posterior.stay_residuals import is_correlated, residual_correlation
from pymc_hsmm.posterior.stay_spread import stay_spread
from pymc_hsmm.posterior.verdict import Verdict

_DRAWS = 40  # as in `check`


def noise_in_forecasts(fit: Fit) -> Verdict:
    """Fail if the residuals have a memory that the model lacks. Subsampling does not mend that."""
    sample = [(values, fit.path(values)) for values in fit.draws(_DRAWS)]
    correlation, remedy = residual_correlation(fit, sample, np.random.default_rng(0), True)
    if not is_correlated(fit, correlation):
        return Verdict(True, "")
    text = (
        "Forecasts of this fit are likely to be too narrow, and its probabilities overconfident: "
        "the "
    )
    text += (
        "residuals have autocorrelation that the model lacks (lag-one correlation "
        f"{correlation:.2f})."
    )
    return Verdict(False, text, remedy)


def stays_in_forecasts(fit: Fit) -> Verdict:
    """Fail if the stays vary more than their distribution allows."""
    sample = [(values, fit.path(values)) for values in fit.draws(_DRAWS)]
    verdict = stay_spread(DurationLaw(fit), sample, np.random.default_rng(0))
    if verdict.passed is not False or verdict.too_regular:
        return Verdict(True, "")
    text = "Forecasts of when a stay ends are likely to be too narrow: the fitted stays vary more "
    remedy = (
        'Use negative binomial stays (durations="negbinomial") or another distribution with a '
        "larger variance."
    )
    return Verdict(False, text + "in length than their distribution allows.", remedy)


def caveats(fit: Fit, of_readings: bool = True) -> list[str]:
    """List why forecasts of the readings, or else of the states, are too narrow, with remedies."""
    judges = [noise_in_forecasts, stays_in_forecasts] if of_readings else [stays_in_forecasts]
    return [f"{x.text} {x.remedy}" for x in map(fit.judged, judges) if not x.passed]


def warn_if_too_narrow(fit: Fit, of_readings: bool = True) -> None:
    """Give a `FitWarning` for each of the `caveats`."""
    for text in caveats(fit, of_readings):
        warn(text)
