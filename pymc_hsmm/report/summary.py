"""The paper's Tables 1 to 4, and the effects in the covariates' own units."""

import numpy as np
import pandas as pd
import pymc as pm

from pymc_hsmm._compat import Draws
from pymc_hsmm.diagnostics.held_out import covariates
from pymc_hsmm.diagnostics.regime_check import regimes
from pymc_hsmm.errors import UnsupportedModelError, warn
from pymc_hsmm.kernels.negbinomial import LEFT_CENSORED, RIGHT_CENSORED
from pymc_hsmm.posterior.effects import described, effect_draws, in_words
from pymc_hsmm.posterior.fit import Fit, interval
from pymc_hsmm.posterior.parameters import diagnostics, scalars
from pymc_hsmm.posterior.stay_distribution import DurationLaw
from pymc_hsmm.posterior.stay_lengths import StayLengths

TABLES = ["emissions", "jumps", "stays", "coefficients", "durations", "effects", "other"]
_STAYS = ["n_stays", "share_of_time", "mean_length", "mean_rate", "min_rate", "max_rate"]
_MANY_CUT_OFF = 0.1  # the share of a state's stays from which a note tells of them


def _describe(labels: pd.DataFrame, draws: np.ndarray, prob: float) -> pd.DataFrame:
    """Summarise (draw, scalar) values, passing over draws in which one is undefined."""
    rows = []
    for column in draws.T:
        x = column[np.isfinite(column)]
        rows.append({"sd": x.std(), **interval(x, prob)} if x.size else {})
    numbers = pd.DataFrame(rows, labels.index, ["mean", "sd", "lower", "upper"], dtype=float)
    return pd.concat([labels, numbers], axis=1)


def _cut_off_note(n_stays: float, n_first: float, n_last: float, left_censored: bool) -> str:
    """Say how `mean_length` has treated the stays at the ends of sequences, if they are many."""
    notes = []
    if n_last > _MANY_CUT_OFF * n_stays:
        notes.append(
            f"{n_last / n_stays:.0%} of these stays were cut off by the end of a sequence, and "
            "count as long as they are expected to last."
        )
    if n_first > _MANY_CUT_OFF * n_stays:
        treatment = "are left out."
        if not left_censored:
            treatment = "are taken to begin there. If they began earlier, the mean is too short: "
            treatment += "refit with left_censored=True."
        notes.append(f"{n_first / n_stays:.0%} of these stays opened a sequence, and {treatment}")
    return " ".join(notes)


def _stays(fit: Fit, law: DurationLaw, max_draws: int | None, prob: float) -> pd.DataFrame:
    draws, censoring = list(fit.draws(max_draws)), fit.reading.parts.censoring
    result = np.full((len(draws), len(_STAYS), fit.n_states), np.nan)
    lengths, counts = StayLengths(law), np.zeros((fit.n_states, 3))
    for row, values in zip(result, draws, strict=True):
        # The last stay was cut off, even if the model (like the paper's) scores it as complete.
        stays = fit.stays(fit.path(values), censoring | RIGHT_CENSORED)
        rates, row[2] = law.rate(values, stays.start, stays.state), lengths.means(values, stays)
        first, last = stays.previous < 0, stays.censoring & RIGHT_CENSORED > 0
        for j in range(fit.n_states):
            own = stays.state == j
            row[:2, j] = own.sum(), stays.length[own].sum() / fit.n_steps
            counts[j] += own.sum(), first[own].sum(), last[own].sum()
            if own.any():
                row[3:, j] = rates[own].mean(), rates[own].min(), rates[own].max()
    rows = {f"{name}[{state}]": ("stays", state, "") for name in _STAYS for state in fit.states}
    labels = pd.DataFrame(list(rows.values()), list(rows), ["role", "state", "term"], dtype=object)
    table = _describe(labels, result.reshape(len(draws), -1), prob).assign(note="")
    for j, state in enumerate(fit.states):
        name, (n_stays, n_first, n_last) = f"mean_length[{state}]", counts[j]
        note = _cut_off_note(n_stays, n_first, n_last, bool(censoring & LEFT_CENSORED))
        if np.isinf(result[:, 2, j]).any() and not np.isfinite(result[:, 2, j]).any():
            table.loc[name, ["mean", "lower", "upper"]] = np.inf
            note = "A stay in this state never ends."
        table.loc[name, "note"] = note
    return table


def _effects(law: DurationLaw, max_draws: int | None, prob: float) -> pd.DataFrame:
    try:
        labels, log_ratios = effect_draws(law, max_draws and 10 * max_draws)
    except UnsupportedModelError as error:
        warn(f"The summary has no effects. {error}")
        return pd.DataFrame()
    if labels.empty:
        return pd.DataFrame()
    labels.index = pd.Index([f"{x.measure}[{x.state}, {x.term}]" for x in labels.itertuples()])
    table = described(labels, log_ratios, prob).drop(columns="log")
    notes = [in_words(*x, prob) for x in zip(labels.iloc, log_ratios.T, strict=True)]
    return pd.concat([labels[["state", "term"]], table], axis=1).assign(role="effects", note=notes)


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
      rates of its stays, from `max_draws` draws. In `mean_length`, a stay that a sequence's end
      cut off counts as long as it is expected to last, and a left-censored one is left out.
    - "effects": per unit of each covariate, around average conditions. One that acts at entry
      gets `percent_longer`, of the mean stay; one that acts during the stay gets `odds_ratio`,
      of leaving at the next step. Units are the covariate's own if the design came from
      `build_model` or `duration_design`; otherwise the matrix's. Their `mean` is taken on the
      log scale: it is the geometric mean of the ratio.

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
    signed = ((parameters["lower"] > 0) | (parameters["upper"] < 0)).astype("boolean")
    parameters["excludes_zero"] = signed.where(parameters["role"] == "coefficients")
    pieces = [parameters[~forbidden], _stays(fit, law, max_draws, prob)]
    pieces.append(_effects(law, max_draws, prob))
    table = pd.concat([piece for piece in pieces if len(piece)])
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
    table = table.reindex(columns=columns).assign(note=table["note"].fillna(""))
    table["excludes_zero"] = table["excludes_zero"].astype("boolean")
    varying = [*law.entry.columns.index, *law.during.columns.index]
    claims = table["excludes_zero"].notna() & table["term"].isin(varying)
    if (claims := claims | (table.index.get_level_values("table") == "effects")).any():
        table.loc[claims, "note"] = (table.loc[claims, "note"] + f" {_standing(fit)}").str.strip()
    return table
