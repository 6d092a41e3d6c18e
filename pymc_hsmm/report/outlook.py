"""A warning: the chance of passing a threshold, as numbers for a program and as sentences."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_hsmm.diagnostics.sampler_checks import convergence
from pymc_hsmm.errors import FitWarning
from pymc_hsmm.graph.resizing import Moment, covariates_of_likelihood, covariates_of_stays
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.posterior.sequences import sequence_names
from pymc_hsmm.predict.caveats import caveats
from pymc_hsmm.predict.ensembles import Future, members_of
from pymc_hsmm.predict.exceedance import exceedance
from pymc_hsmm.predict.forecast import horizons_of
from pymc_hsmm.predict.new_steps import Data, extended, past_times
from pymc_hsmm.predict.passing import Threshold
from pymc_hsmm.report.wording import Calendar, number, percent

HORIZON = 72
_ROUND_HORIZONS = (1, 6, 24, 168)  # of which the last two below a single horizon are shown too


class Question(NamedTuple):
    """The arguments of `exceedance` that say what is asked."""

    threshold: float
    horizon: int | Sequence[int] = HORIZON
    column: int | str | None = None
    below: bool = False

    @property
    def horizons(self) -> list[int]:
        given = sorted({*horizons_of(self.horizon).tolist()})
        nearer = [x for x in _ROUND_HORIZONS if x < given[0]][-2:]
        return given if np.ndim(self.horizon) else nearer + given


def label_to_json(label: Any) -> str | float:
    """Return a time as ISO 8601, and a number as it is."""
    if isinstance(label, int | float | np.number):
        return np.asarray(label).item()
    return label.isoformat() if isinstance(label, pd.Timestamp) else str(label)


def _depends_on_covariates(fit: Fit) -> bool:
    if fit.description is not None:
        return bool(fit.description.covariates)
    arrays = [x for moment in Moment for x in covariates_of_stays(fit.reading, moment).values()]
    varying = any(x.dtype.kind == "f" and (x != x[0]).any() for x in arrays)
    return varying or bool(covariates_of_likelihood(fit.reading))


def _has_contemporaries(fit: Fit) -> bool:
    """Tell whether other sequences ran alongside the last, as those of several sites do."""
    if not isinstance(fit.time, pd.DatetimeIndex | pd.PeriodIndex):
        return False
    first = fit.n_steps - fit.lengths[-1]
    return bool((fit.time[:first] >= fit.time[first]).any())


class Outlook:
    """The answer to a question, after the fitted steps and any `new_data`."""

    def __init__(
        self, fit: Fit, question: Question, future: Future = None, new_data: Data | None = None
    ) -> None:
        self.threshold = Threshold.of(fit, question.threshold, question.column, question.below)
        members, self.horizons = members_of(fit, future), question.horizons
        self.n_members = 0 if future is None else len(members)
        self.holds_covariates = future is None and _depends_on_covariates(fit)
        ahead, column = self.horizons[-1], self.threshold.column
        asked = question._replace(horizon=list(range(1, ahead + 1)))._asdict()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Forecasts of", FitWarning)  # these are the caveats
            self.table = exceedance(fit, **asked, future=future, new_data=new_data)
            longer = extended(fit, new_data, ahead, members[0])
        self.caveats, self.sequence = caveats(fit), sequence_names(longer)[-1]
        if (verdict := convergence(fit)).passed is False:
            self.caveats.append(f"Another run may give a different probability. {verdict.text}")
        self.calendar, self.origin = (
            Calendar(longer.time, past_times(fit)[1]),
            longer.n_steps - ahead - 1,
        )
        [observation] = [
            o for o in longer.reading.observations if o.name == column.observation.name
        ]
        values = longer.reading.series([observation])[:, column.place]
        self.is_aggregated = fit.description is not None and "step" in fit.description.read
        self.has_contemporaries = _has_contemporaries(longer)
        self.readings = column._replace(values=values).readings
        seen = np.flatnonzero(~np.isnan(values))
        self.last = (
            int(seen[-1]) if seen.size and seen[-1] >= longer.n_steps - longer.lengths[-1] else None
        )

    @property
    def question(self) -> str:
        verb = "fall below" if self.threshold.below else "rise above"
        return f"Will {self.threshold.column.name} {verb} {number(self.threshold.value, 12)}?"

    def _chance(self, horizon: int) -> str:
        row, calendar = self.table.loc[horizon], self.calendar
        text = f"{percent(row['mean'])} within {calendar.length(horizon)}"
        if isinstance(calendar.time, pd.DatetimeIndex | pd.PeriodIndex):
            text += f", by {calendar.at(self.origin + horizon)}"
        low, high = percent(row["lower"]), percent(row["upper"])
        is_open = low != high and 0.01 <= row["mean"] <= 0.99
        return text + f" (90% range {low} to {high})" * bool(is_open)

    def sentences(self) -> list[str]:
        """Say the chances, what was last read, and what is supposed of the covariates."""
        *nearer, furthest = map(self._chance, self.horizons)
        where = f" in {self.sequence}" if self.sequence else ""
        found = [f"The chance that a reading{where} does so is {furthest}."]
        found += [f"It is {'; and '.join(reversed(nearer))}."] if nearer else []
        if self.last is None:
            found.append("This sequence has no reading, so that is the model's guess.")
        else:
            value, limit = self.readings[self.last], self.threshold.value
            text = f"The last reading, of {self.calendar.at(self.last)}, was {number(value, 6)}"
            if value < limit if self.threshold.below else value > limit:
                text += ", which is past the threshold already"
            if self.last < self.origin:
                text += f". The chances count from {self.calendar.at(self.origin)}, "
                text += f"{self.calendar.length(self.origin - self.last)} later"
            found.append(f"{text}.")
        if self.is_aggregated:
            found.append(
                f"A reading here stands for a whole step of {self.calendar.length(1)}, over which "
                "the rows of the file were aggregated."
            )
        if self.has_contemporaries:
            found.append("This says nothing about the other sequences of the fit.")
        if self.holds_covariates:
            found.append("This supposes that the covariates keep their last values.")
        elif self.n_members > 1:
            found.append(f"This is the mean over {self.n_members} forecasts of the covariates.")
        elif self.n_members:
            found.append("This takes the given forecast of the covariates as certain.")
        return found

    def to_json(self) -> dict[str, Any]:
        """Return the record that docs/reference/updates.md describes."""
        time, limit = self.calendar.time, self.threshold
        chances = [
            {"horizon": h, "until": label_to_json(time[self.origin + h])}
            | self.table.loc[h].rename({"mean": "chance"}).to_dict()
            for h in self.horizons
        ]
        return {
            "threshold": limit.value,
            "column": limit.column.name,
            "below": limit.below,
            "horizon": self.horizons[-1],
            "chance": chances[-1]["chance"],
            "sequence": self.sequence or None,
            "origin": label_to_json(time[self.origin]),
            "chances": chances,
            "n_members": self.n_members,
            "caveats": self.caveats,
        }
