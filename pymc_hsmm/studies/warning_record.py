"""The record of past warnings: the chances of passing a threshold, against what then happened."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from pymc_hsmm.errors import warn
from pymc_hsmm.graph.model_logp import Draw
from pymc_hsmm.graph.resizing import Moment, covariates_of_likelihood, covariates_of_stays
from pymc_hsmm.predict.passing import Passing, Threshold
from pymc_hsmm.screening.column_series import standard_error
from pymc_hsmm.studies.events import fitted_origins
from pymc_hsmm.studies.origins import Origins

COMPLETE = 0.75  # the share of a horizon's readings without which its outcome is not scored
FEW_EVENTS = 10  # separate ones, below which the standard errors are not to be trusted
_PATHS = 25  # for each parameter draw and origin, if the noise has memory
_AR_PATHS = 4000


def _outcomes(y: np.ndarray, threshold: Threshold, origins: np.ndarray, horizon: int) -> np.ndarray:
    """Return 1 or 0. Whether a horizon is scored never depends on its outcome, which would bias."""
    passed, seen = (np.r_[0, x.cumsum()] for x in (threshold.is_passed(y), ~np.isnan(y)))
    complete = seen[origins + horizon] - seen[origins] >= COMPLETE * horizon
    return np.where(complete, passed[origins + horizon] > passed[origins], np.nan)


def _base_rate(origins: Origins, y: np.ndarray, threshold: Threshold, horizon: int) -> float:
    """Return how often it happened in the fitted series, with half an event added to each side."""
    earlier = _outcomes(y, threshold, fitted_origins(origins, horizon) + 1, horizon)
    return float((np.nansum(earlier) + 0.5) / (np.isfinite(earlier).sum() + 1))


def _last_readings(origins: Origins, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the last reading before each origin, or NaN, and the missing steps since."""
    last = np.maximum.accumulate(np.where(np.isnan(y), -1, np.arange(y.size)))[origins.steps - 1]
    return np.where(last >= origins.opening, y[last], np.nan), origins.steps - 1 - last


def _autoregression(origins: Origins, y: np.ndarray, threshold: Threshold) -> np.ndarray:
    """Simulate a Normal AR(1), fitted by least squares on the model's scale, as (origin, step)."""
    before, after = y[: origins.steps[0] - 1].copy(), y[1 : origins.steps[0]]
    before[origins.fit.lengths.cumsum()[:-1] - 1] = np.nan
    pairs = ~np.isnan(before + after)
    if pairs.sum() < 3 or not np.ptp(before[pairs]):
        return np.full((origins.steps.size, origins.ahead), np.nan)
    centre, rng = before[pairs].mean(), np.random.default_rng(0)
    slope, constant = np.polyfit(before[pairs] - centre, after[pairs] - centre, 1)
    spread = np.std(after[pairs] - centre - constant - slope * (before[pairs] - centre))
    noise = constant + spread * rng.normal(size=(origins.ahead, _AR_PATHS))
    for h in range(1, origins.ahead):
        noise[h] += slope * noise[h - 1]
    pull, unseen = slope ** np.arange(1, origins.ahead + 1)[:, None], rng.normal(size=_AR_PATHS)
    chances = []
    for last, gap in zip(*_last_readings(origins, y), strict=True):
        fading = slope ** np.arange(gap)
        now = np.nan_to_num(last - centre) * slope**gap + constant * fading.sum()
        now = now + spread * np.linalg.norm(fading) * unseen
        passed = threshold.is_passed(centre + pull * now + noise)
        chances.append(np.logical_or.accumulate(passed).mean(axis=1))
    return np.array(chances)


def _skill(own: np.ndarray, other: np.ndarray) -> dict[str, float]:
    """Compare two series of Brier scores. The error is from blocks, as events come in spells."""
    if own.size < 2 or not other.sum() > 0:
        return {"skill": np.nan, "skill_se": np.nan}
    ratio = own.sum() / other.sum()
    return {"skill": 1 - ratio, "skill_se": standard_error(own - ratio * other) / other.sum()}


def _summary(table: pd.DataFrame, rivals: Iterable[str]) -> list[dict[str, object]]:
    """Return plain records, since pandas cannot print a frame that has another in its `attrs`."""
    records = []
    for horizon, rows in table.dropna(subset="outcome").groupby(level="horizon", sort=False):
        own = rows["brier"].to_numpy()
        for name in ["hsmm", *rivals]:
            scores = own if name == "hsmm" else rows[f"brier_{name}"].to_numpy()
            error = standard_error(scores - scores.mean()) / own.size if own.size > 1 else np.nan
            figures = {"brier": scores.mean(), "brier_se": error}
            figures |= _skill(own, np.zeros(1) if name == "hsmm" else scores)
            counts = {"n_forecasts": own.size, "n_events": int(rows["outcome"].sum())}
            numbers = {key: float(x) for key, x in figures.items()}
            records.append({"horizon": horizon, "forecast": name, **numbers, **counts})
    return records


def _notes(origins: Origins, table: pd.DataFrame, used_future: bool) -> list[str]:
    notes = ["Each forecast used only the readings and covariates up to its origin."]
    if used_future:
        notes = [
            "These forecasts were given the covariates that really came, such as the weather. "
            "With a forecast of those in their place, expect less skill."
        ]
        warn(notes[0])
    if n_missing := int(table["outcome"].isna().sum()):
        notes.append(
            f"{n_missing:,} of {len(table):,} forecasts are not scored, since over "
            f"{1 - COMPLETE:.0%} of their readings are missing."
        )
    longest = table.xs(origins.ahead, level="horizon")["outcome"].dropna().to_numpy()
    if (n_spells := int((np.diff(longest, prepend=0) > 0).sum())) < FEW_EVENTS:
        notes.append(
            f"The threshold was passed in only {n_spells} separate spell(s), so the skill is less "
            "certain than its standard error suggests."
        )
    return notes


def score_warnings(
    origins: Origins, threshold: Threshold, horizons: np.ndarray, draws: Iterable[Draw]
) -> pd.DataFrame:
    """Set the chances at each origin, and those of three plain forecasts, against the readings."""
    fit, steps, each = origins.fit, origins.steps, []
    passing = Passing(fit, threshold, steps, origins.ahead, origins.rng, origins.covariates)
    for values in draws:
        laws, views = passing.laws(values), enumerate(origins.views(values))
        each.append(np.array([passing.chances(laws, k, x, _PATHS)[horizons - 1] for k, x in views]))
    y, shape = passing.y, (horizons.size, steps.size)
    rivals = {
        "base_rate": np.array([[_base_rate(origins, y, threshold, h)] for h in horizons]),
        "persistence": threshold.is_passed(_last_readings(origins, y)[0]).astype(float),
        "ar1": _autoregression(origins, y, threshold)[:, horizons - 1].T,
    }
    outcome = np.array([_outcomes(y, threshold, steps, h) for h in horizons])
    chance = np.mean(each, axis=0).T
    columns = {"chance": chance, "outcome": outcome, "brier": (chance - outcome) ** 2, **rivals}
    columns |= {f"brier_{name}": (x - outcome) ** 2 for name, x in rivals.items()}
    index = pd.MultiIndex.from_product(
        [[str(threshold)], horizons, origins.index], names=["event", "horizon", "origin"]
    )
    table = pd.DataFrame({k: np.broadcast_to(x, shape).ravel() for k, x in columns.items()}, index)
    arrays = [x for moment in Moment for x in covariates_of_stays(fit.reading, moment).values()]
    varying = any((x != x[0]).any() for x in arrays) or covariates_of_likelihood(fit.reading)
    used_future = not origins.hold and bool(varying)
    notes = _notes(origins, table, used_future)
    table.attrs = {
        "skill": _summary(table, rivals),
        "notes": notes,
        "known_covariates": used_future,
    }
    return table
