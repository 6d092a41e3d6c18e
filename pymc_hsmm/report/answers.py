"""The five questions with which a report opens, answered in sentences."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_hsmm.errors import warn
from pymc_hsmm.graph.evaluate import absorbing
from pymc_hsmm.graph.resizing import Moment
from pymc_hsmm.kernels.negbinomial import LEFT_CENSORED
from pymc_hsmm.posterior.fit import STOPPED, Fit
from pymc_hsmm.posterior.observed_columns import columns_of
from pymc_hsmm.posterior.sequences import sequence_names
from pymc_hsmm.report.drivers import effect_sentences, plain_term
from pymc_hsmm.report.flag_spelling import in_flags
from pymc_hsmm.report.outlook import Outlook
from pymc_hsmm.report.present_stay import PROB, Present, SequenceEnds
from pymc_hsmm.report.regime_descriptions import Regime
from pymc_hsmm.report.sequence_table import SequenceTable, sequence_table
from pymc_hsmm.report.trust import Grade, Trust, verdict_on, verdict_on_forecast
from pymc_hsmm.report.wording import Calendar, counted, listed, percent
from pymc_hsmm.screening.state_choice import choice_in_words

MAX_SEQUENCES = 3  # whose ends are described in sentences; those of more are put in a table
_DRAWS = 200  # for the ends of the sequences
_SURE = 0.8  # the probability from which a state is called the present one
_WORTH_NAMING = 0.05


class Line(NamedTuple):
    """Sentences, under the name of their sequence or regime."""

    text: str
    subject: str = ""
    colour: str = ""


class Answer(NamedTuple):
    key: str
    question: str
    lines: list[Line]
    verdict: Trust | None  # None where nothing is claimed


def _provisional(fit: Fit, settings: dict[str, Any]) -> str:
    if fit.is_approximate:
        return "this is a first, approximate look"
    if settings.get("interrupted"):
        return "the computation was interrupted"
    if fit.idata["posterior"].attrs.get(STOPPED) == "ceiling":
        return "the computation stopped before it had converged"
    return ""


class Answers:
    """Answers from a fit, with the results of `check` and `summary`. `spelled` words the advice."""

    def __init__(
        self,
        fit: Fit,
        settings: dict[str, Any],
        regimes: list[Regime],
        verdicts: pd.DataFrame,
        summary: pd.DataFrame,
        max_draws: int,
        spelled: Callable[[str], str] = in_flags,
    ) -> None:
        self.fit, self.settings, self.regimes = fit, settings, regimes
        self.verdicts, self.summary, self.max_draws = verdicts, summary, max_draws
        self.calendar = Calendar.of(fit)
        self.spelled, self.absorbing = spelled, absorbing(fit.tables(next(fit.draws(1)), 1))

    def _advice(self, as_flag: str, in_python: str) -> str:
        return as_flag if self.spelled is in_flags else in_python

    def verdict(self, key: str) -> Trust:
        verdict = verdict_on(key, self.verdicts, _provisional(self.fit, self.settings))
        rate = self.fit.stat("subsample")
        if key == "present" and rate is not None and rate.mean() < 1:  # which the checks let pass
            own = "The readings are taken as independent. If their noise is autocorrelated, the "
            return verdict._replace(
                own=own + "probability and the start are less certain than stated."
            )
        return verdict

    def warning(self, outlook: Outlook) -> Answer:
        """Answer the question of a threshold. A forecast does not need the regimes to be real."""
        trust = verdict_on_forecast(
            self.verdicts, _provisional(self.fit, self.settings), outlook.caveats
        )
        return Answer("threshold", outlook.question, list(map(Line, outlook.sentences())), trust)

    def all(self, comparison: pd.DataFrame | None = None) -> list[Answer]:
        """Answer each question. One that cannot be answered costs no other.

        `comparison` is that of `compare_n_states`, if the number of states was chosen by it.
        """
        if self.fit.n_states == 1:
            lead = (
                f"None was found. {self.spelled(choice_in_words(comparison))}"
                if comparison is not None
                else "This fit cannot say: it has one state. Compare more with "
                + self._advice("--states 1-4.", "compare_n_states.")
            )
            lines = [Line(lead), Line(f"Over the whole series, {self.regimes[0].readings}.")]
            return [Answer("regimes", "Are there regimes?", lines, None)]
        questions: dict[str, tuple[str, Callable[[], list[Line]]]] = {
            "regimes": ("Are there regimes?", lambda: self._regimes(comparison)),
            "present": ("Which is the present one, and since when?", self._presents),
            "end": ("When will it end?", self._ends),
            "next": ("What comes next?", lambda: self._for_each(self._next)),
            "covariates": ("Which covariates matter?", self._covariates),
        }
        if self._is_tabulated:  # the doubts about an end include those about the other two
            del questions["present"], questions["next"]
            questions["end"] = "Where does each sequence stand at its end?", self._tally
        answers = []
        for key, (question, lines_of) in questions.items():
            verdict = self.verdict(key) if key != "covariates" or self.has_effects else None
            try:
                lines = lines_of()
            except Exception as error:
                warn(f"The report cannot answer {question!r}: {error!r}")
                lines, verdict = [Line("This could not be worked out.")], None
            answers.append(Answer(key, question, lines, verdict))
        return answers

    def _regimes(self, comparison: pd.DataFrame | None) -> list[Line]:
        n = self.fit.n_states
        lead = {
            Grade.PASSED: f"Yes. The model distinguishes {n} regimes:",
            Grade.FAILED: (
                f"They are not shown to be real. The model was asked for {n}, and would cut any "
                "series into so many. Read what follows as a description of the readings:"
            ),
        }.get(self.verdict("regimes").grade, f"Perhaps. The model, asked for {n}, found these:")
        if "sequences" in self.verdict("regimes").doubts:
            lead = "These are not shown to be regimes: they mostly tell the sequences apart."
        elif self.verdicts.attrs.get("spread_only"):
            lead = (
                "Only in how much the readings vary: they vary more in some spells than in "
                "others. No difference in level is shown, since a single regime with a wandering "
                f"mean could explain the levels below. The model, asked for {n}, found these:"
            )
        lines, stays = [Line(lead)], self.summary.loc["stays", "mean"]
        for j, (state, regime) in enumerate(zip(self.fit.states, self.regimes, strict=True)):
            text = f"{regime.readings}. It holds {percent(regime.share)} of the time"
            count, length = stays[f"n_stays[{state}]"], stays[f"mean_length[{state}]"]
            if self.absorbing[j]:
                text += ", and once reached it is never left"
            elif count >= 0.5:
                text += f", in about {counted(round(count) or 1, 'stay')}"
                if np.isfinite(length):
                    text += f" of {self.calendar.length(length)} on average"
                    if length > self.fit.lengths.max():
                        text += " (longer than any run of readings, so that is only a guess)"
            lines.append(Line(f"{text}.", regime.name, regime.colour))
        for kind in (kind for kind in self.fit.groupings if len(kind.labels) > 1):
            text = f"These figures take every {kind.name} together, though each has its own levels."
            lines.append(Line(text))
        if any(column.standardized for column in columns_of(self.fit)):
            text = (
                "The standardised level is relative to the recent past, so these shares cannot "
                "say whether years or sites differ. To compare those, fit the logarithm of the "
                "readings instead, with a baseline for each."
            )
            lines.append(Line(text))
        notes = self.summary.loc["stays", "note"][[f"mean_length[{x}]" for x in self.fit.states]]
        if (notes[~self.absorbing] != "").any():
            text = "Many stays lie at an end of a run of readings. One that was cut off counts as "
            text += "long as it is expected to last, and one that opens a run is "
            if self.fit.reading.parts.censoring & LEFT_CENSORED:
                text += "left out."
            else:
                text += "taken to begin there. If those began earlier, these lengths are too "
                text += "short: add " + self._advice("--left-censored.", "left_censored=True.")
            lines.append(Line(text))
        return lines + (
            [] if comparison is None else [Line(self.spelled(choice_in_words(comparison)))]
        )

    @cached_property
    def _is_one_series(self) -> bool:
        """Whether there is one sequence, or the sequences are its pieces between gaps."""
        cut_at_gaps = self.settings.get("read", {}).get("split_gap") is not None
        return len(self.fit.lengths) == 1 or (cut_at_gaps and self.fit.time.is_monotonic_increasing)

    @property
    def _is_tabulated(self) -> bool:
        return not self._is_one_series and len(self.fit.lengths) > MAX_SEQUENCES

    @cached_property
    def _followed(self) -> list[tuple[str, Present]]:
        """The sequences whose ends are described, with their names."""
        names = dict(enumerate(sequence_names(self.fit)))
        names = {len(names) - 1: ""} if self._is_one_series else names
        ends = SequenceEnds(self.fit, list(names), min(self.max_draws, _DRAWS))
        return [(name, Present(ends, k)) for k, name in names.items()]

    def table(self, shares: pd.DataFrame) -> SequenceTable | None:
        """Compare the sequences, if there are several. `shares` is from `time_in_states`."""
        if self._is_one_series or self.fit.n_states == 1:
            return None
        try:
            presents = [present for _, present in self._followed] if self._is_tabulated else []
            return sequence_table(self.fit, self.regimes, shares, presents)
        except Exception as error:
            warn(f"The report cannot say where each sequence stands at its end: {error!r}")
            return sequence_table(self.fit, self.regimes, shares, [])

    def _tally(self) -> list[Line]:
        counts = np.bincount([present.state for _, present in self._followed])
        found = [f"{self.regimes[j].label} in {counts[j]:,}" for j in np.flatnonzero(counts)]
        text = f"Of the {counts.sum():,} sequences, the likeliest last regime is {listed(found)}. "
        text += "The table above says of each how long that had held, and when it would change, "
        return [Line(text + "counted from that sequence's own end."), *self._held_covariates]

    @property
    def _held_covariates(self) -> list[Line]:
        text, parts = (
            "This supposes that the covariates keep their last values.",
            self.fit.reading.parts,
        )
        return [Line(text)] if parts.law.split(parts.params)[Moment.DURING] else []

    def _for_each(self, sentences: Callable[[Present], str]) -> list[Line]:
        lines = [Line(sentences(present), name) for name, present in self._followed]
        if len(lines) > 1 and len({line.text for line in lines}) == 1:
            return [Line(lines[0].text, listed(line.subject for line in lines))]
        return lines

    def _presents(self) -> list[Line]:
        lines = self._for_each(self._present)
        for j in sorted({present.state for _, present in self._followed}):
            regime = self.regimes[j]
            lines.append(Line(f"{regime.readings}.", regime.label, regime.colour))
        return lines

    def _present(self, present: Present) -> str:
        calendar, chances, last = self.calendar, present.chances, present.last
        text = f"At the end, {calendar.at(last)}, "
        name, chance = self.regimes[present.state].name, chances[present.state]
        if chance >= _SURE:
            text += f"the regime is {name}, with a probability of {percent(chance)}. It "
        else:
            text += f"the regime is uncertain: {listed(self._options(chances), 'or')}. "
            text += f"If it is {self.regimes[present.state].label}, it "
        early, start, late = present.since
        age = calendar.length(last + 1 - start)
        if start == present.first:
            text += f"has held throughout this run of readings, so for at least {age}."
        else:
            text += f"has held for {age}, since {calendar.at(start)}"
            if late - early > max(1, 0.2 * (last + 1 - start)):
                text += f" ({PROB:.0%} range {calendar.at(early)} to {calendar.at(late)})"
            text += "."
        if (seen := present.last_reading) is None:
            text += " This sequence has no reading, so that is the model's guess."
        elif seen < last:
            text += f" This looks {calendar.length(last - seen)} past the last reading"
            text += f", of {calendar.at(seen)}." if last - seen > 1 else "."
        return text

    def _options(self, chances: np.ndarray) -> list[str]:
        order = np.argsort(-chances, kind="stable")
        named = [order[0], *(j for j in order[1:] if chances[j] >= _WORTH_NAMING)]
        return [f"{self.regimes[j].name} at {percent(chances[j])}" for j in named]

    def _ends(self) -> list[Line]:
        return self._for_each(self._end) + self._held_covariates

    def _end(self, present: Present) -> str:
        endless = present.chances[self.absorbing].sum()
        if endless >= 0.5:
            opening = "Never" if endless > 0.99 else "Probably never"
            return f"{opening}: the model was set up to allow no way out of this regime."
        low, middle, high = present.steps_to_change()
        if not np.isfinite(middle):
            return "The model sees no end to it."
        length = self.calendar.length
        text = "About" if present.chances.max() >= _SURE else "Whichever it is, about"
        text += f" {length(middle)} after the end of the series"
        if moment := self.calendar.after(present.last, middle, high - low):
            text += f", around {moment}"
        if not np.isfinite(high):
            return f"{text}. It may be as little as {length(low)}, or never."
        if low == high:
            return f"{text}."
        return f"{text}. The {PROB:.0%} range is {length(low)} to {length(high)}."

    def _next(self, present: Present) -> str:
        endless = present.chances[self.absorbing].sum()
        if endless >= 0.5:
            return "Nothing follows a regime that is never left."
        if self.fit.n_states == 2:
            other = self.regimes[1 - present.state].name
            if present.chances.max() >= _SURE:
                return f"The only other regime, {other}."
            return f"The other regime: {other}, if it is now {self.regimes[present.state].label}."
        chances = present.following()
        first, *others = self._options(chances)
        if endless >= _WORTH_NAMING:
            others.append(f"no change ever, at {percent(endless)}")
        if others and chances.max() < 0.6:
            return f"That is open: {listed([first, *others], 'or')}."
        return f"Most likely {first}" + (f"; otherwise {listed(others, 'or')}." if others else ".")

    @property
    def has_effects(self) -> bool:
        return "effects" in self.summary.index.get_level_values("table")

    def _covariates(self) -> list[Line]:
        if not self.has_effects:
            text = "This fit has no covariates of how long regimes last. Name some, such as the "
            own = "`duration` or `hazard`." if self.fit.description else "`duration_design`."
            return [Line(f"{text}weather, with {self._advice('--duration or --hazard.', own)}")]
        grade = self.verdict("covariates").grade
        if grade is Grade.FAILED:
            tried = listed(self.summary.loc["effects", "term"].astype(str).map(plain_term).unique())
            text = f"None is shown to matter. The model tried {tried}; its estimates further down "
            return [Line(text + "are not findings.")]
        clear, effects, notes = effect_sentences(
            self.fit, self.regimes, self.calendar, 10 * self.max_draws
        )
        if not clear:
            lead = "No single one stands out."
        elif grade is Grade.PASSED:
            lead = f"The length of stays depends on {listed(clear)}."
        else:
            lead = (
                f"None is confirmed. The estimates point to {listed(clear)}, but need more "
                "evidence."
            )
        return [Line(text) for text in (lead, *effects, *notes)]
