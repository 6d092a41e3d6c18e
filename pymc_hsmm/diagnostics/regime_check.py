"""The verdict on whether the series has regimes at all."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pymc_hsmm.graph.resizing import covariates_of_likelihood
from pymc_hsmm.kernels.coarse import Bins, widest
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.posterior.observed_columns import columns_of
from pymc_hsmm.posterior.verdict import Verdict, listed
from pymc_hsmm.screening.regime_evidence import SHORTEST_STAY, Evidence, weigh
from pymc_hsmm.symbolic.expressions import stored_value
from pymc_hsmm.timeaxis.clock import Clock

MAX_SERIES = 6  # that are weighed; each is one more chance of a false alarm
ENOUGH_STEPS = 50_000  # a longer series is thinned towards this, if its stays are long
_CYCLES = [pd.Timedelta(days=x) for x in (1, 7, 365.25)]


def _stride(fit: Fit) -> int:
    """Return how many steps apart the readings are taken."""
    if fit.n_steps < 2 * ENOUGH_STEPS:
        return 1
    [values] = fit.draws(1)
    return min(fit.n_steps // ENOUGH_STEPS, widest(fit.stays(fit.path(values))))


def _periods(fit: Fit, stride: int) -> list[float]:
    """Return the days, weeks and years that the series holds at least twice, in strides."""
    span = None
    if fit.description is not None:
        span = fit.description.clock.span
    elif isinstance(fit.time, pd.DatetimeIndex):
        span = Clock.of(fit.time, fit.reading.lengths).span
    periods = [] if span is None else [cycle / span for cycle in _CYCLES]
    return [x / stride for x in periods if 2 * stride <= x <= fit.n_steps / 2]


def _series(fit: Fit) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each column as its family sees it. What several share comes after the first."""
    found = [
        (repr(column.name), x)
        for column in columns_of(fit)
        if not column.levels
        for x in column.observation.family.on_a_line(column.values).T
        if np.unique(x[~np.isnan(x)]).size > 2
    ]
    yield from found[:1]
    if len(found) > 1:
        z = np.array([x for _, x in found])
        z = (z - np.nanmean(z, axis=1, keepdims=True)) / np.nanstd(z, axis=1, keepdims=True)
        filled = np.nan_to_num(z)
        main = np.linalg.eigh(filled @ filled.T)[1][:, -1] @ filled
        yield "the columns together", np.where(np.isnan(z).any(axis=0), np.nan, main)
    yield from found[1 : MAX_SERIES - 1]


def _weighed(fit: Fit, stride: int) -> tuple[str, Evidence] | None:
    """Return the strongest evidence, and where it lies. That of differing levels comes first."""
    arrays = [stored_value(x) for x in covariates_of_likelihood(fit.reading)]
    arrays = [np.nan_to_num(x).reshape(fit.n_steps, -1) for x in arrays]
    given, found = np.hstack([np.zeros((fit.n_steps, 0)), *arrays]), []
    bins, periods = Bins.of(fit.reading.lengths, stride), _periods(fit, stride)
    for name, y in _series(fit):
        thinned = bins.first_seen(y)
        if evidence := weigh(thinned, bins.lengths, fit.n_states, periods, given[bins.first]):
            found.append((name, evidence))
            if evidence.suffices and evidence.in_levels:
                return found[-1]
    return max(found, key=lambda x: x[1].gain - x[1].needed, default=None)


def regimes(fit: Fit) -> Verdict:
    """Set the readings' best account with states against their best one without."""
    if fit.n_states == 1:
        return Verdict(None, "The model has one state, so regimes were not judged.")
    if fit.reading.observed_path is not None:
        return Verdict(None, "The states were observed, so regimes were not judged.")
    found = _weighed(fit, stride := _stride(fit))
    if stride > 1 and not (found and found[1].suffices):  # thinning costs evidence
        found = _weighed(fit, 1)
    if found is None:
        return Verdict(
            None,
            "This check did not judge whether there are regimes: that needs 50 readings of a "
            "column with 4 or more different numbers.",
        )
    name, evidence = found
    rival = f"one state with {listed(evidence.rival)}" if evidence.rival else "one state"
    if evidence.suffices:
        differ = (
            "They differ in level."
            if evidence.in_levels
            else "The evidence lies in spread only, meaning that the readings vary more in some "
            "spells than in others. A single state with a wandering mean could explain their "
            "different levels."
        )
        text = f"The series supports regimes: states explain {name} better than {rival}, by "
        text += f"{evidence.gain:,.0f} in penalised log-likelihood. {differ}"
        return Verdict(True, text, spread_only=not evidence.in_levels)
    figure = f"no two states last {SHORTEST_STAY} steps on average"
    if np.isfinite(evidence.gain):
        figure = f"states gain {evidence.gain:,.0f} in penalised log-likelihood, where "
        figure += f"{evidence.needed:,.0f} is needed"
    return Verdict(
        False,
        f"The series does not show regimes: {rival} explains {name} about as well ({figure}).",
        "Read the states as bands of high and low readings, not as regimes, and do not report "
        "effects on them as findings. A longer series may tell more; n_states=1 is the model "
        "without regimes.",
    )
