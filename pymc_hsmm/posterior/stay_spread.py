"""Do the stays vary as much as their distribution says, no more and no less?

Under the model, the Normal scores of complete stays are standard Normal. Stays that are too spread
are judged together, since that inflates the effects of covariates in all states. Stays that are too
regular are judged state by state, since one phase of a cycle may be so and not the next.
"""

from collections.abc import Sequence

import numpy as np
from scipy import stats

from pymc_hsmm.graph.model_logp import Draw
from pymc_hsmm.kernels.negbinomial import COMPLETE, RIGHT_CENSORED
from pymc_hsmm.kernels.tables import GAMMA
from pymc_hsmm.posterior.stay_distribution import DurationLaw
from pymc_hsmm.posterior.stay_residuals import normal_scores
from pymc_hsmm.posterior.verdict import Verdict

SPREAD_LEVEL = 0.005  # of the median p-value over draws; twice that is a valid p-value
REGULAR_RATIO = 0.7  # Stays whose variance is above this share of the model's are close enough.


def _sums(law: DurationLaw, values: Draw, path: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return each state's number of complete stays, and the sum of their squared scores."""
    fit = law.fit
    # The last stay was cut off, even if the model (like the paper's) scores it as complete.
    stays = fit.stays(path, fit.reading.parts.censoring | RIGHT_CENSORED)
    stays = stays.where(stays.censoring == COMPLETE)
    if not (d := stays.length).size:
        return np.zeros((2, fit.n_states))
    at = stays.start, stays.state, d + np.array([[0], [1]])
    here, beyond = np.exp(law.log_survival(values, *at))
    squares = normal_scores(beyond + rng.random(d.size) * (here - beyond)) ** 2
    return np.array([np.bincount(stays.state, x, fit.n_states) for x in (None, squares)])


def _against_regularity(law: DurationLaw, values: Draw) -> str:
    fit = law.fit
    if fit.tables(values, 1).family == GAMMA:
        how = "" if fit.description is None else " with `priors`"
        return f"Let `alpha` be larger: free it, or widen its prior{how}."
    how = "DiscreteGamma stays" if fit.description is None else 'gamma stays (durations="gamma")'
    return (
        f"Use {how}, which can vary less. They estimate the changes of state, and the end of the "
        "present stay, more accurately."
    )


def stay_spread(
    law: DurationLaw, sample: Sequence[tuple[Draw, np.ndarray]], rng: np.random.Generator
) -> Verdict:
    """Judge by the median over some draws, since a mean would follow the chain that hides most."""
    sums = np.array([_sums(law, values, path, rng) for values, path in sample])
    counts, squares = sums[sums[:, 0].any(axis=1)].swapaxes(0, 1)
    if not counts.size:
        return Verdict(None, "No stay is complete, so their spread cannot be judged.")
    n_stays, total = counts.sum(axis=1), squares.sum(axis=1)
    figure = f"their standardised variance is {np.mean(total / n_stays):.2f}, where 1 is expected."
    if np.median(stats.chi2.sf(total, n_stays)) < SPREAD_LEVEL:
        return Verdict(
            False,
            f"Stays vary more in length than their distribution allows: {figure}",
            'Use negative binomial stays (durations="negbinomial") or another distribution with a '
            "larger variance. Until then, do not interpret the coefficients, because they absorb "
            "the extra variation.",
        )
    ratios = np.median(np.where(counts, squares / np.maximum(counts, 1), 1), axis=0)
    chances = np.median(np.nan_to_num(stats.chi2.cdf(squares, counts), nan=1), axis=0)
    if (regular := (chances < SPREAD_LEVEL / len(chances)) & (ratios < REGULAR_RATIO)).any():
        j = np.where(regular, ratios, np.inf).argmin()
        text = "Stays are more regular than their distribution allows: in state "
        text += f"{law.fit.states[j]} their standardised variance is {ratios[j]:.2f}, where 1 is "
        return Verdict(
            False, text + "expected.", _against_regularity(law, sample[0][0]), too_regular=True
        )
    return Verdict(True, f"The stays vary in length about as much as the model expects: {figure}")
