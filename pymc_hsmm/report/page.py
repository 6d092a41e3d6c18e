"""The tables of a results folder, and its self-contained report.html."""

import base64
import io
import json
from collections.abc import Callable
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pymc_hsmm as hsmm
from pymc_hsmm.errors import warn
from pymc_hsmm.posterior.fit import STOPPED, Fit
from pymc_hsmm.posterior.observed_columns import columns_of
from pymc_hsmm.posterior.stay_distribution import DurationLaw
from pymc_hsmm.posterior.verdict import FAILED, NOT_JUDGED, PASSED
from pymc_hsmm.predict.joined import Joined
from pymc_hsmm.report.answers import Answers
from pymc_hsmm.report.csv_tables import write_csv
from pymc_hsmm.report.flag_spelling import in_flags
from pymc_hsmm.report.methods import methods
from pymc_hsmm.report.outlook import Outlook
from pymc_hsmm.report.regime_descriptions import MAX_COLUMNS, Regime, describe_regimes
from pymc_hsmm.report.state_tables import write_state_tables
from pymc_hsmm.report.timeline import scripts, timeline_data
from pymc_hsmm.report.trust import Grade
from pymc_hsmm.report.wording import Calendar
from pymc_hsmm.symbolic.expressions import quick_graphs

REPORT = "report.html"
_OVERVIEW = "The series in the colour of its most probable state, and each state's probability."
_FIGURES = {
    "plot_emissions": (
        "What each state looks like",
        "The states' densities should add up to the histogram.",
    ),
    "plot_durations": ("How long stays last", "The observed curve should follow the fitted band."),
    "plot_effects": (
        "What makes them last",
        "The mean length of a stay against each covariate, with the others at their means.",
    ),
    "plot_hazards": (
        "What ends them",
        "The chance that a stay ends at the next step. The first panel shows it against the age "
        "of the stay, and the others against each covariate, at the median age.",
    ),
    "plot_long_run_shares": (
        "How they share the time",
        "Each state's share of time if a covariate kept one value, with the others at their means.",
    ),
    "plot_jump_probabilities": (
        "What comes next",
        "The probability of each next state, against each covariate.",
    ),
    "plot_coefficients": (
        "Coefficients",
        "Coefficients are on the log scale, per standard deviation. A point is filled if its "
        "interval excludes zero.",
    ),
    "plot_residuals": (
        "Residuals",
        "These errors of one-step forecasts look like independent Normal noise if the model is "
        "right.",
    ),
}
_IN_STEPS = {"plot_durations", "plot_effects", "plot_hazards", "plot_residuals"}
# The plots and tables that show effects, and so stand under the verdict on those.
_EFFECT_PLOTS = {"plot_effects", "plot_long_run_shares", "plot_coefficients"}
_OF_EFFECTS = {*_EFFECT_PLOTS, "plot_hazards", "effects", "coefficients"}
_TABLES = {
    "effects": "Effects per unit: percent longer stays, or the odds ratio of leaving",
    "emissions": "Observations in each state",
    "stays": "Stays, in steps",
    "jumps": "Start and jump probabilities",
    "coefficients": "Duration coefficients",
    "durations": "Shape of the durations",
    "other": "Other parameters",
}


def png(axes: Any) -> bytes:
    """Render and close the figure of these axes."""
    figure, buffer = np.ravel(axes)[0].figure, io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130)
    plt.close(figure)
    return buffer.getvalue()


def drawn(plot: Callable[[], Any], title: str) -> bytes | None:
    """Render a plot. One that fails earns a note, and costs nothing else."""
    try:
        return png(plot())
    except Exception as error:
        plt.close("all")
        warn(f"The plot {title!r} could not be drawn: {error!r}")
        return None


def _figure(plot: Callable[[], Any], title: str, caption: str) -> dict[str, Any]:
    image = drawn(plot, title)
    data = base64.b64encode(image).decode() if image else None
    return {"title": title, "caption": caption, "data": data}


def _figures(fit: Fit, with_effects: bool) -> list[dict[str, Any]]:
    figures, columns = [], columns_of(fit)
    for name, (title, caption) in _FIGURES.items():
        if name in _EFFECT_PLOTS and not with_effects:
            continue
        if name == "plot_jump_probabilities" and fit.reading.parts.P.type.broadcastable[0]:
            continue
        if name == "plot_hazards" and not DurationLaw(fit).during.params:
            continue
        if name == "plot_durations" and fit.n_states == 1:
            continue
        plots = {title: partial(getattr(hsmm, name), fit)}
        if name == "plot_residuals" and len(columns) > 1:
            each = enumerate(columns[:MAX_COLUMNS])
            plots = {f"{title}: {x.name}": partial(plots[title], column=k) for k, x in each}
        kind = {"in_steps": name in _IN_STEPS, "of_effects": name in _OF_EFFECTS}
        figures += [_figure(plot, heading, caption) | kind for heading, plot in plots.items()]
    return figures


def _timeline(fit: Fit, regimes: list[Regime], chances: np.ndarray) -> dict[str, Any]:
    """Return what makes the timeline live. Without it, the page keeps the picture."""
    try:
        return {"timeline": timeline_data(fit, regimes, chances), "scripts": scripts()}
    except Exception as error:
        warn(f"The timeline is a picture, and cannot be zoomed: {error!r}")
        return {"timeline": None, "scripts": {}}


def verdict_lines(verdicts: pd.DataFrame) -> str:
    """Return the result of `check`, a line each."""
    marks = verdicts["status"].map({PASSED: "ok   ", FAILED: "FAIL ", NOT_JUDGED: "--   "})
    return "\n".join(
        marks[row.Index] + in_flags(f"{row.verdict} {row.remedy}") for row in verdicts.itertuples()
    )


def _cell(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float) and not np.isnan(value):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:#.3g}".rstrip(".")
    return "" if pd.isna(value) else str(value)


def _shown(title: str, table: pd.DataFrame, of_effects: bool = False) -> dict[str, Any]:
    cells = table.astype(object).map(_cell)
    cells = cells.loc[:, (cells != "").any()].reset_index()
    head = [str(name).replace("_", " ") for name in cells.columns]
    return {
        "title": title,
        "head": head,
        "rows": cells.to_numpy().tolist(),
        "of_effects": of_effects,
        "folded": False,
    }


def _tables(summary: pd.DataFrame, unsupported: bool, grouped: bool) -> list[dict[str, Any]]:
    """Lay out the summary. Effects that are `unsupported` keep their numbers, but no claim."""
    present = set(summary.index.get_level_values("table"))
    hidden = ["state", "term", "note", *["excludes_zero"] * unsupported]
    of_effects = _OF_EFFECTS if "effects" in present else set()
    variables = summary.index.get_level_values("name").str.partition("[").get_level_values(0)
    by_group, unscaled = (variables.str.endswith(x) & grouped for x in ("_group", "_z"))
    shared = summary[~by_group & ~unscaled].drop(columns=hidden)
    titles = dict(_TABLES)
    if variables.str.endswith("slope").any():
        titles["emissions"] += "; a slope is per standard deviation of its term, even a 0/1 one"
    tables = [
        _shown(title, shared.loc[name], name in of_effects)
        for name, title in titles.items()
        if name in shared.index
    ]
    if by_group.any():  # the `_z` that these are made from would say the same again
        own = summary[by_group].drop(columns=hidden).droplevel("table")
        tables.append(_shown("Each group's own parameters", own) | {"folded": True})
    return tables


def _extent(fit: Fit) -> tuple[str, str]:
    """Say what the series covers, and how long a step is."""
    calendar, n = Calendar.of(fit), len(fit.reading.lengths)
    text = f"{fit.n_steps:,} step{'s' * (fit.n_steps > 1)}"
    if calendar.clock.span is None:
        return text + (f" in {n:,} sequences" if n > 1 else ""), ""
    text += f" of {calendar.length(1)}" + (f" in {n:,} sequences" if n > 1 else "")
    text += f", {calendar.at(calendar.time.argmin())} to {calendar.at(calendar.time.argmax())}"
    zone = getattr(calendar.time, "tz", None)
    return text + (f" ({zone})" if zone else ""), f"A step is {calendar.length(1)}."


def _methods(fit: Fit, verdicts: pd.DataFrame, extent: str, settings: dict[str, Any]) -> str:
    try:
        return methods(fit, verdicts, extent, settings)
    except Exception as error:
        warn(f"The report has no paragraph of methods: {error!r}")
        return "This could not be worked out."


class Report:
    """Works out what the page and the CSV tables share.

    `settings` are those of a results folder, as far as there are any. `in_python` keeps the advice
    in Python's terms, and not in the command line's.
    """

    @quick_graphs()
    def __init__(self, fit: Fit, settings: dict[str, Any], in_python: bool = False) -> None:
        names = [x.name for x in columns_of(fit)]
        self.fit, self.spelled = fit, str if in_python else in_flags
        self.settings = {"file": ", ".join(names) or fit.name, "interrupted": False} | settings
        self.max_draws = max_draws = int(np.clip(2e6 / fit.n_steps, 20, 400))
        self.verdicts, self.summary = hsmm.check(fit), hsmm.summary(fit, max_draws=max_draws)
        few = int(np.clip(2e6 / fit.n_steps, 8, 200))  # as in `plot_states`, which shares them
        self.chances = hsmm.state_probabilities(fit, max_draws=few).values
        self.shares = hsmm.time_in_states(fit, max_draws=max_draws)

    @quick_graphs()
    def write(
        self, folder: Path, comparison: pd.DataFrame | None = None, outlook: Outlook | None = None
    ) -> None:
        """Write the CSV tables and report.html."""
        write_csv(self.verdicts, folder / "checks.csv")
        write_csv(self.summary, folder / "summary.csv")
        joined = Joined.of(self.fit)
        write_state_tables(folder, joined, self.chances, joined.best_path(), self.shares)
        if comparison is not None:
            write_csv(comparison, folder / "comparison.csv")
        (folder / REPORT).write_text(self.page(comparison, outlook), encoding="utf-8")

    @quick_graphs()
    def page(self, comparison: pd.DataFrame | None = None, outlook: Outlook | None = None) -> str:
        """Return the HTML. `comparison` is from `compare_n_states`, if that chose this fit."""
        fit, settings, verdicts = self.fit, self.settings, self.verdicts
        regimes = describe_regimes(fit, self.chances, verdicts.attrs.get("spread_only", False))
        answers = Answers(
            fit, settings, regimes, verdicts, self.summary, self.max_draws, self.spelled
        )
        on_effects = answers.verdict("covariates")
        tables = _tables(self.summary, on_effects.grade is Grade.FAILED, bool(fit.groupings))
        if comparison is not None:
            tables.insert(0, _shown("Numbers of states compared", comparison))
        extent, step = _extent(fit)
        environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
        environment.filters["flags"] = self.spelled
        template = files("pymc_hsmm.report").joinpath("report.html").read_text(encoding="utf-8")
        shown = {key: x for key, x in settings.items() if key != "notes"}
        scales = [f"{x.transform.name}({x.name})" for x in columns_of(fit) if x.transform.name]
        return environment.from_string(template).render(
            fit=fit,
            stopped=fit.idata["posterior"].attrs.get(STOPPED),
            settings=settings,
            settings_text="model" in shown
            and json.dumps(shown, indent=2, ensure_ascii=False, default=str),
            columns=[x.name for x in columns_of(fit)],
            scales=scales,
            extent=extent,
            step=step,
            warning=outlook and answers.warning(outlook),
            sequences=answers.table(self.shares),
            answers=answers.all(comparison),
            on_effects=on_effects,
            regimes=regimes,
            **_timeline(fit, regimes, self.chances),
            overview=_figure(partial(hsmm.plot_states, fit), "Regimes", _OVERVIEW),
            unsettled=not verdicts.loc["convergence", "passed"],
            not_judged=verdicts.attrs.get("not_judged", []),
            verdicts=list(verdicts.sort_values("passed", kind="stable").itertuples()),
            n_failed=int((~verdicts["passed"]).sum()),
            figures=_figures(fit, answers.has_effects),
            tables=tables,
            methods=_methods(fit, verdicts, extent, settings),
        )
