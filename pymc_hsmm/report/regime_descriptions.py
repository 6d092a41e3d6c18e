"""Each regime, described by the readings that were taken in it."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_hsmm.columns.dtypes import as_numbers
from pymc_hsmm.plots.style import colour
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.posterior.observed_columns import Column, columns_of
from pymc_hsmm.report.wording import number, percent
from pymc_hsmm.screening.ordering import level_and_spread
from pymc_hsmm.spec.transforms import IDENTITY

MAX_COLUMNS = 6  # that are described and drawn
_APART = 0.25  # of the width of their usual readings: medians this far apart are low and high
_WIDER = 1.5  # times the usual range of the next steadier regime
_DIRECTED = 0.15  # the mean resultant length below which angles show no direction
_NO_READING = 0.5  # expected readings of a regime, below which it has none
_LEVELS = {
    2: ["low", "high"],
    3: ["low", "middle", "high"],
    4: ["lowest", "low", "high", "highest"],
    5: ["lowest", "low", "middle", "high", "highest"],
}
_SPREADS = {2: ["steady", "variable"], 3: ["steady", "variable", "very variable"]}

Sample = tuple[np.ndarray, np.ndarray]  # a column's readings, and their (state, reading) weights


class Regime(NamedTuple):
    """`label` is the state as the plots name it, and `trait` what tells it from the others."""

    label: str
    trait: str
    readings: str
    share: float
    colour: str

    @property
    def name(self) -> str:
        return f"{self.label} ({self.trait})" if self.trait else self.label


def shown_columns(fit: Fit) -> list[Column]:
    """List the observed columns in their own units; a standardised one after its readings."""
    shown = []
    for column in columns_of(fit):
        if column.standardized and fit.description is not None:
            raw = as_numbers(fit.description.frame.rename(columns=str)[column.name])
            shown.append(column._replace(values=raw, standardized=False))
        shown.append(column._replace(values=column.readings, transform=IDENTITY))
    return shown[:MAX_COLUMNS]


def _is_amount(column: Column) -> bool:
    return not (column.levels or column.observation.family.circular)


def _usual(y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.quantile(y, [0.1, 0.5, 0.9], weights=weights, method="inverted_cdf")


def _commonest(column: Column, y: np.ndarray, weights: np.ndarray) -> tuple[Hashable, float]:
    counts = np.bincount(y.astype(int), weights)
    return column.levels[counts.argmax()], counts.max() / counts.sum()


def _readings(column: Column, y: np.ndarray, weights: np.ndarray | None = None) -> str:
    weights = np.ones(y.size) if weights is None else weights
    if weights.sum() < _NO_READING:
        return f"no reading of {column.name}"
    if column.levels:
        level, share = _commonest(column, y, weights)
        return f"{column.name} is “{level}” in {percent(share)} of readings"
    if column.observation.family.circular:
        mean = np.average(np.exp(1j * y), weights=weights)
        if abs(mean) < max(_DIRECTED, 1.7 / np.sqrt(weights.sum())):  # Rayleigh's test, at 5%
            return f"{column.name} has no clear direction"
        how = "is near" if abs(mean) > 0.7 else "leans towards"
        return f"{column.name} {how} {number(round(np.angle(mean, deg=True)))}°"
    low, middle, high = _usual(y, weights)
    digits = 6
    if high > low:  # keep the digits that tell these readings apart: 1013.2 from 1013.9
        width = 2 * min(x for x in (middle - low, high - middle) if x)
        places = 1 - int(np.floor(np.log10(width)))
        usual = np.array([low, middle, high])
        rounded = usual.round(places)
        if middle and middle in (low, high):  # many readings are this one, such as a lower limit
            rounded[usual == middle] = round(
                middle, max(places, 1 - int(np.floor(np.log10(abs(middle)))))
            )
        if low > 0:  # a positive reading is not shown as 0
            rounded = np.where(rounded == 0, [float(f"{x:.2g}") for x in usual], rounded)
        low, middle, high = rounded
        digits = 12
    if column.standardized:
        return f"its standardised level is about {number(middle, 2)}"
    text = f"{column.name} is about {number(middle, digits)}"
    if high == low:
        return text
    return f"{text}, mostly {number(low, digits)} to {number(high, digits)}"


def _traits(columns: list[Column], samples: list[Sample], n: int, spread_only: bool) -> list[str]:
    """Find words that tell all regimes apart: by a level, else a label, else a spread.

    If the evidence lies in `spread_only`, no level names them.
    """
    by_level, by_label, by_spread = [], [], []
    for column, (y, weights) in zip(columns, samples, strict=True):
        if weights.sum(axis=1).min() < _NO_READING:
            continue
        if column.levels:
            labels = [_commonest(column, y, own)[0] for own in weights]
            if len(set(labels)) == n:
                by_label.append([f"{column.name} most often “{x}”" for x in labels])
        elif _is_amount(column):
            name = f"{column.name} level" if column.standardized else column.name
            low, middle, high = np.transpose([_usual(y, own) for own in weights])
            order, width = middle.argsort(), high - low
            narrower = np.minimum(width[order][1:], width[order][:-1])
            level, _ = level_and_spread(y, weights)
            apart = np.diff(middle[order]) > _APART * narrower
            apart &= level.apart[order[1:], order[:-1]]
            if n in _LEVELS and apart.all() and not spread_only:
                by_level.append([f"{_LEVELS[n][k]} {name}" for k in order.argsort()])
            if n in _SPREADS and (np.sort(width)[1:] > _WIDER * np.sort(width)[:-1]).all():
                by_spread.append([f"{_SPREADS[n][k]} {name}" for k in width.argsort().argsort()])
    return [*by_level, *by_label, *by_spread, [""] * n][0]


def _at_the_average_baseline(fit: Fit, column: Column, chances: np.ndarray) -> np.ndarray | None:
    """Return the readings without their sequences' own baselines, if the model gives them any.

    Otherwise a state would seem low just for being common under an insensitive sensor.
    """
    if fit.description is None or column.standardized or not _is_amount(column):
        return None
    response = fit.responses[column.observation.name]
    place = list(map(str, response.columns)).index(column.name)
    terms = pd.DataFrame(fit.description.mean_terms(response, place))
    owners = np.repeat(np.arange(len(fit.lengths)), fit.lengths)
    baselines = terms.loc[:, (terms.groupby(owners).nunique() == 1).all()].to_numpy()
    if not baselines.size or len(fit.lengths) == 1 or not response.family.continuous:
        return None
    is_positive = bool(response.family.outside(np.array(-1.0)))  # such a mean has a log link
    with np.errstate(divide="ignore"):
        values = np.log(column.values) if is_positive else column.values
    known = np.isfinite(values)
    slopes = np.linalg.lstsq(np.c_[baselines, chances][known], values[known])[0]
    values = values - (baselines - baselines[known].mean(axis=0)) @ slopes[: baselines.shape[1]]
    return column.transform.to_readings(np.exp(values) if is_positive else values)


def describe_regimes(fit: Fit, chances: np.ndarray, spread_only: bool = False) -> list[Regime]:
    """Describe each state by all readings, each weighted by its probability of being that state's.

    The readings at which it is the most probable would leave out its overlap with the others.
    """
    columns, levelled = shown_columns(fit), []
    for own in columns_of(fit):
        if (values := _at_the_average_baseline(fit, own, chances)) is not None:
            columns = [x._replace(values=values) if x.name == own.name else x for x in columns]
            levelled.append(own.name)
    samples = [(x.values[pd.notna(x.values)], chances[pd.notna(x.values)].T) for x in columns]
    traits = _traits(columns, samples, fit.n_states, spread_only)
    if spread_only and any(x.transform.name for x in columns_of(fit)):
        traits = [""] * fit.n_states  # the steadier in logarithms may vary more in its own units
    regimes = []
    for j, state in enumerate(fit.states):
        each = (
            _readings(x, y, w[j]) + ", at the sequences' average baseline" * (x.name in levelled)
            for x, (y, w) in zip(columns, samples, strict=True)
        )
        label = state if isinstance(state, str) else f"state {state}"
        share = float(chances[:, j].mean())
        regimes.append(Regime(label, traits[j], "; ".join(each), share, colour(j)))
    return regimes
