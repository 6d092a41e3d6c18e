"""The paper's Tables 1 to 4, and the effects in the covariates' own units."""

import numpy as np
import pandas as pd
import pymc as pm

from pymc_hsmm._compat import Draws
from pymc_hsmm.analysis.durations import DurationLaw
from pymc_hsmm.analysis.effects import as_measured, effect_draws, in_words, no_effect
from pymc_hsmm.analysis.fit import Fit, interval
from pymc_hsmm.analysis.held_out import covariates
from pymc_hsmm.analysis.parameters import diagnostics, scalars
from pymc_hsmm.analysis.regimes import regimes
from pymc_hsmm.errors import UnsupportedModelError, warn

TABLES = ["emissions", "jumps", "stays", "coefficients", "durations", "effects", "other"]
_STAYS = ["n_stays", "share_of_time", "mean_length", "mean_rate", "min_rate", "max_rate"]


def _describe(labels: pd.DataFrame, draws: np.ndarray, prob: float) -> pd.DataFrame:
    """Summarise (draw, scalar) values, passing over draws in which one is undefined."""
    rows = []
    for column in draws.T:
        x = column[np.isfinite(column)]
        rows.append({"sd": x.std(), **interval(x, prob)} if x.size else {})
    numbers = pd.DataFrame(rows, labels.index, ["mean", "sd", "lower", "upper"], dtype=float)
    return pd.concat([labels, numbers], axis=1)


def _stay_labels(fit: Fit) -> pd.DataFrame:
    rows = {f"{name}[{state}]": ("stays", state, "") for name in _STAYS for state in fit.states}
    return pd.DataFrame(list(rows.values()), list(rows), ["role", "state", "term"], dtype=object)


def _stay_draws(fit: Fit, law: DurationLaw, max_draws: int | None) -> np.ndarray:
    draws = list(fit.draws(max_draws))
    result = np.full((len(draws), len(_STAYS), fit.n_states), np.nan)
    for row, values in zip(result, draws, strict=True):
        stays = fit.stays(fit.path(values))
        rates = law.rate(values, stays.start, stays.state)
        for j in range(fit.n_states):
            d, rate = stays.length[stays.state == j], rates[stays.state == j]
            row[:2, j] = d.size, d.sum() / fit.n_steps
            if d.size:
                row[2:, j] = d.mean(), rate.mean(), rate.min(), rate.max()
    return result.reshape(len(draws), -1)


def _effects(law: DurationLaw, max_draws: int | None, prob: float) -> pd.DataFrame:
    try:
        labels, log_ratios = effect_draws(law, max_draws and 10 * max_draws)
    except UnsupportedModelError as error:
        warn(f"The summary has no effects. {error}")
        return pd.DataFrame()
    if labels.empty:
        return pd.DataFrame()
    labels.index = pd.Index([f"{x.measure}[{x.state}, {x.term}]" for x in labels.itertuples()])
    table = _describe(labels[["state", "term"]], as_measured(labels, log_ratios), prob)
    found = zip(labels.iloc, table["mean"], log_ratios.mean(axis=0), strict=True)
    return table.assign(role="effects", null=no_effect(labels), note=[in_words(*x) for x in found])


def _standing(fit: Fit) -> str:
    """Say whether the effects may be read as findings."""
    verdict = fit.judged(covariates)
    if fit.judged(regimes).passed is False:
        return f"(No finding: the series does not show regimes. {verdict.text})"
    return f"({verdict.text})" if verdict.passed else f"(No finding. {verdict.text})"


def summary(
    idata: Draws, model: pm.Model | None = None, *, prob: float = 0.95, max_draws: int | None = 400
) -> pd.DataFrame:
    """Summarise a fit in one frame, indexed by table and name.

    The tables, as in `summary(idata).loc["jumps"]`:

    - "emissions", "jumps", "coefficients" and "durations" (such as `alpha`): the parameters.
    - "stays": for each state the number of stays, its share of the time, and the length and
      rates of its stays, from `max_draws` draws.
    - "effects": per unit of each covariate, around average conditions. One that acts at entry
      gets `percent_longer`, of the mean stay; one that acts during the stay gets `odds_ratio`,
      of leaving at the next step. Units are the covariate's own if the design came from
      `build_model` or `duration_design`; otherwise the matrix's.

    Columns: `state`, `term`, `mean`, `sd`, the central interval `lower` to `upper`,
    `excludes_zero` (for an odds ratio, 1), `r_hat`, `ess_bulk`, and each effect in words as `note`,
    beside the `covariates` verdict of `check`.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The fit.
    model : pm.Model, optional
        By default the one that the fit carries, or the one in context.
    prob : float
        The mass of the central intervals.
    max_draws : int or None
        How many draws the stays are taken from, and ten times as many the effects; None for all.

    Returns
    -------
    DataFrame
        A row for each quantity.

    Examples
    --------
    With `idata` from the example of `sample`:

    >>> table = hsmm.summary(idata)
    >>> table.loc["emissions"].index[:3].tolist()
    ['mu[0]', 'mu[1]', 'mu[2]']
    """
    fit = Fit.of(idata, model)
    law = DurationLaw(fit)
    labels, draws = scalars(fit, derived=True)
    flat = draws.reshape(fit.n_chains * fit.n_draws, -1)
    parameters = _describe(labels, flat, prob)
    if not fit.is_approximate:  # its draws are independent, however wrong
        parameters = parameters.assign(**diagnostics(draws))
    forbidden = (parameters["role"] == "jumps") & (parameters["upper"] == 0)
    stays = _stay_labels(fit)
    pieces = [parameters[~forbidden], _describe(stays, _stay_draws(fit, law, max_draws), prob)]
    pieces.append(_effects(law, max_draws, prob))
    table = pd.concat([piece for piece in pieces if len(piece)])
    signed = table["role"].isin(["coefficients", "effects"])
    null = table["null"].fillna(0) if "null" in table else 0
    excludes = ((table["lower"] > null) | (table["upper"] < null)).astype("boolean")
    table = table.assign(excludes_zero=excludes.where(signed))
    table = table.sort_values("role", key=lambda roles: roles.map(TABLES.index), kind="stable")
    table.index = pd.MultiIndex.from_arrays([table["role"], table.index], names=["table", "name"])
    columns = [
        "state",
        "term",
        "mean",
        "sd",
        "lower",
        "upper",
        "excludes_zero",
        "r_hat",
        "ess_bulk",
    ]
    notes = table["note"].fillna("") if "note" in table else ""
    table = table.reindex(columns=columns).assign(note=notes)
    varying = [*law.entry.columns.index, *law.during.columns.index]
    claims = table["excludes_zero"].notna() & table["term"].isin(varying)
    if (claims := claims | (table.index.get_level_values("table") == "effects")).any():
        table.loc[claims, "note"] = (table.loc[claims, "note"] + f" {_standing(fit)}").str.strip()
    return table
