"""What one unit of each covariate does to the stays, in numbers and in words."""

import numpy as np
import pandas as pd

from pymc_hsmm.analysis.durations import DurationLaw
from pymc_hsmm.graph.resizing import Moment

PERCENT, ODDS = "percent_longer", "odds_ratio"
_LARGEST = 600  # of a log ratio


def effect_draws(law: DurationLaw, max_draws: int | None) -> tuple[pd.DataFrame, np.ndarray]:
    """List the effects, with their draws as (draw, effect) log ratios.

    Columns: `measure`, `term`, `state`, the covariate's `sd`, and a `caveat` in words.
    """
    rows, pieces = [], []
    for moment, measure, covariates in zip(
        Moment, (PERCENT, ODDS), (law.entry, law.during), strict=True
    ):
        if covariates.columns.empty:
            continue
        acts, entangled = covariates.acts, covariates.entangled()
        pieces.append(law.log_effects(moment, max_draws)[:, acts])
        for (term, column), in_states in zip(covariates.columns.iterrows(), acts, strict=True):
            at_start = moment is Moment.ENTRY and law.during.params
            caveat = (
                " at their start" if at_start and column["array"] not in law.during.arrays else ""
            )
            caveat += "" if column["own_units"] else ", as the model's matrix holds it"
            caveat += ", were its other terms to stay fixed" if term in entangled else ""
            sd = column["sd"] * column["scale"]
            rows += [(measure, term, state, sd, caveat) for state in law.fit.states[in_states]]
    labels = pd.DataFrame(rows, columns=["measure", "term", "state", "sd", "caveat"], dtype=object)
    return labels, np.hstack(pieces) if pieces else np.zeros((0, 0))


def as_measured(labels: pd.DataFrame, log_ratios: np.ndarray) -> np.ndarray:
    """Turn log ratios into percentages or odds ratios."""
    bounded = np.minimum(log_ratios, _LARGEST)
    return np.where(labels["measure"] == PERCENT, 100 * np.expm1(bounded), np.exp(bounded))


def no_effect(labels: pd.DataFrame) -> np.ndarray:
    """Return what each measure is when its covariate does nothing."""
    return as_measured(labels, np.zeros(len(labels)))


def in_words(label: pd.Series, mean: float, log_ratio: float) -> str:
    """Describe one effect, from the posterior means of its measure and of its log ratio."""
    term, caveat = label["term"], label["caveat"]
    if np.isnan(mean):
        return ""
    if log_ratio == 0:
        return f"{term} has no effect"
    if label["measure"] == PERCENT:
        direction = "longer" if mean >= 0 else "shorter"
        return f"stays last {abs(mean):.3g}% {direction} per unit of {term}{caveat}"
    per_sd = np.exp(min(log_ratio * label["sd"], _LARGEST))
    return (
        f"stays end {'sooner' if log_ratio > 0 else 'later'}: each unit of {term} multiplies the "
        f"odds of leaving by {mean:.4g}, and one sd ({label['sd']:.3g}) by {per_sd:.3g}{caveat}"
    )
