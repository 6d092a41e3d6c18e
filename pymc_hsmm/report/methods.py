"""A paragraph of methods, for a paper: data, model, priors, sampler, checks and versions."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_hsmm._compat import group
from pymc_hsmm.graph.resizing import Moment, covariates_of_likelihood
from pymc_hsmm.kernels.negbinomial import LEFT_CENSORED, RIGHT_CENSORED
from pymc_hsmm.kernels.tables import GAMMA
from pymc_hsmm.posterior.convergence import Convergence
from pymc_hsmm.posterior.covariates import Covariates
from pymc_hsmm.posterior.fit import STOPPED, Fit
from pymc_hsmm.posterior.observed_columns import Column, columns_of
from pymc_hsmm.posterior.provenance import SAMPLER, UPDATE, recorded
from pymc_hsmm.posterior.verdict import FAILED, NOT_JUDGED, PASSED
from pymc_hsmm.report.prior_wording import law_name, prior_in_words
from pymc_hsmm.report.wording import listed
from pymc_hsmm.spec.options import NOISES
from pymc_hsmm.spec.settings import Settings
from pymc_hsmm.workflow.results import versions

_STEPS = {
    "StateStep": "exact block draws",
    "TransitionStep": "conjugate Gibbs updates",
    "EmissionStep": "conjugate Gibbs updates",
    "DurationStep": "Metropolis-Hastings updates given the stays",
    "LeapfrogStep": "Hamiltonian Monte Carlo given the states",
    "MarginalStep": "Hamiltonian Monte Carlo with the states summed out",
}
_SCALES = {"log": "natural logarithm", "log10": "base-10 logarithm", "log1p": "log(1 + y)"}
_FAMILIES = {"normal": "Normal", "student": "Student t", "mvnormal": "multivariate Normal"}
_FAMILIES |= {"negbinomial": "negative binomial", "vonmises": "von Mises", "poisson": "Poisson"}
_PACKAGES = {"pymc_hsmm": "pymc-hsmm", "pymc": "PyMC", "arviz": "ArviZ", "python": "Python"}


def _data(fit: Fit, extent: str) -> str:
    columns = columns_of(fit)
    names = listed(x.name for x in columns) if columns else "the observations"
    text = f"We analysed {names} over {extent}."
    if n_missing := sum(int(np.isnan(x.values).sum()) for x in columns):
        share = n_missing / (fit.n_steps * len(columns))
        text += f" Of the readings, {n_missing:,} ({share:.1%}) were missing, and were taken to be "
        text += "missing at random."
    return text


def _readings(fit: Fit, column: Column) -> str:
    name, response = column.name, fit.responses.get(column.observation.name)
    if response is None:
        return f"{name} had a {law_name(column.observation.declared)} distribution"
    if column.standardized:
        name = f"the standardised level of {name}"
    elif scale := column.transform.name:
        name = f"the {_SCALES.get(scale, column.transform.noun)} of {name}"
    if (noise := NOISES.get(response.label)) is not None and noise.order:
        text = f"{name} followed an autoregression of order {noise.order} with "
        text += f"{'Student t' if noise.student else 'Normal'} innovations"
        text += ", restarted at each change of state" * noise.restart
        return text + ", around a fading mean of the earlier readings" * noise.drift
    kind = response.label.removeprefix("zero_inflated_")
    kind = "zero-inflated " * (kind != response.label) + _FAMILIES.get(kind, kind)
    limits = [f"{x[column.place]:g}" for x in response.limits if np.isfinite(x[column.place])]
    censoring = f", censored at {listed(limits)}" if limits else ""
    return f"{name} had a {kind} distribution{censoring}"


def _durations(fit: Fit) -> str:
    tables = [fit.tables(values, 2) for values in fit.draws(2)]
    if tables[0].log_pmf.size:
        return "a distribution specified in the model's code"
    if tables[0].family == GAMMA:
        return "a discretised gamma distribution"
    if all(np.isposinf(x.log_alpha).all() for x in tables):
        return "a zero-truncated Poisson distribution"
    if not any(x.log_alpha.any() for x in tables):
        return "a geometric distribution"
    return "a zero-truncated negative binomial distribution"


def _formula(given: str | Mapping[Any, str]) -> str:
    if isinstance(given, str):
        return given
    return listed(f"{text} (for {key})" for key, text in given.items())


def _covariates(fit: Fit, moment: Moment, argument: str) -> str:
    """Name those that act at one moment: by their formula if there is one."""
    if fit.description is None:
        names = list(map(str, Covariates(fit, moment).names))
        return listed(names) if names else ""
    given = getattr(fit.description.settings, argument)
    return "" if given in (None, "1") else _formula(given)


def _stays(fit: Fit) -> list[str]:
    entry, during, jump = map(_covariates, [fit] * 3, Moment, ("duration", "hazard", "jumps"))
    text = f"The length of a stay in a state had {_durations(fit)}"
    sentences = [
        text + (f", whose rate depended on {entry} at the stay's start." if entry else ".")
    ]
    if during:
        sentences.append(f"At each step, the log odds that a stay ended depended on {during}.")
    if jump:
        sentences.append(f"The choice of the next state depended on {jump}.")
    if fit.description is not None and (entry or during or jump):
        sentences.append("These terms were standardised, and lagged by one step.")
    ends = {"first": LEFT_CENSORED, "last": RIGHT_CENSORED}
    if censored := [name for name, flag in ends.items() if fit.reading.parts.censoring & flag]:
        sentences.append(f"We treated the {listed(censored)} stay of each sequence as censored.")
    return sentences


def _constraints(fit: Fit, own: Settings) -> list[str]:
    sentences = []
    if own.mean:
        sentences.append(f"The readings' location also depended on {_formula(own.mean)}.")
    if own.tied:
        sentences.append(f"All states had the same value of {listed(own.tied)}.")
    if own.allowed_jumps is not None:
        jumps = [f"{own.states[j]} to {own.states[k]}" for j, k in np.argwhere(own.allowed)]
        sentences.append(f"The only jumps allowed were {listed(jumps or ['none'])}.")
    for name, given in own.priors.items() if isinstance(own.priors, Mapping) else ():
        if name not in fit.arrays and not isinstance(given, str) and not hasattr(given, "owner"):
            values = str(np.asarray(given, float).tolist()).replace("nan", "free")
            sentences.append(f"We fixed {name} at {values}.")
    return sentences


def _model(fit: Fit) -> list[str]:
    opening = f"We fitted a Bayesian hidden semi-Markov model with {fit.n_states} states "
    opening += "(Rojas-Salazar and others, 2021, arXiv:2109.09949)."
    sentences = [opening if fit.n_states > 1 else "We fitted a Bayesian model with one state."]
    if columns := columns_of(fit):
        sentences.append(f"Within a state, {'; '.join(_readings(fit, x) for x in columns)}.")
    sentences += _stays(fit) if fit.n_states > 1 else []
    if fit.description is not None:
        sentences += _constraints(fit, fit.description.settings)
    elif names := [x.name or "a covariate" for x in covariates_of_likelihood(fit.reading)]:
        sentences.append(f"The readings also depended on {listed(dict.fromkeys(names))}.")
    for kind in fit.groupings:
        sentences.append(
            f"Each of the {len(kind.labels)} levels of {kind.name} had its own effects."
        )
    if fit.reading.parts.has_known:
        n_known = int((fit.reading.peek([fit.reading.parts.known])[0] >= 0).sum())
        sentences.append(f"The state was known at {n_known:,} steps.")
    return sentences


def _priors(fit: Fit) -> str:
    if not (each := [prior_in_words(fit.model, rv) for rv in fit.reading.parameters]):
        return "No parameter was free."
    text = f"The priors were {'; '.join(each)}."
    if (own := fit.description) is not None and own.settings.default_priors != "paper":
        rows = (
            "data"
            if own.basis == own.lengths
            else f"{sum(own.basis):,} steps that were fitted first"
        )
        text += f" The default priors of readings and stays take their scales from the {rows}."
    if names := [x.name for x in fit.model.potentials]:
        text += f" The log density also had the added terms {listed(names)}."
    return text


def _sampler(fit: Fit) -> list[str]:
    how, attrs = recorded(fit.idata, SAMPLER), group(fit.idata).attrs
    draws = f"{fit.n_draws:,} draws from each of {fit.n_chains} chains"
    draws = draws if fit.n_chains > 1 else f"{fit.n_draws:,} draws from one chain"
    if fit.is_approximate:
        return [f"We approximated the posterior by a Normal at its mode (Laplace), with {draws}."]
    updates: dict[str, list[str]] = {}
    for names, step in how.get("steps", ()):
        own = [x for x in names if x in fit.arrays or (x == fit.name and step != "MarginalStep")]
        updates.setdefault(_STEPS.get(step, step), []).extend(own)
    steps = [f"{step} for {listed(names)}" for step, names in updates.items() if names]
    text = "We sampled the posterior by Markov chain Monte Carlo"
    text += " with parallel tempering" * (fit.round_trips is not None)
    text += f" ({'; '.join(steps)})" * bool(steps) + f", and kept {draws}"
    tune = int(attrs.get("tuning_steps", 0))
    sentences = [text + f" after {tune:,} tuning iterations" * bool(tune) + "."]
    if (rate := fit.stat("subsample")) is not None and rate.mean() < 1:
        sentences.append(
            f"To allow for autocorrelation, each update of the emissions used a random "
            f"{float(rate.mean()):.0%} of the readings, which widens their posterior."
        )
    if attrs.get(STOPPED) == "interrupted":
        sentences.append("The run was interrupted.")
    if n_steps := recorded(fit.idata, UPDATE).get("n_reweighted"):
        sentences.append(f"The latest {n_steps:,} steps were added by importance resampling.")
    found = Convergence.of(fit)
    figures = f"The largest R-hat was {found.r_hat:.3f}, and the smallest bulk effective sample "
    return [*sentences, found.fault or f"{figures}size {found.ess:,.0f}." * bool(found.r_hat_of)]


def _checks(verdicts: pd.DataFrame) -> list[str]:
    words = {
        PASSED: "The fit passed the package's checks of {}.",
        FAILED: "It failed those of {}.",
        NOT_JUDGED: "Those of {} did not apply or could not decide.",
    }
    names = {
        x: [n.replace("_", " ") for n in verdicts.index[verdicts["status"] == x]] for x in words
    }
    if "Subsampling" in verdicts.loc["autocorrelation", "verdict"]:
        names[PASSED] = [
            f"{x} (by subsampling, for the emissions' parameters only)"
            if x == "autocorrelation"
            else x
            for x in names[PASSED]
        ]
    return [text.format(listed(names[status])) for status, text in words.items() if names[status]]


def methods(fit: Fit, verdicts: pd.DataFrame, extent: str, settings: dict[str, Any]) -> str:
    """Return the paragraph. The versions are those of the `settings`, if the fit was stored."""
    used = settings.get("versions") or versions()
    software = listed(f"{name} {used[key]}" for key, name in _PACKAGES.items() if key in used)
    seed = f", with the random seed {settings['seed']}" if "seed" in settings else ""
    sentences = [_data(fit, extent), *_model(fit), _priors(fit), *_sampler(fit), *_checks(verdicts)]
    return " ".join(filter(None, [*sentences, f"We used {software}{seed}."]))
