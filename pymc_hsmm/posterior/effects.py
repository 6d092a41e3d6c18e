"""What one unit of each covariate does to the stays, in numbers and in words."""

import numpy as np
import pandas as pd

from pymc_hsmm.graph.resizing import Moment
from pymc_hsmm.posterior.fit import interval
from pymc_hsmm.posterior.stay_distribution import DurationLaw

PERCENT, ODDS = "percent_longer", "odds_ratio"
_LARGEST = 600  # of a log ratio
_SMALL_SD = 0.1  # of a covariate, in its own units


def effect_draws(law: DurationLaw, max_draws: int | None) -> tuple[pd.DataFrame, np.ndarray]:
    """List the effects, with their draws as (draw, effect) log ratios.

    Columns: `measure`, `term`, `state`, the covariate's `sd`, and a `caveat` in words.
    """
    rows, pieces = [], []
    for moment, measure, covariates in zip(
        (Moment.ENTRY, Moment.DURING), (PERCENT, ODDS), (law.entry, law.during), strict=True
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
            design = covariates.designs[column["array"]]
            if design is not None and design.n_summed > 1:
                caveat += f", as a sum over {design.n_summed} steps"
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


def described(labels: pd.DataFrame, log_ratios: np.ndarray, prob: float) -> pd.DataFrame:
    """Return the `mean`, `sd`, `lower`, `upper`, `excludes_zero` and mean `log` ratio of each.

    The mean and the interval are taken on the log scale, where they follow a change of units. A
    mean of the ratios themselves would be that of a few draws, if one unit is a large change.
    """
    rows = []
    for column in log_ratios.T:
        finite = column[np.isfinite(column)]
        rows.append(interval(finite, prob) if finite.size else {})
    logs = pd.DataFrame(rows, labels.index, ["mean", "lower", "upper"], dtype=float)
    table = pd.DataFrame(as_measured(labels, logs.to_numpy().T).T, logs.index, logs.columns)
    draws = pd.DataFrame(as_measured(labels, np.where(np.isfinite(log_ratios), log_ratios, np.nan)))
    size = draws.abs().max().clip(lower=1)  # so that no square overflows
    table.insert(1, "sd", ((draws / size).std(ddof=0) * size).to_numpy())
    return table.assign(excludes_zero=(logs["lower"] > 0) | (logs["upper"] < 0), log=logs["mean"])


def in_words(label: pd.Series, log_ratios: np.ndarray, prob: float) -> str:
    """Describe one effect, from the draws of its log ratio."""
    term, caveat, sd = label["term"], label["caveat"], label["sd"]
    if not np.isfinite(log_ratios).any():
        return ""
    logs = interval(log_ratios[np.isfinite(log_ratios)], prob)
    if (mean := float(logs["mean"])) == 0:
        return f"{term} has no effect"
    per_unit = np.exp(min(mean, _LARGEST))
    per_sd, lower, upper = (np.exp(min(x * sd, _LARGEST)) for x in logs.values())
    small = sd < _SMALL_SD  # one unit is then a change that the data never saw
    if label["measure"] == PERCENT:
        percent = 100 * abs(np.expm1(min(mean * (sd if small else 1), _LARGEST)))
        change = f"sd ({sd:.3g})" if small else "unit"
        direction = "longer" if mean > 0 else "shorter"
        text = f"stays last {percent:.3g}% {direction} per {change} of {term}"
        bounds = f"{100 * (lower - 1):+.3g}% to {100 * (upper - 1):+.3g}%"
    else:
        text, bounds = (
            f"stays end {'sooner' if mean > 0 else 'later'}: ",
            f"{lower:.3g} to {upper:.3g}",
        )
        if small:
            text += f"one sd ({sd:.3g}) of {term} multiplies the odds of leaving by {per_sd:.3g}"
        else:
            text += f"each unit of {term} multiplies the odds of leaving by {per_unit:.4g}, "
            text += f"and one sd ({sd:.3g}) by {per_sd:.3g}"
    if not small:
        return text + caveat
    return f"{text} ({bounds}){caveat}; the row's figures are per unit, which is {1 / sd:,.0f} sd"
