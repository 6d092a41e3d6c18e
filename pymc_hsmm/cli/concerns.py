"""What would make the fit of a record of several years mislead, though nothing would stop it."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_hsmm.errors import InputError
from pymc_hsmm.readers.options import SEASON
from pymc_hsmm.readers.seasons import first_month, months_in_words

_OFF_SEASON = pd.Timedelta(days=60)  # a gap of this length is a break between seasons
_COVERED = 0.25  # a month counts as measured with this share of the fullest month's readings
_SKEWED = 1.5  # the skewness from which a normal distribution fits readings badly
_BETWEEN_SEASONS = 0.5  # the share of the variance from which states would follow the seasons


def off_seasons(frame: pd.DataFrame, settings: dict[str, Any]) -> InputError | None:
    """Notice a record that lies idle for part of each year, and find the months that it covers."""
    read, times = settings["read"], frame.dropna(how="all", subset=settings["model"]["y"]).index
    if read.get("months") or not isinstance(times, pd.DatetimeIndex) or len(times) < 100:
        return None
    own_years = [
        frame.index.year.to_series().groupby(frame[x].to_numpy()).nunique().max() == 1
        for x in read["sequence"]
    ]
    gaps = times.unique().sort_values().to_series().diff()
    breaks, span = gaps[gaps >= max(_OFF_SEASON, 5 * gaps.median())], times.max() - times.min()
    if (
        any(own_years)
        or breaks.sum() < span / 5
        or len(breaks) < max(span.days // 730, 1)
        or span.days < 365
    ):
        return None
    counts = pd.Series(1, times).groupby([times.month, times.year]).sum()
    n_years = (counts >= _COVERED * counts.max()).groupby(level=0).sum()
    usual = n_years.index[n_years > n_years.max() / 2].tolist()
    start = first_month(usual)
    months = [(start + i - 1) % 12 + 1 for i in range(max((x - start) % 12 for x in usual) + 1)]
    if n_years.max() < 2 or len(months) > 10:
        return None
    return InputError(
        f"The record has {len(breaks)} break(s) of months between its seasons, "
        f"{breaks.sum() / span:.0%} of its span. Set `months` to make each season a "
        "sequence that is labelled by its year.",
        {"months": months},
        f"the season is {months_in_words(months)}, which most years cover",
    )


def _spread_ratio(values: pd.Series, seasons: np.ndarray) -> float:
    """Return how many times wider the readings of one season are spread than those of another."""
    spreads = values.groupby(seasons).std()
    return spreads.max() / max(spreads.min(), 1e-300)


def _wants_logarithm(frame: pd.DataFrame, model: dict[str, Any]) -> InputError | None:
    seasons = frame[SEASON].to_numpy()
    for name in model["y"] if not model.get("transform") else ():
        values = frame[name]
        logs = np.log(values.where(values > 0))
        is_skewed = values.skew() > max(_SKEWED, 2 * abs(logs.skew()))
        is_scaled = _spread_ratio(values, seasons) > 2 * _spread_ratio(logs, seasons)
        if logs.count() > 0.98 * values.count() and (is_skewed or is_scaled):
            return InputError(
                f"{name!r} varies more where it is high: its median is {values.median():,.4g} and "
                f"its maximum {values.max():,.5g}, so states would be spent on its largest values. "
                "Fit its logarithm with `transform`.",
                {"transform": {name: "log"}},
            )
    return None


def _levels_differ(frame: pd.DataFrame, model: dict[str, Any]) -> InputError | None:
    for name in model["y"] if not model.get("mean") and model["group"] is None else ():
        medians = frame[name].groupby(frame[SEASON].to_numpy()).median()
        ranks = frame[name].rank()  # which no transform changes
        between = (
            ranks.groupby(frame[SEASON].to_numpy()).transform("mean").where(ranks.notna()).var()
        )
        if between > _BETWEEN_SEASONS * ranks.var():
            return InputError(
                f"The level of {name!r} differs more between the seasons than within them: its "
                f"median is {medians.min():,.4g} in {medians.idxmin()} and {medians.max():,.4g} in "
                f"{medians.idxmax()}. The states would then just be the years. Give each season "
                "its own baseline with `mean` and `tied`.",
                {"mean": f"C({SEASON})", "tied": ["slope"]},
                "the seasons' levels differ for reasons that are no regimes, such as a new sensor",
            )
    return None


def next_concern(frame: pd.DataFrame, settings: dict[str, Any]) -> InputError | None:
    """Return the first concern that these settings leave open, with its remedy."""
    model = settings["model"]
    if not settings["read"].get("months"):
        return off_seasons(frame, settings)
    if model["standardize"] or model["emission"] != "normal" or model["priors"] == "paper":
        return None
    return _wants_logarithm(frame, model) or _levels_differ(frame, model)
