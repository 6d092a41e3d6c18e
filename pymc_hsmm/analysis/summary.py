"""The paper's Tables 1 to 4, and the effects in the covariates' own units."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pymc as pm

from pymc_hsmm._compat import Draws
from pymc_hsmm.analysis.durations import DurationLaw
from pymc_hsmm.analysis.fit import Fit, interval
from pymc_hsmm.analysis.parameters import diagnostics, scalars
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


def _per_state(fit: Fit, role: str, variables: Sequence[str], terms: Sequence[str]) -> pd.DataFrame:
    rows = {
        f"{variable}[{state}, {term}]" if term else f"{variable}[{state}]": (role, state, term)
        for variable, term in zip(variables, terms, strict=True)
        for state in fit.states
    }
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


def _in_words(row: pd.Series, units: str) -> str:
    if np.isnan(row["mean"]):
        return ""
    direction = "longer" if row["mean"] >= 0 else "shorter"
    return f"stays last {abs(row['mean']):.3g}% {direction} per unit of {row['term']}{units}"


def _sharing_a_covariate(fit: Fit, terms: list[str]) -> list[str]:
    """Return the terms that cannot move alone, such as `a` beside `a:b`; a factor's levels can."""
    found = []
    for name in fit.description.formulas["X"].columns if fit.description else []:
        own = [t for t in terms if re.search(rf"(?<!\w){re.escape(str(name))}(?!\w)", t)]
        if len({re.sub(r"\[T\..*?\]", "", term) for term in own}) > 1:
            found += own
    return found


def _effects(fit: Fit, law: DurationLaw, max_draws: int | None, prob: float) -> pd.DataFrame:
    names = list(law.columns.index)
    if not names:
        return pd.DataFrame()
    try:
        percent = law.effects(max_draws and 10 * max_draws)
    except UnsupportedModelError as error:
        warn(f"The summary has no effects. {error}")
        return pd.DataFrame()
    labels = _per_state(fit, "effects", ["percent_longer"] * len(names), names)
    effects = _describe(labels, percent.reshape(len(percent), -1), prob)
    if fit.description is not None and law.design is not None:  # a formula may serve some states
        acts = fit.description.terms_by_state.T[law.columns["position"]].ravel()
        effects = effects[acts]
    units = "" if law.design is not None else ", as the model's matrix holds it"
    notes = effects.apply(_in_words, axis=1, units=units)
    shared = effects["term"].isin(_sharing_a_covariate(fit, names)) & (notes != "")
    return effects.assign(note=notes.mask(shared, notes + ", were its other terms to stay fixed"))


def summary(
    idata: Draws, model: pm.Model | None = None, *, prob: float = 0.95, max_draws: int | None = 400
) -> pd.DataFrame:
    """Summarise a fit in one frame, indexed by table and name.

    The tables, as in `summary(idata).loc["jumps"]`:

    - "emissions", "jumps", "coefficients" and "durations" (such as `alpha`): the parameters.
    - "stays": for each state the number of stays, its share of the time, and the length and
      rates of its stays, from `max_draws` draws.
    - "effects": by how many percent the mean stay lengthens per unit of each covariate, around
      average conditions. Units are the covariate's own if the design came from `build_model`
      or `duration_design`; otherwise the matrix's.

    Columns: `state`, `term`, `mean`, `sd`, the central interval `lower` to `upper`,
    `excludes_zero`, `r_hat`, `ess_bulk`, and each effect in words as `note`.
    """
    fit = Fit.of(idata, model)
    law = DurationLaw(fit)
    labels, draws = scalars(fit, derived=True)
    flat = draws.reshape(fit.n_chains * fit.n_draws, -1)
    parameters = _describe(labels, flat, prob).assign(**diagnostics(draws))
    forbidden = (parameters["role"] == "jumps") & (parameters["upper"] == 0)
    stays = _per_state(fit, "stays", _STAYS, [""] * len(_STAYS))
    pieces = [parameters[~forbidden], _describe(stays, _stay_draws(fit, law, max_draws), prob)]
    pieces.append(_effects(fit, law, max_draws, prob))
    table = pd.concat([piece for piece in pieces if len(piece)])
    signed = table["role"].isin(["coefficients", "effects"])
    excludes = ((table["lower"] > 0) | (table["upper"] < 0)).astype("boolean")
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
    return table[columns].assign(note=table["note"].fillna("") if "note" in table else "")
