"""What the covariates do to the stays, in sentences."""

import re

import numpy as np
import pandas as pd

from pymc_hsmm.posterior.effects import PERCENT, effect_draws
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.posterior.stay_distribution import DurationLaw
from pymc_hsmm.report.regime_descriptions import Regime
from pymc_hsmm.report.wording import Calendar, listed, number

_LEVEL = re.compile(r"(?:C\()?([^:]+?)\)?\[T\.([^\]]*)\]")


def plain_term(term: str) -> str:
    """Name the term of a factor's level after the factor."""
    return level[1] if (level := _LEVEL.fullmatch(term)) else term


def _change(term: str, sd: float, frame: pd.DataFrame, terms: list[str]) -> tuple[float, str]:
    """Choose a round change of a term, near its standard deviation, and put it in words."""
    if level := _LEVEL.fullmatch(term):
        coded = {x[2] for x in map(_LEVEL.fullmatch, terms) if x and x[1] == level[1]}
        rest = {*map(str, frame[level[1]].unique())} - coded if level[1] in frame else set()
        reference = f"“{rest.pop()}”" if len(rest) == 1 else "its reference level"
        return 1.0, f"{level[1]} is “{level[2]}” rather than {reference}"
    sizes = 10 ** np.floor(np.log10(sd)) * np.array([1, 2, 5, 10])
    size = float(sizes[np.abs(np.log(sizes / sd)).argmin()])
    if term in frame and frame[term].dtype.kind in "biuf" and (frame[term] % 1 == 0).all():
        size = max(size, 1.0)
    return size, f"{term} is higher by {number(size)}"


def _factors(ratios: np.ndarray) -> list[str]:
    """Round ratios, but neither to 1 nor to each other."""
    gaps = np.abs(ratios - 1).clip(1e-6, 1)
    digits = np.maximum((ratios > 1) - np.floor(np.log10(gaps)), 2 + (gaps < 0.05)).astype(int)
    for more in range(4):
        texts = list(map(number, ratios, digits + more))
        if len(set(texts)) == len(set(ratios)):
            break
    return texts


def _at_entry(ratios: np.ndarray, usual: float, calendar: Calendar) -> str:
    middle = ratios[1]
    if middle > 3 or ratios[0] < 0.01 or middle < 0.05:
        low, factor, high = _factors(ratios)
        size = f"lasts {factor} times as long (95% range {low} to {high})"
    else:
        low, high = (number(x, 2) for x in np.sort(100 * np.abs(ratios[::2] - 1)))
        direction = "longer" if middle > 1 else "shorter"
        size = f"is {number(100 * abs(middle - 1), 2)}% {direction} (95% range {low}% to {high}%)"
    if not np.isfinite(usual * middle):
        return size
    return f"{size}: {calendar.length(usual * middle)} in place of {calendar.length(usual)}"


def _during(ratios: np.ndarray) -> str:
    low, middle, high = _factors(ratios)
    return (
        f"ends {'sooner' if ratios[1] > 1 else 'later'}: at each step the odds of its end are "
        f"multiplied by {middle} (95% range {low} to {high})"
    )


def effect_sentences(
    fit: Fit, regimes: list[Regime], calendar: Calendar, max_draws: int
) -> tuple[list[str], list[str], list[str]]:
    """Return the terms with a clear effect, strongest first; a sentence for each effect; notes."""
    law = DurationLaw(fit)
    frame = (
        fit.description.frame
        if fit.description
        else pd.DataFrame(law.entry.observed() | law.during.observed())
    )
    labels, draws = effect_draws(law, max_draws)
    usual = np.median(law.mean_stays([law.setting({})], min(max_draws, 200))[:, 0], axis=0)
    found, terms = [], list(map(str, labels["term"]))
    for label, column in zip(labels.itertuples(), draws.T, strict=True):
        finite = column[np.isfinite(column)]
        bounds = np.quantile(finite, [0.025, 0.5, 0.975]) if finite.size else np.zeros(3)
        if bounds[0] <= 0 <= bounds[2]:
            continue
        term, j = str(label.term), fit.states.get_loc(label.state)
        size, change = _change(term, label.sd, frame, terms)
        ratios = np.exp(np.minimum(size * bounds, 600))
        if label.measure == PERCENT:
            text = f"If {change} at its start, a stay in {regimes[j].name} "
            text += _at_entry(ratios, usual[j], calendar)
        else:
            text = f"While {change}, a stay in {regimes[j].name} {_during(ratios)}"
        caveat = label.caveat.removeprefix(" at their start")
        found.append((abs(bounds[1]) * label.sd, plain_term(term), f"{text}{caveat}."))
    found.sort(reverse=True)
    clear = list(dict.fromkeys(term for _, term, _ in found))
    notes = []
    if others := [term for term in dict.fromkeys(map(plain_term, terms)) if term not in clear]:
        notes.append(
            f"No clear effect was found for {listed(others, 'or')}, which does not prove that "
            "there is none."
        )
    if clear:
        notes.append(
            f"Effects that are clear at the 95% level: {len(found)} of {len(labels)}. Chance "
            "alone makes one effect in twenty look clear, and an association need not be a cause."
        )
    return clear, [text for *_, text in found], notes
